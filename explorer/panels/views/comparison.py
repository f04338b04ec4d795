"""Runs side by side. On the page its tab is a `Comparing`, which draws the visitor's own runs."""

from explorer.panels.views.view import View, said
from explorer.plots.comparison import comparison_charts

VIEW = View(
    "Compare",
    lambda result: True,
    lambda result: comparison_charts(result["comparison"].to_dataset()) if "comparison" in result.children else [],
    caption=lambda result: said(result, "comparison", ""),
)
