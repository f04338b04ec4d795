"""Whether the chains have mixed: R-hat and the effective sample sizes, for the parameters and for the path.

Whole paths are too large to keep, so each chain keeps their means over `BLOCKS` stretches. The mean of those is the
mean of every draw, and their effective sample size gives its Monte Carlo error. Ranks need single draws, so each
chain also keeps a thinned store of those: at every node of a short path, and at evenly spaced nodes of a long one.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from engines.inference.sampling.ranks import rank_diagnostics
from engines.libraries import numpyro

BLOCKS = 32
THINNED_DRAWS = 256  # From each chain. With far fewer, R-hat would pass its limit by chance at some node.
RANKED_QUANTITIES = 2048
LARGEST_R_HAT = 1.05
SMALLEST_SAMPLE = 100
DIVERGENT_SHARE = 0.01


class Mixing(NamedTuple):
    """For each of some quantities: R-hat, the effective sample size and Monte Carlo error of the mean, and the bulk
    and tail effective sample sizes.

    A quantity that does not vary has an `error` of 0, and NaN for the rest. One with no single draws in store has the
    plain split R-hat (Gelman and others, BDA3, 11.4), and NaN for the last two.
    """

    r_hat: Float[Array, "..."]
    ess: Float[Array, "..."]
    error: Float[Array, "..."]
    ess_bulk: Float[Array, "..."]
    ess_tail: Float[Array, "..."]

    @property
    def is_poor(self) -> Any:
        """Which quantities have too large an R-hat or too small a sample."""
        is_small = (self.ess < SMALLEST_SAMPLE) | (self.ess_bulk < SMALLEST_SAMPLE) | (self.ess_tail < SMALLEST_SAMPLE)
        return (self.r_hat > LARGEST_R_HAT) | is_small


def ranked(shape: tuple[int, ...]) -> Int[np.ndarray, " k"]:
    """Whose single draws are kept, as indices into a flattened path of this `shape`, whose last axis is the states."""
    indices = np.arange(math.prod(shape)).reshape(-1, shape[-1])
    return indices[:: math.ceil(indices.size / RANKED_QUANTITIES)].ravel()


def compiled_sample_size(draws: Float[Array, "chains draws ..."]) -> Float[Array, "..."]:
    """The effective sample size as NumPyro computes it, but in JAX, since a compiled step must give the verdict."""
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
    unknown = xp.full_like(ess, xp.nan)
    return Mixing(r_hat=r_hat, ess=ess, error=xp.where(varies, error, 0), ess_bulk=unknown, ess_tail=unknown)


def _with_ranks(xp: Any, plain: Mixing, draws: Any, indices: Int[np.ndarray, " k"]) -> Mixing:
    """`plain`, with the figures from ranks for the quantities at `indices`, whose single `draws` are given."""
    if not len(indices):
        return plain
    places = np.full(plain.ess.size, -1)
    places[indices] = np.arange(len(indices))
    places = places.reshape(plain.ess.shape)
    is_ranked = (places >= 0) & ~xp.isnan(plain.r_hat)
    found = rank_diagnostics(draws)._asdict()
    return plain._replace(**{key: xp.where(is_ranked, found[key][places], getattr(plain, key)) for key in found})


def mixing(blocks: Any, variance: Any, values: Any, thinned: Any) -> tuple[Mixing, Mixing]:
    """How well the chains have mixed, for the path and for the parameters. It takes JAX's arrays or NumPy's.

    Args:
        blocks: The path's means, over chains and blocks first.
        variance: The path's variance over all the draws.
        values: The parameters' draws, over chains and draws first.
        thinned: Evenly spaced draws of the path's `ranked` quantities, over chains and draws first.
    """
    xp, size = (
        (np, numpyro.diagnostics.effective_sample_size)
        if isinstance(blocks, np.ndarray)
        else (jnp, compiled_sample_size)
    )
    draws = values.shape[1]
    with np.errstate(all="ignore"):
        path = _mixing(xp, size, blocks, variance, draws, 1.0)
        parameters = _mixing(xp, size, values, values.var(axis=(0, 1)), draws, 3.0)
        return (
            _with_ranks(xp, path, thinned, ranked(blocks.shape[2:])),
            _with_ranks(xp, parameters, values, np.arange(values.shape[2])),
        )
