"""The correlation of the states' noises."""

from collections.abc import Sequence

import holoviews as hv
import panel as pn

from explorer.panels import look
from explorer.panels.views.view import View
from explorer.plots.matrices import correlation_maps


def side_by_side(maps: Sequence[hv.Overlay]) -> pn.Row:
    """Some heat maps in one row."""
    panes = (pn.pane.HoloViews(each.opts(width=400, height=340), margin=0) for each in maps)
    return pn.Row(*panes, styles={"flex-wrap": "wrap", "gap": "4px 12px"}, **look.WIDE)


CORRELATIONS = View(
    "Correlations",
    lambda result: "noise" in result.children,
    lambda result: side_by_side(correlation_maps(result)),
    reads="noise",
)
