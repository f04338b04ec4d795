"""The pace of a fit's snapshots: a row of the trace for every step, and new bands as often as their cost allows."""

import time
from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from engines.fitting.per_series import SeriesStepper
from engines.fitting.stepping import CHUNK_SECONDS, Stepper
from engines.inference.method import Status, StepInfo
from engines.inference.summary import Summary
from engines.results.derived import is_finite
from engines.results.snapshot import Snapshot

AnyStepper = Stepper | SeriesStepper

# The stepping between two summaries lasts at least and at most so many times as long as one summary takes.
_LEAST_GAP, _MOST_GAP = 3, 40


class Stream:
    """Turns the steps of a method into snapshots, beginning with `first`. `Fit` decides what is stepped.

    Attributes:
        latest: The newest snapshot.
        steps_per_snapshot: The most steps between two snapshots. Set it to 1, at any time, to watch single steps.
        quiet_seconds: The least time between two sets of bands. Like the last, it does not change the result.
    """

    def __init__(self, first: Snapshot) -> None:
        self.latest = first
        self.steps_per_snapshot: int | None = None
        self.quiet_seconds = 0.0
        self._stepper: AnyStepper | None = None
        self._bands_lag = False

    @property
    def stepper(self) -> AnyStepper:
        """The method's state on the latest time grid. There is none before the first snapshot."""
        assert self._stepper is not None
        return self._stepper

    def catch_up(self) -> Snapshot:
        """The latest snapshot with the bands of its own iteration. Where bands are costly, those on the way lag."""
        if self._bands_lag and self._keep_if_finite(self.stepper.summary()):
            self._bands_lag = False
        return self.latest

    def _publish(self, **changes: Any) -> Snapshot:
        self.latest = replace(self.latest, **changes)
        return self.latest

    def _paced(self, work: Generator[Any, None, Any], take: Any = None) -> Generator[Snapshot, None, Any]:
        """Do `work`, with a snapshot after each chunk of time, and return what it does. `take` gets what it yields."""
        began = time.perf_counter()
        while True:
            try:
                if (news := next(work)) is not None:
                    take(news)
            except StopIteration as ended:
                self._publish(seconds=self.latest.seconds + time.perf_counter() - began)
                return ended.value
            if (spent := time.perf_counter() - began) > CHUNK_SECONDS:
                yield self._publish(seconds=self.latest.seconds + spent)
                began = time.perf_counter()

    def _iterate(self, status: str) -> Iterator[Snapshot]:
        """Step in chunks until the method ends. Each chunk extends the trace, and some renew the bands."""
        stepper = self.stepper
        stepped = summarised_at = 0.0  # Both count the seconds spent on steps alone.
        while not stepper.is_done:
            began = time.perf_counter()
            rows = stepper.advance(self.steps_per_snapshot, max(CHUNK_SECONDS, self.quiet_seconds / 4))
            spent = time.perf_counter() - began
            stepped += spent
            if stepper.is_done or self.steps_per_snapshot or stepped >= summarised_at + self._gap(summarised_at):
                self._renew_bands()
                summarised_at = stepped
            else:
                self._bands_lag = True
            self._extend_trace(rows, spent)
            self._publish(status=status, seconds=self.latest.seconds + time.perf_counter() - began)
            if not stepper.is_done:
                yield self.latest

    def _extend_trace(self, rows: StepInfo, seconds: float) -> None:
        count = len(rows.objective)
        self._publish(
            iteration=self.latest.iteration + count,
            trace=(*self.latest.trace, rows),
            clock=(*self.latest.clock, np.full(count, seconds / max(count, 1))),
        )

    def _gap(self, age: float) -> float:
        """The seconds until the next bands. Costly ones come often at first, when they move most, and then seldom."""
        cost = self.stepper.summary_seconds
        return max(min(max(age, _LEAST_GAP * cost), _MOST_GAP * cost), self.quiet_seconds)

    def _renew_bands(self) -> None:
        """Publish the present bands. If the fit has failed, those from before the last chunk stand."""
        stepper = self.stepper
        if stepper.drawn().status == Status.FAILED or not self._keep_if_finite(stepper.summary()):
            stepper.status = Status.FAILED
            if self._bands_lag and isinstance(stepper, Stepper):
                self._keep_if_finite(stepper.earlier_summary())
        self._bands_lag = False

    def _keep_if_finite(self, summary: Summary) -> bool:
        if not is_finite(summary):
            return False
        self._publish(summary=summary, time=self.stepper.drawn().discretised.series.time, built={})
        return True
