"""The tabs of further views, below the plots."""

from functools import partial
from typing import Any

import panel as pn
import xarray as xr

from engines.analyses.analysis import PROGRESS
from explorer.panels import views
from explorer.panels.board.comparing import comparing
from explorer.panels.board.figures import figures
from explorer.panels.board.suggesting import search_button
from explorer.panels.nodes import Child, Node, button, element, group, text
from explorer.panels.views import View, comparison
from explorer.panels.views.view import shown_series
from explorer.plots.chart import Chart
from explorer.session.session import Session

_TONES = {"good": "plain", "fair": "warning", "poor": "error", "unknown": "warning"}
_MODEL_CHECKS = ("residuals", "predictive")  # The other checks are of the method, which no other model would mend.


class Tabs:
    """Only the open tab is drawn. It shows `charts`, or as its `guest` a Panel object."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self.charts: list[Chart] = []
        self.guest: Any = None
        self._drawn: Any = None  # What the open view last gave.
        self._drawn_from: tuple[View, str | None, xr.DataTree] | None = None

    def draw(self, main: xr.DataTree, is_fit: bool, subject: str, reveal: int) -> Node | None:
        """`main` is the result, or else the prior. A rise in `reveal` scrolls the tabs into sight."""
        session, shown = self._session, main.copy()
        shown.attrs["shown_series"] = session.series
        if not is_fit:
            start = session.inspector.latest.start
            shown.attrs["method"] = start.method.kind if start else None
        applying = [view for view in views.VIEWS if view.applies(shown)]
        if not applying:
            self.charts, self.guest = [], None
            return None
        active = next((view for view in applying if view.title == session.tab), applying[0])
        heads = [self._head(view.title, view is active) for view in applying]
        if active is comparison.VIEW:
            self.guest = None
            lines, self.charts, picked = comparing(session, shown)
        else:
            lines, picked = self._lines(active, main, shown), None
        plots = figures(self.charts, "tab", f"{subject} {active.title}", picked)
        words = group("words", *lines, key="words") if any(lines) else None
        classes = "plots tall" if active.is_tall else "plots"
        body = [words, group(classes, *plots, key="plots") if plots else None]
        if self.guest is not None:
            body.append(group("guest", key="guest", guest=True))
        panel = group("tab-body", *body, role="tabpanel", aria_label=active.title, key=active.title)
        return group("tabs", group("tab-heads", *heads, role="tablist"), panel, key="tabs", reveal=reveal)

    def _head(self, title: str, is_active: bool) -> Node:
        options = {"role": "tab", "aria_selected": str(is_active).lower(), "tabindex": "0" if is_active else "-1"}
        return button(title, partial(setattr, self._session, "tab", title), "tab", **options)

    def _lines(self, view: View, main: xr.DataTree, shown: xr.DataTree) -> list[Child]:
        if not self._is_drawn(view, main, shown):
            self._drawn = view.draw(shown)
            if not isinstance(self._drawn, str) and not _are_charts(self._drawn):
                self._drawn = pn.panel(self._drawn)
            self._drawn_from = view, shown_series(shown), main
        drawn, offer = self._drawn, self._offer(*view.offer, shown) if view.offer else None
        self.charts, self.guest = [], None
        if isinstance(drawn, str):
            return [offer, text(drawn)]
        if _are_charts(drawn):
            self.charts = drawn
            return [offer, text(view.caption(shown))]
        self.guest = drawn
        return [offer]

    def _is_drawn(self, view: View, main: xr.DataTree, shown: xr.DataTree) -> bool:
        if self._drawn_from is None or self._drawn_from[:2] != (view, shown_series(shown)):
            return False
        before = self._drawn_from[2]
        if view.reads and before is not main:
            return before[view.reads].to_dataset().identical(main[view.reads].to_dataset())
        return before is main

    def _offer(self, section: str, label: str, shown: xr.DataTree) -> Node:
        """The button that asks for an analysis, with its progress and its headline."""
        session = self._session
        said = shown[section].attrs if section in shown.children else {}
        is_busy = session.is_analysing(section) and PROGRESS in said
        reason = session.why_no_analysis
        ask = partial(session.ask, section)
        headline = said.get("headline", "")
        return group(
            "line wrapping",
            button("Cancel" if is_busy else label, ask, key="offer", disabled=bool(reason) and not is_busy),
            text(said.get(PROGRESS, "" if said else reason), "muted"),
            element("p", headline, classes=f"headline {_TONES[said.get('outcome', 'good')]}") if headline else None,
            search_button(session, "remedy") if section in _MODEL_CHECKS and said.get("outcome") == "poor" else None,
        )


def _are_charts(drawn: Any) -> bool:
    return isinstance(drawn, list) and all(isinstance(each, Chart) for each in drawn)
