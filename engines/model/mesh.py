"""The distinct times at which a series is computed. They hold every observation time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from engines.model.dataset import Held
from engines.model.problem import Problem

STEPS_IN_BIN = 8  # The fewest, for a method that does not refine its mesh.
_MOST_STEPS = 8000
_STEP_IN_TIME_SCALES = 0.15


@dataclass(frozen=True)
class MeshPlan:
    """How a method wants time divided.

    Each gap between observations gets at least `per_gap` equal steps, and the window at least `steps`. With an
    `accuracy`, the driver then refines the mesh until the answer moves by less than that.
    """

    steps: int = 256
    per_gap: int = 1
    accuracy: float | None = None
    _: KW_ONLY
    is_exact: bool = False  # The answer at a node does not depend on the mesh.
    is_graded: bool = False  # The steps of a gap shorten towards its end.
    numbers_per_node: int = 0  # Where that is more than a covariance, so that refinement stays within memory.


class Mesh(NamedTuple):
    """`anchors` are the times that the problem itself fixes."""

    time: Float[np.ndarray, " nodes"]
    anchors: Float[np.ndarray, " anchors"]

    def split(self, parts: Int[np.ndarray, " steps"] | int, is_graded: bool = False) -> "Mesh":
        """Each step divided into parts: equal ones, or ever shorter ones."""
        parts = np.broadcast_to(parts, len(self.time) - 1).astype(int)
        step = np.repeat(np.arange(len(parts)), parts)
        fraction = (np.arange(len(step)) - np.repeat(np.cumsum(parts) - parts, parts)) / parts[step]
        fraction = fraction * (2 - fraction) if is_graded else fraction
        return self._replace(time=np.unique([*(self.time[step] + fraction * np.diff(self.time)[step]), self.time[-1]]))


def anchors(problem: Problem, series: int) -> Float[np.ndarray, " anchors"]:
    held: list[Sequence[Held]]
    held = [*problem.covariates.values(), *(each for found in problem.loss_covariates for each in found.values())]
    held += [column for bins in problem.bins for column in bins.held.values()]
    times = [problem.dataset.row_times(series), problem.dataset.elapsed(problem.landmarks)]
    times += [problem.dataset.spans[series]] * bool(problem.events)
    times += [points.time[points.series == series] for points in problem.points]
    times += [edge[bins.series == series] for bins in problem.bins for edge in (bins.start, bins.end)]
    times += [accrual.spans[series] for accrual in problem.accruals]
    times += [column[series].changes() for column in held]
    return np.unique(np.concatenate(times))


def initial_meshes(problem: Problem, plan: MeshPlan) -> list[Mesh]:
    meshes, steps = [], max(plan.steps, min(steps_for_decay(problem, problem.dataset.values), _MOST_STEPS))
    if problem.diffusion.is_discrete:
        plan, steps = MeshPlan(), 1
    for series in range(problem.dataset.series_count):
        fixed = anchors(problem, series)
        parts = np.ceil(np.diff(fixed) / (problem.clock.length or 1.0) * steps - 1e-9)
        meshes.append(Mesh(fixed, fixed).split(np.maximum(parts, plan.per_gap), plan.is_graded))
    return meshes


def steps_for_decay(problem: Problem, values: Mapping[str, float]) -> int:
    """Enough steps over the window for the trapezoid rule on a softplus intensity with a hidden baseline."""
    process = problem.model.process
    if process is None or not process.softplus or not problem.diffusion.states:
        return 0
    return math.ceil(process.fastest_decay(values) * problem.clock.length / _STEP_IN_TIME_SCALES)


def steps_for_drift(problem: Problem, least: int) -> int:
    """Enough steps over the window to follow a nonlinear drift, as fast as it is near the start."""
    return max(least, min(math.ceil(_fastest_rate(problem) * problem.clock.length / _STEP_IN_TIME_SCALES), _MOST_STEPS))


def _fastest_rate(problem: Problem) -> float:
    """The largest eigenvalue of the drift's Jacobian at the initial mean, and a little way off along each state."""
    diffusion, size = problem.diffusion, problem.diffusion.dimension
    if not diffusion.why_not_gaussian():
        return 0.0
    scope = problem.opening_scope()
    mean, sd = (
        np.array([each.on_host(scope) for each in part]) for part in (diffusion.initial_means, diffusion.initial_sds)
    )
    reach = np.minimum(sd, np.abs(mean) / 2 + (mean == 0))
    points, nudges = (
        mean + np.concatenate([np.zeros((1, size)), np.diag(reach), -np.diag(reach)]),
        1e-6 * (np.abs(mean) + reach + 1e-9),
    )

    def drift(states: np.ndarray) -> np.ndarray:
        named = scope | dict(zip(diffusion.states, states.T, strict=True))
        return np.stack([np.broadcast_to(each.on_host(named), len(states)) for each in diffusion.drift_rows], axis=1)

    jacobians = np.stack([drift(points + nudge) - drift(points) for nudge in np.diag(nudges)], axis=2) / nudges
    return float(np.abs(np.linalg.eigvals(np.nan_to_num(jacobians, posinf=0, neginf=0))).max().clip(0, 1e100))
