"""The check on a moment closure."""

from explorer.panels.views.view import View, shown_series
from explorer.plots.closure import closure_charts

VIEW = View(
    "Closure",
    lambda result: "closure" in result.children,
    lambda result: closure_charts(result, shown_series(result)) or "Only the first few series are checked.",
)
