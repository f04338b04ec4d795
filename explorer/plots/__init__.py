"""Plots of a result or a snapshot, as HoloViews objects. Only the names in `__all__` are public.

Each function raises an `InputError` if the result has nothing of its kind to plot.

Example:
    holoviews.extension("bokeh")
    result = explorer.fit(explorer.Study.example("nile"))
    explorer.plots.bands(result)
"""

from typing import Any

import holoviews as hv
import xarray as xr

from engines.errors import InputError
from engines.results.snapshot import Snapshot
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
from explorer.plots.residuals import autocorrelation_charts, quantile_charts, residual_charts, with_filtered_bands
from explorer.plots.variational import contour_charts, held_out_charts
from explorer.plots.verdict import check_charts

__all__ = [
    "autocorrelation",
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
    "quantiles",
    "rescaling",
    "residuals",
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
    filtered: bool = False,
    inner: bool = False,
) -> hv.Layout:
    """The bands of each signal and state over time, with the data and any simulated truth.

    Args:
        result: A result, or a snapshot of a run.
        prior: What `Study.preview()` gives, to be drawn behind the bands. It may also be given as the `result`.
        series: The name of the series to show, by default the first.
        samples: Whether to add sample paths.
        filtered: Whether to use only the data up to each time. The study needs a `[residuals]` table.
        inner: Whether to add the inner states of components, such as a trend's slope and a season's harmonics.

    Returns:
        A plot for each signal and state, one above another.

    Example:
        explorer.plots.bands(explorer.fit(study), prior=study.preview())
    """
    tree = _tree(result)
    if filtered and "filtered" not in tree.children:
        raise InputError("This result has no filtered bands. Add a [residuals] table to its study.")
    charts = band_charts(with_filtered_bands(tree) if filtered else tree, prior, series, samples=samples, inner=inner)
    return _layout(charts, "bands", columns=1, width=800, height=280)


def objective(result: xr.DataTree | Snapshot) -> hv.Overlay:
    """The method's objective at each iteration.

    Args:
        result: A result, or a snapshot of a run.

    Returns:
        One plot.
    """
    return _required(objective_charts(_tree(result)), "iterations")[0].plot().opts(width=500, height=280)


def densities(result: xr.DataTree | Snapshot, *, series: str | None = None) -> hv.Layout:
    """The posterior density of each learned parameter.

    Args:
        result: A result, or a snapshot of a run.
        series: The name of the series to show, by default the first.

    Returns:
        A plot for each parameter, or for each array of them if there are many.

    Example:
        explorer.plots.densities(explorer.fit(explorer.Study.example("nile")))
    """
    return _layout(density_charts(_tree(result), series), "learned parameters", columns=3, width=300, height=240)


def projections(result: xr.DataTree | Snapshot) -> hv.Layout:
    """The objective along each parameter with the others held, for a study with a `[projections]` table.

    Args:
        result: A result, or a snapshot of a run.

    Returns:
        A plot for each parameter.
    """
    return _layout(projection_charts(_tree(result)), "projections", columns=3, width=300, height=240)


def marginals(result: xr.DataTree | Snapshot, *, series: str | None = None) -> hv.Layout:
    """The density of each state at the times of a study's `[marginals]` table.

    Args:
        result: A result, or a snapshot of a run.
        series: The name of the series to show, by default the first.

    Returns:
        A plot for each time and state.
    """
    return _layout(marginal_charts(_tree(result), series), "marginal densities", columns=2, width=450, height=300)


def heat_map(result: xr.DataTree | Snapshot, *, series: str | None = None) -> hv.Layout:
    """The density of each state over time, from the `grid` method.

    Args:
        result: A result, or a snapshot of a run.
        series: The name of the series to show, by default the first.

    Returns:
        An image for each state.
    """
    maps = _required(heat_maps(_tree(result), series), "density over time")
    return hv.Layout([each.opts(width=800, height=280) for each in maps]).cols(1)


def rescaling(result: xr.DataTree | Snapshot, *, series: str | None = None) -> hv.Layout:
    """The time-rescaling Q-Q plot of each type of event, over all the series unless one is named.

    Args:
        result: A result, or a snapshot of a run.
        series: The name of the series to show. By default they are pooled.

    Returns:
        A plot for each type of event.
    """
    return _layout(rescaling_charts(_tree(result), series), "events", columns=2, width=380, height=360)


def by_series(result: xr.DataTree | Snapshot) -> hv.Layout:
    """The estimates of a fit with `per_series`, pair by pair, marked by the series' group.

    For a parameter with a `spread`, it is each series' value beside the shared one and the unpooled estimate.

    Args:
        result: A result, or a snapshot of a run.

    Returns:
        A plot for each pair of parameters, or for each parameter that varies.
    """
    return _layout(by_series_charts(_tree(result)), "estimates by series", columns=3, width=420, height=360)


def filtering(result: xr.DataTree | Snapshot, *, series: str | None = None) -> hv.Layout:
    """A particle filter's ESS over time, and each observation's share of the log likelihood.

    Args:
        result: A result, or a snapshot of a run.
        series: The name of the series to show, by default the first.

    Returns:
        The plots, in one layout.
    """
    return _layout(filter_charts(_tree(result), series), "particle filter", columns=1, width=800, height=220)


def scores(result: xr.DataTree | Snapshot) -> hv.Layout:
    """The three estimators of the score and the Hessian, for a particle filter with `score_trials`.

    Args:
        result: A result, or a snapshot of a run.

    Returns:
        The plots, in one layout.
    """
    return _layout(score_charts(_tree(result)), "score trials", columns=3, width=380, height=260)


def variations(result: xr.DataTree | Snapshot, *, series: str | None = None) -> hv.Layout:
    """The parameters' densities and the objectives, overlaid, for a study with a `[variations]` table.

    Args:
        result: A result, or a snapshot of a run.
        series: The name of the series to show, by default the first.

    Returns:
        The plots, in one layout.
    """
    return _layout(variation_charts(_tree(result), series), "variations", columns=2, width=420, height=280)


def closure_check(result: xr.DataTree | Snapshot, *, series: str | None = None) -> hv.Layout:
    """For `moments`: the closure beside the simulated controlled SDE, and beside the exact smoother if there is one.

    Args:
        result: A result, or a snapshot of a run.
        series: The name of the series to show, by default the first.

    Returns:
        The plots, in one layout.
    """
    return _layout(closure_charts(_tree(result), series), "check of a closure", columns=1, width=800, height=260)


def correlations(result: xr.DataTree | Snapshot) -> hv.Layout:
    """The correlation of the states' noises as a heat map, beside the true one for simulated data.

    Args:
        result: A result, or a snapshot of a run.

    Returns:
        The heat maps, side by side.
    """
    return _maps(correlation_maps(_tree(result)), "correlated noise")


def kernels(result: xr.DataTree | Snapshot) -> hv.Layout:
    """For a Hawkes process: what an event of each type adds to each intensity, by the lag.

    Args:
        result: A result, or a snapshot of a run.

    Returns:
        A plot for each intensity.
    """
    return _layout(kernel_charts(_tree(result)), "Hawkes process", columns=2, width=420, height=280)


def excitation(result: xr.DataTree | Snapshot) -> hv.Layout:
    """For a Hawkes process: the branching matrix as a heat map, beside the true one for simulated data.

    Args:
        result: A result, or a snapshot of a run.

    Returns:
        The heat maps, side by side.
    """
    return _maps(excitation_maps(_tree(result)), "Hawkes process")


def contours(result: xr.DataTree | Snapshot) -> hv.Layout:
    """For `vsmc` with `contours`: the variational density beside the posterior's.

    Args:
        result: A result, or a snapshot of a run.

    Returns:
        A plot for each pair of coordinates.
    """
    return _layout(contour_charts(_tree(result)), "contours", columns=2, width=400, height=380)


def held_out(result: xr.DataTree | Snapshot) -> hv.Layout:
    """For `vsmc` with `held_out`: the log likelihood of the training and the held-out series, as it trains.

    Args:
        result: A result, or a snapshot of a run.

    Returns:
        The plots, in one layout.
    """
    return _layout(held_out_charts(_tree(result)), "held-out series", columns=2, width=420, height=300)


def predictions(result: xr.DataTree | Snapshot) -> hv.Layout:
    """For a study with a `[forecast]` table: how well each row or event was predicted. `bands` draws the forecast.

    Args:
        result: A result, or a snapshot of a run.

    Returns:
        The plots, in one layout.
    """
    return _layout(prediction_charts(_tree(result)), "predictions", columns=2, width=420, height=320)


def training(result: xr.DataTree | Snapshot) -> hv.Layout:
    """For `neural`: the ELBO as it trains, and with `compared` its distance from the exact answer.

    Args:
        result: A result, or a snapshot of a run.

    Returns:
        The plots, in one layout.
    """
    charts = training_charts(_tree(result)) + distance_charts(_tree(result))
    return _layout(charts, "training", columns=3, width=400, height=320)


def beside_exact(result: xr.DataTree | Snapshot, *, series: str | None = None) -> hv.Layout:
    """For `neural` with `compared`: its density over time, and the exact grid's.

    Args:
        result: A result, or a snapshot of a run.
        series: The name of the series to show, by default the first.

    Returns:
        The plots, in one layout.
    """
    return _maps(exact_maps(_tree(result), series), "comparison of that series with the grid")


def counts(result: xr.DataTree | Snapshot, *, series: str | None = None) -> hv.Layout:
    """For `neural`: the counts that its paths would give, beside the observed.

    Args:
        result: A result, or a snapshot of a run.
        series: The name of the series to show, by default the first.

    Returns:
        The plots, in one layout.
    """
    return _layout(count_charts(_tree(result), series), "simulated counts", columns=1, width=800, height=280)


def verdict(result: xr.DataTree | Snapshot, *, series: str | None = None) -> hv.Layout:
    """For a study with a `[verdict]` table: the fit's band beside the reference's, with any faults marked.

    Args:
        result: A result, or a snapshot of a run.
        series: The name of the series to show, by default the first.

    Returns:
        The plots, in one layout.
    """
    return _layout(check_charts(_tree(result), series), "check against a reference", columns=1, width=800, height=280)


def residuals(result: xr.DataTree | Snapshot, *, series: str | None = None) -> hv.Layout:
    """For a study with a `[residuals]` table: the one-step residuals over time.

    Args:
        result: A result, or a snapshot of a run.
        series: The name of the series to show, by default the first.

    Returns:
        A plot for each of the first four observed columns.
    """
    return _layout(residual_charts(_tree(result), series), "residuals", columns=1, width=800, height=260)


def autocorrelation(result: xr.DataTree | Snapshot, *, series: str | None = None) -> hv.Layout:
    """For a study with a `[residuals]` table: the autocorrelation of the one-step residuals.

    Args:
        result: A result, or a snapshot of a run.
        series: The name of the series to show, by default the first.

    Returns:
        A plot for each of the first four observed columns.
    """
    return _layout(autocorrelation_charts(_tree(result), series), "residuals", columns=2, width=400, height=260)


def quantiles(result: xr.DataTree | Snapshot, *, series: str | None = None) -> hv.Layout:
    """For a study with a `[residuals]` table: the normal Q-Q plot of the one-step residuals.

    Args:
        result: A result, or a snapshot of a run.
        series: The name of the series to show, by default the first.

    Returns:
        A plot for each of the first four observed columns.
    """
    return _layout(quantile_charts(_tree(result), series), "residuals", columns=2, width=400, height=260)


def predictive(result: xr.DataTree | Snapshot, *, series: str | None = None) -> hv.Layout:
    """For a study with a `[predictive]` table: the observed data and one replicate, in the range of them all.

    Args:
        result: A result, or a snapshot of a run.
        series: The name of the series to show, by default the first.

    Returns:
        The plots, in one layout.
    """
    return _layout(predictive_charts(_tree(result), series), "replicated data", columns=1, width=800, height=260)


def calibration(result: xr.DataTree | Snapshot) -> hv.Layout:
    """For a study with a `[calibration]` table, or a batch of one: the coverage against the nominal level.

    Args:
        result: A result, or a snapshot of a run.

    Returns:
        The plots, in one layout.
    """
    return _layout(calibration_charts(_tree(result)), "calibration study", columns=2, width=420, height=380)


def comparison(compared: xr.Dataset | xr.DataTree | Snapshot) -> hv.Layout:
    """The bands, densities and objectives of several runs, overlaid.

    Args:
        compared: What `explorer.compare` gives, or a result with a `[comparison]` table.

    Returns:
        The plots, in one layout.

    Example:
        explorer.plots.comparison(explorer.compare([first, second]))
    """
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
