"""The plots: the bands, what is being learned, and the tabs of further views."""

from collections.abc import Callable
from typing import Any

import numpy as np
import panel as pn
import xarray as xr

from engines.model.clock import describe, is_dated
from explorer.panels import look
from explorer.panels.session import Session
from explorer.panels.stream import Stream
from explorer.panels.tabs import Command, Tabs
from explorer.panels.views import marginal
from explorer.plots.learning import density_charts, objective_charts
from explorer.plots.paths import band_charts, band_places, series_names

_MOST_BANDS, _SOME_BANDS = 8, 3
_TABS = f"""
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
    ) -> None:
        """`picked` is given the time of a click on a band."""
        self._picked = picked
        self.bands, self.learning = Stream(self._click), Stream()
        self.samples = look.Tick("Sample paths", action=lambda _: touched())
        self.series = pn.widgets.Select(label="series", stylesheets=look.LABELLED, width=240, margin=0, visible=False)
        self.part = pn.widgets.Select(label="plots", stylesheets=look.LABELLED, width=420, margin=0, visible=False)
        self.tabs = Tabs(command)
        self.tabs.view.stylesheets = [*self.tabs.view.stylesheets, _TABS]
        self._prior: xr.DataTree | None = None
        self._result: xr.DataTree | None = None
        self._method: str | None = None
        self.view = look.stack(
            self.series, self.part, self.bands.view, self.samples, self.learning.view, self.tabs.view, gap=6
        )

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
        options: dict[str, Any] = {
            "awaits_posterior": True,
            "samples": self.samples.checked,
            "only": self._shown_bands(main),
        }
        self.bands.show([] if main is None else band_charts(main, prior, self.series.value, **options))
        self.learning.show(
            [] if result is None else objective_charts(result) + density_charts(result, self.series.value)
        )
        self._show_views(session)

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
