"""The tabs of a particle filter, and that of a study's variations."""

from explorer.panels.views.view import View, shown_series
from explorer.plots.filter import filter_charts, score_charts
from explorer.plots.learning import variation_charts

FILTER = View(
    "Filter", lambda result: "filter" in result.children, lambda result: filter_charts(result, shown_series(result))
)
SCORES = View("Scores", lambda result: "scores" in result.children, score_charts)
VARIATIONS = View(
    "Variations",
    lambda result: "variations" in result.children,
    lambda result: variation_charts(result, shown_series(result)) or "Compiling the first variation.",
)
