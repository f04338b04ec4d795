"""Charts as SVG. Bokeh can draw only in a browser; this needs none, and takes its looks from the same styles."""

import base64
import html
import io
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from bokeh.palettes import Blues256
from jaxtyping import Float
from PIL import Image, ImageColor

from engines.model.data.clock import is_dated
from explorer.plots.chart import Chart, Columns, Limits
from explorer.plots.styles import DATA, PRIOR, STYLES, Style
from explorer.plots.ticks import ticks

WIDTH = 960
_LEFT, _RIGHT, _BELOW, _LINE, _LETTER = 78, 22, 48, 20, 7  # Pixels.
_DASHES = {"dashed": "6 4", "dotted": "2 4", "dotdash": "2 4 6 4", "dashdot": "6 4 2 4"}
_MARKERS = {  # Around the origin, with a radius of 1.
    "square": "m-1 -1h2v2h-2z",
    "triangle": "m0 -1l1 2h-2z",
    "inverted_triangle": "m0 1l1 -2h-2z",
    "diamond": "m0 -1l1 1l-1 1l-1 -1z",
    "x": "m-1 -1l2 2m0 -2l-2 2",
}


class Plot(NamedTuple):
    """`shades`, from 0 to 1 and with the top row first, fill the frame behind the chart."""

    chart: Chart
    shades: Float[np.ndarray, "rows columns"] | None = None


def escaped(text: object) -> str:
    """Text for HTML or XML, which allows no control characters."""
    return html.escape(re.sub("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", "\ufffd", str(text)))


def sheet(plots: Sequence[Plot], title: str = "") -> str:
    """Charts over time one above another, and the others up to three abreast."""
    parts = [_text(title, _LEFT, 24, 'font-size="18" font-weight="600"')] if title else []
    top = 36 if title else 0
    wide, small = ([each for each in plots if each.chart.over_time == flag] for flag in (True, False))
    abreast = 2 if len(small) in (1, 2, 4) else 3
    rows = [([each], WIDTH, 240 if index else 340) for index, each in enumerate(wide)]
    rows += [(small[at : at + abreast], WIDTH // abreast, 260) for at in range(0, len(small), abreast)]
    for row, width, height in rows:
        for index, plot in enumerate(row):
            parts.append(f'<g transform="translate({index * width} {top})">{_figure(plot, width, height)}</g>')
        top += height
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{top}" viewBox="0 0 {WIDTH} {top}" '
        f'font-family="Helvetica, Arial, sans-serif" font-size="13" fill="{DATA}">'
        f'<rect width="100%" height="100%" fill="white"/>{"".join(parts)}</svg>'
    )


def _text(words: str, x: float, y: float, attributes: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" {attributes}>{escaped(words)}</text>'


def _share(values: Any, limits: Limits) -> Float[np.ndarray, " n"]:
    ends = np.array(limits)
    values = np.asarray(values).astype(ends.dtype if is_dated(ends) else float)
    with np.errstate(all="ignore"):
        return np.clip((values - ends[0]) / (ends[1] - ends[0]), -1000, 1000)


def _figure(plot: Plot, width: int, height: int) -> str:
    chart = plot.chart
    legend, top = _legend(chart, width)
    across = width - _LEFT - _RIGHT
    down = height - top - _BELOW

    def x(values: Any) -> Float[np.ndarray, " n"]:
        return across * _share(values, chart.x_limits)

    def y(values: Any) -> Float[np.ndarray, " n"]:
        return down * (1 - _share(values, chart.y_limits))

    marks = [] if plot.shades is None else [_image(plot.shades, across, down)]
    for name, columns in chart.layers.items():
        scales = (x, y, y) if STYLES[name].shape == "band" else (x, y, x, y)
        marks.append(_marks(STYLES[name], [scale(each) for scale, each in zip(scales, columns, strict=False)]))
    parts = [
        f'<svg width="{across}" height="{down}">{"".join(marks)}</svg>',  # An inner svg clips what it holds.
        f'<rect width="{across}" height="{down}" fill="none" stroke="{PRIOR}"/>',
        _text(chart.note, 8, down - 8, 'stroke="white" stroke-width="4" paint-order="stroke"'),
    ]
    middle = 'text-anchor="middle"'
    ends = np.array(chart.x_limits)
    if chart.x_label:
        places, words = ticks(ends, max(across // (150 if is_dated(ends) else 65), 3 if is_dated(ends) else 5))
        for at, word in zip(x(places), words, strict=True):
            parts += [f'<path d="M{at:.1f} {down}v5" stroke="{PRIOR}"/>', _text(word, at, down + 19, middle)]
        parts.append(_text(chart.x_label, across / 2, down + 38, f'{middle} font-size="14"'))
    if chart.y_label:
        places, words = ticks(np.array(chart.y_limits), 6)
        for at, word in zip(y(places), words, strict=True):
            parts += [f'<path d="M0 {at:.1f}h-5" stroke="{PRIOR}"/>', _text(word, -8, at + 4, 'text-anchor="end"')]
        parts.append(_text(chart.y_label, -down / 2, 16 - _LEFT, f'{middle} font-size="14" transform="rotate(-90)"'))
    return f'{legend}<g transform="translate({_LEFT} {top})">{"".join(parts)}</g>'


def _legend(chart: Chart, width: int) -> tuple[str, int]:
    """With the height that it takes."""
    parts = []
    left = _LEFT
    top = 14
    for name in (name for name in chart.legend if len(chart.layers[name][0])):
        style = STYLES[name]
        words = chart.names.get(name, STYLES[name].legend)
        entry_width = 38 + _LETTER * len(words)
        if left > _LEFT and left + entry_width > width:
            left = _LEFT
            top = top + _LINE
        ends = np.array([left, left + 20.0])
        level = np.full(2, float(top))
        samples: dict[str, Columns] = {
            "line": (ends, level),
            "points": (ends[:1] + 10, level[:1]),
            "band": (ends, level - 7, level + 7),
            "segments": (ends[:1] + 10, level[:1] - 7, ends[:1] + 10, level[:1] + 7),
            "boxes": (ends[:1], level[:1] - 7, ends[1:], level[:1] + 7),
        }
        parts += [_marks(style, samples[style.shape]), _text(words, left + 25, top + 4)]
        left += entry_width
    return "".join(parts), top + 14


def _marks(style: Style, columns: Columns) -> str:
    """One layer, whose columns are in pixels."""
    options = style.options
    is_known = np.asarray(np.isfinite(columns).all(axis=0))
    if not is_known.any():
        return ""
    rows = np.transpose(columns)[is_known]
    colour = options.get("color", options.get("fill_color"))
    is_hollow = options.get("fill_alpha") == 0
    alpha = 1 if is_hollow else options.get("fill_alpha", options.get("alpha", 1))
    filled = f'fill="{colour}" fill-opacity="{alpha}"'
    stroked = f'fill="none" stroke="{colour}" stroke-opacity="{alpha}" stroke-width="{options.get("line_width", 1)}"'
    stroked += f' stroke-linejoin="round" stroke-dasharray="{_DASHES.get(options.get("line_dash", ""), "none")}"'
    if style.shape == "line":
        follows = np.append(False, is_known[:-1])[is_known]
        steps = [f"{'ML'[int(joined)]}{x:.1f} {y:.1f}" for joined, (x, y) in zip(follows, rows, strict=True)]
    elif style.shape == "band":
        steps = ["M", *(f"{x:.1f} {y:.1f} " for x, y in [*rows[:, :2], *rows[::-1, ::2]]), "z"]
    elif style.shape == "segments":
        steps = [f"M{x:.1f} {y:.1f}L{x1:.1f} {y1:.1f}" for x, y, x1, y1 in rows]
    elif style.shape == "boxes":
        steps = [f"M{x:.1f} {y:.1f}H{x1:.1f}V{y1:.1f}H{x:.1f}z" for x, y, x1, y1 in rows]
    else:
        r = options["size"] / 2
        marker = re.sub(r"\d", lambda digit: f"{int(digit[0]) * r:g}", _MARKERS.get(options.get("marker", ""), ""))
        marker = marker or f"m{-r} 0a{r} {r} 0 1 0 {2 * r} 0a{r} {r} 0 1 0 {-2 * r} 0"
        steps = [f"M{x:.1f} {y:.1f}{marker}" for x, y in rows]
    is_stroked = style.shape in ("line", "segments") or options.get("marker") == "x" or is_hollow
    return f'<path d="{"".join(steps)}" {stroked if is_stroked else filled}/>'


def _image(shades: Float[np.ndarray, "rows columns"], across: int, down: int) -> str:
    colours = np.array([ImageColor.getrgb(each) for each in Blues256[::-1]], np.uint8)
    levels = (255 * np.clip(np.nan_to_num(shades), 0, 1)).astype(int)
    Image.fromarray(colours[levels]).save(png := io.BytesIO(), "png")
    source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    return f'<image width="{across}" height="{down}" preserveAspectRatio="none" href="{source}"/>'
