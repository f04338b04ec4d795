"""The density over time."""

import holoviews as hv
import panel as pn
import xarray as xr

from explorer.panels import look
from explorer.panels.views.view import View, shown_series
from explorer.plots.marginal import heat_maps


def _draw(result: xr.DataTree) -> pn.Column:
    maps: list[hv.Image] = heat_maps(result, shown_series(result))
    return look.stack(*(pn.pane.HoloViews(each.opts(responsive=True, height=280), **look.WIDE) for each in maps))


VIEW = View("Heat map", lambda result: "density" in result.children, _draw, reads="density")
