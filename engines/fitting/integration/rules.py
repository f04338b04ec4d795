"""A few weighted points that stand for many draws, so that an average over the parameters takes few fits."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from engines.fitting.integration.target import Points

SAMPLE_SIZE = 256
_DEGREES = (2, 4, 7)
_MOST_MOMENTS = 70
_CANDIDATES = 1000


class Rule(NamedTuple):
    """The weights are positive, and add to 1."""

    points: Points
    weights: Float[np.ndarray, " n"]


def polynomial_rules(peaks: Sequence[Points]) -> Iterator[Rule]:
    """Ever finer rules for the shuffled draws about each peak. Each averages polynomials of a degree as they do.

    The first rule's points are among the second's, so their fits serve twice.
    """
    size = peaks[0].shape[1]
    degrees = [degree for degree in _DEGREES if math.comb(size + degree, size) <= _MOST_MOMENTS]
    if not degrees:
        return
    evenly = [Rule(draws, np.full(len(draws), 1 / len(draws))) for draws in peaks]
    rules = [_matching_moments(each, degrees[:2][-1]) for each in evenly]
    if len(degrees) > 1:
        yield _joined(peaks, [_matching_moments(each, degrees[0]) for each in rules])
    yield _joined(peaks, rules)
    for degree in degrees[2:]:
        yield _joined(peaks, [_matching_moments(each, degree) for each in evenly])


def sample_rule(peaks: Sequence[Points], count: int = SAMPLE_SIZE) -> Rule:
    """About `count` of the draws, with nearly equal weights. It is for what no polynomial follows."""
    total = sum(map(len, peaks))
    return _joined(peaks, [_thinned(draws, math.ceil(count * len(draws) / total)) for draws in peaks])


def _joined(peaks: Sequence[Points], rules: Sequence[Rule]) -> Rule:
    weights = np.concatenate(
        [len(draws) * rule.weights / rule.weights.sum() for draws, rule in zip(peaks, rules, strict=True)]
    )
    return Rule(np.concatenate([rule.points for rule in rules])[weights > 0], weights[weights > 0] / weights.sum())


def _standardised(draws: Points) -> Points:
    """With zero means and no correlation. A direction in which the draws do not vary is dropped."""
    sd = draws.std(axis=0)
    scaled = (draws - draws.mean(axis=0)) / np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(scaled.T @ scaled / len(scaled))
    return scaled @ vectors[:, values > 1e-12] / np.sqrt(values[values > 1e-12])


def _matching_moments(rule: Rule, degree: int) -> Rule:
    """Least squares with non-negative weights leaves no more points than there are moments (Caratheodory)."""
    draws = rule.points
    # The tails are drawn in, since a band levels off there, where a polynomial would grow.
    standard = 3 * np.arcsinh(_standardised(draws) / 3)
    terms: dict[tuple[int, ...], np.ndarray] = {(): np.ones(len(draws))}
    for order in range(1, degree + 1):
        for axes in itertools.combinations_with_replacement(range(standard.shape[1]), order):
            terms[axes] = terms[axes[:-1]] * standard[:, axes[-1]] / math.sqrt(axes.count(axes[-1]))
    table = np.array(list(terms.values()))
    lengths = np.linalg.norm(table[:, :_CANDIDATES], axis=0)  # Dividing by these favours central points.
    weights, _ = scipy.optimize.nnls(table[:, :_CANDIDATES] / lengths, table @ rule.weights, maxiter=100 * _CANDIDATES)
    return Rule(draws[:_CANDIDATES][weights > 0], (weights / lengths)[weights > 0])


def _thinned(draws: Points, count: int) -> Rule:
    """One draw from each of `count` cells of equal mass, with weights that restore the means and the variances."""
    standard = _standardised(draws)
    cells = [np.arange(len(draws))]
    while len(cells) < min(count, len(draws)):
        cell = cells.pop(0)
        widest = standard[cell, standard[cell].var(axis=0).argmax()] if standard.size else cell
        cells += [half for half in np.array_split(cell[np.argsort(widest)], 2) if len(half)]
    chosen, weights = np.array([cell.min() for cell in cells]), np.array([len(cell) / len(draws) for cell in cells])
    table = np.column_stack([np.ones(len(draws)), standard, standard**2])
    if 2 * table.shape[1] <= len(chosen):
        shortfall = table.mean(axis=0) - weights @ table[chosen]
        weights = np.maximum(weights + np.linalg.lstsq(table[chosen].T, shortfall, rcond=None)[0], 0)
    return Rule(draws[chosen], weights)
