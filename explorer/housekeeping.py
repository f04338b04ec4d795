"""What a server process does beside its sessions: it readies the opening example, and ends those of closed tabs."""

import ctypes
import gc
import logging
import sys
from typing import Any

from tornado.ioloop import PeriodicCallback
from tornado.websocket import WebSocketClosedError

from engines import disk_cache
from explorer import interrupts, redirects
from explorer.samples import OPENING_EXAMPLE

_GRACE_SECONDS = 3.0  # For a dropped connection to come back.
_PRUNING_SECONDS = 600
_YOUNG_OBJECTS = 50_000  # Between sweeps for cycles. Building one page makes several times as many.


def begin(server: Any) -> None:
    """Call it once in each process, after any fork, with Bokeh's `ServerContext`."""
    redirects.install()
    if (folder := disk_cache.folder()) is not None:
        PeriodicCallback(lambda: disk_cache.prune(folder), _PRUNING_SECONDS * 1000).start()
    logging.getLogger("asyncio").addFilter(is_worth_logging)
    warm_up()
    PeriodicCallback(Sweeper(server).sweep, 500).start()
    interrupts.restore()  # The imports are over, and Bokeh shuts the server down on Ctrl-C.


def is_worth_logging(record: logging.LogRecord) -> bool:
    """A tab that closes while a message is on its way is no fault, but each task that was writing to it logs one."""
    return not (record.exc_info and isinstance(record.exc_info[1], WebSocketClosedError))


def warm_up() -> None:
    """Import the page, and then run the opening example in the background, which compiles it."""
    import explorer.panels.explorer  # noqa: F401, PLC0415 (JAX must not start before the server forks)
    from explorer.background.inspector import Inspector  # noqa: PLC0415 (as above)
    from explorer.background.runner import Runner  # noqa: PLC0415 (as above)
    from explorer.builders.study import Study  # noqa: PLC0415 (as above)

    gc.collect()
    gc.freeze()  # The libraries' own objects are most of the heap, and need never be looked at again.
    gc.set_threshold(_YOUNG_OBJECTS)
    Inspector().submit(Study.example(OPENING_EXAMPLE))
    Runner().start(Study.example(OPENING_EXAMPLE))


class Sweeper:
    """Bokeh has one timeout both for a page that is still loading and for a tab that has closed."""

    def __init__(self, server: Any) -> None:
        self._server = server
        self._connected: set[str] = set()
        self._present: set[str] = set()
        self._ended = 0

    def sweep(self) -> None:
        sessions = {session.id: session for session in self._server.sessions}
        for name, session in sessions.items():
            if session.connection_count:
                self._connected.add(name)
            elif name in self._connected and session.milliseconds_since_last_unsubscribe > 1000 * _GRACE_SECONDS:
                session.request_expiration()
        # Collecting takes time in proportion to the pages that remain. It comes a sweep late, when the work has ended.
        if self._ended > len(sessions):
            self._ended = 0
            release_memory()
        self._ended += len(self._present - sessions.keys())
        self._present = set(sessions)
        self._connected &= self._present


def release_memory() -> None:
    """A page is full of cycles, and glibc keeps what is freed unless it is asked."""
    gc.collect()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
