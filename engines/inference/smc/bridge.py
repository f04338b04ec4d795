"""The bridge proposal of Durham and Gallant (Subramani, section 2.2.1)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from engines.inference.smc.feynman_kac import Bootstrap
from engines.model.discretisation.steps import Step
from engines.numerics.matrices import product, solve, symmetric
from engines.numerics.smoother import Potential


@dataclass(eq=False)
class Bridge(Bootstrap):
    """Each step heads for the next measurement, as if the drift and the noise stayed as they are until then.

    A measurement is linearised where that would end. The missing channels of a row pull on nothing.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        nodes = jnp.where(self.measured, jnp.arange(self.capacity), self.capacity)
        self._ahead = jnp.append(jax.lax.cummin(nodes, reverse=True)[1:], self.capacity)

    def pull(self, node: Int[Array, ""], point: Float[Array, " d"], step: Step) -> Potential:
        """Eq. 2.16 and 2.17, whose second line spans k - 1 steps."""
        target = self._ahead[node]
        steps_left = (self.series.time[target] - self.series.time[node + 1]) / self.lengths[node]
        precision, gradient = self.linearised(target, step.mean + steps_left * (step.mean - point))
        inflation = jnp.eye(len(point)) + product(precision, steps_left * product(step.factor, step.factor.T))
        blurred, _ = solve(inflation, jnp.concatenate([precision, gradient[:, None]], axis=1))
        blurred = jnp.where(target < self.capacity, blurred, 0.0)
        return Potential(symmetric(blurred[:, :-1]), blurred[:, -1])

    def initial_pull(self) -> Potential:
        centre = jnp.zeros(self.model.diffusion.dimension)
        point, scales = jax.jvp(self.initial.point, (centre,), (centre + 1,))
        precision, gradient = self.linearised(jnp.zeros((), int), point)
        return Potential(precision * jnp.outer(scales, scales), gradient * scales)

    def may_resample(self, node: Int[Array, ""]) -> Bool[Array, ""]:
        """Not on the way to a measurement: until it is weighed, the weights count against the pull towards it."""
        return self.measured[node] | (self._ahead[node] == self.capacity)
