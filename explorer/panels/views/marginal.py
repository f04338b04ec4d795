"""The density at a time that the user picks."""

import xarray as xr

from explorer.panels.views.view import View, shown_series
from explorer.plots.chart import Chart
from explorer.plots.marginal import marginal_charts

_HINT = (
    "After a fit, click a band to see the density at that time, beside those of the other methods that you have run."
)


def _draw(result: xr.DataTree) -> list[Chart] | str:
    return marginal_charts(result, shown_series(result)) or result.attrs.get("marginals_note", _HINT)


VIEW = View("Density", lambda result: "baseline" not in result["path"].dataset, _draw)
