"""The settings of `neural`, and which series it trains on."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from engines.inference.capabilities import LoadsNetwork
from engines.inference.method import Evidence, Method, Plan, Takes
from engines.inference.training_set import simulated_like
from engines.limits import MOST_ITERATIONS
from engines.model.discretisation.discretised import Discretised
from engines.model.discretisation.mesh import MeshPlan, steps_for_drift
from engines.model.problem import Problem
from engines.settings import revised, setting

_TRAINING_STEPS, _SIMULATED, _MOST_HELD_OUT, _PATHS = 800, 160, 32, 2000
_STATES_DRAWN = 2**23  # Paths times nodes times series, where `paths` is not given.


class Split(NamedTuple):
    """Which series are trained on and which are held out, as indices into `Discretised.training`.

    The user's series come first there, and the simulated ones after them.
    """

    own: Int[np.ndarray, " own"]  # The user's that are trained on.
    simulated: Int[np.ndarray, " simulated"]
    held_out: Int[np.ndarray, " held_out"]


@dataclass(frozen=True, kw_only=True)
class NeuralSettings(LoadsNetwork):
    """The settings of `Neural`, apart from it so that the modules which it imports can read them."""

    kind = "neural"
    title = "Neural smoother"
    evidence = Evidence(kind="bound", objective="ELBO")
    takes = Takes(discrete_time=False, bins=True, random_effects=False)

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
        f"Steps of Adam. By default {_TRAINING_STEPS}, or none with a trained network.",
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

    def plan(self, problem: Problem) -> Plan:
        width = problem.diffusion.dimension + len(problem.signals)
        batch = min(self.batch, problem.dataset.series_count + (self.simulated or _SIMULATED))

        def memory(nodes: int) -> dict[str, float]:
            return {
                "paths": 2 * nodes * width * (self.paths or 200),
                "training_paths": 32 * nodes * batch * self.training_paths,
            }

        return Plan(MeshPlan(steps_for_drift(problem, self.steps)), memory)

    def training_set(self, problem: Problem, seed: int) -> Problem | None:
        default = _SIMULATED if problem.dataset.series_count == 1 else 0
        count = default if self.simulated is None else self.simulated
        return simulated_like(problem, count, seed) if count and self.length else None

    def held_out_count(self, series: int) -> int:
        """How many of the user's `series` are held out of the training."""
        return min(series // 10, _MOST_HELD_OUT) if self.held_out is None else self.held_out

    def held_out_places(self, series: int) -> Int[np.ndarray, " held_out"]:
        """The indices of those series, evenly spaced from the first. With no training there are none."""
        count = self.held_out_count(series) if self.length else 0
        return np.arange(count) * series // max(count, 1)

    def split(self, discretised: Discretised) -> Split:
        """The series by their use. Where none of the user's is held out, a tenth of the simulated ones are."""
        own = len(discretised.series.time)
        held_out = self.held_out_places(own)
        simulated = np.arange(own, len((discretised.training or discretised.series).time))
        if not len(held_out):
            held_out, simulated = np.split(simulated, [len(simulated) // 10])
        return Split(np.setdiff1d(np.arange(own), held_out), simulated, held_out)

    def path_count(self, discretised: Discretised, is_final: bool = True) -> int:
        """The paths behind each band, which is an even number. There are fewer while the network trains."""
        affordable = _STATES_DRAWN // discretised.series.time.size
        final = self.paths or int(np.clip(affordable, 200, _PATHS))
        count = final if is_final else int(np.clip(affordable // 32, 20, min(final, 200)))
        return count // 2 * 2
