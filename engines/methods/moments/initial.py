"""The law of an uncertain start, which a drift cannot move. The paper fixes it; here it is fitted too."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from engines.methods.moments.closure import Closure
from engines.numerics.matrices import apply, factorise, product, symmetric
from engines.numerics.smoother import Moments


class InitialLaw(NamedTuple):
    """A Gaussian in working coordinates, standardised so that N(0, I) has the prior's moments."""

    mean: Float[Array, " d"]
    precision: Float[Array, "d d"]

    @classmethod
    def standard(cls, dimension: int) -> "InitialLaw":
        return cls(jnp.zeros(dimension), jnp.eye(dimension))

    @property
    def moments(self) -> Moments:
        """NaN unless the precision is positive definite."""
        _, whitener = factorise(self.precision)
        return Moments(
            self.mean, jnp.where(jnp.all(jnp.diagonal(whitener) > 0), product(whitener.T, whitener), jnp.nan)
        )

    def stepped(self, slopes: Moments, rate: Float[Array, ""]) -> "InitialLaw":
        """The natural-gradient step for a Gaussian, given the objective's slopes in its mean and covariance."""
        sharper = self._replace(precision=self.precision - 2 * rate * symmetric(slopes.covariance))
        return sharper._replace(mean=self.mean + rate * apply(sharper.moments.covariance, slopes.mean))

    def gain(self, slopes: Moments) -> Float[Array, ""]:
        """What a whole step promises."""
        covariance = self.moments.covariance
        change = product(symmetric(slopes.covariance), covariance)
        return slopes.mean @ apply(covariance, slopes.mean) / 2 + jnp.sum(change * change.T)


def start(
    closure: Closure, mean: Float[Array, " d"], sd: Float[Array, " d"], standardised: Moments
) -> tuple[Moments, Float[Array, ""]]:
    """The state's moments, and their law's divergence from the prior's, a Gaussian cut at 0 for a log-normal state."""
    is_log, is_known = np.array(closure.is_log), sd == 0
    is_cut, safe_sd = is_log & ~is_known, jnp.where(is_known, 1.0, sd)
    ratio = jnp.minimum(jnp.where(is_cut, mean, 1.0) / safe_sd, 30.0)
    hazard = jnp.exp(norm.logpdf(ratio) - log_ndtr(ratio))
    level = jnp.where(is_log, mean + sd * hazard, 1.0)
    log_sd = jnp.sqrt(jnp.log1p((1 - hazard * (hazard + ratio)) * (safe_sd / level) ** 2))
    scale = jnp.where(is_cut, log_sd, sd)
    centre = jnp.where(is_log, jnp.log(level) - scale**2 / 2, mean) + scale * standardised.mean
    moments = closure.natural(Moments(centre, standardised.covariance * jnp.outer(scale, scale)))
    misfit = ((moments.mean - mean) ** 2 + moments.variance) / (2 * safe_sd**2)
    cut = misfit + jnp.log(safe_sd / log_sd) + log_ndtr(ratio) - centre
    each = jnp.where(is_cut, cut, (standardised.mean**2 + standardised.variance) / 2)
    return moments, jnp.sum(each - jnp.log(jnp.diagonal(factorise(standardised.covariance)[0])) - 0.5)
