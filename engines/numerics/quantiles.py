"""A whole law from a few of its quantiles, and quantiles from moments, on the host."""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np
from jaxtyping import Float

_CACHED = 4096  # So many numbers at a time stay in the processor's cache.


def normal_scores(levels: Sequence[float]) -> Float[np.ndarray, " levels"]:
    """The standard normal quantiles at a few `levels` inside (0, 1). SciPy's function is slow to import."""
    return np.array([NormalDist().inv_cdf(level) for level in levels])


def at_scores(
    quantiles: Float[np.ndarray, "rows levels"],
    levels: Sequence[float],
    scores: Float[np.ndarray, "count #rows"],
    is_positive: bool = False,
) -> Float[np.ndarray, "count rows"]:
    """The quantiles of each row at some normal scores: linear in the score between the known ones, and beyond them.

    That is exact for a normal law. A quantity that `is_positive` is taken in logarithms: exact for a lognormal.
    """
    known, rows = normal_scores(levels), np.arange(len(quantiles))
    is_logged = is_positive & (quantiles[:, 0] > 0)
    values = np.where(is_logged[:, None], np.log(np.where(quantiles > 0, quantiles, 1.0)), quantiles)
    left = np.clip(np.searchsorted(known, scores) - 1, 0, len(known) - 2)
    share = (scores - known[left]) / (known[left + 1] - known[left])
    found = values[rows, left] + share * (values[rows, left + 1] - values[rows, left])
    return np.where(is_logged, np.exp(np.minimum(found, 700)), np.maximum(found, 0) if is_positive else found)


def log_normal_quantiles(
    mean: Float[np.ndarray, "*batch"], sd: Float[np.ndarray, "*batch"], levels: Sequence[float]
) -> Float[np.ndarray, "*batch levels"]:
    """The quantiles of the log-normal laws with those moments. `levels` must lie in pairs about a middle one of 0.5."""
    found, middle = np.empty((len(levels), mean.size)), len(levels) // 2
    means, sds, scores = mean.ravel(), sd.ravel(), normal_scores(levels[middle + 1 :])[:, None]
    assert np.allclose(np.add(levels, levels[::-1]), 1) and len(levels) % 2
    with np.errstate(all="ignore"):
        for part in (slice(first, first + _CACHED) for first in range(0, mean.size, _CACHED)):
            inflation = 1 + (sds[part] / np.where(means[part] > 0, means[part], 1.0)) ** 2
            median = np.divide(means[part], np.sqrt(inflation), out=found[middle, part])
            factors = np.exp(scores * np.sqrt(np.log(inflation)))
            np.multiply(median, factors, out=found[middle + 1 :, part])
            np.divide(median, factors[::-1], out=found[:middle, part])
    return np.moveaxis(found.reshape(len(levels), *mean.shape), 0, -1)
