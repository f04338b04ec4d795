"""Plots of a result or a snapshot, as HoloViews objects. Only the names in `__all__` are public."""

from typing import Any

import holoviews as hv
import xarray as xr

from engines.errors import InputError
from engines.snapshot import Snapshot
from explorer.plots.chart import Chart
from explorer.plots.checks import by_series_charts, rescaling_charts
from explorer.plots.closure import closure_charts
from explorer.plots.comparison import comparison_charts
from explorer.plots.filter import filter_charts, score_charts
from explorer.plots.forecast import prediction_charts
from explorer.plots.hawkes import excitation_maps, kernel_charts
from explorer.plots.learning import density_charts, objective_charts, projection_charts, variation_charts
from explorer.plots.marginal import heat_maps, marginal_charts
from explorer.plots.matrices import correlation_maps
from explorer.plots.neural import count_charts, distance_charts, exact_maps, training_charts
from explorer.plots.paths import band_charts
from explorer.plots.predictive import calibration_charts, predictive_charts
from explorer.plots.variational import contour_charts, held_out_charts
from explorer.plots.verdict import check_charts

__all__ = [
    "bands",
    "beside_exact",
    "by_series",
    "calibration",
    "closure_check",
    "comparison",
    "contours",
    "correlations",
    "counts",
    "densities",
    "excitation",
    "filtering",
    "heat_map",
    "held_out",
    "kernels",
    "marginals",
    "objective",
    "predictions",
    "predictive",
    "projections",
    "rescaling",
    "scores",
    "training",
    "variations",
    "verdict",
]


def bands(
    result: xr.DataTree | Snapshot,
    *,
    prior: xr.DataTree | None = None,
    series: str | None = None,
    samples: bool = False,
) -> hv.Layout:
    """The bands of each signal and state over time, with the data and any simulated truth.

    `prior`, from `Study.preview()`, is drawn behind them, or may itself be the `result`. `series` names the one
    to show, by default the first. `samples` adds sample paths.
    """
    return _layout(
        band_charts(_tree(result), prior, series, samples=samples), "bands", columns=1, width=800, height=280
    )


def objective(result: xr.DataTree | Snapshot) -> hv.Overlay:
    """The method's objective at each iteration."""
    return _required(objective_charts(_tree(result)), "iterations")[0].plot().opts(width=500, height=280)


def densities(result: xr.DataTree | Snapshot, *, series: str | None = None) -> hv.Layout:
    """The posterior density of each learned parameter."""
    return _layout(density_charts(_tree(result), series), "learned parameters", columns=3, width=300, height=240)


def projections(result: xr.DataTree | Snapshot) -> hv.Layout:
    """The objective along each parameter with the others held, for a study with a `[projections]` table."""
    return _layout(projection_charts(_tree(result)), "projections", columns=3, width=300, height=240)


def marginals(result: xr.DataTree | Snapshot, *, series: str | None = None) -> hv.Layout:
    """The density of each state at the times of a study's `[marginals]` table."""
    return _layout(marginal_charts(_tree(result), series), "marginal densities", columns=2, width=450, height=300)


def heat_map(result: xr.DataTree | Snapshot, *, series: str | None = None) -> hv.Layout:
    """The density of each state over time, from the `grid` method."""
    maps = _required(heat_maps(_tree(result), series), "density over time")
    return hv.Layout([each.opts(width=800, height=280) for each in maps]).cols(1)


def rescaling(result: xr.DataTree | Snapshot, *, series: str | None = None) -> hv.Layout:
    """The time-rescaling Q-Q plot of each type of event, over all the series unless one is named."""
    return _layout(rescaling_charts(_tree(result), series), "events", columns=2, width=380, height=360)


def by_series(result: xr.DataTree | Snapshot) -> hv.Layout:
    """The estimates of a fit with `per_series`, pair by pair, marked by the series' group."""
    return _layout(by_series_charts(_tree(result)), "estimates by series", columns=3, width=420, height=360)


def filtering(result: xr.DataTree | Snapshot, *, series: str | None = None) -> hv.Layout:
    """A particle filter's ESS over time, and each observation's share of the log likelihood."""
    return _layout(filter_charts(_tree(result), series), "particle filter", columns=1, width=800, height=220)


def scores(result: xr.DataTree | Snapshot) -> hv.Layout:
    """The three estimators of the score and the Hessian, for a particle filter with `score_trials`."""
    return _layout(score_charts(_tree(result)), "score trials", columns=3, width=380, height=260)


def variations(result: xr.DataTree | Snapshot, *, series: str | None = None) -> hv.Layout:
    """The parameters' densities and the objectives, overlaid, for a study with a `[variations]` table."""
    return _layout(variation_charts(_tree(result), series), "variations", columns=2, width=420, height=280)


def closure_check(result: xr.DataTree | Snapshot, *, series: str | None = None) -> hv.Layout:
    """For `moments`: the closure beside the simulated controlled SDE, and beside the exact smoother if there is one."""
    return _layout(closure_charts(_tree(result), series), "check of a closure", columns=1, width=800, height=260)


def correlations(result: xr.DataTree | Snapshot) -> hv.Layout:
    """The correlation of the states' noises as a heat map, beside the true one for simulated data."""
    return _maps(correlation_maps(_tree(result)), "correlated noise")


def kernels(result: xr.DataTree | Snapshot) -> hv.Layout:
    """For a Hawkes process: what an event of each type adds to each intensity, by the lag."""
    return _layout(kernel_charts(_tree(result)), "Hawkes process", columns=2, width=420, height=280)


def excitation(result: xr.DataTree | Snapshot) -> hv.Layout:
    """For a Hawkes process: the branching matrix as a heat map, beside the true one for simulated data."""
    return _maps(excitation_maps(_tree(result)), "Hawkes process")


def contours(result: xr.DataTree | Snapshot) -> hv.Layout:
    """For `vsmc` with `contours`: the variational density beside the posterior's."""
    return _layout(contour_charts(_tree(result)), "contours", columns=2, width=400, height=380)


def held_out(result: xr.DataTree | Snapshot) -> hv.Layout:
    """For `vsmc` with `held_out`: the log likelihood of the training and the held-out series, as it trains."""
    return _layout(held_out_charts(_tree(result)), "held-out series", columns=2, width=420, height=300)


def predictions(result: xr.DataTree | Snapshot) -> hv.Layout:
    """For a study with a `[forecast]` table: how well each row or event was predicted. `bands` draws the forecast."""
    return _layout(prediction_charts(_tree(result)), "predictions", columns=2, width=420, height=320)


def training(result: xr.DataTree | Snapshot) -> hv.Layout:
    """For `neural`: the ELBO as it trains, and with `compared` its distance from the exact answer."""
    charts = training_charts(_tree(result)) + distance_charts(_tree(result))
    return _layout(charts, "training", columns=3, width=400, height=320)


def beside_exact(result: xr.DataTree | Snapshot, *, series: str | None = None) -> hv.Layout:
    """For `neural` with `compared`: its density over time, and the exact grid's."""
    return _maps(exact_maps(_tree(result), series), "comparison of that series with the grid")


def counts(result: xr.DataTree | Snapshot, *, series: str | None = None) -> hv.Layout:
    """For `neural`: the counts that its paths would give, beside the observed."""
    return _layout(count_charts(_tree(result), series), "simulated counts", columns=1, width=800, height=280)


def verdict(result: xr.DataTree | Snapshot, *, series: str | None = None) -> hv.Layout:
    """For a study with a `[verdict]` table: the fit's band beside the reference's, with any faults marked."""
    return _layout(check_charts(_tree(result), series), "check against a reference", columns=1, width=800, height=280)


def predictive(result: xr.DataTree | Snapshot, *, series: str | None = None) -> hv.Layout:
    """For a study with a `[predictive]` table: the observed data and one replicate, in the range of them all."""
    return _layout(predictive_charts(_tree(result), series), "replicated data", columns=1, width=800, height=260)


def calibration(result: xr.DataTree | Snapshot) -> hv.Layout:
    """For a study with a `[calibration]` table, or a batch of one: the coverage against the nominal level."""
    return _layout(calibration_charts(_tree(result)), "calibration study", columns=2, width=420, height=380)


def comparison(compared: xr.Dataset | xr.DataTree | Snapshot) -> hv.Layout:
    """What `explorer.compare` gives, or a result with a `[comparison]` table: bands, densities and objectives."""
    if not isinstance(compared, xr.Dataset):
        compared = _tree(compared).children.get("comparison", xr.DataTree()).to_dataset()
    return _layout(comparison_charts(compared), "comparison", columns=1, width=800, height=260)


def _maps(maps: list[hv.Overlay], what: str) -> hv.Layout:
    return hv.Layout([each.opts(width=400, height=340) for each in _required(maps, what)]).opts(shared_axes=False)


def _tree(result: xr.DataTree | Snapshot) -> xr.DataTree:
    return result.result if isinstance(result, Snapshot) else result


def _required(charts: list[Any], what: str) -> list[Any]:
    if not charts:
        raise InputError(f"This result has no {what} to plot.")
    return charts


def _layout(charts: list[Chart], what: str, columns: int, **size: int) -> hv.Layout:
    return hv.Layout([chart.plot().opts(**size) for chart in _required(charts, what)]).cols(columns)
