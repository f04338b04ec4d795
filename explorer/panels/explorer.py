"""The page: its parts joined, and the loop that keeps them up to date."""

import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import panel as pn
import xarray as xr
from panel.io.resources import get_dist_path
from panel.viewable import Viewable, Viewer

from engines.errors import InputError
from explorer.builders.study import Study
from explorer.exports import link
from explorer.exports.carried import own_files
from explorer.lessons import Lesson
from explorer.panels import look
from explorer.panels.board import Board
from explorer.panels.controls import Controls
from explorer.panels.display import SECTIONS, Display, parts
from explorer.panels.frame import Frame
from explorer.panels.header import Header
from explorer.panels.lesson_card import LessonCard, restate
from explorer.panels.opening import Opening, StudyLike, from_link, from_upload, opening
from explorer.panels.point_edits import PointEdits
from explorer.panels.session import Session, are_alike
from explorer.panels.transport import Transport
from explorer.samples import OPENING_EXAMPLE
from explorer.worker import as_input_error

_FRAME_MILLISECONDS = 50
_QUIET_SECONDS = 0.5  # A fit that follows a click and is shorter than this shows only its end.


class Explorer(Viewer):
    """The whole page, in a notebook or served. It opens on a `Study`, a result, a file of either, or an example's name.

    Served, it opens instead on any study in its address. The page and `study` follow each other. In a notebook,
    `close` ends any work in the background.

    `theme` is "system", "light" or "dark". `present` gives large type, and the room to the plots. `hide` is "all", or
    any of "data", "prior", "parameters", "likelihoods", "method", "gallery" and "edits". A `lesson`, by a name that
    `explorer.lessons.titles()` lists, brings its own study unless one is given.
    """

    def __init__(
        self,
        study: StudyLike | None = None,
        *,
        lesson: str | None = None,
        theme: str = "system",
        present: bool = False,
        hide: str | Iterable[str] = (),
    ) -> None:
        super().__init__()
        self._usual = Display(theme, bool(present), parts(hide))
        is_served = pn.state.curdoc is not None and pn.state.curdoc.session_context is not None
        # Inline, a notebook gets its scripts from the installed packages, as a served page does, and not from a CDN.
        pn.extension("katex", "filedropper", inline=pn.config.inline or not is_served)
        if is_served:
            # For this session only. Panel reads the address's theme too, and would darken the plots twice.
            pn.config.theme = "default"  # type: ignore[misc]
            # Panel sets this on a request for the page. One built for a websocket alone would be styled from a CDN.
            pn.state.curdoc.template_variables["dist_url"] = get_dist_path()  # type: ignore[union-attr]
        arguments = pn.state.session_args if is_served else {}
        query = {key: values[-1].decode(errors="replace") for key, values in arguments.items() if values}
        self._display, complaints = self._usual.asked(query)
        self._ticker = pn.io.PeriodicCallback(callback=self._tick, period=_FRAME_MILLISECONDS, log=False)
        self._is_closed, self._drawn = False, list[Any]()
        self._is_loaded = not is_served  # The controls are most of the page, so they follow the first plot.
        self._header = Header(
            lambda: self._session,
            lambda: self._board.series.value,
            lambda name: setattr(self, "study", Study.example(name)),
            self._receive,
            lambda name: setattr(self, "lesson", name),
            self._restyle,
            pn.state.location if is_served else None,
        )
        self._transport, self._board = Transport(self._command), Board(self._pick, self._touch, self._act, self._rerun)
        self._board.series.param.watch(self._touch, "value")
        self._board.part.param.watch(self._touch, "value")
        self._board.tabs.view.param.watch(self._touch, "active")
        self._header.controls.param.watch(self._touch, "value")
        self._frame = Frame(self._header, self._transport, self._board, is_served)
        self._card: LessonCard | None = None  # Made only for a visitor who opens a lesson.
        self._wanted_tab = ""
        taught = Lesson.named(lesson) if lesson else None
        first = opening(study if study is not None else taught.study() if taught else OPENING_EXAMPLE)
        self._provided = own_files(first.study) if is_served else {}
        if query.get("lesson"):
            try:
                taught = Lesson.named(query["lesson"])
                first = Opening(taught.study())
            except InputError as error:
                complaints.append(str(error))
        self._teach(taught)
        if linked := query.get(link.KEY):
            first = from_link(linked, first, self._provided)
        self._attach(first.session(preview_now=True))
        self._session.remark = "\n".join(filter(None, [first.remark, *complaints]))
        self._refresh()
        if is_served:
            pn.state.onload(self._loaded)
            pn.state.on_session_destroyed(self._session_destroyed)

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

    @property
    def lesson(self) -> str | None:
        """The name of the open lesson. Assigning one opens its study too; None closes it, and keeps the study."""
        return self._card.lesson.name if self._card and self._card.lesson else None

    @lesson.setter
    def lesson(self, name: str | None) -> None:
        lesson = Lesson.named(name) if name else None
        if lesson:
            self._open(Opening(lesson.study()))
        self._teach(lesson)
        self._touch()

    @property
    def theme(self) -> str:
        return self._display.theme

    @theme.setter
    def theme(self, theme: str) -> None:
        self._restyle(theme=theme)

    @property
    def present(self) -> bool:
        return self._display.present

    @present.setter
    def present(self, present: bool) -> None:
        self._restyle(present=bool(present))

    @property
    def hide(self) -> tuple[str, ...]:
        return self._display.hide

    @hide.setter
    def hide(self, hide: str | Iterable[str]) -> None:
        self._restyle(hide=parts(hide))

    def close(self) -> None:
        """Stop the work in the background. `study` and `result` can still be read."""
        self._is_closed = True
        self._detach()
        self._ticker.stop()

    def __panel__(self) -> Viewable:
        return self._frame.view

    def _teach(self, lesson: Lesson | None) -> None:
        if lesson is None:
            self._card = None
        else:
            self._card = self._card or LessonCard(self._carry_out, lambda: setattr(self, "lesson", None))
            self._card.open(lesson)

    def _carry_out(self, lesson: Lesson, number: int) -> None:
        """Whatever the visitor has changed, this gives the study that the step's words are about."""
        session, step = self._session, lesson.steps[number - 1]
        restate(self.study, lesson.study(number))
        session.follow_study()
        last = session.runner.latest.snapshot
        if session.is_stale or session.is_fitting or last is None or last.status != "converged":
            session.run(self._transport.paced.checked and number == 1)
        session.picked, self._wanted_tab = [] if step.time is None else [step.time], step.tab
        self._header.keyboard.returns += 1
        self._touch()

    def _reveal_tab(self) -> None:
        """A step's tab, once the fit has ended and the tab is there."""
        if self._wanted_tab and not self._session.is_fitting:
            self._board.tabs.wanted, self._wanted_tab = self._wanted_tab, ""
            self._header.keyboard.reveals += 1

    def _restyle(self, **changes: Any) -> None:
        if (display := replace(self._display, **changes)) != self._display:
            self._display = display
            self._touch()

    def _show_display(self) -> None:
        """Controls that are not shown are not sent to the browser."""
        display, header = self._display, self._header
        modes = {"presenting": display.present, "teaching": self._card is not None}
        self._frame.view.css_classes = [f"theme-{display.theme}", *(name for name, is_on in modes.items() if is_on)]
        header.show_display(display, self.lesson or "")
        header.sharing.follow_keys(display.query(self._usual) | {"lesson": self.lesson or ""}, display.hide)
        look.fill(self._frame.card, [self._card.view] if self._card else [])
        self._controls.arrange(display.hide, for_lesson=self._card is not None)
        self._board.may_edit = "edits" not in display.hide
        is_shown = not set(SECTIONS) <= set(display.hide) and (header.controls.checked or not display.present)
        self._frame.side.visible = is_shown
        look.fill(self._frame.side, [self._controls.view] * (is_shown and self._is_loaded))

    def _open(self, opened: Opening) -> None:
        opened.adopt(self.study.files.uploads)
        self._detach()
        self._attach(opened.session())
        self._card, self._wanted_tab = None, ""
        self._touch()

    def _receive(self, name: str, content: bytes) -> None:
        if not self._session.supply(name, content):
            self._open(from_upload(name, content, self.study))

    def _attach(self, session: Session) -> None:
        self._session, self._is_touched = session, True
        self._controls, self._board.edits = Controls(session, self._touch), PointEdits(session.study)
        self._board.pointer.reset()
        self._shown: xr.DataTree | None = None
        self._rerun_at: float | None = None
        self._watcher: Any = session.study.param.watch(self._touch, "revision")

    def _detach(self) -> None:
        self._session.close()
        if self._watcher is not None:
            self.study.param.unwatch(self._watcher)
        self._watcher = None

    def _loaded(self) -> None:
        self._is_loaded = True
        self._touch()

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

    def _rerun(self) -> None:
        self._session.run(paced=False)
        self._rerun_at = time.monotonic()
        self._touch()

    def _steady(self, prior: xr.DataTree | None, result: xr.DataTree | None) -> xr.DataTree | None:
        """After a click, the last posterior stands under the new data until the next is worth drawing."""
        session, last = self._session, self._shown
        if self._rerun_at is not None and session.is_fitting and not session.is_stale:
            is_early = result is None or time.monotonic() < self._rerun_at + _QUIET_SECONDS
            if is_early and last is not None and prior is not None and are_alike(prior, last, compare_data=False):
                last = last.copy()
                last["observed_data"] = prior["observed_data"].copy()
                return last
        self._shown, self._rerun_at = result, None
        return result

    def _pick(self, stamp: Any) -> None:
        self._session.picked = [stamp]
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
                self._show_display()
            prior, result = session.shown()
            result = self._steady(prior, result)
            error, start = self._controls.unread or session.error, inspection.start
            self._controls.show_error(session.error)
            self._controls.method.show_reasons(inspection.refusals, start.reason if start else "")
            self._controls.prior.parameters.show_estimates(None if session.is_stale else result)
            self._header.show(is_valid=error is None or bool(session.missing), is_described=not self.present)
            self._transport.show(session, error, has_result=result is not None)
            self._reveal_tab()
            try:
                self._board.show(prior, result, start.method.kind if start else None, session)
            except Exception as failure:
                self._transport.failure.say(f"The plots could not be drawn. {as_input_error(failure)}")
        session.runner.mark_drawn(progress)
