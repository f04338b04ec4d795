"""The network's SDE as a proposal for the particle filter."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from engines.methods.particle.filter import PerParticle, Points
from engines.methods.particle.flow import Bootstrap
from engines.numerics.newton import choose
from engines.numerics.smoother import Potential


@dataclass(eq=False)
class Driven(Bootstrap):
    """`control` is of the timed architecture, whose recurrent layer also gives the guess by which to resample.

    A network cannot be weakened, so below half `strength` this is the bootstrap filter. Open bins are taken to hold
    what the network guesses.
    """

    strength: Any = 1.0
    control: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._ahead, self._is_on = self.control.ahead(), self.strength > 0.5

    def _unless_off(self, steered: tuple[Array, Array], draw: Array) -> tuple[Array, Array]:
        return choose(self._is_on, steered, (draw, jnp.zeros(())))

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

    def look(self, node: Int[Array, ""], points: Points) -> PerParticle:
        size, (precision, shift) = points.shape[1], (each[node] for each in self.control.future)
        guess, is_used = Potential(precision[:size, :size], shift[:size]).log_at, self._is_on & (node < self.last)
        return jnp.where(is_used, jax.vmap(guess)(points - self.control.guess[node, :size]), 0.0)
