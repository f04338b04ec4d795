"""The density that the samplers draw from, over the unconstrained parameters and the whitened path."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from engines.inference.sampling.guide import Guide, build_guide, path_log_density
from engines.inference.sampling.laplace import Laplace
from engines.inference.sampling.moves import takes_noise
from engines.model.discretisation.discretised import Discretised

_WEAK_SD = 3.0  # On a log or logit scale.
_WEAK_FACTOR = 10.0  # Otherwise, in units of the starting value, or of 1 if that is 0.


class Position(NamedTuple):
    """A point of the sampler's space: the unconstrained parameters, and the path in the guide's coordinates."""

    point: Float[Array, " p"]
    white: Float[Array, "series nodes width"]


class WeakPrior(NamedTuple):
    """A normal law on the unconstrained scale, for each learned parameter that has no prior of its own."""

    applies: Bool[Array, " p"]
    centre: Float[Array, " p"]
    sd: Float[Array, " p"]

    @classmethod
    def of(cls, discretised: Discretised) -> "WeakPrior":
        """The weak priors, centred on the starting values."""
        space, start = discretised.model.space, discretised.start()
        sd = jnp.where(space.bounded, _WEAK_SD, _WEAK_FACTOR * jnp.where(start == 0, 1.0, jnp.abs(start)))
        return cls(discretised.learned & np.array([domain.law is None for domain in space.domains], bool), start, sd)


def log_prior(discretised: Discretised, point: Float[Array, " p"]) -> Float[Array, ""]:
    """The log prior density at the unconstrained `point`, with weak priors for parameters that have none."""
    weak = WeakPrior.of(discretised)
    supplied = jax.scipy.stats.norm.logpdf(point, weak.centre, weak.sd)
    return discretised.log_prior(point) + jnp.sum(jnp.where(weak.applies, supplied, 0.0))


class Target(NamedTuple):
    """The joint posterior of the parameters and the whitened path.

    The guide follows the parameters, so that they can move far while `white` stays where it is.
    """

    discretised: Discretised
    laplace: Laplace

    def guide(self, point: Float[Array, " p"]) -> Guide:
        """The guide of every series at the parameters `point`, about the fixed reference path."""
        if not self.discretised.learns:
            return self.laplace.guide
        build = partial(build_guide, self.discretised.model, self.discretised.parameters(point))
        return jax.vmap(build)(self.discretised.series, self.laplace.reference)

    def path_log_density(
        self, position: Position, guide: Guide
    ) -> tuple[Float[Array, "series nodes"], Float[Array, "series nodes d"]]:
        """Each node's share of the log density, without the parameters' prior, and the path on the free scale."""
        each = partial(path_log_density, self.discretised.model, self.discretised.parameters(position.point))
        return jax.vmap(each)(self.discretised.series, self.laplace.reference, guide, position.white)

    def log_density(self, position: Position) -> tuple[Float[Array, ""], tuple[Array, Array]]:
        """The log density, and what `path_log_density` gives. Where a formula is undefined the density is zero."""
        shares, path = self.path_log_density(position, self.guide(position.point))
        total = shares.sum() + log_prior(self.discretised, position.point)
        return jnp.where(jnp.isfinite(total), total, -jnp.inf), (shares, path)

    def noise(self, key: PRNGKeyArray) -> Position:
        """A standard normal draw. It is zero for held parameters, ties and padding, so that those never move."""
        first, second = jax.random.split(key)
        point = jax.random.normal(first, self.discretised.values.shape)
        white = jax.random.normal(second, self.laplace.reference.noise.shape)
        return Position(
            point=jnp.where(self.discretised.learned, point, 0.0),
            white=jnp.where(takes_noise(self.discretised.series), white, 0.0),
        )
