"""Adaptive importance sampling over many parameters, with the Pareto-k diagnostic.

Each round draws from Student's laws that are fitted to the weighted points so far. Every point is weighted against the
mixture of all the rounds' laws, so that none is wasted. The largest weights are then smoothed by a generalised Pareto
law, whose shape k says whether they can be trusted (Pareto-smoothed importance sampling, by Vehtari and others).
"""

from collections.abc import Generator

import numpy as np
import scipy
from jaxtyping import Float

from engines.fitting.integration.modes import Mode
from engines.fitting.integration.target import Integral, LogDensity, NotIntegrable, Points, defined, systematic

LARGEST_K = 0.7
_WANTED_EFFECTIVE = 1500
_FEWEST_EFFECTIVE = 750  # After every round. With fewer, the laws fit so ill that even k can miss a tail.
_ROUND, _MOST_ROUNDS = 1024, 16
_FEWEST_DEGREES, _HEAVY_DEGREES = 7, 2
_HEAVY_SHARE = 1 / 8  # Of the points, which look far out for a tail that the others would miss.


def by_importance(
    log_density: LogDensity, mode: Mode, generator: np.random.Generator
) -> Generator[None, None, Integral]:
    """The integral of a density about its `mode`."""
    size = len(mode.centre)
    light = max(_FEWEST_DEGREES, size)  # In many dimensions, a heavier tail would waste most of the points.
    degrees = np.where(np.arange(_ROUND // 2) < _HEAVY_SHARE * _ROUND / 2, _HEAVY_DEGREES, light)[:, None]
    tails = (np.log(_HEAVY_SHARE), _HEAVY_DEGREES), (np.log1p(-_HEAVY_SHARE), light)
    proposals, points, heights = [mode], np.zeros((0, size)), np.zeros(0)
    for _ in range(_MOST_ROUNDS):
        normal = generator.standard_normal((_ROUND // 2, size))
        offsets = normal / np.sqrt(generator.chisquare(degrees) / degrees) @ proposals[-1].factor.T
        new = proposals[-1].centre + np.concatenate([offsets, -offsets])
        points, heights = np.concatenate([points, new]), np.append(heights, (yield from log_density(new)))
        if not np.isfinite(heights).any():
            raise NotIntegrable("the method gives no evidence near its own estimate")
        proposed = np.logaddexp.reduce(
            [share + each.log_student(points, own) for each in proposals for share, own in tails], axis=0
        )
        logs, shape = pareto_smoothed(defined(heights) - proposed + np.log(len(proposals)))
        weights = scipy.special.softmax(logs)
        effective = float(1 / np.sum(weights**2))
        if effective >= _WANTED_EFFECTIVE and shape <= LARGEST_K:
            break
        proposals.append(_refitted(proposals[-1], points, weights, effective))

    def draw(count: int, _: np.random.Generator) -> Points:
        return points[systematic(weights, count)]

    return Integral(
        log_mass=float(np.logaddexp.reduce(logs) - np.log(len(logs))),
        draw=draw,
        evaluations=len(points),
        undefined=float(weights[np.isnan(_mirrored(heights))].sum()),
        is_resolved=shape <= LARGEST_K and effective >= _FEWEST_EFFECTIVE,
        error=float(np.sqrt(max(1 / effective - 1 / len(points), 0))),
        pareto_k=shape,
        effective_size=effective,
    )


def _mirrored(heights: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """For each point, the height at its mirror image through the centre of its round."""
    return heights.reshape(-1, 2, _ROUND // 2)[:, ::-1].ravel()


def _refitted(last: Mode, points: Points, weights: Float[np.ndarray, " n"], effective: float) -> Mode:
    """The weighted mean and covariance, drawn towards the `last` ones where few points carry the weight."""
    trust = effective / (effective + 2 * points.shape[1])
    mean = weights @ points
    covariance = trust * (weights * (points - mean).T) @ (points - mean) + (1 - trust) * last.factor @ last.factor.T
    return Mode(trust * mean + (1 - trust) * last.centre, np.linalg.cholesky(covariance))


def pareto_smoothed(logs: Float[np.ndarray, " n"]) -> tuple[Float[np.ndarray, " n"], float]:
    """Log weights whose largest are replaced by the quantiles of a generalised Pareto law, and that law's shape."""
    count = int(np.ceil(min(len(logs) / 5, 3 * np.sqrt(len(logs)))))
    order, top = np.argsort(logs), logs.max()
    tail, threshold = order[-count:], np.exp(logs[order[-count - 1]] - top)
    excess = np.exp(logs[tail] - top) - threshold
    if not excess[int(count / 4 + 0.5) - 1] > 1e-200:  # A few points have all the weight.
        return logs, np.inf
    shape, scale = _generalised_pareto(excess)
    quantiles = scale * scipy.special.boxcox(1 / (1 - (np.arange(count) + 0.5) / count), shape)
    smoothed = logs.copy()
    smoothed[tail] = top + np.log(np.minimum(threshold + quantiles, 1))
    return smoothed, shape


def _generalised_pareto(excess: Float[np.ndarray, " n"]) -> tuple[float, float]:
    """The shape and the scale for sorted data, by Zhang and Stephens's average over the profile likelihood."""
    count = len(excess)
    trials = 30 + int(np.sqrt(count))
    quartile = excess[int(count / 4 + 0.5) - 1]
    ratios = (np.sqrt(trials / (np.arange(trials) + 0.5)) - 1) / (3 * quartile) - 1 / excess[-1]  # Shape over scale.
    shapes = np.log1p(np.outer(ratios, excess)).mean(axis=1)
    ratio = scipy.special.softmax(count * (np.log(ratios / shapes) - shapes - 1)) @ ratios
    shape = np.log1p(ratio * excess).mean()
    return float((count * shape + 5) / (count + 10)), float(shape / ratio)  # Ten more points' worth of a shape of 0.5.
