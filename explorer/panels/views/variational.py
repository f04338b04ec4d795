"""The tabs of variational SMC."""

from explorer.panels.views.view import View
from explorer.plots.variational import contour_charts, held_out_charts

CONTOURS = View("Contours", lambda result: "contours" in result.children, contour_charts)
HELD_OUT = View(
    "Held out", lambda result: "trace" in result.children and "held_out" in result["trace"].dataset, held_out_charts
)
