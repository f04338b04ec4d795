"""A whole law from a few of its quantiles, and quantiles from moments, on the host."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

_CACHED = 4096  # So many numbers at a time stay in the processor's cache.


def at_scores(
    quantiles: Float[np.ndarray, "rows levels"],
    levels: Sequence[float],
    scores: Float[np.ndarray, "count #rows"],
    is_positive: bool = False,
) -> Float[np.ndarray, "count rows"]:
    """The quantiles of each row at some normal scores: linear in the score between the known ones, and beyond them.

    That is exact for a normal law. A quantity that `is_positive` is taken in logarithms: exact for a lognormal.
    """
    known, rows = ndtri(levels), np.arange(len(quantiles))
    is_logged = is_positive & (quantiles[:, 0] > 0)
    values = np.where(is_logged[:, None], np.log(np.where(quantiles > 0, quantiles, 1.0)), quantiles)
    left = np.clip(np.searchsorted(known, scores) - 1, 0, len(known) - 2)
    share = (scores - known[left]) / (known[left + 1] - known[left])
    found = values[rows, left] + share * (values[rows, left + 1] - values[rows, left])
    return np.where(is_logged, np.exp(np.minimum(found, 700)), np.maximum(found, 0) if is_positive else found)


def log_normal_quantiles(
    mean: Float[np.ndarray, "*batch"], sd: Float[np.ndarray, "*batch"], levels: Sequence[float]
) -> Float[np.ndarray, "*batch levels"]:
    """Of the log-normal laws with those moments, at `levels` that lie in pairs about a middle one of a half."""
    found, middle = np.empty((len(levels), mean.size)), len(levels) // 2
    means, sds, scores = mean.ravel(), sd.ravel(), ndtri(levels[middle + 1 :])[:, None]
    assert np.allclose(np.add(levels, levels[::-1]), 1) and len(levels) % 2
    with np.errstate(all="ignore"):
        for part in (slice(first, first + _CACHED) for first in range(0, mean.size, _CACHED)):
            inflation = 1 + (sds[part] / np.where(means[part] > 0, means[part], 1.0)) ** 2
            median = np.divide(means[part], np.sqrt(inflation), out=found[middle, part])
            factors = np.exp(scores * np.sqrt(np.log(inflation)))
            np.multiply(median, factors, out=found[middle + 1 :, part])
            np.divide(median, factors[::-1], out=found[:middle, part])
    return np.moveaxis(found.reshape(len(levels), *mean.shape), 0, -1)
