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
        """The law that has the prior's moments."""
        return cls(jnp.zeros(dimension), jnp.eye(dimension))

    @property
    def moments(self) -> Moments:
        """The mean and the covariance. The covariance is NaN unless the precision is positive definite."""
        _, whitener = factorise(self.precision)
        return Moments(
            self.mean, jnp.where(jnp.all(jnp.diagonal(whitener) > 0), product(whitener.T, whitener), jnp.nan)
        )

    def stepped(self, gradient: Moments, rate: Float[Array, ""]) -> "InitialLaw":
        """The law after a natural-gradient step of size `rate`, given the ELBO's gradient in its moments."""
        sharper = self._replace(precision=self.precision - 2 * rate * symmetric(gradient.covariance))
        return sharper._replace(mean=self.mean + rate * apply(sharper.moments.covariance, gradient.mean))

    def gain(self, gradient: Moments) -> Float[Array, ""]:
        """The rise in the ELBO that a natural-gradient step of size one would give, to second order."""
        covariance = self.moments.covariance
        change = product(symmetric(gradient.covariance), covariance)
        return gradient.mean @ apply(covariance, gradient.mean) / 2 + jnp.sum(change * change.T)


def start(
    closure: Closure, mean: Float[Array, " d"], sd: Float[Array, " d"], standardised: Moments
) -> tuple[Moments, Float[Array, ""]]:
    """The initial moments of the state, and the KL divergence of their law from the prior's.

    Args:
        closure: It says which states are log-normal. For those, the prior's law is a Gaussian truncated at zero.
        mean: The mean of the prior's initial Gaussian, before any truncation.
        sd: Its sd, which is zero for a state that is known.
        standardised: The moments of an `InitialLaw`.
    """
    is_log, is_known = np.array(closure.is_log), sd == 0
    is_truncated = is_log & ~is_known
    safe_sd = jnp.where(is_known, 1.0, sd)

    # Match a log-normal law to the moments of each truncated Gaussian, and undo the standardisation.
    ratio = jnp.minimum(jnp.where(is_truncated, mean, 1.0) / safe_sd, 30.0)
    hazard = jnp.exp(norm.logpdf(ratio) - log_ndtr(ratio))
    level = jnp.where(is_log, mean + sd * hazard, 1.0)
    log_sd = jnp.sqrt(jnp.log1p((1 - hazard * (hazard + ratio)) * (safe_sd / level) ** 2))
    scale = jnp.where(is_truncated, log_sd, sd)
    centre = jnp.where(is_log, jnp.log(level) - scale**2 / 2, mean) + scale * standardised.mean
    moments = closure.natural(Moments(centre, standardised.covariance * jnp.outer(scale, scale)))

    # The divergence is the cross entropy less the entropy.
    misfit = ((moments.mean - mean) ** 2 + moments.variance) / (2 * safe_sd**2)
    truncated = misfit + jnp.log(safe_sd / log_sd) + log_ndtr(ratio) - centre
    each = jnp.where(is_truncated, truncated, (standardised.mean**2 + standardised.variance) / 2)
    return moments, jnp.sum(each - jnp.log(jnp.diagonal(factorise(standardised.covariance)[0])) - 0.5)
