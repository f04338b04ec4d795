"""The thread that answers one visitor's events and draws their frames.

All the visitors of a server share its event loop. Reading a file or thinning a long plot would hold up everyone
there, so the loop only hands events to this thread, and finished frames to the browser.
"""

import asyncio
import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

import panel as pn
from bokeh.document import Document

from explorer.background.worker import as_input_error
from explorer.panels.page import Frame, Page

_POLL_SECONDS = 0.01
_PAUSED_POLL_SECONDS = 0.2
_FRAME_SECONDS = 0.06  # The least time between two frames of a fit.

Schedule = Callable[[Callable[[], None]], Any]


def scheduler() -> Schedule:
    """A function that any thread may call, to have a callback run on the present session's or kernel's event loop."""
    document = pn.state.curdoc
    try:
        on_loop: Schedule = asyncio.get_running_loop().call_soon_threadsafe
    except RuntimeError:  # In a script there is no loop. Panel itself then takes a change to wherever it is shown.
        on_loop = _at_once
    if document is None or document.session_context is None:
        return on_loop
    # Not straight from the thread: a callback that is added while Bokeh is creating the session can be lost.
    return lambda callback: on_loop(partial(_in_session, document, callback))


def _at_once(callback: Callable[[], None]) -> None:
    callback()


def _in_session(document: Document, callback: Callable[[], None]) -> None:
    if document.session_context is not None:  # The visitor may have left.
        document.add_next_tick_callback(callback)


class FrameLoop:
    """Keeps what is shown up to date with a page. Its thread lives only while there is something to do.

    Args:
        show: Is given each frame, on the event loop.
        schedule: Gets a callback onto that loop.
    """

    def __init__(self, page: Page, show: Callable[[Frame], None], schedule: Schedule) -> None:
        self._page, self._show, self._schedule = page, show, schedule
        self._events: deque[dict[str, Any]] = deque()
        self._changed = threading.Condition()
        self._is_running = self._is_woken = self._is_closed = False
        self._is_in_flight = False  # A frame is waiting for the event loop. No other is drawn until it has gone.
        self._next_frame_time = 0.0

    def receive(self, event: dict[str, Any]) -> None:
        """Take an event from the browser. Events are answered in order."""
        self._events.append(event)
        self.wake()

    def wake(self) -> None:
        """Have the page look for changes."""
        with self._changed:
            self._is_woken = True
            self._changed.notify_all()
            if not self._is_running and not self._is_closed:
                self._is_running = True
                threading.Thread(target=self._serve, name="driftscope-page", daemon=True).start()

    def wait(self, timeout: float | None = None) -> bool:
        """Whether everything had been drawn, and all work had ended, within `timeout` seconds."""
        with self._changed:
            return self._changed.wait_for(lambda: not self._is_running, timeout)

    def close(self) -> None:
        self._is_closed = True
        self.wake()

    def _serve(self) -> None:
        while True:
            self._is_woken = False
            try:
                has_more = self._turn()
            except Exception as error:
                as_input_error(error)
                has_more = bool(self._events)
            with self._changed:
                if self._is_closed or not (has_more or self._is_woken):
                    self._is_running = False
                    self._changed.notify_all()
                    return
                seconds = _PAUSED_POLL_SECONDS if self._page.is_paused else _POLL_SECONDS
                self._changed.wait_for(lambda: self._is_woken, seconds)

    def _turn(self) -> bool:
        """Answer the events, and draw a frame if one is due. Gives whether another turn is needed."""
        page = self._page
        with page.lock:
            if self._is_closed:
                return False
            while self._events:
                page.handle(self._events.popleft())
                self._next_frame_time = 0.0
            page.follow()
            # In this order: a worker publishes before it ends, so an idle one has nothing more to come.
            is_busy = page.is_busy
            if not page.is_behind or self._is_in_flight:
                return is_busy
            if not page.is_streaming or time.monotonic() >= self._next_frame_time:
                self._send(page.frame())
            return True

    def _send(self, frame: Frame) -> None:
        def deliver() -> None:
            try:
                if not self._is_closed:
                    self._show(frame)
            finally:
                self._is_in_flight = False
                self.wake()

        self._is_in_flight, self._next_frame_time = True, time.monotonic() + _FRAME_SECONDS
        self._schedule(deliver)
