"""The objective along each parameter."""

import xarray as xr

from engines.inference.method import Evidence
from explorer.builders.builder import KINDS
from explorer.panels.views.view import View
from explorer.plots.chart import Chart
from explorer.plots.learning import projection_charts


def _applies(result: xr.DataTree) -> bool:
    method = KINDS["method"].get(result.attrs["method"])
    is_split = "parameters" in result.children and "series" in result["parameters"].dataset.dims
    if is_split or method is None:
        return False
    # Where the kind of evidence depends on a setting, the class has a property in its place.
    return not isinstance(method.evidence, Evidence) or method.evidence.kind is not None


def _draw(result: xr.DataTree) -> list[Chart] | str:
    return projection_charts(result) or "After a fit: the objective along each parameter, with the others held."


VIEW = View("Projections", _applies, _draw, is_tall=False)
