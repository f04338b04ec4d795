"""The average of a method's answers over draws of the parameters, by as few fits as will do."""

from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from engines.fitting.integration.mixture import Shape, mixed_summary
from engines.fitting.integration.rules import SAMPLE_SIZE, Rule, polynomial_rules, sample_rule
from engines.fitting.integration.target import NotIntegrable, Points
from engines.inference.summary import Bands, Summary

_AGREEMENT = 0.05  # In sd, between the bands of two rules. The finer one's error is several times less.
_SLIGHT = 0.1  # If no component's mean or sd differs from the mixture's by more, in sd, the coarsest rule serves.
_DOMINANT = 0.7  # A share of the variance. If the parameters give more, their law sets the shape of the band,
_SKEWED = 0.8  # and if that has more skewness than this, a few components cannot give its quantiles.
_MOST_NUMBERS = 2**26  # In the bands of all the components of a sample.
_FEWEST = 32

Fitter = Callable[[Float[np.ndarray, " d"]], Generator[Any, None, Summary | None]]
"""The summary of a fit at one point, or None if that has no answer."""


class Average(NamedTuple):
    """The mixture by one `rule`, from which points that had no answer are dropped. `lost` is their share."""

    summary: Summary
    rule: Rule
    log_evidences: Float[np.ndarray, " n"]
    lost: float


def averaged(peaks: Sequence[Points], fit_at: Fitter, at_mode: Summary) -> Generator[Average | None, None, Average]:
    """Take finer rules until the bands settle. It yields each rule's mixture but the last, and None between fits.

    Args:
        peaks: Shuffled draws about each peak of the posterior, in proportion to its mass.
        at_mode: A summary with the shapes of those that `fit_at` gives.
    """
    last: Average | None = None
    fits: dict[bytes, Summary | None] = {}
    for rule in polynomial_rules(peaks):
        found, each = yield from _by_rule(rule, fit_at, fits, at_mode)
        shift, stretch = _variation(found, each, "mean"), _variation(found, each, "sd")
        is_lumpy = shift**2 > _DOMINANT and (len(peaks) > 1 or _skewness(found, each) > _SKEWED)
        is_slight = max(shift, stretch) < _SLIGHT and found.summary.intensity is None
        is_settled = is_slight or (last is not None and _gap(last, found) < _AGREEMENT)
        if is_settled and not is_lumpy and found.lost < 0.01:
            shape = Shape.SMOOTH if len(peaks) == 1 else Shape.EXACT
            return found._replace(summary=mixed_summary(each, found.rule.weights, at_mode, shape))
        is_first, last = last is None, found
        yield found
        if is_lumpy and not is_first:
            break
    numbers = sum(map(np.size, jax.tree.leaves(at_mode._replace(extras=None, parameters=None))))
    count = int(np.clip(_MOST_NUMBERS // numbers, _FEWEST, SAMPLE_SIZE))
    if last is None or count > len(last.rule.weights):
        found, each = yield from _by_rule(sample_rule(peaks, count), fit_at, {}, at_mode)
    return found._replace(summary=mixed_summary(each, found.rule.weights, at_mode))


def _by_rule(
    rule: Rule, fit_at: Fitter, fits: dict[bytes, Summary | None], at_mode: Summary
) -> Generator[None, None, tuple[Average, list[Summary]]]:
    """The rough mixture by one `rule`, and its components. `fits` remembers those already made."""
    for point in rule.points:
        if point.tobytes() not in fits:
            fits[point.tobytes()] = yield from fit_at(point)
    answers = [fits[point.tobytes()] for point in rule.points]
    has_answer = np.array([summary is not None for summary in answers])
    each, kept = [summary for summary in answers if summary is not None], rule.weights[has_answer].sum()
    if kept < 0.5:
        raise NotIntegrable("the method fails at most of their likely values")
    rule = Rule(rule.points[has_answer], rule.weights[has_answer] / kept)
    log_evidences = np.array([summary.log_evidence for summary in each], float)
    return Average(mixed_summary(each, rule.weights, at_mode, Shape.ROUGH), rule, log_evidences, 1 - kept), each


def _typical_worst(sizes: np.ndarray) -> float:
    """The largest over the states or signals of what all but a hundredth of the nodes stay within."""
    sizes = np.nan_to_num(sizes, nan=0.0, posinf=0.0)
    return float(np.quantile(sizes, 0.99, axis=(0, 1)).max()) if sizes.size else 0.0


def _scale(bands: Bands) -> np.ndarray:
    """The sd, but not so small that round-off counts."""
    return np.asarray(bands.sd + 1e-9 * np.abs(bands.mean))


@np.errstate(all="ignore")
def _variation(found: Average, each: Sequence[Summary], moment: str) -> float:
    """How far the components' "mean" or "sd" lies from the mixture's, in its sd, for the states and the signals."""

    def of_bands(mixture: Bands, components: Sequence[Bands]) -> float:
        pairs = zip(found.rule.weights, components, strict=True)
        variance = sum(weight * (getattr(own, moment) - getattr(mixture, moment)) ** 2 for weight, own in pairs)
        return _typical_worst(np.sqrt(variance) / _scale(mixture))

    path, signals = [own.path for own in each], [own.signals for own in each]
    return max(of_bands(found.summary.path, path), of_bands(found.summary.signals, signals))


@np.errstate(all="ignore")
def _skewness(found: Average, each: Sequence[Summary]) -> float:
    """What the components' means give to the mixture's, where they give most of its variance."""

    def of_bands(mixture: Bands, components: Sequence[Bands]) -> float:
        offsets = np.array([own.mean - mixture.mean for own in components]) / _scale(mixture)
        second, third = (np.tensordot(found.rule.weights, offsets**power, 1) for power in (2, 3))
        return _typical_worst(np.where(second > _DOMINANT, np.abs(third), 0.0))

    path, signals = [own.path for own in each], [own.signals for own in each]
    return max(of_bands(found.summary.path, path), of_bands(found.summary.signals, signals))


@np.errstate(all="ignore")
def _gap(coarse: Average, fine: Average) -> float:
    """How far the means and the sds of two mixtures differ, in sd."""
    pairs = [(coarse.summary.path, fine.summary.path), (coarse.summary.signals, fine.summary.signals)]
    if coarse.summary.intensity is not None and fine.summary.intensity is not None:
        pairs.append((coarse.summary.intensity.bands, fine.summary.intensity.bands))
    return max(
        _typical_worst(np.maximum(np.abs(old.mean - new.mean), np.abs(old.sd - new.sd)) / _scale(new))
        for old, new in pairs
    )
