"""The time-rescaling check, and the parameters of each series."""

import xarray as xr

from explorer.panels.views.view import View, is_fit, shown_series
from explorer.plots.checks import by_series_charts, rescaling_charts

_SHRINKAGE = (
    "A series' pooled value lies between what its own data would give and the shared value. The less its data say, "
    "the nearer it is to the shared value."
)


def _has_own_values(result: xr.DataTree) -> bool:
    if "effects" in result.children:
        return is_fit(result)
    return "parameters" in result.children and "series" in result["parameters"].dataset.dims


RESCALING = View(
    "Q-Q",
    lambda result: "rescaling" in result.children,
    lambda result: rescaling_charts(result, shown_series(result)) or "This series has no events.",
)
BY_SERIES = View(
    "By series",
    _has_own_values,
    lambda result: by_series_charts(result) or "No parameter is learned.",
    caption=lambda result: _SHRINKAGE if "effects" in result.children else "",
)
