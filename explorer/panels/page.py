"""The whole page for one visitor: its parts, what they remember, and the frames that they make together."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

from explorer.background.worker import as_input_error
from explorer.panels.board.board import Board
from explorer.panels.chrome import lesson_card, notices, transport
from explorer.panels.chrome.header import Header
from explorer.panels.controls.column import controls
from explorer.panels.controls.state import ControlState
from explorer.panels.nodes import Node, button, element, group, text
from explorer.panels.wire import Event, Wire
from explorer.session.visit import Visit


class Frame(NamedTuple):
    """What the browser is sent, and any Panel object that the open tab shows."""

    text: str
    guest: Any


class Page:
    """Draws a `Visit`, and carries out the visitor's events on it. Hold `lock` while using either."""

    def __init__(self, visit: Visit, is_served: bool) -> None:
        self.visit, self.lock = visit, threading.RLock()
        self.header, self._wire, self._is_served = Header(visit, is_served), Wire(), is_served
        self.tree = element("div")
        self._session = visit.session
        self.controls, self.board = ControlState(visit.session), Board(visit)
        self._fault = ""  # What went wrong with the last event.
        self._answered: dict[str, int] = {}  # The number of each viewer's last event.
        self._viewer = ""  # Who sent the last event.
        self._framed: list[Any] = []  # What the last frame was drawn from.
        self._is_tree_old = True

    @property
    def is_busy(self) -> bool:
        return self.visit.session.is_busy

    @property
    def is_paused(self) -> bool:
        return self.visit.session.is_only_paused

    @property
    def is_streaming(self) -> bool:
        """Whether a fit is producing snapshots, of which only some need be drawn."""
        return self.visit.session.runner.latest.activity == "fitting"

    @property
    def is_behind(self) -> bool:
        """Whether anything has changed since the last frame."""
        return self._sources() != self._framed

    def _sources(self) -> list[Any]:
        session = self.visit.session
        revisions = self.visit.revision, session.study.revision
        return [session, *revisions, session.is_busy, session.is_waiting, *session.newest]

    def follow(self) -> None:
        """Start whatever the latest edits and results call for."""
        session = self.visit.session
        if session is not self._session:
            self._session, self.controls, self.board = session, ControlState(session), Board(self.visit)
        session.follow_study()
        session.follow_runs()

    def handle(self, message: Any) -> None:
        """Carry out an event from the browser. An error becomes a notice, and a malformed event is dropped."""
        event = Event.read(message)
        if event is None:
            return
        if self._is_tree_old:  # The handlers must know what the event before this one did.
            self.draw()
        self._viewer = event.viewer
        self._answered[self._viewer] = event.number
        self.header.sharing.page_address = event.href
        if event.kind == "greet":
            self._wire.forget_arrays()
        else:
            if not event.is_later_part:  # The refusal of a file's first part stands.
                self._fault = ""
            self.controls.draft = None
            try:
                self._wire.dispatch(event.at, event.kind, event.value)
            except Exception as error:
                self._fault = as_input_error(error).message
        self.visit.revision += 1
        self._is_tree_old = True
        self.follow()

    def draw(self) -> Node:
        """Describe the page as it now stands."""
        self.follow()
        visit, state = self.visit, self.controls
        # This is read first, since work that ends while the page is being described is not yet shown in it.
        was_working = self.is_busy and not self.is_paused
        shown = visit.session.shown()
        state.begin(shown[1])
        column = _guarded(lambda: controls(state, visit.shown_sections, is_in_lesson=visit.lesson is not None))
        side = [lesson_card.card(visit), column]
        board = self.board.draw(*shown, is_stale=visit.session.is_stale or state.error is not None)
        fault = self._fault or self.board.failure
        main = [transport.bar(visit, state), _guarded(lambda: notices.notices(visit, state, fault)), board]
        modes = {"presenting": visit.display.present, "served": self._is_served, "with-side": any(side)}
        classes = ["page", f"theme-{visit.display.theme}", *(mode for mode, is_on in modes.items() if is_on)]
        frame = group(
            "frame",
            button("Skip the controls", None, "skip"),
            self.header.draw(is_valid=state.error is None or bool(visit.session.missing)),
            element("aside", *side, key="side") if any(side) else None,
            element("main", *main, key="main"),
        )
        self.tree = group(" ".join(classes), frame, data_busy=was_working)
        self._wire.put(self.tree)
        self._is_tree_old = False
        return self.tree

    def frame(self, is_closed: bool = False) -> Frame:
        """Draw the newest of everything. Snapshots that came and went since the last frame are dropped."""
        self.follow()
        self._framed, progress = self._sources(), self.visit.session.runner.latest
        self.draw()
        if not self._answered:  # No viewer has arrived yet, and the first may start from any frame.
            self._wire.forget_arrays()
        download = self.header.saving.take_download()
        encoded = self._wire.encode(
            answered=self._answered,
            address=self.header.sharing.address_keys() if self._is_served else None,
            download=download and download | {"viewer": self._viewer},
            closed=is_closed,
        )
        if download:  # The next frame lets go of the file.
            self.visit.revision += 1
        self.visit.session.runner.mark_drawn(progress)
        return Frame(encoded, self.board.tabs.guest)


def _guarded(draw: Callable[[], Node | None]) -> Node | None:
    """A part that cannot be drawn says so, and the rest of the page goes on working."""
    try:
        return draw()
    except Exception as error:
        return text(f"This part of the page could not be drawn. {as_input_error(error)}", "error")
