"""The plots: the bands, what is being learned, and the tabs of further views."""

from collections.abc import Callable
from typing import Any

import numpy as np
import panel as pn
import xarray as xr

from engines.model.clock import describe, is_dated
from explorer.panels import look
from explorer.panels.stream import Stream
from explorer.panels.views import VIEWS, View, marginal
from explorer.panels.views.view import shown_series
from explorer.plots.chart import Chart
from explorer.plots.learning import density_charts, objective_charts
from explorer.plots.paths import band_charts, band_places, series_names

_MOST_BANDS, _SOME_BANDS = 8, 3
_TABS = f"""
.bk-header {{ border-bottom: 1px solid {look.RULE} !important; }}
.bk-tab {{ font: 15px {look.FONT}; color: {look.MUTED}; border: none !important; padding: 6px 14px; }}
.bk-tab.bk-active {{ color: {look.ACCENT}; font-weight: 600; box-shadow: inset 0 -3px {look.ACCENT}; }}
"""


class _Tab:
    def __init__(self, view: View) -> None:
        self._view, self.stream = view, Stream(tall=view.is_tall)
        self._read: tuple[xr.Dataset, str | None] | None = None
        self._text = look.Text(styles={"max-width": "80ch", "line-height": "1.45"})
        self.body = look.stack(margin=(8, 0, 0, 0), min_height=60)

    def show(self, result: xr.DataTree) -> None:
        if self._view.reads:
            read, self._read = self._read, (result[self._view.reads].to_dataset(), shown_series(result))
            if read is not None and read[1] == self._read[1] and read[0].identical(self._read[0]):
                return
        drawn = self._view.draw(result)
        if isinstance(drawn, str):
            self._text.say(drawn)
            self.stream.show([])
        elif isinstance(drawn, list) and all(isinstance(each, Chart) for each in drawn):
            self._text.say(self._view.caption(result))
            self.stream.show(drawn)
        else:
            self.body.objects = [pn.panel(drawn)]
            return
        look.fill(self.body, [self._text, self.stream.view])


class Board:
    def __init__(
        self, picked: Callable[[Any], None] = lambda time: None, touched: Callable[[], None] = lambda: None
    ) -> None:
        """`picked` is given the time of a click on a band."""
        self._picked, self._wanted = picked, ""
        self.bands, self.learning = Stream(self._click), Stream()
        self.samples = look.Tick("Sample paths", action=lambda _: touched())
        self.series = pn.widgets.Select(label="series", stylesheets=look.LABELLED, width=240, margin=0, visible=False)
        self.part = pn.widgets.Select(label="plots", stylesheets=look.LABELLED, width=420, margin=0, visible=False)
        self.tabs = pn.Tabs(stylesheets=[_TABS], dynamic=True, **look.WIDE)
        self._tabs = {view.title: _Tab(view) for view in VIEWS}
        self._titles: list[str] = []
        self._prior: xr.DataTree | None = None
        self._result: xr.DataTree | None = None
        self._method: str | None = None
        self.view = look.stack(
            self.series, self.part, self.bands.view, self.samples, self.learning.view, self.tabs, gap=6
        )

    def _click(self, time: Any) -> None:
        if self._result is not None and "path" in self._result.children:
            window = self._result["path"].dataset["time"].values[[0, -1]]
            time = np.clip(np.asarray(time).astype(window.dtype), *window)
            self._wanted = marginal.VIEW.title
            self._picked(describe(time) if is_dated(time) else float(time))

    def show(self, prior: xr.DataTree | None, result: xr.DataTree | None, method: str | None) -> None:
        """`method` is the kind that would run, which matters while there is no `result`."""
        self._prior, self._result, self._method = prior, result, method
        main = prior if result is None else result
        names = [] if main is None else series_names(main)
        if names != self.series.options:
            self.series.param.update(options=names, value=names[0] if names else None, visible=bool(names))
        self.samples.visible = result is not None and "samples" in result["path"].dataset
        options: dict[str, Any] = {
            "awaits_posterior": True,
            "samples": self.samples.checked,
            "only": self._shown_bands(main),
        }
        self.bands.show([] if main is None else band_charts(main, prior, self.series.value, **options))
        self.learning.show(
            [] if result is None else objective_charts(result) + density_charts(result, self.series.value)
        )
        self._show_views()

    def _shown_bands(self, result: xr.DataTree | None) -> slice:
        """Of many plots, a few at a time."""
        labels = [label for *_, label in band_places(result)] if result is not None else []
        starts = range(0, len(labels) * (len(labels) > _MOST_BANDS), _SOME_BANDS)
        parts = {f"{labels[at]} to {labels[at : at + _SOME_BANDS][-1]}": at for at in starts}
        if parts != self.part.options:
            self.part.param.update(options=parts, value=0 if parts else None, visible=bool(parts))
        return slice(self.part.value, self.part.value + _SOME_BANDS) if parts else slice(None)

    def _show_views(self) -> None:
        result = self._prior if self._result is None else self._result
        if result is not None:
            result = result.copy()
            result.attrs |= {"shown_series": self.series.value} | ({} if self._result else {"method": self._method})
        titles = [view.title for view in VIEWS if result is not None and view.applies(result)]
        self.tabs.visible = bool(titles)
        if titles and titles != self._titles:
            self._wanted = self._wanted or (self._titles[self.tabs.active] if self.tabs.active else "")
            self.tabs.param.active.bounds = (0, None)  # Panel's own follow the tabs too late.
            self._titles, self.tabs.active = titles, 0
            self.tabs[:] = [(title, self._tabs[title].body) for title in titles]
        if self._wanted in titles:
            self.tabs.param.active.bounds = (0, None)
            self.tabs.active, self._wanted = titles.index(self._wanted), ""
        if result is not None and titles:
            self._tabs[titles[self.tabs.active]].show(result)
