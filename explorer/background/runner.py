"""Fitting in the background, with pauses, single steps and refits."""

import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from engines.errors import InputError
from engines.inference.capabilities import can_refit
from engines.results.snapshot import Snapshot
from engines.run import Run
from explorer.background.worker import Worker, as_input_error, workers
from explorer.builders.study import Study

PACED_STEPS = 14
PACE_SECONDS = 0.1
_QUIET_SECONDS = 0.4  # A refit shorter than this shows only its end, and gives way to no newer one.
_FRAME_SECONDS = 0.1
_SLOWING, _SLOWEST_FRAME_SECONDS = 0.2, 1.0  # A fit moves ever less, so frames are spaced by a share of its age.
_PATIENCE_SECONDS = 2.0
_LAG_SECONDS, _CROWD = 0.5, 6  # With frames this late and this many jobs, a slow start only slows the server.


def _jobs() -> int:
    """How many runs want frames drawn, counting the caller's."""
    runners = [each for each in workers() if isinstance(each, Runner)]
    return max(sum(each.is_busy and each.latest.activity != "paused" for each in runners), 1)


@dataclass(frozen=True, eq=False)
class Progress:
    """`snapshot` is the newest, and `drawable` the newest with bands, whose `result` is already built.

    `activity` is "preparing", "fitting", "paused", "projecting", or "" when there is none.
    """

    tag: Any = None
    activity: str = ""
    snapshot: Snapshot | None = None
    drawable: Snapshot | None = None
    error: InputError | None = None
    is_refit: bool = False
    run: Run | None = None


class Runner(Worker):
    """Runs a study, and then its analyses. `latest` may be read from any thread."""

    def __init__(self) -> None:
        super().__init__()
        self.latest = Progress()
        self._converged: Run | None = None
        self._steps_left: int | None = None  # Before a pause; None to go on freely.
        self._must_stop = False
        self._drawn: Progress | None = None

    @property
    def can_refit(self) -> bool:
        """Whether a fast method has converged since the last `start`."""
        return self._converged is not None

    @property
    def is_paused(self) -> bool:
        """Whether the fit has paused, and has not been told to go on."""
        return self.latest.activity == "paused" and self._steps_left == 0 and not self._must_leave()

    def start(self, study: Study, tag: Any = None, *, paced: bool = False, steps: int | None = None) -> None:
        """A fresh run in place of any other. `paced` slows the first steps; after `steps` of them it pauses."""
        with self._changed:
            self._converged, self._steps_left, self._must_stop = None, steps, False
            self.latest = Progress(tag, "preparing")
            self._submit(study, lambda copied: self._work(copied, tag, PACED_STEPS if paced else 0, is_refit=False))

    def refit(self, study: Study, tag: Any = None) -> None:
        """Run from where the last converged run ended. Its plots stand until there are new ones."""
        with self._changed:
            self._steps_left, self._must_stop = None, False
            self._submit(study, lambda copied: self._work(copied, tag, 0, is_refit=True))

    def mark_drawn(self, progress: Progress) -> None:
        """A paced step waits a while for this, so that a slow first frame does not swallow the slow start."""
        with self._changed:
            self._drawn = progress
            self._changed.notify_all()

    def pause(self) -> None:
        self._order(steps=0)

    def resume(self) -> None:
        self._order(steps=None)

    def step(self) -> None:
        """One more iteration, and then a pause."""
        with self._changed:
            self._order(steps=(self._steps_left or 0) + 1)

    def stop(self) -> None:
        self._order(steps=None, stop=True)

    def _order(self, steps: int | None, stop: bool = False) -> None:
        with self._changed:
            self._steps_left, self._must_stop = steps, self._must_stop or stop
            self._changed.notify_all()

    def _must_leave(self) -> bool:
        return self._must_stop or self._is_superseded()

    def _is_ahead(self) -> bool:
        """Whether a page is following, and has yet to draw the last frame. Another would be built for nothing."""
        return self._drawn is not None and self._drawn is not self.latest

    def _work(self, study: Study, tag: Any, paced_steps: int, is_refit: bool) -> None:
        def publish(activity: str, snapshot: Snapshot | None, error: InputError | None = None) -> None:
            if snapshot is not None:
                snapshot.result  # noqa: B018 (built here, off the event loop)
            with self._changed:
                # A newer refit leaves this one worth showing, but a newer run has already cleared the plots.
                if not self._is_superseded() or self.can_refit:
                    standing = None if snapshot and snapshot.is_finished else self.latest.drawable
                    drawable = snapshot if snapshot and snapshot.summary else standing
                    self.latest = Progress(tag, activity, snapshot, drawable, error, is_refit, run)

        run = None
        try:
            run = study.run(previous=self._converged if is_refit else None)
            quiet = _QUIET_SECONDS if is_refit else 0.0
            last = self._fit(run, publish, paced_steps, quiet)
            if self._is_closed:
                return
            with self._changed:
                if (
                    last.status == "converged"
                    and can_refit(run.method)
                    and (self.can_refit or not self._is_superseded())
                ):
                    self._converged = run
            if last.status != "stopped" or not self._is_superseded():
                publish("projecting", last)
            self._rest(self._must_leave, quiet)  # The slider is likely to move again.
            snapshots = run.analyse()
            if not study.projections:  # The page shows them whether or not the study asks.
                snapshots = itertools.chain(snapshots, run.project())
            due = time.monotonic()
            for snapshot in self._in_turns(snapshots, self._must_leave):
                if time.monotonic() >= due and not self._is_ahead():
                    publish("projecting", snapshot)
                    due = time.monotonic() + _FRAME_SECONDS * _jobs()
            if not self._is_superseded():
                publish("", run.latest)
        except Exception as error:
            publish("", None, as_input_error(error))

    def _fit(self, run: Run, publish: Callable[[str, Snapshot], None], paced_steps: int, quiet: float) -> Snapshot:
        snapshots, began, due = iter(run), time.monotonic(), 0.0
        while not run.latest.is_finished:
            self._take_turn()
            before, stepped = run.latest.iteration, time.monotonic()
            if self._steps_left == 0 and not self._must_leave():
                publish("paused", run.catch_up())
                self._rest(lambda: self._steps_left != 0 or self._must_leave())
                due = 0.0
            if self._is_closed:
                return run.latest
            if self._must_stop or (self._must_leave() and not (self.can_refit and stepped < began + quiet)):
                break
            run.steps_per_snapshot = 1 if before < paced_steps or self._steps_left is not None else None
            run.quiet_seconds = min(_SLOWING * run.latest.seconds, _SLOWEST_FRAME_SECONDS)
            earlier, snapshot = run.latest, next(snapshots)
            with self._changed:
                if self._steps_left and snapshot.iteration > before and not self._is_superseded():
                    self._steps_left -= 1
            is_paced = before < snapshot.iteration <= paced_steps and self._steps_left is None
            if not is_paced and snapshot.iteration > before and self._is_ahead() and _jobs() >= _CROWD:
                continue
            if snapshot.summary is earlier.summary and snapshot.status == earlier.status and time.monotonic() < due:
                continue
            if not snapshot.is_finished and (time.monotonic() >= began + quiet or snapshot.status == "compiling"):
                publish("fitting", snapshot)
                due = time.monotonic() + 1.25 * run.quiet_seconds  # Unless there are new bands before then.
                if is_paced:
                    self._rest(lambda: self._drawn is self.latest or self._must_leave(), _PATIENCE_SECONDS)
                    if time.monotonic() > stepped + _LAG_SECONDS and _jobs() >= _CROWD:
                        paced_steps = 0
                    self._rest(self._must_leave, stepped + PACE_SECONDS - time.monotonic())
        return run.stop()
