"""The settings of `neural`, and which series it trains on."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from engines.limits import MOST_ITERATIONS
from engines.method import Method
from engines.model.gridded import Gridded
from engines.model.mesh import MeshPlan, steps_for_drift
from engines.model.problem import Problem
from engines.rehearsal import simulated_like
from engines.settings import revised, setting

_TRAINING_STEPS, _SIMULATED, _MOST_HELD_OUT, _PATHS = 800, 160, 32, 2000
_STATES_DRAWN = 2**23  # Paths times nodes times series, where `paths` is not given.


class Split(NamedTuple):
    """Places among the series of `Gridded.training`, where the user's come first."""

    own: Int[np.ndarray, " own"]  # The user's that are trained on.
    simulated: Int[np.ndarray, " simulated"]
    held_out: Int[np.ndarray, " held_out"]


@dataclass(frozen=True, kw_only=True)
class NeuralSettings(Method):
    kind = "neural"
    title = "Neural smoother"
    objective = "ELBO"
    evidence_kind = "bound"
    needs_continuous_time = True
    takes_bins = True

    iterations: int = revised(Method, "iterations", default=100_000)
    architecture: str = setting(
        "text",
        "timed: it sees when the observations come. paper: only how many events remain.",
        "timed",
        choices=("timed", "paper"),
    )
    network: str | None = setting(
        "network", "The result file of an earlier fit, whose trained network is used.", None, compiled=False
    )
    training_steps: int | None = setting(
        "integer",
        f"Steps of Adam. By default {_TRAINING_STEPS}, or none with a trained `network`.",
        None,
        low=0,
        high=MOST_ITERATIONS,
    )
    held_out: int | None = setting(
        "integer",
        f"Series that are not trained on, evenly spaced from the first. By default a tenth, up to {_MOST_HELD_OUT}.",
        None,
        low=0,
        high=MOST_ITERATIONS,
    )
    simulated: int | None = setting(
        "integer",
        f"Further series to train on, drawn from the model. By default {_SIMULATED} if the data are one series.",
        None,
        low=0,
        high=1000,
        compiled=False,
    )
    compared: int = setting(
        "integer",
        "With one state: compare with the exact grid on this many training series, and as many held-out ones.",
        0,
        low=0,
        high=100,
    )
    learning_rate: float = setting("number", "Adam's highest step size.", 0.01, low=1e-8, high=1, expert=True)
    batch: int = setting("integer", "The series in each step.", 12, low=2, high=1000, expert=True)
    training_paths: int = setting("integer", "The paths of each of them.", 4, low=2, high=1000, expert=True)
    paths: int | None = setting(
        "integer",
        f"The paths behind each final band. By default {_PATHS}, or down to 200 for many series.",
        None,
        low=20,
        high=10**5,
        expert=True,
    )
    steps: int = setting("integer", "The time steps.", 80, low=1, high=10**5, expert=True, compiled=False)

    @property
    def loads(self) -> str | None:
        return self.network

    @property
    def length(self) -> int:
        """The steps of training."""
        default = 0 if self.network else _TRAINING_STEPS
        return default if self.training_steps is None else self.training_steps

    def resolve(self, problem: Problem) -> tuple[Method, str]:
        return replace(self, training_steps=self.length), ""

    def footprint(self, problem: Problem, nodes: int) -> dict[str, float]:
        width, series = problem.diffusion.dimension + len(problem.signals), problem.dataset.series_count
        return {
            "paths": 2 * nodes * width * (self.paths or 200),
            "training_paths": 32
            * nodes
            * min(self.batch, series + (self.simulated or _SIMULATED))
            * self.training_paths,
        }

    def plan(self, problem: Problem) -> MeshPlan:
        return MeshPlan(steps_for_drift(problem, self.steps))

    def rehearsal(self, problem: Problem, seed: int) -> Problem | None:
        count = _SIMULATED * (problem.dataset.series_count == 1) if self.simulated is None else self.simulated
        return simulated_like(problem, count, seed) if count and self.length else None

    def held_out_count(self, series: int) -> int:
        return min(series // 10, _MOST_HELD_OUT) if self.held_out is None else self.held_out

    def held_out_places(self, series: int) -> Int[np.ndarray, " held_out"]:
        count = self.held_out_count(series) * bool(self.length)
        return np.arange(count) * series // max(count, 1)

    def split(self, gridded: Gridded) -> Split:
        """Where none of the user's series is held out, a tenth of the simulated ones are."""
        own = len(gridded.series.time)
        held_out = self.held_out_places(own)
        simulated = np.arange(own, len((gridded.training or gridded.series).time))
        if not len(held_out):
            held_out, simulated = np.split(simulated, [len(simulated) // 10])
        return Split(np.setdiff1d(np.arange(own), held_out), simulated, held_out)

    def path_count(self, gridded: Gridded, is_final: bool = True) -> int:
        """An even number. While it trains, the bands come from fewer."""
        room = _STATES_DRAWN // gridded.series.time.size
        final = self.paths or int(np.clip(room, 200, _PATHS))
        return (final if is_final else int(np.clip(room // 32, 20, min(final, 200)))) // 2 * 2
