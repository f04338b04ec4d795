"""The density that the samplers draw from, over the unconstrained parameters and the whitened path."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from engines.methods.sampling.guide import Guide, build_guide, weigh
from engines.methods.sampling.laplace import Laplace
from engines.methods.sampling.moves import takes_noise
from engines.model.gridded import Gridded

_WEAK_SD = 3.0  # On a log or logit scale.
_WEAK_FACTOR = 10.0  # Otherwise, in units of the starting value, or of 1 if that is 0.


class Position(NamedTuple):
    point: Float[Array, " p"]
    white: Float[Array, "series nodes width"]


class WeakPrior(NamedTuple):
    """A normal law on the unconstrained scale, for each learned parameter that has no prior of its own."""

    applies: Bool[Array, " p"]
    centre: Float[Array, " p"]
    sd: Float[Array, " p"]

    @classmethod
    def of(cls, gridded: Gridded) -> "WeakPrior":
        space, start = gridded.model.space, gridded.start()
        sd = jnp.where(space.bounded, _WEAK_SD, _WEAK_FACTOR * jnp.where(start == 0, 1.0, jnp.abs(start)))
        return cls(gridded.learned & np.array([domain.law is None for domain in space.domains], bool), start, sd)


def log_prior(gridded: Gridded, point: Float[Array, " p"]) -> Float[Array, ""]:
    weak = WeakPrior.of(gridded)
    supplied = jax.scipy.stats.norm.logpdf(point, weak.centre, weak.sd)
    return gridded.log_prior(point) + jnp.sum(jnp.where(weak.applies, supplied, 0.0))


class Target(NamedTuple):
    """The guide follows the parameters, so that they can move far while `white` stays where it is."""

    gridded: Gridded
    laplace: Laplace

    def guide(self, point: Float[Array, " p"]) -> Guide:
        if not self.gridded.learns:
            return self.laplace.guide
        build = partial(build_guide, self.gridded.model, self.gridded.parameters(point))
        return jax.vmap(build)(self.gridded.series, self.laplace.reference)

    def weigh(
        self, position: Position, guide: Guide
    ) -> tuple[Float[Array, "series nodes"], Float[Array, "series nodes d"]]:
        each = partial(weigh, self.gridded.model, self.gridded.parameters(position.point))
        return jax.vmap(each)(self.gridded.series, self.laplace.reference, guide, position.white)

    def log_density(self, position: Position) -> tuple[Float[Array, ""], tuple[Array, Array]]:
        """With what `weigh` gives. Where a formula is undefined the density is zero."""
        shares, path = self.weigh(position, self.guide(position.point))
        total = shares.sum() + log_prior(self.gridded, position.point)
        return jnp.where(jnp.isfinite(total), total, -jnp.inf), (shares, path)

    def noise(self, key: PRNGKeyArray) -> Position:
        """Standard normal, but zero for held parameters, ties and padding: so those never move, or slow the rest."""
        first, second = jax.random.split(key)
        point = jax.random.normal(first, self.gridded.values.shape) * self.gridded.learned
        white = jax.random.normal(second, self.laplace.reference.noise.shape) * takes_noise(self.gridded.series)
        return Position(point, white)
