"""The plots: the bands, what is being learned, and the tabs of further views."""

from collections.abc import Callable
from typing import Any

import numpy as np
import panel as pn
import xarray as xr

from engines.errors import InputError
from engines.model.clock import describe, is_dated, stamps
from engines.settings import FORMS
from explorer.panels import cells, look
from explorer.panels.point_edits import Band, PointEdits, rounded
from explorer.panels.pointer import ADD, DENSITY, Pointer
from explorer.panels.session import Session
from explorer.panels.stream import Stream
from explorer.panels.tabs import Command, Tabs
from explorer.panels.views import marginal
from explorer.plots.chart import Limits
from explorer.plots.learning import density_charts, objective_charts
from explorer.plots.paths import band_charts, band_places, series_names

_MOST_BANDS, _SOME_BANDS = 8, 3
_ZOOMED = 0.8  # A view of less than this share of the window has detail of its own.
_TABS = f"""
:host {{ min-height: var(--driftscope-views, 0) !important; }}
.bk-headers-wrapper {{ flex-wrap: wrap; }}
.bk-header .bk-tab {{ font-size: {look.sized("15px")}; background: none !important; }}
.bk-tab:hover {{ color: {look.ACCENT}; }}
.bk-tab:focus-visible {{ outline: 2px solid {look.ACCENT} !important; outline-offset: -2px; }}
"""


class Board:
    def __init__(
        self,
        picked: Callable[[Any], None] = lambda time: None,
        touched: Callable[[], None] = lambda: None,
        command: Command = lambda action: None,
        edited: Callable[[], None] = lambda: None,
    ) -> None:
        """`picked` is given the time of a click on a band. `edited` is called once a click has changed the data."""
        self._picked, self._edited = picked, edited
        self.bands, self.learning = Stream(pointed=self._clicked, zoomed=self._zoomed), Stream()
        self._focus: Limits | None = None
        self.pointer = Pointer(self._typed, lambda: self._edit(PointEdits.undo), lambda: self._edit(PointEdits.restore))
        self.edits: PointEdits | None = None
        self.may_edit, self._shown = True, list[Band]()
        self.samples = look.Tick("Sample paths", action=lambda _: touched())
        self.series = pn.widgets.Select(label="series", stylesheets=look.LABELLED, width=240, margin=0, visible=False)
        self.part = pn.widgets.Select(label="plots", stylesheets=look.LABELLED, width=420, margin=0, visible=False)
        self.tabs = Tabs(command)
        self.tabs.view.css_classes = [*self.tabs.view.css_classes, "views"]
        self.tabs.view.stylesheets = [*self.tabs.view.stylesheets, _TABS]
        self._prior: xr.DataTree | None = None
        self._result: xr.DataTree | None = None
        self._method: str | None = None
        above = [self.series, self.part, self.pointer.view]
        below = [self.pointer.notes, self.samples, self.learning.view, self.tabs.view]
        self.view = look.stack(*above, self.bands.view, *below, gap=6, styles={"max-height": "none"})

    def _clicked(self, index: int, x: Any, y: float) -> None:
        band = self._shown[index]
        time = np.asarray(x).astype(band.window[0].dtype)[()]
        if self.pointer.mode.value == DENSITY:
            self._click(time)
        else:
            is_inside = band.window[0] <= time <= band.window[1]
            time = np.clip(rounded(time, band.window), *band.window) if is_inside else time
            self._change(band, time, rounded(y, band.heights))

    def _zoomed(self, limits: Limits) -> None:
        """What was thinned is drawn again, with the detail that now shows."""
        if self.bands.charts and is_dated(limits[0]) == is_dated(self.bands.charts[0].x_limits[0]):
            (low, high), (start, end) = limits, self.bands.charts[0].x_limits
            if (focus := limits if high - low < _ZOOMED * (end - start) else None) != self._focus:
                self._focus = focus
                with pn.io.hold():
                    self._show_bands()

    def _typed(self, label: str, time: str, value: str) -> None:
        try:
            if not time.strip() or not self._shown:
                raise InputError("Give the time.")
            band = self._shown[self.pointer.plot.options.index(label)]
            stamp = stamps([FORMS["time"](cells.read(time))])[0]
            if is_dated(stamp) != is_dated(band.window[0]):
                raise InputError(f"Give a time such as {describe(band.window[0])}.")
            if self.pointer.mode.value != DENSITY:
                self._change(band, stamp, FORMS["number"](cells.read(value)) if value.strip() else None)
            elif self._result is None:
                raise InputError("Press Run first.")
            else:
                self.pointer.say("")
                self._click(stamp)
        except InputError as error:
            self.pointer.say("", error.message)

    def _change(self, band: Band, time: Any, height: float | None) -> None:
        change = PointEdits.add if self.pointer.mode.value == ADD else PointEdits.remove
        self._edit(lambda edits: change(edits, band, self.series.value, time, height))

    def _edit(self, edit: Callable[[PointEdits], str]) -> None:
        try:
            self.pointer.say(edit(self.edits) if self.edits else "")
        except InputError as error:
            self.pointer.say("", error.message)
        else:
            self._edited()

    def _click(self, time: Any) -> None:
        if self._result is not None and "path" in self._result.children:
            window = self._result["path"].dataset["time"].values[[0, -1]]
            time = np.clip(np.asarray(time).astype(window.dtype), *window)
            self.tabs.wanted = marginal.VIEW.title
            self._picked(describe(time) if is_dated(time) else float(time))

    def show(
        self, prior: xr.DataTree | None, result: xr.DataTree | None, method: str | None, session: Session | None = None
    ) -> None:
        """`method` is the kind that would run, which matters while there is no `result`."""
        self._prior, self._result, self._method = prior, result, method
        main = prior if result is None else result
        names = [] if main is None else series_names(main)
        if names != self.series.options:
            self.series.param.update(options=names, value=names[0] if names else None, visible=bool(names))
        self.samples.visible = result is not None and "samples" in result["path"].dataset
        self._show_pointer(main, self._show_bands())
        self.learning.show(
            [] if result is None else objective_charts(result) + density_charts(result, self.series.value)
        )
        self._show_views(session)

    def _show_bands(self) -> slice:
        """Gives which of them it showed."""
        main = self._prior if self._result is None else self._result
        if main is None or (self._focus and is_dated(self._focus[0]) != is_dated(main["path"].dataset["time"].values)):
            self._focus = None
        only = self._shown_bands(main)
        options: dict[str, Any] = {"samples": self.samples.checked, "only": only, "focus": self._focus}
        self.bands.show([] if main is None else band_charts(main, self._prior, self.series.value, True, **options))
        return only

    def _show_pointer(self, main: xr.DataTree | None, only: slice) -> None:
        self._shown, charts = [], self.bands.charts
        if main is not None and charts:
            for (key, name, _), chart in zip(band_places(main)[only], charts, strict=True):
                group, dimension = main[key].dataset, "state" if key == "path" else "signal"
                index = list(group[dimension].values).index(name)
                role, table, mark = (
                    str(group[each].values[index]) if each in group.coords else "" for each in ("role", "table", "mark")
                )
                window = tuple(group["time"].values[[0, -1]])
                self._shown.append(Band(dimension, name, table * (role == "intensity"), mark, window, chart.y_limits))
        if self.edits is not None:
            labels = [f"{number}. {chart.y_label}" for number, chart in enumerate(charts, 1)]
            self.pointer.show(labels, self.edits.counts, self.edits.can_undo, self.may_edit)

    def _shown_bands(self, result: xr.DataTree | None) -> slice:
        """Of many plots, a few at a time."""
        labels = [label for *_, label in band_places(result)] if result is not None else []
        starts = range(0, len(labels) * (len(labels) > _MOST_BANDS), _SOME_BANDS)
        parts = {f"{labels[at]} to {labels[at : at + _SOME_BANDS][-1]}": at for at in starts}
        if parts != self.part.options:
            self.part.param.update(options=parts, value=0 if parts else None, visible=bool(parts))
        return slice(self.part.value, self.part.value + _SOME_BANDS) if parts else slice(None)

    def _show_views(self, session: Session | None) -> None:
        result = self._prior if self._result is None else self._result
        if result is not None:
            result = result.copy()
            result.attrs |= {"shown_series": self.series.value} | ({} if self._result else {"method": self._method})
        self.tabs.show(result, session)
