"""The page as Python sees it."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import panel as pn
import xarray as xr
from panel.io.resources import get_dist_path
from panel.viewable import Viewable, Viewer

from engines.errors import InputError
from explorer.builders.study import Study
from explorer.panels.frames import FrameLoop, scheduler
from explorer.panels.page import Frame, Page
from explorer.panels.surface import Surface
from explorer.session.display import Display, parts
from explorer.session.opening import StudyLike, opening
from explorer.session.visit import Visit

_POLL_SECONDS = 0.02


class Explorer(Viewer):
    """The whole page, in a notebook or served. The page and its attribute `study` follow each other.

    Args:
        study: A `Study`, a result, a file of either, or an example's name. A served page opens instead on any study
            in its address.
        lesson: A name that `explorer.lessons.titles()` lists. It brings its own study unless one is given.
        theme: "system", "light" or "dark".
        present: Gives large type, and the room to the plots.
        hide: "all", or any of "data", "prior", "parameters", "likelihoods", "method", "gallery" and "edits".

    Example:
        page = explorer.Explorer("nile")
        result = page.run(wait=True)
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
        display = Display(theme, bool(present), parts(hide))
        is_served = pn.state.curdoc is not None and pn.state.curdoc.session_context is not None
        # Inline, a notebook gets its scripts from the installed packages, as a served page does, and not from a CDN.
        pn.extension("katex", inline=pn.config.inline or not is_served)
        self._visit = Visit(study, lesson, display, _prepare_session() if is_served else None)
        self._page = Page(self._visit, is_served)
        self._frames = FrameLoop(self._page, self._show, scheduler())
        self._surface = Surface(self._frames.receive, is_served)
        if is_served:
            pn.state.on_session_destroyed(self._session_destroyed)
        else:
            self._visit.session.inspector.wait()  # The cell's output then holds the first plot.
            self._show(self._page.frame())
        self._visit.on_change = self._frames.wake
        self._frames.wake()

    @property
    def study(self) -> Study:
        """What the controls state. Edit it, or assign another, and the page follows."""
        return self._visit.session.study

    @study.setter
    def study(self, study: StudyLike) -> None:
        with self._changing() as visit:
            visit.open(opening(study, self.study))

    @property
    def result(self) -> xr.DataTree | None:
        """The result of the latest snapshot, or a reopened one; None before there is any."""
        return self._visit.session.result

    @property
    def lesson(self) -> str | None:
        """The name of the open lesson. Assigning one opens its study too; None closes it, and keeps the study."""
        return self._visit.lesson.name if self._visit.lesson else None

    @lesson.setter
    def lesson(self, name: str | None) -> None:
        with self._changing() as visit:
            visit.teach(name)

    @property
    def theme(self) -> str:
        """One of "system", "light" and "dark"."""
        return self._visit.display.theme

    @theme.setter
    def theme(self, theme: str) -> None:
        with self._changing() as visit:
            visit.restyle(theme=theme)

    @property
    def present(self) -> bool:
        """Whether the page is in its presentation mode."""
        return self._visit.display.present

    @present.setter
    def present(self, present: bool) -> None:
        with self._changing() as visit:
            visit.restyle(present=bool(present))

    @property
    def hide(self) -> tuple[str, ...]:
        """The parts of the page that are hidden."""
        return self._visit.display.hide

    @hide.setter
    def hide(self, hide: str | Iterable[str]) -> None:
        with self._changing() as visit:
            visit.restyle(hide=parts(hide))

    def run(self, wait: bool = False) -> xr.DataTree | None:
        """Start a fit, as the button Run does.

        Args:
            wait: Whether to return only once the fit and the work that follows it have ended.

        Returns:
            The result with `wait`, and otherwise None.

        Raises:
            InputError: The study cannot be run, or the page has been closed.
        """
        with self._changing() as visit:
            session = visit.session
            session.run(paced=visit.is_paced and not wait)
        if not wait:
            return None
        while session.is_starting or session.runner.is_busy:
            time.sleep(_POLL_SECONDS)
        if session.error is not None:
            raise session.error
        return session.result

    def close(self) -> None:
        """Stop the work in the background, and have the page say so. `study` and `result` can still be read."""
        self._frames.close()
        with self._page.lock:
            frame = self._page.frame(is_closed=True)
            self._visit.close()
        self._show(frame)

    def __panel__(self) -> Viewable:
        return self._surface

    @contextmanager
    def _changing(self) -> Iterator[Visit]:
        with self._page.lock:
            if self._visit.is_closed:
                raise InputError("This page has been closed.")
            yield self._visit
            self._visit.revision += 1
        self._frames.wake()

    def _show(self, frame: Frame) -> None:
        self._surface.frame = frame.text
        if frame.guest is not self._surface.guest:
            self._surface.guest = frame.guest

    def _session_destroyed(self, context: Any) -> None:
        self._frames.close()
        self._visit.close()


def _prepare_session() -> dict[str, str]:
    """Adjust Panel's settings for this served session alone, and give the query of its address."""
    # Panel reads the address's theme too, and would darken the plots twice.
    pn.config.theme = "default"  # type: ignore[misc]
    # Panel sets this on a request for the page. One built for a websocket alone would be styled from a CDN.
    pn.state.curdoc.template_variables["dist_url"] = get_dist_path()  # type: ignore[union-attr]
    return {key: values[-1].decode(errors="replace") for key, values in pn.state.session_args.items() if values}
