"""The two checks by simulation: of the model against the data, and of the method against the model."""

from explorer.panels.views.view import View, is_fit, said, shown_series
from explorer.plots.predictive import calibration_charts, predictive_charts

_REPLICATES = (
    "Draws the data again from the posterior, and sets them beside the observed. If the two look different, the model "
    "does not suit the data, however well it was fitted."
)
_CALIBRATION = (
    "Simulates many data sets like this one from the fitted model, fits each by the same method, and counts how often "
    "the bands and intervals hold the truth. It takes as long as that many fits."
)

REPLICATES = View(
    "Replicates",
    is_fit,
    lambda result: predictive_charts(result, shown_series(result)),
    caption=lambda result: said(result, "predictive", _REPLICATES),
    offer=("predictive", "Replicate the data"),
)
CALIBRATION = View(
    "Calibration",
    is_fit,
    calibration_charts,
    caption=lambda result: said(result, "calibration", _CALIBRATION),
    offer=("calibration", "Calibrate"),
)
