"""A chart as plain arrays, which is cheap to make at every snapshot, and its drawing by HoloViews."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import holoviews as hv
import holoviews.plotting.bokeh
import numpy as np
from bokeh.models.annotations.labels import Label
from jaxtyping import Float, Shaped

from explorer.plots.styles import DATA, LEGEND, STYLES, THEMED

Columns = Sequence[Shaped[np.ndarray, " n"]]
Limits = tuple[Any, Any]


class Shape(NamedTuple):
    """`element` makes HoloViews' element from a layer's columns, and `source` the data of its Bokeh glyph."""

    element: Callable[[Columns, hv.Dimension, hv.Dimension], hv.Element]
    source: Callable[..., dict[str, np.ndarray]]


SHAPES = {
    "line": Shape(lambda data, x, y: hv.Curve(data, x, y), lambda x, y: {"x": x, "y": y}),
    "points": Shape(lambda data, x, y: hv.Scatter(data, x, y), lambda x, y: {"x": x, "y": y}),
    "band": Shape(
        lambda data, x, y: hv.Area(data, x, [y, "high"]),
        lambda x, low, high: {"x": np.concatenate([x, x[::-1]]), "y": np.concatenate([low, high[::-1]])},
    ),
    "segments": Shape(
        lambda data, x, y: hv.Segments(data, [x, y, "x1", "y1"]),
        lambda x, y, x1, y1: {"x": x, "y": y, "x1": x1, "y1": y1},
    ),
    "boxes": Shape(
        lambda data, x, y: hv.Rectangles(data, [x, y, "x1", "y1"]),
        lambda left, bottom, right, top: {"left": left, "bottom": bottom, "right": right, "top": top},
    ),
}


@dataclass(frozen=True, eq=False)
class Chart:
    """`layers` holds the columns for each style, from the back to the front. `note` is written over them.

    Charts `over_time` share their x axis. The legend lists the styles in `legend`, under their own words or those
    in `names`.
    """

    x_label: str
    y_label: str
    x_limits: Limits
    y_limits: Limits
    layers: Mapping[str, Columns]
    note: str = ""
    over_time: bool = False
    legend: tuple[str, ...] = ()
    names: Mapping[str, str] = field(default_factory=dict)

    @property
    def structure(self) -> tuple[Any, ...]:
        """Charts that agree in this differ in data alone, so that one can be streamed into the other's figure."""
        window = self.x_limits if self.over_time else None
        return self.x_label, self.y_label, tuple(self.layers), self.legend, str(window), str(self.names)

    @property
    def framed_layers(self) -> dict[str, Columns]:
        """With the corners of the limits as an unseen last layer, which lets the limits be streamed as data."""
        return {**self.layers, "frame": (np.array(self.x_limits), np.array(self.y_limits))}

    def plot(self, *hooks: Callable[[Any, Any], None]) -> hv.Overlay:
        x = hv.Dimension("x", label="time" if self.over_time else "x")
        y = hv.Dimension("y")
        elements = []
        for name, columns in self.framed_layers.items():
            style = STYLES[name]
            element = SHAPES[style.shape].element(tuple(columns), x, y)
            element = element.relabel(plain(self.names.get(name, style.legend)) if name in self.legend else "")
            listed = {"show_legend": name in self.legend, "axiswise": not self.over_time}
            elements.append(element.opts(**style.options, **listed, backend="bokeh"))
        return hv.Overlay(elements).opts(
            title="",
            xlabel=plain(self.x_label),
            ylabel=plain(self.y_label),
            xlim=self.x_limits,
            ylim=self.y_limits,
            show_legend=bool(self.legend),
            legend_position="top",
            shared_axes=self.over_time,
            fontsize={"labels": "14px", "ticks": "13px", "legend": "13px"},
            hooks=[self._finish, *hooks],
            backend="bokeh",
        )

    def _finish(self, plot: Any, element: Any) -> None:
        figure = plot.state
        figure.y_range = figure.y_range.clone(tags=[])  # Linking goes by tags, and no two y axes are the same.
        follow_theme(plot, element)
        figure.toolbar.update(logo=None, autohide=True, active_scroll=None)
        figure.update(outline_line_color="#d5d9de", output_backend="canvas")  # A page gets few WebGL contexts.
        for axis in figure.axis:
            axis.update(axis_label_text_font_style="normal", axis_label_text_color=DATA, major_label_text_color=DATA)
            axis.update(axis_line_color="#8b939e", major_tick_line_color="#8b939e", minor_tick_line_color=None)
        figure.yaxis.ticker.desired_num_ticks = 4
        if self.over_time:
            figure.min_border_left = 72
        else:
            figure.xaxis.ticker.desired_num_ticks = 4
            figure.min_border_right = 16
        figure.xaxis.visible, figure.yaxis.visible = bool(self.x_label), bool(self.y_label)
        for legend in figure.legend:
            legend.update(orientation="horizontal", location="left", border_line_color=None, click_policy="hide")
            legend.update(margin=0, padding=2, spacing=14, label_text_color=DATA, stylesheets=[LEGEND])
        note = Label(x=8, y=8, x_units="screen", y_units="screen", text=plain(self.note), name="note")
        note.update(text_font_size="13px", text_color=DATA, background_fill_color="white", background_fill_alpha=0.8)
        figure.add_layout(note)


def follow_theme(plot: Any, element: Any) -> None:
    """A hook for HoloViews. Outside a page it changes nothing."""
    if THEMED not in plot.state.stylesheets:
        plot.state.stylesheets = [*plot.state.stylesheets, THEMED]


def plain(text: str) -> str:
    """Text that Bokeh will not take for TeX."""
    return re.sub(r"(\$(?=\$)|\\(?=[\[(]))", "\\1\N{ZERO WIDTH SPACE}", text)


def limits(*values: Float[np.ndarray, "..."], margin: float = 0.06) -> tuple[float, float]:
    """An interval of some width that holds all the finite `values`."""
    every = np.concatenate([np.zeros(0), *(np.ravel(each) for each in values)])
    every = np.clip(every[np.isfinite(every)], -1e150, 1e150)
    low, high = (float(every.min()), float(every.max())) if len(every) else (0.0, 1.0)
    size = max(abs(low), abs(high))
    padding = margin * (high - low) if high - low > 1e-12 * size else 0.05 * size or 1.0
    return low - padding, high + padding


def within_reach(values: Float[np.ndarray, " n"], shown: Limits) -> Float[np.ndarray, " n"]:
    """A canvas drops a shape with a corner very far away, so such values are brought nearer, still out of sight."""
    reach = 1000 * (shown[1] - shown[0])
    return np.clip(values, shown[0] - reach, shown[1] + reach)


def uprights(x: Shaped[np.ndarray, " n"], low: Any, high: Any) -> Columns:
    """The columns of a vertical segment at each `x`."""
    return x, np.full(len(x), low, float), x, np.full(len(x), high, float)
