"""Each series fitted alone, with parameters of its own, behind the interface of one `Stepper`."""

import time
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from engines.errors import some
from engines.method import Curves, Method, Report, Review, Status, Summary
from engines.model.gridded import Gridded
from engines.model.problem import Problem
from engines.stepping import CHUNK_SECONDS, Stepper


class SeriesStepper:
    """One iteration steps every unfinished series once. They have one shape, and so share compiled code.

    In the trace the objective is their sum, and everything else their mean.
    """

    def __init__(self, method: Method, gridded: Gridded, seed: int) -> None:
        def alone(index: int) -> Stepper:
            own_seed = int(np.random.SeedSequence([seed, index]).generate_state(1)[0])
            return Stepper(method, gridded.alone(index), own_seed)

        self.gridded, self.status, self.taken = gridded, Status.RUNNING, 0
        self._members = [alone(index) for index in range(len(gridded.series.time))]
        self._latest: list[Any] = [None] * len(self._members)

    @property
    def is_done(self) -> bool:
        return self.status >= Status.CONVERGED

    @property
    def must_compile(self) -> bool:
        return self._members[0].must_compile

    @property
    def summary_seconds(self) -> float:
        return sum(member.summary_seconds for member in self._members if not member.is_done)

    def start(self, previous: "SeriesStepper | None" = None) -> None:
        for index, member in enumerate(self._members):
            member.start(previous._members[index] if previous else None)

    def advance(self, at_most: int | None = None, seconds: float = CHUNK_SECONDS) -> Report:
        rows: list[Report] = []
        due = time.perf_counter() + seconds
        while not rows or not (self.is_done or len(rows) == at_most or time.perf_counter() > due):
            for index, member in enumerate(self._members):
                self._latest[index] = self._latest[index] if member.is_done else member.advance(1)
            self.taken += 1
            worst = max(member.status for member in self._members)
            self.status = (
                worst if worst == Status.FAILED or all(each.is_done for each in self._members) else Status.RUNNING
            )
            mean = jax.tree.map(lambda *each: np.mean(each, axis=0), *self._latest)
            rows.append(mean._replace(status=np.array([self.status]), objective=mean.objective * len(self._members)))
        return jax.tree.map(lambda *each: np.concatenate(each), *rows)

    def summary(self) -> Summary:
        """The parameters' arrays get a first axis over the series."""
        each = [member.summary() for member in self._members]

        def join(name: str, function: Any) -> Any:
            return jax.tree.map(lambda *leaves: function(leaves), *(getattr(summary, name) for summary in each))

        joined = {name: join(name, np.concatenate) for name in ("path", "signals", "samples", "intensity")}
        joined |= {"parameters": join("parameters", np.stack), "log_evidence": join("log_evidence", np.sum)}
        return Summary(**joined, evidence_error=join("evidence_error", np.linalg.norm))

    def densities(self, series: int, node: int, values: Float[np.ndarray, "d points"]) -> dict[str, np.ndarray]:
        return self._members[series].densities(0, node, values)

    def review(self, problem: Problem) -> Review:
        if self.status == Status.FAILED:
            failed = [member for member in self._members if member.status == Status.FAILED]
            return Review(failure=failed[0].review(problem).failure if failed else "")
        reviews = [member.review(problem) for member in self._members]
        concerned: dict[str, list[str]] = {}
        for label, member, review in zip(problem.dataset.labels, self._members, reviews, strict=True):
            for warning in [*["No convergence."] * (member.status == Status.STALLED), *review.warnings]:
                concerned.setdefault(warning, []).append(label)
        warnings = [f"In series {some(labels)}: {warning}" for warning, labels in concerned.items()]
        shared = [name for name in reviews[0].curves if all(name in review.curves for review in reviews)]
        return Review(warnings, curves={name: _join([review.curves[name] for review in reviews]) for name in shared})


def _join(each: list[Curves]) -> Curves:
    def join(tables: list[Any]) -> dict[str, Any]:
        return {
            name: (entry[0], np.concatenate([table[name][1] for table in tables])) for name, entry in tables[0].items()
        }

    times = [curves.time for curves in each if curves.time is not None]
    over_time, timeless = join([curves.over_time for curves in each]), join([curves.timeless for curves in each])
    return Curves(over_time, timeless, each[0].coordinates, np.concatenate(times) if times else None)
