"""Plots of a result or a snapshot, as HoloViews objects. Only the names in `__all__` are public."""

import holoviews as hv
import xarray as xr

from engines.errors import InputError
from engines.snapshot import Snapshot
from explorer.plots.chart import Chart
from explorer.plots.learning import density_charts, objective_charts, projection_charts
from explorer.plots.paths import band_charts

__all__ = ["bands", "densities", "objective", "projections"]


def bands(result: xr.DataTree | Snapshot, *, prior: xr.DataTree | None = None, series: str | None = None) -> hv.Layout:
    """The bands of each signal and state over time, with the data and any simulated truth.

    `prior`, from `Study.preview()`, is drawn behind them, or may itself be the `result`. `series` names the one
    to show, by default the first.
    """
    return _layout(band_charts(_tree(result), prior, series), "bands", columns=1, width=800, height=280)


def objective(result: xr.DataTree | Snapshot) -> hv.Overlay:
    """The method's objective at each iteration."""
    return _required(objective_charts(_tree(result)), "iterations")[0].plot().opts(width=500, height=280)


def densities(result: xr.DataTree | Snapshot) -> hv.Layout:
    """The posterior density of each learned parameter."""
    return _layout(density_charts(_tree(result)), "learned parameters", columns=3, width=300, height=240)


def projections(result: xr.DataTree | Snapshot) -> hv.Layout:
    """The objective along each parameter with the others held, for a study with a `[projections]` table."""
    return _layout(projection_charts(_tree(result)), "projections", columns=3, width=300, height=240)


def _tree(result: xr.DataTree | Snapshot) -> xr.DataTree:
    return result.result if isinstance(result, Snapshot) else result


def _required(charts: list[Chart], what: str) -> list[Chart]:
    if not charts:
        raise InputError(f"This result has no {what} to plot.")
    return charts


def _layout(charts: list[Chart], what: str, columns: int, **size: int) -> hv.Layout:
    return hv.Layout([chart.plot().opts(**size) for chart in _required(charts, what)]).cols(columns)
