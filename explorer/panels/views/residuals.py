"""The one-step residuals: over time, their autocorrelation, and their Q-Q plot."""

import xarray as xr

from explorer.panels.views.view import View, is_fit, said, shown_series
from explorer.plots.chart import Chart
from explorer.plots.residuals import autocorrelation_charts, quantile_charts, residual_charts

_ABOUT = (
    "Predicts each observation from those before it. If the model suits the data, the errors are independent and "
    "standard normal. It also gives the filtered bands, which use only the data up to each time."
)


def _charts(result: xr.DataTree) -> list[Chart]:
    kinds = residual_charts, autocorrelation_charts, quantile_charts
    return [chart for charts in kinds for chart in charts(result, shown_series(result))]


VIEW = View(
    "Residuals",
    lambda result: is_fit(result) and "excitation" not in result.children,
    _charts,
    caption=lambda result: said(result, "residuals", _ABOUT),
    offer=("residuals", "Find the residuals"),
)
