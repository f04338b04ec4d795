"""Refining the meshes until the answer no longer depends on them, and can be interpolated linearly."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from engines.errors import apart
from engines.inference.summary import Summary
from engines.model.discretisation.discretised import Discretised
from engines.model.discretisation.mesh import Mesh, MeshPlan

MAX_NUMBERS = 2**21  # Nodes times series times states squared, past which no mesh is refined.
_DRAWING_NODES = 2**14  # Nodes times series, past which none are added for interpolation alone.
_LARGEST_FACTOR = 24
_DRAWING_ROUNDS = 4


class _Answer(NamedTuple):
    """The mean and sd of one series at the times of its mesh."""

    time: Float[np.ndarray, " nodes"]
    moments: Float[np.ndarray, "nodes 2 d"]
    least_sd: float

    def scale(self) -> Float[np.ndarray, "nodes 1 d"]:
        """The sd, with a floor, since beside an exact observation it falls to zero as a square root."""
        mean, sd = self.moments[:, 0], self.moments[:, 1]
        floor = np.maximum(0.1 * np.median(sd, axis=0), self.least_sd * np.ptp(mean, axis=0))
        return np.maximum(sd, np.maximum(floor, 1e-10 * np.abs(mean).max(axis=0) + 1e-300))[:, None]

    def change_from(self, coarse: "_Answer") -> float:
        shared = np.searchsorted(self.time, coarse.time)
        return float(np.max(np.abs(self.moments[shared] - coarse.moments) / self.scale()[shared]))

    def parts_to_interpolate(self, anchors: Float[np.ndarray, " anchors"], allowed: float) -> Int[np.ndarray, " steps"]:
        """How many parts each step needs, judged by how far each free node lies from its neighbours' chord."""
        steps = np.diff(self.time)
        free = ~np.isin(self.time, anchors)
        share = (steps[:-1] / (steps[:-1] + steps[1:]))[:, None, None]
        chord = (1 - share) * self.moments[:-2] + share * self.moments[2:]
        deviation = np.zeros(len(self.time))
        deviation[1:-1] = np.max(np.abs(self.moments[1:-1] - chord) / self.scale()[1:-1], axis=(1, 2))
        deviation = np.where(free, deviation, 0.0)
        error = np.maximum(deviation[:-1], deviation[1:]) / 4
        return np.where(error > allowed, np.minimum(np.ceil(np.sqrt(2 * error / allowed)), 8), 1).astype(int)


@dataclass(eq=False)
class Refiner:
    """Every step is divided until the error in the means, the sds and the evidence is under `plan.accuracy`.

    The error is taken to fall as the square of the step. So two meshes give an estimate of it, and of how many
    parts are needed next, which saves compiling for each size on the way.
    """

    plan: MeshPlan
    error: float | None = None
    warning: str = ""

    def __post_init__(self) -> None:
        self._coarse: tuple[list[_Answer], float] | None = None
        self._factor, self._drawing_rounds = 1 if self.plan.is_exact else 2, 0

    def next_meshes(self, meshes: Sequence[Mesh], discretised: Discretised, summary: Summary) -> list[Mesh] | None:
        """Finer meshes, given a converged answer on these; None if they are fine enough."""
        if self.plan.accuracy is None or all(len(mesh.time) == 1 for mesh in meshes):
            return None
        can_add_nodes = max(len(mesh.time) - 1 for mesh in meshes) * len(meshes) <= _DRAWING_NODES
        if self._factor == 1 and not can_add_nodes:
            return None
        moments = np.stack([summary.path.mean, summary.path.sd], axis=2)
        answers = [
            _Answer(mesh.time, own[np.searchsorted(time, mesh.time)], self.plan.least_sd)
            for mesh, own, time in zip(meshes, moments, discretised.series.time, strict=True)
        ]
        if self._factor > 1:
            wanted = self._wanted_factor(
                answers, float(summary.log_evidence or 0), sum(len(each.anchors) for each in meshes)
            )
            numbers = (
                max(len(mesh.time) for mesh in meshes)
                * len(meshes)
                * max(moments.shape[-1] ** 2, self.plan.numbers_per_node // 8)
            )
            self._factor = max(min(wanted, _LARGEST_FACTOR, MAX_NUMBERS // numbers), 1)
            self.warning = self._too_coarse() if wanted > 1 and self._factor == 1 else ""
        parts: list[Any] = [1] * len(meshes)
        if can_add_nodes and self._drawing_rounds < _DRAWING_ROUNDS:
            needed = [
                each.parts_to_interpolate(mesh.anchors, self.plan.interpolation_error)
                for each, mesh in zip(answers, meshes, strict=True)
            ]
            if max(each.sum() for each in needed) * len(meshes) <= _DRAWING_NODES:
                parts = needed
            self._drawing_rounds += 1
        parts = [np.maximum(each, self._factor) for each in parts]
        if all(np.all(each == 1) for each in parts):
            return None
        return [mesh.split(each) for mesh, each in zip(meshes, parts, strict=True)]

    def _wanted_factor(self, answers: list[_Answer], evidence: float, anchors: int) -> int:
        coarse, self._coarse = self._coarse, (answers, evidence)
        if coarse is None:
            return 2
        changes = [fine.change_from(rough) for fine, rough in zip(answers, coarse[0], strict=True)]
        change = max(*changes, abs(evidence - coarse[1]) / max(1, anchors / self.plan.evidence_stretch))
        self.error = change / (self._factor**2 - 1)
        excess = self.error / (self.plan.accuracy or 1)
        return 1 if excess <= 1 else math.ceil(1.2 * math.sqrt(excess))

    def _too_coarse(self) -> str:
        if self.error is None:
            return "The time grid is too large to be refined, so its effect on the answer was not measured."
        error = apart(self.error, self.plan.accuracy or 0, 2)
        return (
            f"The time grid reached its largest size. Its error is about {error}, in posterior sd or in log "
            f"evidence, against an accuracy of {self.plan.accuracy:g}."
        )
