"""The estimates with their intervals, the evidence, the diagnostics and the warnings."""

import panel as pn
import xarray as xr

from explorer.exports.summarising import summary
from explorer.panels.views.view import View, is_fit, shown_series


def _draw(result: xr.DataTree) -> pn.pane.HTML:
    words = summary(result, shown_series(result)).html()
    styles = {"font-size": "calc(14px * var(--driftscope-type, 1))", "overflow-wrap": "anywhere"}
    return pn.pane.HTML(words, disable_math=True, styles=styles, sizing_mode="stretch_width")


VIEW = View("Summary", is_fit, _draw, is_tall=False)
