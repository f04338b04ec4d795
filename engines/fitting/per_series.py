"""Each series fitted alone, with parameters of its own, behind the interface of one `Stepper`."""

import copy
import time
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from engines.errors import reworded, some
from engines.fitting.stepping import CHUNK_SECONDS, Stepper
from engines.inference.capabilities import Answer
from engines.inference.method import Curves, Diagnostics, Method, Status, StepInfo
from engines.inference.summary import Summary
from engines.model.discretisation.discretised import Discretised
from engines.model.problem import Problem


class SeriesStepper:
    """One iteration steps every unfinished series once. They have one shape, and so share compiled code.

    In the trace the objective is their sum, and everything else their mean.
    """

    def __init__(
        self,
        method: Method,
        discretised: Discretised,
        seed: int,
        canvas: Discretised | None = None,
        holds: bool = False,
    ) -> None:
        def alone(index: int) -> Stepper:
            own_seed = int(np.random.SeedSequence([seed, index]).generate_state(1)[0])
            own_canvas = None if canvas is None else canvas.alone(index)
            return Stepper(method, discretised.alone(index), own_seed, canvas=own_canvas, holds=holds)

        self.method, self.discretised, self.canvas = method, discretised, canvas
        self.status = Status.RUNNING
        self.taken = 0
        self.members = [alone(index) for index in range(len(discretised.series.time))]
        self._latest: list[Any] = [None] * len(self.members)

    @property
    def is_done(self) -> bool:
        return self.status >= Status.CONVERGED

    @property
    def must_compile(self) -> bool:
        return self.members[0].must_compile

    @property
    def summary_seconds(self) -> float:
        return sum(member.summary_seconds for member in self.members if not member.is_done)

    @property
    def is_at_maximum(self) -> bool:
        return all(member.is_at_maximum for member in self.members)

    def with_members(self, members: list[Stepper]) -> "SeriesStepper":
        """A copy in which other steppers, which have ended, stand for the series."""
        other = copy.copy(self)
        other.members, other.status = members, max(member.status for member in members)
        return other

    def drawn(self) -> "SeriesStepper":
        """As for a `Stepper`."""
        if self.canvas is None:
            return self
        other = copy.copy(self)
        other.members, other.discretised, other.canvas = [each.drawn() for each in self.members], self.canvas, None
        return other

    def start(self, previous: "SeriesStepper | None" = None) -> None:
        for index, member in enumerate(self.members):
            member.start(previous.members[index] if previous else None)

    def advance(self, at_most: int | None = None, seconds: float = CHUNK_SECONDS) -> StepInfo:
        rows: list[StepInfo] = []
        due = time.perf_counter() + seconds
        while not rows or not (self.is_done or len(rows) == at_most or time.perf_counter() > due):
            for index, member in enumerate(self.members):
                if not member.is_done:
                    self._latest[index] = member.advance(1)
            self.taken += 1
            worst = max(member.status for member in self.members)
            self.status = (
                worst if worst == Status.FAILED or all(each.is_done for each in self.members) else Status.RUNNING
            )
            mean = jax.tree.map(lambda *each: np.mean(each, axis=0), *self._latest)
            rows.append(mean._replace(status=np.array([self.status]), objective=mean.objective * len(self.members)))
        return jax.tree.map(lambda *each: np.concatenate(each), *rows)

    def summary(self) -> Summary:
        return joined_summary([member.summary() for member in self.members])

    def answers(self) -> list[Answer]:
        return [answer for member in self.members for answer in member.answers()]

    def densities(self, series: int, node: int, values: Float[np.ndarray, "d points"]) -> dict[str, np.ndarray]:
        return self.members[series].densities(0, node, values)

    def diagnose(self, problem: Problem) -> Diagnostics:
        if self.status == Status.FAILED:
            failed = [member for member in self.members if member.status == Status.FAILED]
            return Diagnostics(failure=failed[0].diagnose(problem).failure if failed else "")
        diagnostics = [member.diagnose(problem) for member in self.members]
        concerned: dict[str, list[str]] = {}
        for label, member, own in zip(problem.dataset.labels, self.members, diagnostics, strict=True):
            if member.status == Status.STALLED:
                concerned.setdefault("No convergence.", []).append(label)
            for warning in own.warnings:
                concerned.setdefault(warning, []).append(label)
        warnings = [reworded(warning, f"In series {some(labels)}: {warning}") for warning, labels in concerned.items()]
        shared = [name for name in diagnostics[0].curves if all(name in own.curves for own in diagnostics)]
        return Diagnostics(warnings, curves={name: _join([own.curves[name] for own in diagnostics]) for name in shared})


def joined_summary(each: list[Summary]) -> Summary:
    """The summaries of single series as one. The parameters' arrays get a first axis over the series."""

    def join(name: str, function: Any) -> Any:
        return jax.tree.map(lambda *leaves: function(leaves), *(getattr(summary, name) for summary in each))

    joined = {name: join(name, np.concatenate) for name in ("path", "signals", "samples", "intensity")}
    joined |= {"parameters": join("parameters", np.stack), "log_evidence": join("log_evidence", np.sum)}
    return Summary(**joined, evidence_error=join("evidence_error", np.linalg.norm))


def _join(each: list[Curves]) -> Curves:
    def join(tables: list[Any]) -> dict[str, Any]:
        return {
            name: (entry[0], np.concatenate([table[name][1] for table in tables])) for name, entry in tables[0].items()
        }

    times = [curves.time for curves in each if curves.time is not None]
    over_time, timeless = join([curves.over_time for curves in each]), join([curves.timeless for curves in each])
    return Curves(over_time, timeless, each[0].coordinates, np.concatenate(times) if times else None)
