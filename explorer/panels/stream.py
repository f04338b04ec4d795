"""Charts that change many times a second.

HoloViews draws them once. After that only the arrays that changed go to the Bokeh sources, which costs far less
than a redraw and leaves the user's zoom alone.
"""

import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import holoviews as hv
import numpy as np
import panel as pn
from bokeh.models import DataRange1d
from bokeh.util.serialization import convert_datetime_type, is_datetime_type

from explorer.panels import look
from explorer.plots.chart import SHAPES, Chart, Columns, Limits, plain
from explorer.plots.styles import STYLES


class _Live:
    def __init__(
        self,
        chart: Chart,
        size: dict[str, str],
        clicked: Callable[[Any, float], None] | None,
        zoomed: Callable[[Limits], None] | None,
    ) -> None:
        self.chart = chart
        self._figures: weakref.WeakKeyDictionary[Any, dict[str, Any]] = weakref.WeakKeyDictionary()
        # HoloViews keeps hooks in a global store for as long as the plot lives, so a strong one would keep the page.
        adopt = weakref.WeakMethod(self._adopt)
        plot = chart.plot(lambda *arguments: (method := adopt()) and method(*arguments))
        if clicked:
            self._tap = hv.streams.Tap(source=plot.get(len(plot) - 1), transient=True)
            self._tap.add_subscriber(lambda x, y: None if x is None else clicked(x, y))
        if zoomed:
            self._range = hv.streams.RangeX(source=plot.get(len(plot) - 1))
            self._range.add_subscriber(lambda x_range: zoomed(self._span_in_view()))
        pane = pn.pane.HoloViews(plot, sizing_mode="stretch_both", margin=0)
        # The height in pixels, which the style overrides, keeps Panel from stretching the layouts around this one.
        self.view = pn.Column(pane, height=150, styles=size, **look.WIDE)

    def _adopt(self, plot: Any, element: Any) -> None:
        """Called at each rendering, of which a notebook may have several."""
        figure = plot.state
        renderers = dict(zip(self.chart.framed_layers, figure.renderers, strict=True))
        for name, renderer in renderers.items():
            renderer.name = name
        # Such a range follows its renderers until the user zooms, and again after a reset.
        figure.y_range = DataRange1d(renderers=[renderers["frame"]], range_padding=0)
        if not self.chart.over_time:
            figure.x_range = DataRange1d(renderers=[renderers["frame"]], range_padding=0)
        figure.name = self.chart.y_label if self.chart.over_time else self.chart.x_label
        self._figures[figure] = {name: renderer.data_source for name, renderer in renderers.items()}
        self._send(figure, self.chart.framed_layers)

    def _span_in_view(self) -> Limits:
        """Within the chart's limits. The stream's own value is stale once Panel has linked the figure to another."""
        window = np.array(self.chart.x_limits)
        start, end = ends = [_as_number(each) for each in window]
        for figure in list(self._figures):
            seen = sorted(np.clip([_as_number(figure.x_range.start), _as_number(figure.x_range.end)], start, end))
            ends = seen if 0 < np.ptp(seen) < np.ptp(ends) else ends
        low, high = window[0] + (window[1] - window[0]) * ((np.array(ends) - start) / (end - start))
        return low, high

    def show(self, chart: Chart) -> None:
        before, self.chart = self.chart.framed_layers, chart
        changed = {name: data for name, data in chart.framed_layers.items() if not _are_equal(data, before[name])}
        for figure in list(self._figures):
            self._send(figure, changed)

    def _send(self, figure: Any, layers: dict[str, Columns]) -> None:
        for name, columns in layers.items():
            self._figures[figure][name].data = SHAPES[STYLES[name].shape].source(*columns)
        for item in (item for legend in figure.legend for item in legend.items):
            item.visible = bool(len(self.chart.layers[item.renderers[0].name][0]))
        next(each for each in figure.center if each.name == "note").text = plain(self.chart.note)


def _as_number(x: Any) -> float:
    return convert_datetime_type(x) if is_datetime_type(x) else float(x)


def _are_equal(ours: Columns, theirs: Columns) -> bool:
    return all(map(np.array_equal, ours, theirs))


def _size(chart: Chart, index: int, count: int, tall: bool) -> dict[str, str]:
    """In a presentation, the variables are set."""
    if not chart.over_time:
        usual = "clamp(220px, 30vh, 360px)" if tall else "clamp(160px, 20vh, 260px)"
        width = {"max-width": look.sized("620px")} if tall else {}
        basis = look.sized("280px" if tall else "200px")
        return {"flex": f"1 1 {basis}", "height": f"var(--driftscope-other-plot, {usual})", **width}
    usual = f"clamp(240px, {48 if count == 1 else 36}vh, 520px)" if index == 0 else "clamp(150px, 20vh, 280px)"
    return {"flex": "1 1 100%", "height": f"var(--driftscope-{'other' if index else 'lead'}-plot, {usual})"}


class Stream:
    """Charts over time one above another, the first tallest, and others side by side."""

    def __init__(
        self,
        clicked: Callable[[Any], None] | None = None,
        tall: bool = False,
        pointed: Callable[[int, Any, float], None] | None = None,
        zoomed: Callable[[Limits], None] | None = None,
    ) -> None:
        """`clicked` is given the x of a click in any of the charts; or else `pointed` the chart's index, x and y.

        `zoomed` is given the limits of x after the user has moved them.
        """
        self._zoomed = zoomed
        self._clicked, self._tall = (lambda index, x, y: clicked(x)) if clicked else pointed, tall
        self.charts: list[Chart] = []
        self._live: dict[Any, _Live] = {}
        self.view = pn.Row(styles={"flex-wrap": "wrap", "gap": "4px 12px"}, **look.WIDE)

    def show(self, charts: Sequence[Chart]) -> None:
        """With no charts the figures are only hidden, since the next run is likely to want the same ones."""
        self.charts, self.view.visible = list(charts), bool(charts)
        if not charts:
            return
        standing, self._live = self._live, {}
        for index, chart in enumerate(charts):
            key = (chart.structure, index, len(charts) if chart.over_time else None)
            self._live[key] = standing.get(key) or _Live(
                chart,
                _size(chart, index, len(charts), self._tall),
                self._clicked and partial(self._clicked, index),
                self._zoomed,
            )
            self._live[key].show(chart)
        look.fill(self.view, [live.view for live in self._live.values()])
        pn.io.push_notebook(self.view)
