"""The tabs of a Hawkes process."""

from explorer.panels.views.matrices import side_by_side
from explorer.panels.views.view import View
from explorer.plots.hawkes import excitation_maps, kernel_charts

KERNELS = View("Kernels", lambda result: "excitation" in result.children, kernel_charts)
EXCITATION = View(
    "Excitation",
    lambda result: "excitation" in result.children,
    lambda result: side_by_side(excitation_maps(result)),
    reads="excitation",
)
