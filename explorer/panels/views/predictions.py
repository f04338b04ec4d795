"""How well a forecast predicts."""

from explorer.panels.views.view import View, shown_series
from explorer.plots.forecast import prediction_charts, prediction_words

FORECAST = View(
    "Forecast",
    lambda result: "forecast" in result.children and bool({"scores", "next_event"} & set(result["forecast"].children)),
    prediction_charts,
    caption=lambda result: prediction_words(result, shown_series(result)),
)
