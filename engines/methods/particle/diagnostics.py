"""What `particle` says of a run, from NumPy arrays: where it failed or struggled, and its further groups."""

import math
from typing import Any

import numpy as np
import xarray as xr

from engines.errors import Notice
from engines.inference.method import Curves, Diagnostics, Status
from engines.inference.normal_approximation import laplace_warnings
from engines.inference.smc.filter import ESTIMATORS
from engines.methods.particle.settings import ParticleSettings
from engines.model.discretisation.discretised import Discretised, observed
from engines.model.problem import Problem

HOPELESS = -700.0  # A log likelihood so low that its exponential underflows.
_FEW_PARTICLES = 10
_NOTABLE_ERROR = 0.15


def diagnose(
    method: ParticleSettings, problem: Problem, discretised: Discretised, state: Any, status: Status
) -> Diagnostics:
    """The failure, or else the warnings and the groups `filter`, `monte_carlo`, `shares` and perhaps `scores`."""
    tally = state.tally
    if status == Status.FAILED:
        return Diagnostics(failure=_failure(problem, discretised, tally))
    pooled = tally.pooled
    warnings: list[str] = []
    if lost := int(pooled.lost.sum()):
        warnings.append(
            f"{lost:,} particles became NaN or overflowed in {tally.runs} runs, and were given zero weight."
        )
    ess, count = pooled.ess / tally.runs, method.count(discretised.model)
    if ess.min() < min(_FEW_PARTICLES, count / 4):
        place = discretised.describe(problem, *map(int, np.unravel_index(ess.argmin(), ess.shape)))
        text = f"The ESS falls to {ess.min():.1f} {place}. Use more particles, or check the data there."
        # The ESS grows at best in proportion to the particles, so aim at twice what is needed.
        factor = max(4, math.ceil(2 * _FEW_PARTICLES / max(ess.min(), 1)))
        warnings.append(Notice(text, method.raising(("method", "particles"), count, factor * count)))
    elif status == Status.STALLED and tally.runs >= method.runs:
        remedy = method.raising(("method", "particles"), count, 4 * count)
        warnings.append(Notice("Independent runs of the filter disagree. Use more particles.", remedy))
    if discretised.learned.any() and state.newton.rounds:
        warnings += laplace_warnings(discretised, state.covariance)
        warnings += _learning_warnings(method, discretised, state.newton)
    states = {"state": list(problem.diffusion.states)}
    curves = {
        "filter": Curves(
            {"ess": ((), ess)},
            {"particles": ((), np.full(len(ess), count)), "lost": ((), pooled.lost)},
        ),
        "monte_carlo": Curves({"error": (("state",), np.asarray(tally.error))}, coordinates=states),
    }
    groups = {"shares": _shares(problem, discretised, pooled.so_far / tally.runs)}
    if method.score_trials and discretised.learned.any():
        groups["scores"] = _scores(method, problem, state)
    return Diagnostics(warnings, curves=curves, groups=groups)


def _failure(problem: Problem, discretised: Discretised, tally: Any) -> str:
    pooled = tally.pooled
    if (pooled.fault >= 0).any():
        series = int(np.argmax(pooled.fault >= 0))
        node = int(pooled.fault[series])
    elif (pooled.best < HOPELESS).any():
        series, node = map(int, np.argwhere(pooled.best < HOPELESS)[0])
    else:
        return ""
    place = discretised.describe(problem, series, node)
    if observed(discretised.series)[series, node]:
        return (
            f"No particle can explain the observation {place}. Check that value; or widen its noise or the prior, "
            'use more particles, or for a Gaussian measurement set the proposal to "guided".'
        )
    return (
        f"Every particle overflowed or became undefined {place}. "
        'Under Method, raise "resolution"; or check for explosive growth.'
    )


def _learning_warnings(method: ParticleSettings, discretised: Discretised, newton: Any) -> list[str]:
    if not newton.has_converged:
        return [
            "The search for the parameters did not settle. "
            'Under Method, raise "score particles" or "adam steps"; or start nearer.'
        ]
    if max(newton.mode_error, newton.curvature_error) > _NOTABLE_ERROR:
        text = (
            f"The estimates have a Monte Carlo error of about {newton.mode_error:.2f} sd, and their sds one of about "
            f'{newton.curvature_error / 2:.0%}. To lower it, raise "score particles" under Method.'
        )
        if method.estimator == "marginal":  # Its cost is quadratic in the particles, and it takes only so many.
            return [text]
        count = method.score_count(discretised.model, method.estimator)
        factor = max(4, math.ceil(2 * min(max(newton.mode_error, newton.curvature_error) / _NOTABLE_ERROR, 4) ** 2))
        return [Notice(text, method.raising(("method", "score_particles"), count, factor * count))]
    return []


def _shares(problem: Problem, discretised: Discretised, so_far: np.ndarray) -> xr.Dataset:
    """Each observation time's share of the log likelihood, with any loss since the one before."""
    rows = []
    for series, time in enumerate(np.asarray(discretised.series.time)):
        ends = time[observed(discretised.series)[series]]
        if discretised.model.losses:
            ends = np.append(ends, time[-1])
        distinct = np.unique(ends)
        shares = np.diff(so_far[series, np.searchsorted(time, distinct, "right") - 1], prepend=0)
        label = (problem.dataset.labels or [""])[discretised.series.number[series]]
        rows.append((shares, problem.clock.stamps(distinct), np.full(len(distinct), label)))
    share, stamps, labels = (("row", np.concatenate(column)) for column in zip(*rows, strict=True))
    return xr.Dataset({"share": share}, {"time": stamps, "series": labels})


def _scores(method: ParticleSettings, problem: Problem, state: Any) -> xr.Dataset:
    square, trials = ("parameter", "other_parameter"), ("trial", "estimator")
    variables: dict[str, Any] = {
        "log_evidence": (trials, state.comparison.value),
        "score": ((*trials, "parameter"), state.comparison.score),
        "hessian": ((*trials, *square), -state.comparison.information),
        "particles": ("estimator", [method.score_count(problem.model, each) for each in ESTIMATORS]),
    }
    if state.exact is not None:
        variables["exact_log_evidence"] = ((), state.exact.value)
        variables |= {
            "exact_score": ("parameter", state.exact.score),
            "exact_hessian": (square, -state.exact.information),
        }
    return xr.Dataset(variables, {"estimator": list(ESTIMATORS), **dict.fromkeys(square, problem.learned)})
