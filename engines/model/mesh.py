"""The distinct times at which a series is computed. They hold every observation time."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from engines.model.problem import Problem


@dataclass(frozen=True)
class MeshPlan:
    """How a method wants time divided.

    Each gap between observations gets at least `per_gap` equal steps, and the window at least `steps`. With an
    `accuracy`, the driver then refines the mesh until the answer moves by less than that.
    """

    steps: int = 256
    per_gap: int = 1
    accuracy: float | None = None
    is_exact: bool = False  # The answer at a node does not depend on the mesh.
    numbers_per_node: int = 0  # Where that is more than a covariance, so that refinement stays within memory.


class Mesh(NamedTuple):
    """`anchors` are the times that the problem itself fixes."""

    time: Float[np.ndarray, " nodes"]
    anchors: Float[np.ndarray, " anchors"]

    def split(self, parts: Int[np.ndarray, " steps"] | int) -> "Mesh":
        """Each step divided into equal parts."""
        parts = np.broadcast_to(parts, len(self.time) - 1).astype(int)
        step = np.repeat(np.arange(len(parts)), parts)
        fraction = (np.arange(len(step)) - np.repeat(np.cumsum(parts) - parts, parts)) / parts[step]
        return self._replace(time=np.unique([*(self.time[step] + fraction * np.diff(self.time)[step]), self.time[-1]]))


def anchors(problem: Problem, series: int) -> Float[np.ndarray, " anchors"]:
    held = [*problem.covariates.values(), *(each for found in problem.loss_covariates for each in found.values())]
    times = [np.array([0.0, problem.clock.length]), problem.dataset.elapsed(problem.landmarks)]
    times += [time[index == series] for time, index in map(problem.dataset.rows, problem.tables)]
    times += [points.time[points.series == series] for points in problem.points]
    times += [accrual.spans[series] for accrual in problem.accruals]
    times += [column[series].changes() for column in held]
    return np.unique(np.concatenate(times))


def initial_meshes(problem: Problem, plan: MeshPlan) -> list[Mesh]:
    meshes = []
    for series in range(problem.dataset.series_count):
        fixed = anchors(problem, series)
        parts = np.ceil(np.diff(fixed) / (problem.clock.length or 1.0) * plan.steps - 1e-9)
        meshes.append(Mesh(fixed, fixed).split(np.maximum(parts, plan.per_gap)))
    return meshes
