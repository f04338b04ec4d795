"""The plots: the bands, what is being learned, and the tabs of further views."""

import panel as pn
import xarray as xr

from explorer.panels import look
from explorer.panels.stream import Stream
from explorer.panels.views import VIEWS, View
from explorer.plots.chart import Chart
from explorer.plots.learning import density_charts, objective_charts
from explorer.plots.paths import band_charts, series_names

_TABS = f"""
.bk-header {{ border-bottom: 1px solid {look.RULE} !important; }}
.bk-tab {{ font: 15px {look.FONT}; color: {look.MUTED}; border: none !important; padding: 6px 14px; }}
.bk-tab.bk-active {{ color: {look.ACCENT}; font-weight: 600; box-shadow: inset 0 -3px {look.ACCENT}; }}
"""


class _Tab:
    def __init__(self, view: View) -> None:
        self._view, self.stream = view, Stream()
        self._text = look.Text(styles={"max-width": "80ch", "line-height": "1.45"})
        self.body = look.stack(margin=(8, 0, 0, 0), min_height=60)

    def show(self, result: xr.DataTree) -> None:
        drawn = self._view.draw(result)
        if isinstance(drawn, str):
            self._text.say(drawn)
            self.stream.show([])
        elif isinstance(drawn, list) and all(isinstance(each, Chart) for each in drawn):
            self._text.say("")
            self.stream.show(drawn)
        else:
            self.body.objects = [pn.panel(drawn)]
            return
        look.fill(self.body, [self._text, self.stream.view])


class Board:
    def __init__(self) -> None:
        self.bands, self.learning = Stream(), Stream()
        self.series = pn.widgets.Select(label="series", stylesheets=look.LABELLED, width=240, margin=0, visible=False)
        self.tabs = pn.Tabs(stylesheets=[_TABS], dynamic=True, **look.WIDE)
        self._tabs = {view.title: _Tab(view) for view in VIEWS}
        self._titles: list[str] = []
        self._prior: xr.DataTree | None = None
        self._result: xr.DataTree | None = None
        self._method: str | None = None
        self.view = look.stack(self.series, self.bands.view, self.learning.view, self.tabs, gap=6)

    def show(self, prior: xr.DataTree | None, result: xr.DataTree | None, method: str | None) -> None:
        """`method` is the kind that would run, which matters while there is no `result`."""
        self._prior, self._result, self._method = prior, result, method
        main = prior if result is None else result
        names = [] if main is None else series_names(main)
        if names != self.series.options:
            self.series.param.update(options=names, value=names[0] if names else None, visible=bool(names))
        self.bands.show([] if main is None else band_charts(main, prior, self.series.value, awaits_posterior=True))
        self.learning.show([] if result is None else objective_charts(result) + density_charts(result))
        self._show_views()

    def _show_views(self) -> None:
        result = self._result
        if result is None and self._prior is not None:
            result = self._prior.copy()
            result.attrs = {**result.attrs, "method": self._method}
        titles = [view.title for view in VIEWS if result is not None and view.applies(result)]
        self.tabs.visible = bool(titles)
        if titles and titles != self._titles:
            self._titles = titles
            if self.tabs.active:
                self.tabs.active = 0
            self.tabs[:] = [(title, self._tabs[title].body) for title in titles]
        if result is not None and titles:
            self._tabs[titles[self.tabs.active]].show(result)
