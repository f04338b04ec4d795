"""What `particle` says of a run, from NumPy arrays: where it failed or struggled, and its further groups."""

from typing import Any

import numpy as np
import xarray as xr

from engines.method import Curves, Review, Status
from engines.methods.particle.filter import ESTIMATORS
from engines.methods.particle.settings import ParticleSettings
from engines.model.gridded import Gridded, observed
from engines.model.problem import Problem
from engines.normal_approximation import cautions

HOPELESS = -700.0  # A log likelihood so low that its exponential underflows.
_FEW_PARTICLES = 10
_NOTABLE_ERROR = 0.15


def review(method: ParticleSettings, problem: Problem, gridded: Gridded, state: Any, status: Status) -> Review:
    tally = state.tally
    if status == Status.FAILED:
        return Review(failure=_failure(problem, gridded, tally))
    pooled, warnings = tally.pooled, []
    if lost := int(pooled.lost.sum()):
        warnings.append(
            f"{lost:,} particles became NaN or overflowed in {tally.runs} runs, and were given zero weight."
        )
    ess = pooled.ess / tally.runs
    if ess.min() < min(_FEW_PARTICLES, method.count(gridded.model) / 4):
        place = gridded.describe(problem, *map(int, np.unravel_index(ess.argmin(), ess.shape)))
        warnings.append(f"The ESS falls to {ess.min():.1f} {place}. Use more particles, or check the data there.")
    elif status == Status.STALLED and tally.runs >= method.runs:
        warnings.append("Independent runs of the filter disagree. Use more particles.")
    if gridded.learned.any() and state.survey.rounds:
        warnings += cautions(gridded, state.spread) + _learning_warnings(state.survey)
    states = {"state": list(problem.diffusion.states)}
    curves = {
        "filter": Curves(
            {"ess": ((), ess)},
            {"particles": ((), np.full(len(ess), method.count(gridded.model))), "lost": ((), pooled.lost)},
        ),
        "monte_carlo": Curves({"error": (("state",), np.asarray(tally.error))}, coordinates=states),
    }
    groups = {"shares": _shares(problem, gridded, pooled.so_far / tally.runs)}
    if method.score_trials and gridded.learned.any():
        groups["scores"] = _scores(method, problem, state)
    return Review(warnings, curves=curves, groups=groups)


def _failure(problem: Problem, gridded: Gridded, tally: Any) -> str:
    pooled = tally.pooled
    if (pooled.fault >= 0).any():
        series = int(np.argmax(pooled.fault >= 0))
        node = int(pooled.fault[series])
    elif (pooled.best < HOPELESS).any():
        series, node = map(int, np.argwhere(pooled.best < HOPELESS)[0])
    else:
        return ""
    place = gridded.describe(problem, series, node)
    if observed(gridded.series)[series, node]:
        return (
            f"No particle can explain the observation {place}. Check that value; or widen its noise or the prior, "
            'use more particles, or for a Gaussian measurement set proposal = "guided".'
        )
    return f"Every particle overflowed or became undefined {place}. Raise `resolution`, or check for explosive growth."


def _learning_warnings(survey: Any) -> list[str]:
    if not survey.has_converged:
        return [
            "The search for the parameters did not settle. Raise `score_particles` or `adam_steps`, or start nearer."
        ]
    if max(survey.mode_error, survey.curvature_error) > _NOTABLE_ERROR:
        return [
            f"The estimates have a Monte Carlo error of about {survey.mode_error:.2f} sd, and their sds one of about "
            f"{survey.curvature_error / 2:.0%}. Raise `score_particles` to lower it."
        ]
    return []


def _shares(problem: Problem, gridded: Gridded, so_far: np.ndarray) -> xr.Dataset:
    """Each observation time's share of the log likelihood, with any loss since the one before."""
    rows = []
    for series, time in enumerate(np.asarray(gridded.series.time)):
        ends = [time[observed(gridded.series)[series]]] + [time[-1:]] * bool(gridded.model.losses)
        distinct = np.unique(np.concatenate(ends))
        shares = np.diff(so_far[series, np.searchsorted(time, distinct, "right") - 1], prepend=0)
        label = (problem.dataset.labels or [""])[gridded.series.number[series]]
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
