"""Charts as nodes. The browser builds a Bokeh figure from each, and after that only sets the data that changed."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from engines.model.data.clock import is_dated
from explorer.panels.nodes import Node, element
from explorer.plots.chart import Chart, Limits, plain
from explorer.plots.styles import STYLES

# For each shape, Bokeh's glyph and those of its properties that a layer's columns fill.
_GLYPHS = {
    "line": ("Line", ("x", "y")),
    "points": ("Scatter", ("x", "y")),
    "band": ("VArea", ("x", "y1", "y2")),
    "segments": ("Segment", ("x0", "y0", "x1", "y1")),
    "boxes": ("Quad", ("left", "bottom", "right", "top")),
}


class Pick(NamedTuple):
    """A click in a plot: where it fell, the limits that were in view, and the plot's width over its height."""

    x: Any
    y: float
    x_view: Limits
    y_view: Limits
    aspect: float


def figures(
    charts: Sequence[Chart],
    place: str,
    subject: str,
    picked: Callable[[int, Pick], None] | None = None,
    zoomed: Callable[[Limits], None] | None = None,
) -> list[Node]:
    """A node for each chart. Those over time share their x axis, and only the last of them names it.

    Args:
        place: Names the part of the page that they are in.
        subject: Names what they are of. A zoom lasts until this changes.
        picked: Is given a chart's index and a click in it.
        zoomed: Is given the limits of x after the visitor has moved them.
    """
    last_over_time = max((index for index, chart in enumerate(charts) if chart.over_time), default=-1)
    nodes = []
    for index, chart in enumerate(charts):
        handlers: dict[str, Any] = {}
        if picked and chart.over_time:
            handlers["pick"] = partial(_on_pick, chart, partial(picked, index))
        if zoomed and index == 0:
            handlers["zoom"] = partial(_on_zoom, chart, zoomed)
        described = _described(chart, place, subject) | {"names_x": not chart.over_time or index == last_over_time}
        classes = "over-time" if chart.over_time else "small"
        nodes.append(element("figure", key=f"{place} {index}", on=handlers, classes=classes, chart=described))
    return nodes


def _described(chart: Chart, place: str, subject: str) -> dict[str, Any]:
    return {
        "link": place if chart.over_time else None,
        "subject": subject,
        "dated": bool(is_dated(np.asarray(chart.x_limits))),
        "x_label": plain(chart.x_label),
        "y_label": chart.y_label.replace("\n", " "),
        "x_limits": _numbers(chart.x_limits).tolist(),
        "y_limits": _numbers(chart.y_limits).tolist(),
        "note": chart.note,
        "layers": [
            {
                "name": name,
                "words": chart.names.get(name, STYLES[name].legend),
                "is_listed": name in chart.legend and len(columns[0]) > 0,
                "columns": [_numbers(column) for column in columns],
                **_glyph(name),
            }
            for name, columns in chart.layers.items()
        ],
    }


@cache
def _glyph(name: str) -> Mapping[str, Any]:
    """A style, whose options are HoloViews', as the properties of a Bokeh glyph."""
    style = STYLES[name]
    options, look = dict(style.options), {}
    has_fill = style.shape in ("points", "band", "boxes")
    for option in ("color", "alpha"):
        if option in options:
            look[f"line_{option}"] = options.pop(option)
            if has_fill:
                look[f"fill_{option}"] = look[f"line_{option}"]
    look |= options
    if style.shape == "band":
        look = {key: value for key, value in look.items() if key.startswith("fill_")}
    return {"glyph": _GLYPHS[style.shape][0], "fields": _GLYPHS[style.shape][1], "look": look}


def _numbers(values: Any) -> np.ndarray:
    """Dates become milliseconds since 1970, as Bokeh has them."""
    values = np.asarray(values)
    if is_dated(values):
        return (values - np.datetime64(0, "ms")) / np.timedelta64(1, "ms")
    return values.astype(float, copy=False)


def _x_value(chart: Chart, number: float) -> Any:
    if is_dated(np.asarray(chart.x_limits)):
        reach = 9e15  # In microseconds: dates in nanoseconds end there.
        return np.datetime64(round(np.clip(number * 1000, -reach, reach)), "us").astype("datetime64[ns]")
    return np.float64(number)


def _on_pick(chart: Chart, picked: Callable[[Pick], None], place: Mapping[str, Any]) -> None:
    x, start, end = (_x_value(chart, each) for each in (place["x"], *place["x_view"]))
    low, high = map(float, place["y_view"])
    picked(Pick(x, float(place["y"]), (start, end), (low, high), float(place["aspect"])))


def _on_zoom(chart: Chart, zoomed: Callable[[Limits], None], view: Sequence[float]) -> None:
    zoomed((_x_value(chart, view[0]), _x_value(chart, view[1])))
