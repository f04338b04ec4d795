"""The places in which background work is done, shared by all the visitors of a process.

A job keeps a thread for its stack, but computes only during a turn in one of the places.
"""

import os
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

from engines.errors import InputError

SIZE_VARIABLE = "DRIFTSCOPE_WORKERS"
_LONG_TURN_SECONDS = 1.0
_LONGEST_DELAY_SECONDS = 2.0
_STRETCH = 4


@dataclass(eq=False)
class Ticket:
    """One job's standing. Times are `time.monotonic`'s."""

    used: float = 0.0  # Seconds, in all its turns.
    asked: float | None = None  # When it began to wait, if it is waiting.


class Pool:
    """Turns go in order of asking, but a job that has had much time lets newer ones by, for two seconds at most.

    A compilation or a single long step cannot be cut short. After a second it no longer counts against `size`, so
    that the others go on; but there are never more than four times `size` turns at once.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self._changed = threading.Condition()
        self._waiting: dict[Ticket, float] = {}  # When each is due.
        self._working: dict[Ticket, float] = {}  # When each began.

    def take(self, ticket: Ticket, is_abandoned: Callable[[], bool] = lambda: False) -> bool:
        """End any turn in hand, and wait for the next. False if the job `is_abandoned` first; see `wake`."""
        with self._changed:
            self.leave(ticket)
            ticket.asked = time.monotonic()
            self._waiting[ticket] = ticket.asked + min(ticket.used, _LONGEST_DELAY_SECONDS)
            try:
                while not is_abandoned():
                    delay = self._delay() if ticket is min(self._waiting, key=self._waiting.__getitem__) else None
                    if delay == 0:
                        self._working[ticket] = time.monotonic()
                        return True
                    self._changed.wait(delay)
                return False
            finally:
                del self._waiting[ticket]
                ticket.asked = None
                self._changed.notify_all()

    def leave(self, ticket: Ticket) -> None:
        with self._changed:
            if (began := self._working.pop(ticket, None)) is not None:
                ticket.used += time.monotonic() - began
                self._changed.notify_all()

    def wake(self) -> None:
        """Have the waiting jobs look again at whether they are abandoned."""
        with self._changed:
            self._changed.notify_all()

    def _delay(self) -> float | None:
        """How long until there is a place, if no turn ends; None if one must."""
        if len(self._working) < self.size:
            return 0
        if len(self._working) >= _STRETCH * self.size:
            return None
        return max(sorted(self._working.values())[-self.size] + _LONG_TURN_SECONDS - time.monotonic(), 0)


def default_size(processes: int = 1) -> int:
    """This process's share of the cores, from 2 to 8. Past that the Python between the chunks is the limit."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(max(cores // (processes or cores), 2), 8)


def configured_size() -> int:
    """How many jobs may work at once."""
    given = os.environ.get(SIZE_VARIABLE, "").strip() or str(default_size())
    if not given.isdecimal() or int(given) < 1:
        raise InputError(f"{SIZE_VARIABLE} must be a whole number, 1 or more, and is {given!r}.")
    return int(given)
