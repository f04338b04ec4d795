"""A thread for work in the background. It publishes plain values and touches no widget."""

import atexit
import copy
import logging
import threading
import time
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from engines.errors import InputError
from engines.runtime import IDLING
from explorer.background.pool import Pool, Ticket, configured_size
from explorer.builders.builder import Builder
from explorer.builders.study import Study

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


def workers() -> list[Worker]:
    """Every worker of this process that is still alive."""
    with _registry:
        return list(_workers)


@atexit.register
def _close_all() -> None:
    """A thread that is still inside XLA when Python exits aborts the process."""
    for worker in workers():
        worker.close()
    for worker in workers():
        worker.wait(30)


def as_input_error(error: Exception) -> InputError:
    """Any exception as something to show. One that the user did not cause is logged too."""
    if isinstance(error, InputError):
        return error
    logging.getLogger(__name__).error("Unexpected error", exc_info=error)
    return InputError(f"Unexpected {type(error).__name__}: {str(error)[:500]} (The log has the traceback.)")
