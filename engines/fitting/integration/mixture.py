"""The bands of a mixture, from the bands of its components.

The mean and the sd are exact. For the quantiles, a component's normal score is taken to be linear between its own
quantiles, in the value or in its logarithm. That is exact for a normal and for a log-normal component.
"""

from collections.abc import Sequence
from enum import Enum
from typing import Any

import numpy as np
import scipy
from jaxtyping import Float

from engines.fitting.integration.target import systematic
from engines.inference.summary import LEVELS, Bands, Intensity, Summary

_ALIKE = 0.05  # Components whose quantiles differ by less, in sd, mix to the same shape, to about the square of this.
_TOLERANCE = 0.02  # In the normal score of a quantile, before the last step.
_ITERATIONS = 40
_MOST_BETWEEN = 0.6  # The share of the variance between the components, past which a few of them are lumpy.
_BLOCK = 2**16  # The numbers that are worked on at once.

Weights = Float[np.ndarray, " components"]


class Shape(Enum):
    """How the quantiles are found."""

    EXACT = 0  # Those of the components' mixture.
    SMOOTH = 1  # The same, for a few components that stand for a continuum with one peak.
    ROUGH = 2  # Those of the components' average shape, which is quick.


def mixed_summary(each: Sequence[Summary], weights: Weights, at_mode: Summary, shape: Shape = Shape.EXACT) -> Summary:
    """The bands, the sample paths and the intensity of a mixture. The intensity keeps the times of `at_mode`."""
    samples: Any = each[0].samples
    if samples is not None:
        chosen = systematic(weights, samples.shape[-1])
        samples = np.stack([np.asarray(each[own].samples)[..., path] for path, own in enumerate(chosen)], axis=-1)
    intensities = [summary.intensity for summary in each if summary.intensity is not None]
    return Summary(
        path=mixed_bands([summary.path for summary in each], weights, shape),
        signals=mixed_bands([summary.signals for summary in each], weights, shape),
        samples=samples,
        intensity=at_mode.intensity and _mixed_intensity(intensities, weights, at_mode.intensity.time, shape),
    )


def _average(arrays: Sequence[Any], weights: Weights) -> Any:
    return sum(weight * np.asarray(array) for weight, array in zip(weights, arrays, strict=True))


def _mixed_intensity(each: Sequence[Intensity], weights: Weights, time: Any, shape: Shape) -> Intensity:
    """The times of an intensity follow its decay, and so differ between the components."""

    def moved(own: Intensity, values: Any) -> Any:
        if values is None or values.shape[1] == 1 or np.array_equal(own.time, time):
            return values
        columns = np.asarray(values).reshape(*time.shape, -1)
        rows = zip(time, np.asarray(own.time), columns, strict=True)
        found = [np.column_stack([np.interp(new, old, column) for column in table.T]) for new, old, table in rows]
        return np.reshape(found, values.shape)

    bands = mixed_bands([Bands(*(moved(own, part) for part in own.bands)) for own in each], weights, shape)
    integrals = None if each[0].integrals is None else _average([own.integrals for own in each], weights)
    return Intensity(time, bands, _average([moved(own, own.baseline) for own in each], weights), integrals)


@np.errstate(all="ignore")
def mixed_bands(each: Sequence[Bands], weights: Weights, shape: Shape = Shape.EXACT) -> Bands:
    """The bands of the mixture. They have no quantiles if the components have none."""
    mean = _average([bands.mean for bands in each], weights)
    sd = np.sqrt(_average([bands.sd**2 + (bands.mean - mean) ** 2 for bands in each], weights))
    if each[0].quantiles is None or not mean.size:
        return Bands(mean, sd, each[0].quantiles)
    tables = [np.asarray(bands.quantiles).reshape(-1, len(LEVELS)) for bands in each]
    centre, scale = mean.reshape(-1, 1), sd.reshape(-1, 1)
    own_sd = _average([bands.sd for bands in each], weights).reshape(-1, 1)
    quantiles = centre + (_average(tables, weights) - centre) * np.where(own_sd > 0, scale / own_sd, 1.0)
    if shape == Shape.ROUGH:
        return Bands(mean, sd, quantiles.reshape(*mean.shape, len(LEVELS)))
    spread = np.sqrt(_average([(table[:, [0, -1]] - quantiles[:, [0, -1]]) ** 2 for table in tables], weights))
    unlike = np.flatnonzero((spread > _ALIKE * scale).any(axis=1) & np.isfinite(quantiles).all(axis=1))
    rows = max(_BLOCK // (len(each) * len(LEVELS)), 1)
    for first in range(0, len(unlike), rows):
        block = unlike[first : first + rows]
        quantiles[block] = _quantiles(np.stack([table[block] for table in tables]), weights, quantiles[block], shape)
    return Bands(mean, sd, quantiles.reshape(*mean.shape, len(LEVELS)))


def _asymmetry(knots: Float[np.ndarray, "components n levels"]) -> Float[np.ndarray, " n"]:
    low, middle, high = (knots[..., place].sum(axis=0) for place in (0, len(LEVELS) // 2, -1))
    return np.abs(high + low - 2 * middle) / (high - low)


def _smoothed(knots: Float[np.ndarray, "components n levels"], weights: Weights) -> tuple[np.ndarray, Any]:
    """Narrow components are widened and drawn together until they overlap, which keeps the mean and the variance.

    It loses some skew. The second array gives that back to the quantiles, as the Cornish-Fisher expansion does.
    """
    scores, medians = scipy.special.ndtri(LEVELS), knots[..., len(LEVELS) // 2]
    offsets = medians - weights @ medians
    between = weights @ offsets**2
    total = between + weights @ ((knots[..., -1] - knots[..., 0]) / np.ptp(scores)) ** 2
    kept = np.sqrt(np.fmin(_MOST_BETWEEN * total / between, 1))
    added = (between * (1 - kept**2))[:, None]
    widened = np.sign(scores) * np.sqrt((knots - medians[..., None]) ** 2 + added * scores**2)
    lost = np.nan_to_num((1 - kept**3) * (weights @ (offsets**2 * offsets)) / total)
    return (medians - (1 - kept) * offsets)[..., None] + widened, np.outer(lost, scores**2 - 1) / 6


def _quantiles(
    knots: Float[np.ndarray, "components n levels"],
    weights: Weights,
    guess: Float[np.ndarray, "n levels"],
    shape: Shape,
) -> Float[np.ndarray, "n levels"]:
    """Newton's method on the mixture's normal score, which is nearly linear. It bisects where a step leaves bounds."""
    scores = scipy.special.ndtri(LEVELS)
    is_log = ((knots[..., 0] > 0).all(axis=0) & (_asymmetry(np.log(knots)) < _asymmetry(knots)))[:, None]
    knots, guess = np.where(is_log, np.log(knots), knots), np.where(is_log, np.log(np.maximum(guess, 1e-300)), guess)
    knots, skew = _smoothed(knots, weights) if shape == Shape.SMOOTH else (knots, 0.0)
    low, high = knots.min(axis=0).ravel(), knots.max(axis=0).ravel()
    least = 1e-9 * (knots.max(axis=(0, 2)) - knots.min(axis=(0, 2)))[:, None] + 1e-150
    slopes = np.diff(scores) / np.maximum(np.diff(knots), least)
    is_straight = np.allclose(slopes, slopes[..., :1], rtol=1e-4, atol=0)
    found, active = np.clip(guess.ravel(), low, high), np.arange(guess.size)
    components = np.arange(len(knots))[:, None]
    for _ in range(_ITERATIONS):
        (row, level), value = np.divmod(active, len(LEVELS)), found[active]
        if is_straight:
            piece, knot, slope = 0, knots[:, :, 0][:, row], slopes[:, :, 0][:, row]
        else:
            piece = (knots[:, row, 1:-1] < value[:, None]).sum(axis=-1)
            knot, slope = knots[components, row, piece], slopes[components, row, piece]
        own = scores[piece] + slope * (value - knot)
        score = scipy.special.ndtri(weights @ scipy.special.ndtr(own))
        miss = score - scores[level]
        low[active], high[active] = np.where(miss < 0, value, low[active]), np.where(miss > 0, value, high[active])
        step = value - miss * np.exp(-(score**2) / 2) / (weights @ (slope * np.exp(-(own**2) / 2)))
        is_inside, is_close = (low[active] <= step) & (step <= high[active]), np.abs(miss) < _TOLERANCE
        found[active] = np.where(is_inside, step, np.where(is_close, value, (low[active] + high[active]) / 2))
        if not len(active := active[~is_close]):
            break
    found = np.sort(found.reshape(guess.shape) + skew, axis=1)
    return np.where(is_log, np.exp(found), found)
