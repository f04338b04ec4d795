"""The centre and the scale of each peak of the posterior, on which a rule of integration is laid.

A method's own maximum leaves out the weak priors. Where it is well inside the ranges, they only nudge it. Where it is
at the end of a range or on a ridge, the posterior's mode is elsewhere, and is found here.
"""

from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from engines.fitting.integration.target import LogDensity, NotIntegrable, Points, Target, defined
from engines.fitting.search.peaks import Peak

_ITERATIONS = 30
_PROBE = 0.5  # In sd. A long probe measures the peak's width, and is not misled by a rough objective.
_DEGREES = 10  # Of freedom of the kernels that share the space out between peaks.


class Mode(NamedTuple):
    """A normal approximation, whose covariance is `factor` times its transpose."""

    centre: Float[np.ndarray, " d"]
    factor: Float[np.ndarray, "d d"]

    def log_student(self, points: Points, degrees: float) -> Float[np.ndarray, " n"]:
        """The log density of Student's law with this centre and scale."""
        size = len(self.centre)
        squares = np.sum(np.linalg.solve(self.factor, (points - self.centre).T) ** 2, axis=0)
        constant = scipy.special.gammaln((degrees + size) / 2) - scipy.special.gammaln(degrees / 2)
        constant -= size / 2 * np.log(degrees * np.pi) + np.linalg.slogdet(self.factor)[1]
        return constant - (degrees + size) / 2 * np.log1p(squares / degrees)


def log_share(modes: Sequence[Mode], index: int, points: Points) -> Float[np.ndarray, " n"]:
    """How much of each point belongs to one of the `modes`. The shares add to 1, so no mass is counted twice."""
    if len(modes) == 1:
        return np.zeros(len(points))
    kernels = np.array([mode.log_student(points, _DEGREES) for mode in modes])
    return kernels[index] - np.logaddexp.reduce(kernels, axis=0)


def mode_near(peak: Peak, target: Target, log_density: LogDensity) -> Generator[None, None, Mode]:
    """The mode of the posterior that the method's `peak` leads to."""
    centre, covariance = target.unconstrained(peak.values[None])[0], peak.stepper.covariance()
    assert covariance is not None
    factor = np.asarray(covariance.factor)[target.learned]
    if peak.is_regular:
        precision = np.linalg.inv(factor @ factor.T)
        both = np.linalg.inv(precision + np.diag(target.weak_precision))
        shift = both @ (target.weak_precision * (target.weak_centre - centre))
        mode = Mode(centre + shift, np.linalg.cholesky((both + both.T) / 2))
        return mode if shift @ precision @ shift < 1 else (yield from _climb(mode, log_density))

    prior_sd = np.asarray(target.weak.sd)[target.learned]
    is_vague, sd = peak.is_vague[target.learned], np.linalg.norm(factor, axis=1)
    for index in np.flatnonzero(is_vague):
        line = np.tile(centre, (32, 1))
        line[1:, index] = target.weak_centre[index] + prior_sd[index] * np.linspace(-3, 3, 31)
        centre = line[defined((yield from log_density(line))).argmax()]
    return (yield from _climb(Mode(centre, np.diag(np.where(is_vague, prior_sd / 10, sd))), log_density))


def _climb(mode: Mode, log_density: LogDensity) -> Generator[None, None, Mode]:
    """Newton's method on differences, in coordinates that the latest curvature makes standard."""
    centre, factor = mode
    size = len(centre)
    first, second = np.triu_indices(size, 1)
    axes = np.eye(size)
    moves = np.concatenate([axes, axes[first] + axes[second]])
    probes = _PROBE * np.concatenate([np.zeros((1, size)), moves, -moves])
    for _ in range(_ITERATIONS):
        heights = yield from log_density(centre + probes @ factor.T)
        if not np.isfinite(heights[0]):
            raise NotIntegrable("the method gives no evidence at its own estimate")
        if not np.isfinite(heights).all():
            factor = factor / 2
            continue
        ahead, behind = np.split(heights[1:] - heights[0], 2)
        gradient, along = (ahead - behind)[:size] / (2 * _PROBE), -(ahead + behind) / _PROBE**2
        curvature = np.diag(along[:size])
        curvature[first, second] = curvature[second, first] = (along[size:] - along[first] - along[second]) / 2
        values, vectors = np.linalg.eigh(curvature)
        rescaling = vectors / np.sqrt(np.clip(values, 0.25, 100))
        step = rescaling @ (rescaling.T @ gradient)
        trials = centre + np.outer([2, 1, 0.5, 0.2, 0.05], factor @ step)
        gains = defined((yield from log_density(trials))) - heights[0]
        centre, factor = trials[gains.argmax()] if gains.max() > 0 else centre, factor @ rescaling
        if gains.max() < 0.02 and values[0] > 0.5 and values[-1] < 2:
            break
    lower = np.linalg.qr(factor.T).R.T
    return Mode(centre, lower * np.sign(np.diag(lower)))
