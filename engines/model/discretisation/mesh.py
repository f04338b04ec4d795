"""The distinct times at which a series is computed. They hold every observation time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from engines.limits import check_count
from engines.model.data.dataset import Held
from engines.model.problem import Problem
from engines.numerics.ordered import merged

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
    skips_nodes: bool = False  # Nodes with no data cost nothing in learning, so it needs no sparser mesh.
    is_graded: bool = False  # The steps of a gap shorten towards its end.
    numbers_per_node: int = 0  # Where that is more than a covariance, so that refinement stays within memory.
    search_cost: int = 0  # Work at a node beyond those numbers, which shortens the search for other peaks.
    evidence_stretch: int = 1000  # The evidence's tolerance is for this many observation times, and grows beyond.
    least_sd: float = 1e-3  # Refinement judges a narrower band as if this share of its state's range were its sd.
    interpolation_error: float = 0.003  # In posterior sd: refinement adds nodes until straight lines err by less.

    @property
    def cost_per_node(self) -> int:
        """The work at a node, beyond that of a covariance."""
        return self.numbers_per_node + self.search_cost


class Mesh(NamedTuple):
    """`anchors` are the times that the problem itself fixes."""

    time: Float[np.ndarray, " nodes"]
    anchors: Float[np.ndarray, " anchors"]

    def split(self, parts: Int[np.ndarray, " steps"] | int, is_graded: bool = False) -> "Mesh":
        """Each step divided into parts: equal ones, or ever shorter ones."""
        parts = np.broadcast_to(parts, len(self.time) - 1).astype(int)
        if (parts == 1).all():
            return self
        step = np.repeat(np.arange(len(parts)), parts)
        fraction = (np.arange(len(step)) - np.repeat(np.cumsum(parts) - parts, parts)) / parts[step]
        fraction = fraction * (2 - fraction) if is_graded else fraction
        return self._replace(time=merged(self.time[step] + fraction * np.diff(self.time)[step], self.time[-1:]))


def anchors(problem: Problem, series: int) -> Float[np.ndarray, " anchors"]:
    """The elapsed times that every mesh of a series must hold: its rows, the bins' edges, and where terms change."""
    held: list[Sequence[Held]]
    held = [*problem.covariates.values(), *(each for found in problem.loss_covariates for each in found.values())]
    held += [column for bins in problem.bins for column in bins.held.values()]
    times = [problem.dataset.row_times(series), problem.dataset.elapsed(problem.query_times)]
    if problem.events:
        times.append(problem.dataset.spans[series])
    times += [points.time[points.series == series] for points in problem.points]
    times += [edge[bins.series == series] for bins in problem.bins for edge in (bins.start, bins.end)]
    times += [accrual.spans[series] for accrual in problem.accruals]
    times += [column[series].changes() for column in held]
    return merged(*times)


def _least_steps(problem: Problem, plan: MeshPlan) -> tuple[int, int]:
    """In the window, and in each gap."""
    if problem.diffusion.is_discrete:
        return 1, 1
    return max(plan.steps, min(steps_for_decay(problem, problem.dataset.values), _MOST_STEPS)), plan.per_gap


def rough_node_count(problem: Problem, plan: MeshPlan) -> int:
    """About how many nodes the longest series begins with, without making its mesh."""
    steps, per_gap = _least_steps(problem, plan)
    rows = [np.bincount(problem.dataset.rows(table)[1], minlength=1).max() for table in problem.tables]
    return max(steps, per_gap * (int(max(rows, default=0)) + 1)) + 1


def initial_meshes(problem: Problem, plan: MeshPlan) -> list[Mesh]:
    """A mesh for each series, with the gaps between its anchors divided as `plan` asks."""
    steps, per_gap = _least_steps(problem, plan)
    fixed = [anchors(problem, series) for series in range(problem.dataset.series_count)]
    parts = [
        np.maximum(np.ceil(np.diff(each) / (problem.clock.length or 1.0) * steps - 1e-9), per_gap) for each in fixed
    ]
    check_count("time steps in all series", len(parts) * max(each.sum() for each in parts), "data")
    is_graded = plan.is_graded and not problem.diffusion.is_discrete
    return [Mesh(times, times).split(each, is_graded) for times, each in zip(fixed, parts, strict=True)]


def steps_for_decay(problem: Problem, values: Mapping[str, float]) -> int:
    """Enough steps over the window for the trapezoid rule on a softplus intensity with a hidden baseline."""
    process = problem.model.process
    if process is None or not process.softplus or not problem.diffusion.states:
        return 0
    return math.ceil(min(process.fastest_decay(values) * problem.clock.length / _STEP_IN_TIME_SCALES, 1e18))


def steps_for_drift(problem: Problem, least: int) -> int:
    """Enough steps over the window to follow a nonlinear drift, as fast as it is near the start."""
    return max(least, math.ceil(min(_fastest_rate(problem) * problem.clock.length / _STEP_IN_TIME_SCALES, _MOST_STEPS)))


@np.errstate(all="ignore")
def _fastest_rate(problem: Problem) -> float:
    """The largest eigenvalue of the drift's Jacobian at the initial mean, and a little way off along each state."""
    diffusion, size = problem.diffusion, problem.diffusion.dimension
    if not diffusion.why_not_gaussian():
        return 0.0
    scope = problem.opening_scope()
    mean, sd = (
        np.array([each.on_host(scope) for each in part]) for part in (diffusion.initial_means, diffusion.initial_sds)
    )
    reach = np.minimum(sd, np.where(mean == 0, 1.0, np.abs(mean) / 2))
    points = mean + np.concatenate([np.zeros((1, size)), np.diag(reach), -np.diag(reach)])
    nudges = 1e-6 * (np.abs(mean) + reach + 1e-9)  # The steps of the finite differences.

    def drift(states: np.ndarray) -> np.ndarray:
        named = scope | dict(zip(diffusion.states, states.T, strict=True))
        return np.stack([np.broadcast_to(each.on_host(named), len(states)) for each in diffusion.drift_rows], axis=1)

    jacobians = np.stack([drift(points + nudge) - drift(points) for nudge in np.diag(nudges)], axis=2) / nudges
    return float(np.abs(np.linalg.eigvals(np.nan_to_num(jacobians, posinf=0, neginf=0))).max().clip(0, 1e100))
