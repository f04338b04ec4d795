"""The network's SDE as a proposal for the particle filter."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from engines.inference.smc.feynman_kac import Bootstrap, quadratic_twist
from engines.inference.smc.filter import PerParticle, Points
from engines.numerics.pytrees import tree_where
from engines.numerics.smoother import Potential


@dataclass(eq=False)
class Driven(Bootstrap):
    """`control` is of the timed architecture, whose recurrent layer also gives the twisting function.

    A network cannot be weakened, so below half `strength` this is the bootstrap filter. Open bins are taken to hold
    what the network guesses.
    """

    strength: Any = 1.0
    control: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._ahead = self.control.node_inputs()
        self._is_on = self.strength > 0.5

    def _unless_off(self, steered: tuple[Array, Array], draw: Array) -> tuple[Array, Array]:
        return tree_where(self._is_on, steered, (draw, jnp.zeros(())))

    def start(self, key: PRNGKeyArray, count: int) -> tuple[Points, PerParticle]:
        draws = jax.random.normal(key, (count, self.model.diffusion.dimension))
        noises, ratios = jax.vmap(lambda draw: self._unless_off(self.control.start(draw), draw))(draws)
        return jax.vmap(self.initial.point)(noises), ratios

    def propose(self, node: Int[Array, ""], points: Points, key: PRNGKeyArray) -> tuple[Points, PerParticle]:
        ahead = jax.tree.map(lambda each: each[node], self._ahead)
        sums = self.control.guess[node + 1, points.shape[1] :]

        def one(point: Array, draw: Array) -> tuple[Array, Array]:
            step = self.step(node, point)
            noise, ratio = self._unless_off(self.control.steer(node, ahead, point, sums, step, draw), draw)
            return step.taken(noise), ratio

        return jax.vmap(one)(points, jax.random.normal(key, points.shape, jnp.float32).astype(points.dtype))

    def log_twist(self, node: Int[Array, ""], points: Points) -> PerParticle:
        size = points.shape[1]
        precision, shift = (each[node] for each in self.control.future)
        future = Potential(precision[:size, :size], shift[:size])
        log_twists = quadratic_twist(future, self.control.guess[node, :size], points)
        return jnp.where(self._is_on & (node < self.last), log_twists, 0.0)
