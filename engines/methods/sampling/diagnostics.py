"""Whether the chains have mixed: split R-hat and the effective sample size (Gelman and others, BDA3, 11.4 and 11.5).

Whole paths are too large to keep, so each chain keeps their means over `BLOCKS` stretches. The mean of those is the
mean of every draw, and their effective sample size gives its Monte Carlo error.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro.diagnostics import effective_sample_size

BLOCKS = 32
LARGEST_R_HAT = 1.05
SMALLEST_SAMPLE = 100
DIVERGENT_SHARE = 0.01


class Mixing(NamedTuple):
    """A quantity that does not vary has an `error` of 0, and NaN for the rest."""

    r_hat: Float[Array, "..."]
    ess: Float[Array, "..."]
    error: Float[Array, "..."]

    @property
    def is_poor(self) -> Any:
        return (self.r_hat > LARGEST_R_HAT) | (self.ess < SMALLEST_SAMPLE)


def compiled_sample_size(draws: Float[Array, "chains draws ..."]) -> Float[Array, "..."]:
    """NumPyro's `effective_sample_size`, which runs only on the host, while a step must give the verdict."""
    chains, count = draws.shape[:2]
    spectrum = jnp.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * count, axis=1)
    covariance = jnp.fft.irfft(jnp.mean(jnp.abs(spectrum) ** 2, axis=0), axis=0)[:count] / count
    pooled = covariance[0] + draws.mean(axis=1).var(axis=0, ddof=1)
    correlation = (1 - (covariance[0] * count / (count - 1) - covariance) / pooled[None]).at[0].set(1.0)
    pairs = correlation[:-1:2] + correlation[1::2]
    return chains * count / (2 * (pairs[0] + jax.lax.cummin(jnp.maximum(pairs[1:], 0)).sum(axis=0)) - 1)


def _mixing(xp: Any, sample_size: Callable[[Any], Any], means: Any, variance: Any, draws: int, most: float) -> Mixing:
    """`means` are over equal stretches of each chain, and `variance` is that of the `draws` of all the chains."""
    half, total = means.shape[1] // 2, means.shape[0] * means.shape[1]
    halves = xp.concatenate([means[:, :half].mean(axis=1), means[:, -half:].mean(axis=1)])
    within = xp.maximum(variance - halves.var(axis=0), 1e-12 * variance) / (1 - 2 / draws)
    r_hat = xp.sqrt(1 - 2 / draws + halves.var(axis=0, ddof=1) / within)
    size = sample_size(means)
    error = xp.sqrt(means.var(axis=(0, 1), ddof=1) / xp.where((size > 0) & (size < most * total), size, most * total))
    varies = variance > (1e-13 * halves[0]) ** 2
    r_hat, ess = (xp.where(varies, each, xp.nan) for each in (r_hat, variance / error**2))
    return Mixing(r_hat, ess, xp.where(varies, error, 0))


def mixing(blocks: Any, variance: Any, values: Any) -> tuple[Mixing, Mixing]:
    """Of the path, from its `blocks`, and of the parameters, from their draws. On the host it is by NumPyro."""
    xp, size = (np, effective_sample_size) if isinstance(blocks, np.ndarray) else (jnp, compiled_sample_size)
    draws = values.shape[1]
    with np.errstate(all="ignore"):
        return (
            _mixing(xp, size, blocks, variance, draws, 1.0),
            _mixing(xp, size, values, values.var(axis=(0, 1)), draws, 3.0),
        )
