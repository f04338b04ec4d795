"""The variational law of the static parameters: a Gaussian on their unconstrained scale, or a point."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from engines.methods.sampling.target import log_prior
from engines.model.gridded import Gridded

FAMILIES = ("mean-field", "full-rank", "em")
_FIRST_SD = 0.05


def _units(gridded: Gridded) -> Float[Array, " p"]:
    start = gridded.start()
    return jnp.where(gridded.model.space.bounded | (start == 0), 1.0, jnp.abs(start)) * gridded.learned


class Law(NamedTuple):
    """In units that suit the starting values, so that one learning rate serves all. A point has no `log_sd`."""

    shift: Float[Array, " p"]
    log_sd: Float[Array, " p"] | None
    mixing: Float[Array, "p p"] | None  # Only what lies under the diagonal counts.

    @classmethod
    def begin(cls, gridded: Gridded, family: str) -> "Law":
        size, is_spread = len(gridded.values), family != "em" and gridded.learns
        mixing = jnp.zeros((size, size)) if is_spread and family == "full-rank" else None
        return cls(jnp.zeros(size), jnp.full(size, math.log(_FIRST_SD), float) if is_spread else None, mixing)

    def centre(self, gridded: Gridded) -> Float[Array, " p"]:
        return gridded.start() + _units(gridded) * self.shift

    def factor(self, gridded: Gridded) -> Float[Array, "p p"]:
        """Times its transpose, the covariance."""
        size = len(self.shift)
        if self.log_sd is None:
            return jnp.zeros((size, size))
        mixing = 0.0 if self.mixing is None else jnp.tril(self.mixing, -1) * gridded.learned / math.sqrt(size)
        return (_units(gridded) * jnp.exp(self.log_sd))[:, None] * (jnp.eye(size) + mixing)

    def draw(self, gridded: Gridded, noise: Float[Array, " p"]) -> tuple[Float[Array, " p"], Float[Array, ""]]:
        """A point, and the log of the prior's density there over this law's."""
        if self.log_sd is None:
            return self.centre(gridded), jnp.zeros(())
        sd = jnp.where(gridded.learned, _units(gridded), 1.0) * jnp.exp(self.log_sd)
        away = gridded.learned * sd * noise if self.mixing is None else self.factor(gridded) @ noise
        log_density = -jnp.sum(gridded.learned * (noise**2 / 2 + jnp.log(sd * math.sqrt(2 * math.pi))))
        point = self.centre(gridded) + away
        return point, log_prior(gridded, point) - log_density
