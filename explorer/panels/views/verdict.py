"""The check of a fit against an exact answer."""

from explorer.panels.views.view import View, is_fit, said, shown_series
from explorer.plots.verdict import check_charts

_ABOUT = (
    "Fits the same model again, by the Kalman smoother, the exact grid or a guided particle filter, and says how far "
    "these bands are from that answer. It judges the method, and not whether the model suits the data."
)

VIEW = View(
    "Check",
    is_fit,
    lambda result: check_charts(result, shown_series(result)),
    caption=lambda result: said(result, "verdict", _ABOUT),
    offer=("verdict", "Check this fit"),
)
