"""The peaks of the objective that are nearly as high as the best."""

import panel as pn
import xarray as xr

from explorer.panels.views.view import View
from explorer.plots.svg import escaped

CAPTION = (
    "The search found more than one peak. The fit is at the highest. One that is lower by less than 2 or 3 log units "
    "explains the data about as well."
)


def cells(result: xr.DataTree) -> list[list[str]]:
    """The table of peaks, with its heads as the first row."""
    group = result["peaks"].to_dataset()
    rows = [["objective", "lower by", *map(str, group["parameter"].values)]]
    for height, shortfall, values in zip(
        *(group[key].values for key in ("objective", "shortfall", "estimate")), strict=True
    ):
        rows.append([f"{height:.2f}", f"{shortfall:.2f}", *(f"{value:.4g}" for value in values)])
    if "of_series" in group:
        return [[str(label), *row] for label, row in zip(["series", *group["of_series"].values], rows, strict=True)]
    return rows


def _draw(result: xr.DataTree) -> pn.pane.HTML:
    def line(tag: str, row: list[str]) -> str:
        opening = f'<{tag} style="padding: 3px 14px; text-align: right">'
        return "<tr>" + "".join(f"{opening}{escaped(cell)}</{tag}>" for cell in row) + "</tr>"

    heads, *rows = cells(result)
    return pn.pane.HTML(f"<p>{CAPTION}</p><table>{line('th', heads)}{''.join(line('td', row) for row in rows)}</table>")


VIEW = View("Peaks", lambda result: "peaks" in result.children, _draw, reads="peaks", is_tall=False)
