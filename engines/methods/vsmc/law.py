"""The variational law of the static parameters: a Gaussian on their unconstrained scale, or a point."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from engines.inference.sampling.target import log_prior
from engines.model.discretisation.discretised import Discretised

FAMILIES = ("mean-field", "full-rank", "em")
_FIRST_SD = 0.05


def _units(discretised: Discretised) -> Float[Array, " p"]:
    start = discretised.start()
    units = jnp.where(discretised.model.space.bounded | (start == 0), 1.0, jnp.abs(start))
    return jnp.where(discretised.learned, units, 0.0)


class Law(NamedTuple):
    """In units that suit the starting values, so that one learning rate serves all. A point has no `log_sd`."""

    shift: Float[Array, " p"]
    log_sd: Float[Array, " p"] | None
    mixing: Float[Array, "p p"] | None  # Only what lies under the diagonal counts.

    @classmethod
    def begin(cls, discretised: Discretised, family: str) -> "Law":
        """A narrow law of that `family` about the starting values."""
        size = len(discretised.values)
        if family == "em" or not discretised.learns:
            return cls(shift=jnp.zeros(size), log_sd=None, mixing=None)
        mixing = jnp.zeros((size, size)) if family == "full-rank" else None
        return cls(shift=jnp.zeros(size), log_sd=jnp.full(size, math.log(_FIRST_SD), float), mixing=mixing)

    def centre(self, discretised: Discretised) -> Float[Array, " p"]:
        """Its mean, on the unconstrained scale."""
        return discretised.start() + _units(discretised) * self.shift

    def factor(self, discretised: Discretised) -> Float[Array, "p p"]:
        """The Cholesky factor of its covariance."""
        size = len(self.shift)
        if self.log_sd is None:
            return jnp.zeros((size, size))
        mixing = jnp.zeros(())
        if self.mixing is not None:
            mixing = jnp.where(discretised.learned, jnp.tril(self.mixing, -1), 0.0) / math.sqrt(size)
        return (_units(discretised) * jnp.exp(self.log_sd))[:, None] * (jnp.eye(size) + mixing)

    def draw(self, discretised: Discretised, noise: Float[Array, " p"]) -> tuple[Float[Array, " p"], Float[Array, ""]]:
        """The point that standard normal `noise` gives, and the log of the prior's density there over this law's."""
        if self.log_sd is None:
            return self.centre(discretised), jnp.zeros(())
        sd = jnp.where(discretised.learned, _units(discretised), 1.0) * jnp.exp(self.log_sd)
        if self.mixing is None:
            away = jnp.where(discretised.learned, sd, 0.0) * noise
        else:
            away = self.factor(discretised) @ noise
        log_density = -jnp.sum(jnp.where(discretised.learned, noise**2 / 2 + jnp.log(sd * math.sqrt(2 * math.pi)), 0.0))
        point = self.centre(discretised) + away
        return point, log_prior(discretised, point) - log_density
