"""A result as one HTML file with no scripts, which asks nothing of any network. Its tabs are the page's own."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from importlib.metadata import version

import holoviews as hv
import numpy as np
import panel as pn
import xarray as xr

from engines.errors import InputError
from explorer.builders.study_file import parse_toml
from explorer.exports.script import script_of
from explorer.exports.summarising import summary
from explorer.panels import look
from explorer.panels.views import VIEWS, View, about, comparison, peaks
from explorer.panels.views import summary as summary_tab
from explorer.plots.chart import Chart
from explorer.plots.comparison import HEADS, table_rows
from explorer.plots.learning import density_charts, objective_charts
from explorer.plots.paths import band_charts, series_names
from explorer.plots.svg import WIDTH, Plot, escaped, sheet

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_STYLE = f"""
body {{ font: 16px/1.45 {look.FONT}; color: {look.INK}; max-width: {WIDTH}px; margin: 32px auto; padding: 0 16px; }}
h2 {{ font-size: 19px; margin-top: 32px; border-bottom: 1px solid {look.RULE}; break-after: avoid; }}
p {{ white-space: pre-line; overflow-wrap: anywhere; }}
body > svg {{ max-width: 100%; height: auto; }}
table {{ border-collapse: collapse; margin: 12px 0; font-variant-numeric: tabular-nums; }}
th, td {{ padding: 3px 14px; text-align: right; border-bottom: 1px solid {look.RULE}; }}
th:first-child, td:first-child {{ text-align: left; }}
pre {{ background: {look.PAPER}; padding: 12px; font-size: 13px; white-space: pre-wrap; overflow-wrap: anywhere; }}
.warning {{ color: #594000; background: #fdf3d7; padding: 6px 10px; }}
.muted {{ color: {look.MUTED}; }}
"""


def image(result: xr.DataTree, series: str | None = None, prior: xr.DataTree | None = None) -> str:
    """The bands, the objective and the parameters' densities, as SVG."""
    if not (charts := band_charts(result, prior, series)):
        raise InputError("This result has no bands: its run ended before the first step.")
    charts += objective_charts(result) + density_charts(result, series)
    return sheet([Plot(chart) for chart in charts], result.attrs["title"])


def report(result: xr.DataTree, series: str | None = None, prior: xr.DataTree | None = None) -> str:
    """The HTML of the report, with the plots of `series`. `prior` is a preview to draw behind the bands."""
    title = result.attrs["title"] or "Driftscope report"
    body = [_tag("h1", title), _tag("p", parse_toml(result.attrs["study"]).get("description", ""), "muted")]
    names = series_names(result) if "path" in result.children else []
    body.append(summary(result, names[0] if names and series is None else series).html())
    if "path" in result.children:
        body += _findings(result, series, prior)
    body += [_tag("h2", "Study"), _tag("pre", result.attrs["study"])]
    with suppress(InputError):  # A study that holds Python functions has no script.
        body.append(f"<details>{_tag('summary', 'As a Python script')}{_tag('pre', script_of(result))}</details>")
    body.append(_tag("p", f"Written by Driftscope {version('driftscope')}.", "muted"))
    head = (
        f'<meta charset="utf-8"><meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f'<meta name="viewport" content="width=device-width">{_tag("title", title)}<style>{_STYLE}</style>'
    )
    return "\n".join(["<!doctype html>", f'<html lang="en"><head>{head}</head><body>', *body, "</body></html>\n"])


def _findings(result: xr.DataTree, series: str | None, prior: xr.DataTree | None) -> Iterator[str]:
    bands = band_charts(result, prior, series)
    if names := series_names(result):
        series = names[0] if series is None else series
        yield _tag("p", f"The plots are of the series {series}, one of {len(names)}.", "muted")
    yield sheet([Plot(chart) for chart in bands])
    yield sheet([Plot(chart) for chart in objective_charts(result) + density_charts(result, series)])
    shown = result.copy()
    shown.attrs["shown_series"] = series
    for view in VIEWS:
        is_asked_for = not view.offer or view.offer[0] in shown.children
        if view.applies(shown) and is_asked_for and (content := _tab(view, shown)):
            yield _tag("h2", view.title) + content


def _tab(view: View, result: xr.DataTree) -> str:
    if view is summary_tab.VIEW:  # It heads the report.
        return ""
    if view is peaks.VIEW:
        heads, *rows = peaks.cells(result)
        return _tag("p", peaks.CAPTION) + _table(heads, rows)
    drawn = view.draw(result)
    if isinstance(drawn, str):  # But for the method's account, such words tell a visitor what to do next.
        return _tag("p", drawn) if view is about.VIEW else ""
    if view is comparison.VIEW and drawn:
        group = result["comparison"].to_dataset()
        words = _tag("p", view.caption(result)) + _tag("p", group.attrs.get("left_out", ""), "warning")
        return _table(HEADS, table_rows(group)) + words + sheet([Plot(chart) for chart in drawn])
    if view.offer:
        words = _tag("p", result[view.offer[0]].attrs.get("headline", "")) + _tag("p", view.caption(result))
        return words + (sheet([Plot(chart) for chart in drawn]) if drawn else "")
    if isinstance(drawn, list):
        return _tag("p", view.caption(result)) + sheet([Plot(chart) for chart in drawn]) if drawn else ""
    elements = [pane.object for pane in pn.Column(drawn).select(pn.pane.HoloViews)]
    return "".join(_density(each) if isinstance(each, hv.Image) else _matrix(each) for each in elements)


def _density(heat: hv.Image) -> str:
    said = heat.opts.get(backend="bokeh").kwargs
    chart = Chart(said["xlabel"], said["ylabel"], heat.range(0), heat.range(1), {}, said.get("title", ""), True)
    return sheet([Plot(chart, heat.dimension_values(2, flat=False)[::-1])])


def _matrix(overlay: hv.Overlay) -> str:
    said = overlay.opts.get(backend="bokeh").kwargs
    parts = []
    for heat in overlay.traverse(specs=[hv.HeatMap]):
        columns, rows = (list(dict.fromkeys(heat.data[key])) for key in ("column", "row"))
        values = np.reshape(heat.data["value"], (len(rows), len(columns)))
        corner = " \\ ".join(filter(None, [said.get("ylabel"), said.get("xlabel")]))
        cells = [(name, *(f"{value:.3g}" for value in row)) for name, row in zip(rows, values, strict=True)]
        parts.append(_tag("p", said.get("title", "")) + _table((corner, *columns), cells))
    return "".join(parts)


def _tag(name: str, words: object, kind: str = "") -> str:
    opening = f'{name} class="{kind}"' if kind else name
    return f"<{opening}>{escaped(words)}</{name}>" if words or name != "p" else ""


def _table(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [[_tag("th", each) for each in heads], *([_tag("td", each) for each in row] for row in rows)]
    return "<table>" + "".join(f"<tr>{''.join(line)}</tr>" for line in lines) + "</table>"
