"""The kernel (lag + offset)^-exponent as a sum of exponentials, so that one recursion over the events gives it.

For x > 0 and p > 0, x^-p is the integral over all u of exp(p u - x e^u) / Gamma(p). The trapezoid rule in u converges
geometrically, and each of its nodes is an exponential of rate e^u (Beylkin and Monzon, 2010). The endless run of slow
nodes is replaced by one exponential with their total weight and their mean rate.
"""

import math
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from engines.model.expressions.formula import Formula, Scope

TERMS = 48
LEAST_OFFSET = 1e-14  # As a share of the reach. Below it the rates would lie too far apart.
_SLOW_TAIL, _FAST_TAIL = 12.0, 16.0  # Minus the log of the share that each end of the rule may miss.
_NEGLIGIBLE = 40.0  # The kernel is not followed once its logarithm has fallen this far.


def exponentials(
    offset: Float[Array, ""], exponent: Float[Array, ""], reach: float
) -> tuple[Float[Array, " terms"], Float[Array, " terms"]]:
    """The areas and the rates of exponentials whose sum is the power law, at lags from 0 to `reach`."""
    longest = jnp.log(offset) + jnp.minimum(jnp.log1p(reach / offset), _NEGLIGIBLE / exponent)
    # At each x the integrand is a gamma density in x e^u, whose tails set the ends. Matching the mean rate of the
    # slow nodes leaves an error of second order, which adds 2 to the shape at that end.
    slow = _SLOW_TAIL / (exponent + 2)
    lowest = jnp.log(exponent + 2) - jnp.sqrt(2 * slow) - 0.55 * slow - longest
    highest = jnp.log(exponent + jnp.sqrt(2 * _FAST_TAIL * exponent) + _FAST_TAIL) - jnp.log(offset)
    step = (highest - lowest) / (TERMS - 2)
    log_rates = lowest + step * np.arange(TERMS - 1)

    # The nodes below the lowest form geometric series.
    log_total = -jnp.log(jnp.expm1(exponent * step))
    log_mean_rate = lowest - jnp.log(jnp.expm1((exponent + 1) * step)) - log_total
    log_weights = jnp.append(exponent * lowest + log_total, exponent * log_rates)
    log_rates = jnp.append(log_mean_rate, log_rates)

    rates = jnp.exp(log_rates)
    return step * jnp.exp(log_weights - log_rates - rates * offset - jax.lax.lgamma(exponent)), rates


@dataclass(frozen=True)
class PowerLaw:
    """The formulas of a power-law kernel. `reach` is the longest lag for which its exponentials are chosen."""

    offset: Formula
    exponent: Formula
    reach: float = 1.0

    def covering(self, lag: float) -> "PowerLaw":
        """With a reach of at least twice `lag`. It is a power of 16, so that similar data share compiled code."""
        return replace(self, reach=16.0 ** math.ceil(math.log(2 * lag, 16)))

    def integral(self, values: Scope, lag: float = math.inf) -> float:
        """On the host: the kernel's exact integral up to `lag`. Over all lags it is finite for an exponent above 1."""
        offset, rise = self.offset.on_host(values), 1 - self.exponent.on_host(values)
        with np.errstate(all="ignore"):
            span = np.log1p(lag / offset)
            return float(offset**rise * (np.expm1(rise * span) / rise if rise else span))
