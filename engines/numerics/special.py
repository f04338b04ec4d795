"""Special functions for log densities, in forms that keep their digits and their derivatives at extreme arguments."""

import math

import jax.numpy as jnp
from jax.scipy.special import erfc, gammaln
from jaxtyping import Array, Float

_STIRLING_FROM = 100.0
_FAR_TAIL = 20.0

Values = Float[Array, "*shape"]


def log_gamma_ratio(start: Values, step: Values | float) -> Values:
    """log Gamma(start + step) - log Gamma(start). For a large `start` the two would cancel, so it uses Stirling's."""
    is_large = start > _STIRLING_FROM
    large, small = jnp.where(is_large, start, _STIRLING_FROM), jnp.where(is_large, 1.0, start)

    def remainder(value: Values) -> Values:
        square = (1 / value) ** 2
        return (1 / 12 - square * (1 / 360 - square / 1260)) / value

    stirling = (large + step - 0.5) * jnp.log1p(step / large) + step * (jnp.log(large) - 1)
    stirling += remainder(large + step) - remainder(large)
    return jnp.where(is_large, stirling, gammaln(small + step) - gammaln(small))


def log_ways(size: Values, count: Values) -> Values:
    """The log of the binomial coefficient (size + count - 1 choose count), for any positive `size`."""
    is_larger = size > count + 1
    larger, smaller = jnp.where(is_larger, size, count + 1), jnp.where(is_larger, count + 1, size)
    return jnp.where(count > 0, log_gamma_ratio(larger, jnp.where(count > 0, smaller - 1, 0.0)) - gammaln(smaller), 0.0)


def log_normal_cdf(score: Values) -> Values:
    """log Phi. Far below zero it is the asymptotic series, since the derivatives of JAX's `log_ndtr` cancel there."""
    is_far, is_upper = score < -_FAR_TAIL, score > 0
    far = jnp.where(is_far, -score, _FAR_TAIL)
    square = (1 / far) ** 2
    series = -square * (1 - 3 * square * (1 - 5 * square * (1 - 7 * square * (1 - 9 * square))))
    asymptotic = -(far**2) / 2 - jnp.log(far * math.sqrt(2 * math.pi)) + jnp.log1p(series)
    tail = erfc(jnp.where(is_far, 0.0, jnp.where(is_upper, score, -score)) / math.sqrt(2)) / 2
    near = jnp.where(is_upper, jnp.log1p(-tail), jnp.log(jnp.where(is_upper, 1.0, tail)))
    return jnp.where(is_far, asymptotic, near)
