"""The time-rescaling check, and the parameters of each series."""

from explorer.panels.views.view import View, shown_series
from explorer.plots.checks import by_series_charts, rescaling_charts

RESCALING = View(
    "Q-Q",
    lambda result: "rescaling" in result.children,
    lambda result: rescaling_charts(result, shown_series(result)) or "This series has no events.",
)
BY_SERIES = View(
    "By series",
    lambda result: "parameters" in result.children and "series" in result["parameters"].dataset.dims,
    lambda result: by_series_charts(result) or "No parameter is learned.",
)
