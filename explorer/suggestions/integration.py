"""Integrating a quick fit's evidence over its few positive parameters, by Laplace's method on their logarithms."""

import itertools
import math
from collections.abc import Callable, Generator, Mapping

import numpy as np
from jaxtyping import Float

from engines.errors import InputError
from explorer.suggestions.forms import PRIOR_SD

_PROBE, _LONGEST_STEP, _SETTLED, _MOST_STEPS, _MOST_HALVINGS = 0.03, 2.0, 0.02, 40, 8

Point = Float[np.ndarray, " p"]


def integrate(
    log_evidence: Callable[[dict[str, float]], float], medians: Mapping[str, float], near: Mapping[str, float]
) -> Generator[None, None, tuple[float, dict[str, float]]]:
    """The log of the integral against log-normal priors, and the mode. It yields between steps.

    Args:
        log_evidence: A function of the parameters by name.
        medians: Those of the priors.
        near: The estimates of a similar model, which are one of the starts.
    """
    centre, size = np.array(list(medians.values())), len(medians)

    def named(point: Point) -> dict[str, float]:
        return dict(zip(medians, (centre * np.exp(point)).tolist(), strict=True))

    def objective(point: Point) -> float:
        try:
            with np.errstate(all="ignore"):
                value = log_evidence(named(point)) - float(point @ point) / (2 * PRIOR_SD**2)
        except (np.linalg.LinAlgError, ArithmeticError):
            return -math.inf
        return value if math.isfinite(value) else -math.inf

    inherited = np.log([near.get(name, median) / median for name, median in medians.items()])
    point = max([inherited, np.zeros(size), *(-2 * np.eye(size))], key=objective)
    for _ in range(_MOST_STEPS):
        yield
        value, gradient, hessian = _differences(objective, point)
        curvatures, axes = np.linalg.eigh(-hessian)
        curvatures = np.maximum(np.abs(curvatures), PRIOR_SD**-2)  # No posterior is taken to be wider than its prior.
        step = axes @ (gradient @ axes / curvatures)
        if gradient @ step / 2 < _SETTLED:
            break
        step *= min(1, _LONGEST_STEP / np.abs(step).max())
        trials = (point + step / 2**halvings for halvings in range(_MOST_HALVINGS))
        if (higher := next((each for each in trials if objective(each) > value), None)) is None:
            break
        point = higher
    else:
        raise InputError("Its parameters did not settle.")
    return value - float(np.log(curvatures * PRIOR_SD**2).sum()) / 2, named(point)


def _differences(objective: Callable[[Point], float], point: Point) -> tuple[float, Point, Float[np.ndarray, "p p"]]:
    """The value, the gradient and the Hessian."""
    value, probes = objective(point), _PROBE * np.eye(len(point))
    above, below = (np.array([objective(point + sign * probe) for probe in probes]) for sign in (1, -1))
    pairs = list(itertools.combinations(range(len(point)), 2))
    corners = [objective(point + probes[first] + probes[second]) for first, second in pairs]
    if not np.isfinite([value, *above, *below, *corners]).all():
        raise InputError("Its evidence could not be computed, as happens when the data leave it almost no noise.")
    hessian = np.diag(above + below - 2 * value)
    for (first, second), corner in zip(pairs, corners, strict=True):
        hessian[first, second] = hessian[second, first] = corner - above[first] - above[second] + value
    return value, (above - below) / (2 * _PROBE), hessian / _PROBE**2
