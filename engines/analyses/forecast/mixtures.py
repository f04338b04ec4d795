"""The bands of an equal mixture of laws, one for each draw of the parameters. On the host."""

from typing import Any

import numpy as np
import scipy
from jaxtyping import Float

from engines.inference.summary import LEVELS, Bands
from engines.numerics.quantiles import at_scores, normal_scores

_MOST_STEPS = 60
_TOLERANCE = 1e-8  # In probability.
_SCORES = 200  # The points that stand for one law of which only some quantiles are known.


def mixed_moments(means: Float[Any, "draws ..."], variances: Float[Any, "draws ..."]) -> tuple[Any, Any]:
    """The mean and the sd of the mixture."""
    return means.mean(axis=0), np.sqrt(means.var(axis=0) + variances.mean(axis=0))


def even_scores(count: int) -> Float[np.ndarray, " count"]:
    """The standard normal quantiles at the middles of `count` equal shares of the probability."""
    return normal_scores(list((np.arange(count) + 0.5) / count))


@np.errstate(all="ignore")
def mixture_of_normals(means: Float[np.ndarray, "draws nodes k"], sds: Float[np.ndarray, "draws nodes k"]) -> Bands:
    """The bands of a mixture of normal laws."""
    mean, sd = mixed_moments(means, sds**2)
    quantiles = mean[..., None] + sd[..., None] * normal_scores(LEVELS)
    if len(means) > 1:
        for index, level in enumerate(LEVELS):
            quantiles[..., index] = _quantile(means, sds, level, quantiles[..., index])
    return Bands(mean, sd, quantiles)


def _quantile(means: np.ndarray, sds: np.ndarray, level: float, guess: np.ndarray) -> np.ndarray:
    """By Newton's method, which gives way to bisection when it leaves the range of the components' own quantiles."""
    own = means + sds * normal_scores([level])
    low, high = own.min(axis=0), own.max(axis=0)
    found = np.clip(guess, low, high)
    is_open = low < high
    for _ in range(_MOST_STEPS):
        if not is_open.any():
            break
        at, scales = found[is_open], np.maximum(sds[:, is_open], 1e-300)
        scores = (at - means[:, is_open]) / scales
        excess = scipy.special.ndtr(scores).mean(axis=0) - level
        density = np.mean(np.exp(-(scores**2) / 2) / scales, axis=0) / np.sqrt(2 * np.pi)
        below, above = np.where(excess < 0, at, low[is_open]), np.where(excess < 0, high[is_open], at)
        newton = at - excess / density
        following = np.where((below < newton) & (newton < above), newton, (below + above) / 2)
        is_off = np.abs(excess) > _TOLERANCE
        low[is_open], high[is_open], found[is_open] = below, above, np.where(is_off, following, at)
        is_open[is_open.copy()] = is_off & (following != at)
    return found


@np.errstate(all="ignore")
def mixture_of_bands(bands: Bands) -> Bands:
    """The bands of a mixture, from those of its laws, whose first axis is over the draws."""
    means, sds, quantiles = (np.asarray(each) for each in bands)
    if len(means) == 1:
        return Bands(means[0], sds[0], quantiles[0])
    scores = even_scores(_SCORES)[:, None]
    found: Any = np.empty(quantiles.shape[1:])
    for place in np.ndindex(means.shape[1:]):
        own = quantiles[:, place[0], place[1]]
        found[place] = np.quantile(at_scores(own, LEVELS, scores, bool((own > 0).all())), LEVELS)
    return Bands(*mixed_moments(means, sds**2), found)
