"""The rank-normalised, folded R-hat, and the bulk and tail effective sample sizes, as ArviZ computes them.

They are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). Everything here takes JAX's arrays or NumPy's,
since a compiled step must give the verdict, and the host the figures.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

_TAILS = (0.05, 0.95)


class RankDiagnostics(NamedTuple):
    """The three figures, for each of some quantities."""

    r_hat: Float[Array, " k"]
    ess_bulk: Float[Array, " k"]
    ess_tail: Float[Array, " k"]


def rank_diagnostics(draws: Float[Array, "chains draws k"]) -> RankDiagnostics:
    """R-hat is the larger of two: that of the ranks, and that of the ranks of the distances from the median.

    The first sees chains that differ in location, and the second chains that differ in scale.
    """
    xp = _library(draws)
    draws = xp.moveaxis(draws, -1, 0)
    size, chains, count = draws.shape
    halves = xp.concatenate([draws[..., : count // 2], draws[..., -(count // 2) :]], axis=1)
    scores, ordered = _normal_scores(halves)
    middle = ordered.shape[1] // 2
    median = (ordered[:, middle - 1] + ordered[:, middle]) / 2
    folded, _ = _normal_scores(xp.abs(halves - median[:, None, None]))
    if count % 2:  # The quantiles take in each chain's middle draw, which belongs to neither half.
        ordered = xp.sort(draws.reshape(size, chains * count), axis=1)
    below = [halves <= ordered[:, int(level * (chains * count - 1)), None, None] for level in _TAILS]
    bulk, low, high = _sample_size(xp.stack([scores, *(each.astype(float) for each in below)]))
    return RankDiagnostics(xp.fmax(_r_hat(scores), _r_hat(folded)), bulk, xp.minimum(low, high))


def _library(array: Any) -> Any:
    return np if isinstance(array, np.ndarray) else jnp


def _running_minimum(values: Any) -> Any:
    """Along the last axis."""
    if isinstance(values, np.ndarray):
        return np.minimum.accumulate(values, axis=-1)
    return jax.lax.cummin(values, axis=values.ndim - 1)


def _places(ordered: Any, values: Any, side: Any) -> Any:
    """`searchsorted`, row by row."""
    if isinstance(values, np.ndarray):
        rows = [np.searchsorted(row, own, side) for row, own in zip(ordered, values, strict=True)]
        return np.array(rows, int).reshape(values.shape)
    return jax.vmap(partial(jnp.searchsorted, side=side))(ordered, values)


def _normal_scores(draws: Float[Array, "k chains n"]) -> tuple[Float[Array, "k chains n"], Float[Array, "k pooled"]]:
    """The normal quantile of each draw's rank among all chains, with ties averaged; and the draws in order."""
    xp = _library(draws)
    total = draws.shape[1] * draws.shape[2]
    pooled = draws.reshape(len(draws), total)
    ordered = xp.sort(pooled, axis=1)
    ranks = (_places(ordered, pooled, "left") + _places(ordered, pooled, "right") + 1).astype(float) / 2
    quantile: Any = scipy.special.ndtri if xp is np else jax.scipy.special.ndtri
    return quantile((ranks - 3 / 8) / (total + 1 / 4)).reshape(draws.shape), ordered


def _r_hat(draws: Float[Array, "k chains n"]) -> Float[Array, " k"]:
    between, within = draws.mean(axis=2).var(axis=1, ddof=1), draws.var(axis=2, ddof=1).mean(axis=1)
    return (between / within + 1 - 1 / draws.shape[2]) ** 0.5


def _sample_size(draws: Float[Array, "*batch chains n"]) -> Float[Array, "*batch"]:
    """The autocorrelations are summed in pairs, up to the first that is not positive (Geyer's monotone sequence)."""
    xp = _library(draws)
    chains, count = draws.shape[-2:]
    means = draws.mean(axis=-1, keepdims=True)
    power = xp.mean(xp.abs(xp.fft.rfft(draws - means, 2 * count)) ** 2, axis=-2)
    covariance = xp.fft.irfft(power)[..., :count] / count
    pooled = covariance[..., :1] + means.var(axis=-2, ddof=1)
    correlation = 1 - (covariance[..., :1] * count / (count - 1) - covariance) / pooled
    correlation = xp.where(xp.arange(count) == 0, 1.0, correlation)

    last = max((count - 3) // 2, 0)
    even = correlation[..., : 2 * last + 1 : 2]
    pairs = even + correlation[..., 1 : 2 * last + 2 : 2]
    monotone = _running_minimum(pairs)
    is_summed = (monotone > 0) & (xp.arange(last + 1) < last)
    is_next = xp.arange(last + 1) == is_summed.sum(axis=-1, keepdims=True)
    terms = xp.where(is_summed, 2 * monotone, xp.where(is_next & ((even > 0) | (pairs >= 0)), even, 0.0))
    time = xp.maximum(terms.sum(axis=-1) - 1, 1 / math.log10(chains * count))
    return chains * count / xp.where(pooled[..., 0] > 0, time, 1.0)
