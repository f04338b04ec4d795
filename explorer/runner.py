"""Fitting and previewing in the background. The threads publish plain values and touch no widget."""

import atexit
import copy
import itertools
import logging
import threading
import time
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import xarray as xr

from engines.driver import Run
from engines.errors import InputError
from engines.preview import preview
from engines.runtime import IDLING
from engines.snapshot import Snapshot
from explorer.builders.builder import Builder, refusals
from explorer.builders.study import Study
from explorer.pool import Pool, Ticket, configured_size

PACED_STEPS = 14
PACE_SECONDS = 0.1
_QUIET_SECONDS = 0.4  # A refit shorter than this shows only its end, and gives way to no newer one.
_FRAME_SECONDS = 0.1
_PATIENCE_SECONDS = 2.0
_LAG_SECONDS, _CROWD = 0.5, 6  # With frames this late and this many jobs, a slow start only slows the server.
_NOTICED_SECONDS = 0.3  # A shorter wait for a turn is not worth a word.

Item = TypeVar("Item")

POOL = Pool(configured_size())
_workers: "weakref.WeakSet[Worker]" = weakref.WeakSet()
_registry = threading.Lock()


def _detached(value: Any) -> Any:
    if isinstance(value, Builder):
        return type(value)(**{key: copy.deepcopy(getattr(value, key)) for key in value.param if key != "name"})
    if isinstance(value, dict):
        return {key: _detached(entry) for key, entry in value.items()}
    return [_detached(entry) for entry in value] if isinstance(value, list) else value


class Worker:
    """Does one job at a time, the newest, in turns that it takes from the process's `POOL`.

    A job reads a private copy of the study as it was submitted, so the user may go on editing. It starts with a
    turn in hand. A long one iterates through `_in_turns`, and waits for anything else through `_rest`.
    """

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._next: Callable[[], None] | None = None
        self._thread: threading.Thread | None = None
        self._is_closed, self._ticket = False, Ticket()
        self._study = Study()  # One for all the jobs, since it remembers simulated data.
        with _registry:
            _workers.add(self)

    @property
    def is_busy(self) -> bool:
        return self._thread is not None

    @property
    def is_waiting(self) -> bool:
        """Whether other work has kept it from its turn for long enough to notice."""
        return (asked := self._ticket.asked) is not None and time.monotonic() - asked >= _NOTICED_SECONDS

    def wait(self, timeout: float | None = None) -> bool:
        """Whether the work ended within `timeout` seconds."""
        with self._changed:
            return self._changed.wait_for(lambda: self._thread is None, timeout)

    def close(self) -> None:
        """End the work after the step in hand, and accept no more."""
        with self._changed:
            self._is_closed, self._next = True, None
            self._changed.notify_all()
        POOL.wake()

    def _is_superseded(self) -> bool:
        return self._is_closed or self._next is not None

    def _take_turn(self) -> None:
        """Let the others have theirs first. A closed worker does not wait, since it has only to leave."""
        POOL.take(self._ticket, lambda: self._is_closed)

    def _in_turns(self, items: Iterable[Item], must_leave: Callable[[], bool] | None = None) -> Iterator[Item]:
        """Each of `items`, worked out in a turn of its own, until the job is superseded or else `must_leave`."""
        iterator, must_leave = iter(items), must_leave or self._is_superseded
        while not must_leave():
            self._take_turn()
            if must_leave():
                return
            try:
                item = next(iterator)
            except StopIteration:
                return
            yield item

    @contextmanager
    def _idling(self) -> Iterator[None]:
        POOL.leave(self._ticket)
        try:
            yield
        finally:
            self._take_turn()

    def _rest(self, is_over: Callable[[], bool], seconds: float | None = None) -> None:
        """Hold no place until the wait `is_over`, or for `seconds`. Call it without the lock `_changed`."""
        if (seconds is None or seconds > 0) and not is_over():
            with self._idling(), self._changed:
                self._changed.wait_for(is_over, seconds)

    def _submit(self, study: Study, job: Callable[[Study], None]) -> None:
        values = {key: _detached(getattr(study, key)) for key in study.param if key not in ("name", "revision")}

        def work() -> None:
            self._study.files = study.files
            self._study.param.update(**values)
            job(self._study)

        self._queue(work)

    def _queue(self, work: Callable[[], None]) -> None:
        with self._changed:
            if not self._is_closed:
                self._next = work
                self._changed.notify_all()
                if self._thread is None:
                    self._thread = threading.Thread(target=self._serve, name="driftscope", daemon=True)
                    self._thread.start()

    def _serve(self) -> None:
        IDLING.set(self._idling)
        while True:
            with self._changed:
                if self._next is None:
                    self._thread = None
                    self._changed.notify_all()
                    return
            self._ticket = Ticket()
            self._take_turn()
            with self._changed:
                work, self._next = self._next, None
            try:
                if work is not None:
                    work()
            except Exception as error:
                as_input_error(error)
            finally:
                POOL.leave(self._ticket)


def _jobs() -> int:
    """How many runs want frames drawn, counting the caller's."""
    with _registry:
        runners = [each for each in _workers if isinstance(each, Runner)]
    return max(sum(each.is_busy and each.latest.activity != "paused" for each in runners), 1)


@atexit.register
def _close_all() -> None:
    """A thread that is still inside XLA when Python exits aborts the process."""
    for worker in list(_workers):
        worker.close()
    for worker in list(_workers):
        worker.wait(30)


def as_input_error(error: Exception) -> InputError:
    """Any exception as something to show. One that the user did not cause is logged too."""
    if isinstance(error, InputError):
        return error
    logging.getLogger(__name__).error("Unexpected error", exc_info=error)
    return InputError(f"Unexpected {type(error).__name__}: {str(error)[:500]} (The log has the traceback.)")


@dataclass(frozen=True, eq=False)
class Inspection:
    """What is known of a study before it runs. `tag` is whatever the caller submitted with it."""

    tag: Any = None
    prior: xr.DataTree | None = None
    refusals: Mapping[str, str | None] = field(default_factory=dict)
    start: Snapshot | None = None  # Has the method that would run, and the reason for it.
    error: InputError | None = None


def inspect(study: Study, tag: Any = None) -> Inspection:
    found = Inspection(tag)
    try:
        problem, heading = study.prepare()
        found = replace(found, refusals=refusals(problem))
        found = replace(found, prior=preview(problem, heading))
        return replace(found, start=study.run().latest)
    except Exception as error:
        return replace(found, error=as_input_error(error))


class Inspector(Worker):
    """Checks and previews a study as it is edited."""

    latest = Inspection()

    def submit(self, study: Study, tag: Any = None) -> None:
        self._submit(study, lambda copied: setattr(self, "latest", inspect(copied, tag)))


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
    """Runs a study, and then its projections. `latest` may be read from any thread."""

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

    def start(self, study: Study, tag: Any = None, *, paced: bool = False, steps: int | None = None) -> None:
        """A fresh run in place of any other. `paced` slows the first steps; after `steps` of them it pauses."""
        with self._changed:
            self._converged, self._steps_left, self._must_stop = None, steps, False
            self.latest = Progress(tag, "preparing")
            self._submit(study, lambda copied: self._work(copied, tag, PACED_STEPS * paced, is_refit=False))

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
            last = self._fit(run, publish, paced_steps, _QUIET_SECONDS * is_refit)
            if self._is_closed:
                return
            with self._changed:
                if last.status == "converged" and run.method.is_fast and (self.can_refit or not self._is_superseded()):
                    self._converged = run
            if last.status != "stopped" or not self._is_superseded():
                publish("projecting", last)
            self._rest(self._must_leave, _QUIET_SECONDS * is_refit)  # The slider is likely to move again.
            due, projections = time.monotonic(), study.projections.build() if study.projections else None
            for snapshot in self._in_turns(
                itertools.chain(run.afterwards(), run.project(projections)), self._must_leave
            ):
                if time.monotonic() >= due and not self._is_ahead():
                    publish("projecting", snapshot)
                    due = time.monotonic() + _FRAME_SECONDS * _jobs()
            if not self._is_superseded():
                publish("", run.latest)
        except Exception as error:
            publish("", None, as_input_error(error))

    def _fit(self, run: Run, publish: Callable[[str, Snapshot], None], paced_steps: int, quiet: float) -> Snapshot:
        snapshots, began = iter(run), time.monotonic()
        while not run.latest.is_finished:
            self._take_turn()
            before, stepped = run.latest.iteration, time.monotonic()
            if self._steps_left == 0 and not self._must_leave():
                publish("paused", run.latest)
                self._rest(lambda: self._steps_left != 0 or self._must_leave())
            if self._is_closed:
                return run.latest
            if self._must_stop or (self._must_leave() and not (self.can_refit and stepped < began + quiet)):
                break
            run.steps_per_snapshot = 1 if before < paced_steps or self._steps_left is not None else None
            snapshot = next(snapshots)
            with self._changed:
                if self._steps_left and snapshot.iteration > before and not self._is_superseded():
                    self._steps_left -= 1
            is_paced = before < snapshot.iteration <= paced_steps and self._steps_left is None
            if not is_paced and snapshot.iteration > before and self._is_ahead() and _jobs() >= _CROWD:
                continue
            if not snapshot.is_finished and (time.monotonic() >= began + quiet or snapshot.status == "compiling"):
                publish("fitting", snapshot)
                if is_paced:
                    self._rest(lambda: self._drawn is self.latest or self._must_leave(), _PATIENCE_SECONDS)
                    if time.monotonic() > stepped + _LAG_SECONDS and _jobs() >= _CROWD:
                        paced_steps = 0
                    self._rest(self._must_leave, stepped + PACE_SECONDS - time.monotonic())
        return run.stop()
