"""The plots together: the bands, what is being learned, and the tabs."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from engines.model.data.clock import is_dated
from explorer.background.worker import as_input_error
from explorer.panels.board.figures import figures
from explorer.panels.board.pointer import Pointer
from explorer.panels.board.tabs import Tabs
from explorer.panels.nodes import Child, Node, choice, element, group, text, tick
from explorer.plots.chart import Chart, Limits
from explorer.plots.learning import density_charts, objective_charts
from explorer.plots.paths import band_charts, band_places, inner_states, series_names
from explorer.plots.residuals import with_filtered_bands
from explorer.session.point_edits import Band
from explorer.session.visit import Visit

_MOST_BANDS, _SOME_BANDS = 8, 3
_ZOOMED = 0.8  # A view of less than this share of the window has detail of its own.
_BEFORE_A_FIT = "Press Run. The objective, and the density of each learned parameter, will appear here."


class Board:
    """The plots of a visit's present session. `bands` and `learning` are the charts that were last drawn."""

    def __init__(self, visit: Visit) -> None:
        self._visit, self._session = visit, visit.session
        self.pointer, self.tabs = Pointer(visit.session), Tabs(visit.session)
        self.bands: list[Chart] = []
        self.learning: list[Chart] = []
        self.failure = ""  # Why they could not be drawn.
        self._first_band, self._shows_samples, self._shows_filtered = 0, False, False
        self._shows_inner = False
        self._focus: Limits | None = None  # The span of time that has been zoomed in on.
        self._charted: list[Any] = []  # What the charts were made from.

    def draw(self, prior: xr.DataTree | None, result: xr.DataTree | None, is_stale: bool) -> Node:
        """`is_stale` says that the plots are not those of the controls."""
        self.failure = ""
        main = prior if result is None else result
        if main is None:
            words = "Preparing the plots…" if self._session.is_busy else "There is nothing to draw yet."
            self.bands, self.learning = [], []
            return group("board", text(words, "placeholder"), key="board")
        choices = self._choices(main, result)
        subject = f"{self._session.study.name} {self._session.series}"
        top: list[Child] = []
        tabs = None
        try:
            self._make_charts(main, prior, result)
            bands = figures(self.bands, "bands", subject, self.pointer.click, self._zoom)
            learning: list[Any] = figures(self.learning, "learning", subject) or [text(_BEFORE_A_FIT, "placeholder")]
            top = [group("bands", *bands, key="bands"), group("learning", *learning, key="learning")]
            tabs = self.tabs.draw(main, is_fit=result is not None, subject=subject, reveal=self.pointer.density_count)
        except Exception as error:
            self.failure = f"The plots could not be drawn. {as_input_error(error)}"
        pointer = self.pointer.draw("edits" not in self._visit.display.hide, choices)
        # A prior that is drawn alone is that of the controls, unless they have an error.
        is_out_of_date = is_stale and (result is not None or self._session.inspector.latest.prior is None)
        if is_out_of_date and not self._session.is_starting:
            top.append(element("span", "out of date", classes="badge"))
        return group("board", pointer, group("top", *top, key="top"), tabs, key="board")

    def _choices(self, main: xr.DataTree, result: xr.DataTree | None) -> list[Child]:
        """The controls that choose what is drawn. A choice that no longer applies is put back."""
        session, controls = self._session, list[Child]()
        names = series_names(main)
        if session.series not in names:
            session.series = names[0] if names else None
        if names:
            titles = {name: name for name in names}
            controls.append(_labelled("series", titles, str(session.series), partial(setattr, session, "series")))
        labels = [label for *_, label in band_places(main, self._shows_inner)]
        starts = range(0, len(labels), _SOME_BANDS) if len(labels) > _MOST_BANDS else range(0)
        if self._first_band not in starts:
            self._first_band = 0
        if starts:
            titles = {str(at): f"{labels[at]} to {labels[at : at + _SOME_BANDS][-1]}" for at in starts}
            controls.append(_labelled("plots", titles, str(self._first_band), self._choose_bands))
        if inner_states(main):
            controls.append(tick("Inner states", self._shows_inner, partial(setattr, self, "_shows_inner")))
        if result is not None and "samples" in result["path"].variables:
            controls.append(tick("Sample paths", self._shows_samples, partial(setattr, self, "_shows_samples")))
        if result is not None and ("filtered" in result.children or self._shows_filtered):
            is_ready = "filtered" in result.children
            label = "Filtered" if is_ready else "Filtered (awaits the residuals)"
            controls.append(tick(label, self._shows_filtered, partial(setattr, self, "_shows_filtered")))
        return controls

    def _choose_bands(self, first: str) -> None:
        self._first_band = int(first)

    def _make_charts(self, main: xr.DataTree, prior: xr.DataTree | None, result: xr.DataTree | None) -> None:
        series = self._session.series
        if self._focus and is_dated(self._focus[0]) != is_dated(main["path"].variables["time"].values):
            self._focus = None
        sources = [
            prior,
            result,
            repr((series, self._first_band, self._shows_samples, self._shows_filtered, self._shows_inner, self._focus)),
        ]
        if (
            self._charted
            and prior is self._charted[0]
            and result is self._charted[1]
            and sources[2] == self._charted[2]
        ):
            return
        places = band_places(main, self._shows_inner)
        only = slice(self._first_band, self._first_band + _SOME_BANDS) if len(places) > _MOST_BANDS else slice(None)
        options: dict[str, Any] = {"samples": self._shows_samples, "only": only, "focus": self._focus}
        drawn = with_filtered_bands(main) if self._shows_filtered else main
        self.bands = band_charts(drawn, prior, series, awaits_posterior=True, inner=self._shows_inner, **options)
        self.learning = [] if result is None else objective_charts(result) + density_charts(result, series)
        bands = {
            f"{number}. {chart.y_label}": _band(main, key, name, chart)
            for number, ((key, name, _), chart) in enumerate(zip(places[only], self.bands, strict=True), 1)
        }
        self.pointer.show(bands, result, series)
        self._charted = sources

    def _zoom(self, view: Limits) -> None:
        """What was thinned is drawn again, with the detail that now shows."""
        start, end = self.bands[0].x_limits
        low, high = np.clip(np.array(view), start, end)
        self._focus = (low, high) if low < high and high - low < _ZOOMED * (end - start) else None


def _labelled(label: str, titles: dict[str, str], value: str, chosen: Callable[[str], None]) -> Node:
    return group("line", element("span", label), choice(label, titles, value, chosen), key=label)


def _band(tree: xr.DataTree, key: str, name: str, chart: Chart) -> Band:
    """What the chart of `name` in the group `key` is of."""
    variables, dimension = tree[key].variables, "state" if key == "path" else "signal"
    index = list(variables[dimension].values).index(name)
    role, table, mark = (
        str(variables[each].values[index]) if each in variables else "" for each in ("role", "table", "mark")
    )
    window = tuple(variables["time"].values[[0, -1]])
    return Band(dimension, name, table if role == "intensity" else "", mark, window, chart.y_limits)
