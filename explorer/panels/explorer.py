"""The page: its parts joined, and the loop that keeps them up to date."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import panel as pn
import xarray as xr
from bokeh.models.ui.ui_element import UIElement
from panel.io.notebook import patch_inline_stylesheets
from panel.viewable import Viewable, Viewer

from explorer.builders.study import Study
from explorer.exports import link
from explorer.exports.carried import own_files
from explorer.panels import look
from explorer.panels.board import Board
from explorer.panels.controls import Controls
from explorer.panels.header import Header
from explorer.panels.opening import Opening, StudyLike, from_link, from_upload, opening
from explorer.panels.session import Session
from explorer.panels.transport import Transport
from explorer.runner import as_input_error
from explorer.samples import OPENING_EXAMPLE

_FRAME_MILLISECONDS = 50
_PREVIEW_SECONDS = 0.5  # Every visitor waits while a page is built, so a slower preview follows it.
_NOTEBOOK_HEIGHT = "820px"


class Explorer(Viewer):
    """The whole page, in a notebook or served. It opens on a `Study`, a result, a file of either, or an example's name.

    Served, it opens instead on any study in its address. The page and `study` follow each other. In a notebook,
    `close` ends any work in the background.
    """

    def __init__(self, study: StudyLike | None = None) -> None:
        super().__init__()
        is_served = pn.state.curdoc is not None and pn.state.curdoc.session_context is not None
        # Inline, a notebook gets its scripts from the installed packages, as a served page does, and not from a CDN.
        pn.extension("katex", "filedropper", inline=pn.config.inline or not is_served)
        self._ticker = pn.io.PeriodicCallback(callback=self._tick, period=_FRAME_MILLISECONDS, log=False)
        self._is_closed, self._drawn = False, list[Any]()
        self._header = Header(
            lambda: self._session,
            lambda: self._board.series.value,
            lambda name: setattr(self, "study", Study.example(name)),
            self._receive,
            pn.state.location if is_served else None,
        )
        self._transport, self._board = Transport(self._command), Board(self._pick, self._touch, self._act)
        self._board.series.param.watch(self._touch, "value")
        self._board.part.param.watch(self._touch, "value")
        self._board.tabs.view.param.watch(self._touch, "active")
        self._side = pn.Column(width=372, margin=0, styles=_scrolling(background=look.PAPER, flex="0 0 372px"))
        first = opening(OPENING_EXAMPLE if study is None else study)
        self._provided = own_files(first.study) if is_served else {}
        if is_served and (linked := pn.state.session_args.get(link.KEY)):
            first = from_link(linked[-1].decode(errors="replace"), first, self._provided)
        self._attach(first.session(preview_now=not is_served))
        is_previewed = self._session.inspector.wait(_PREVIEW_SECONDS)
        self._refresh()
        if not is_previewed:
            self._touch()
        self._view = self._lay_out("100vh" if is_served else _NOTEBOOK_HEIGHT)
        if is_served:
            pn.state.on_session_destroyed(self._session_destroyed)
        else:
            self._view._hooks.append(_inline_styles)

    @property
    def study(self) -> Study:
        """What the controls state. Edit it, or assign another, and the page follows."""
        return self._session.study

    @study.setter
    def study(self, study: StudyLike) -> None:
        self._open(opening(study, self.study))

    @property
    def result(self) -> xr.DataTree | None:
        """The result of the latest snapshot, or a reopened one; None before there is any."""
        return self._session.result

    def close(self) -> None:
        """Stop the work in the background. `study` and `result` can still be read."""
        self._is_closed = True
        self._detach()
        self._ticker.stop()

    def __panel__(self) -> Viewable:
        return self._view

    def _lay_out(self, height: str) -> Viewable:
        plots = pn.Column(
            self._header.description, self._board.view, **look.WIDE, styles=_scrolling(gap="4px", padding="0 14px 14px")
        )
        self._transport.view.margin = (6, 14)
        main = pn.Column(self._transport.view, plots, **look.WIDE, styles={"height": "100%", "min-width": "0"})
        body = pn.Row(self._side, main, **look.WIDE, styles={"flex": "1 1 0", "min-height": "0"})
        styles = {"height": height, "background": "white", "color": look.INK, "overflow": "clip"}
        return pn.Column(self._header.view, body, **look.WIDE, styles=styles)

    def _open(self, opened: Opening) -> None:
        opened.adopt(self.study.files.uploads)
        self._detach()
        self._attach(opened.session())
        self._touch()

    def _receive(self, name: str, content: bytes) -> None:
        if not self._session.supply(name, content):
            self._open(from_upload(name, content, self.study))

    def _attach(self, session: Session) -> None:
        self._session, self._is_touched = session, True
        self._controls = Controls(session, self._touch)
        self._watcher: Any = session.study.param.watch(self._touch, "revision")

    def _detach(self) -> None:
        self._session.close()
        if self._watcher is not None:
            self.study.param.unwatch(self._watcher)
        self._watcher = None

    def _session_destroyed(self, context: Any) -> None:
        self._is_closed = True  # The document has taken the ticker with it.
        self._detach()

    def _command(self, action: Callable[[Session], None]) -> None:
        self._header.close_menu()
        if self._controls.unread is None or self._session.is_fitting:
            action(self._session)
        self._touch()

    def _act(self, action: Callable[[Session], None]) -> None:
        action(self._session)
        self._touch()

    def _pick(self, time: Any) -> None:
        self._session.picked = [time]
        self._touch()

    def _touch(self, *events: Any) -> None:
        """Have the page catch up at its next frame, once for any number of changes."""
        self._is_touched = True
        if not self._ticker.running and not self._is_closed:
            self._ticker.start()

    async def _tick(self) -> None:
        self._refresh()
        session = self._session
        self._transport.show_status(session)
        # In this order: a worker publishes before it ends, so an idle one has nothing more to come.
        if not session.is_busy and session.newest == self._drawn:
            self._ticker.stop()
            if self._is_touched:
                self._touch()

    def _refresh(self) -> None:
        """Draw the newest of everything. Snapshots that came and went since the last frame are dropped."""
        session, was_touched, self._is_touched = self._session, self._is_touched, False
        if was_touched:
            session.follow_study()
        inspection, progress = session.inspector.latest, session.runner.latest
        session.follow_runs()
        newest = [inspection, progress, *session.newest[2:]]
        if not was_touched and newest == self._drawn:
            return
        self._drawn = newest
        with pn.io.hold():
            if was_touched:
                self._controls.sync()
                self._header.sharing.follow(session, self._provided)
                look.fill(self._side, [self._controls.view])
            prior, result = session.shown()
            error, start = self._controls.unread or session.error, inspection.start
            self._controls.show_error(session.error)
            self._controls.method.show_reasons(inspection.refusals, start.reason if start else "")
            self._controls.prior.parameters.show_estimates(None if session.is_stale else result)
            self._header.show(is_valid=error is None or bool(session.missing))
            self._transport.show(session, error, has_result=result is not None)
            try:
                self._board.show(prior, result, start.method.kind if start else None, session)
            except Exception as failure:
                self._transport.failure.say(f"The plots could not be drawn. {as_input_error(failure)}")
        session.runner.mark_drawn(progress)


def _inline_styles(view: Viewable, root: Any) -> None:
    """Panel does this too in a notebook, but it misses some later models, and walks the document for each one."""
    with root.document.models.freeze() if root.document else nullcontext():
        for model in root.select({"type": UIElement}):
            patch_inline_stylesheets(model)


def _scrolling(**styles: str) -> dict[str, str]:
    """It is positioned so that labels for screen readers scroll with it, and do not lengthen the page."""
    box = {"height": "100%", "min-height": "0", "position": "relative"}
    return {**box, "overflow-y": "auto", "overflow-x": "hidden", **styles}
