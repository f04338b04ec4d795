"""Charts of the one-step residuals, and the bands of a result as the forward filter has them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
import xarray as xr
from jaxtyping import Float

from engines.analyses.residuals.leftovers import autocorrelations
from explorer.plots.chart import Chart, Columns, limits, uprights
from explorer.plots.paths import of_series
from explorer.plots.thinning import sparse

_MOST_COLUMNS, _MOST_LAGS, _MOST_POINTS, _DENSE = 4, 40, 400, 300
_REACH = 1.96


class _Residuals(NamedTuple):
    """Of one column in one series, in order of time."""

    label: str
    time: np.ndarray
    values: Float[np.ndarray, " rows"]


def with_filtered_bands(result: xr.DataTree) -> xr.DataTree:
    """`result` with the filtered bands in place of the smoothed. They begin once a flat start is determined."""
    names = {"path": "filtered", "signals": "filtered_signals"}
    shown = result.copy()
    for smoothed, filtered in names.items():
        if filtered in result.children:
            group = result[filtered].to_dataset()
            is_known = group["mean"].notnull().all([each for each in group["mean"].dims if each != "time"])
            shown[smoothed] = xr.DataTree(group.isel(time=is_known.values) if is_known.any() else group)
    return shown


def residual_charts(result: xr.DataTree, series: str | None = None) -> list[Chart]:
    """The residuals of each column over time, in the range that should hold 95% of them."""
    charts = []
    for label, time, values in _residuals(result, series):
        axis = result["path"].dataset["time"]
        if (window := axis.values[[0, -1]])[0] == window[1]:
            continue
        layers: dict[str, Columns] = {
            "tolerance": (window, np.full(2, -_REACH), np.full(2, _REACH)),
            "dense data" if len(time) > _DENSE else "data": sparse(time, values),
        }
        shown = limits(values, np.array([-3, 3]))
        charts.append(Chart(axis.attrs["long_name"], label, tuple(window), shown, layers, over_time=True))
    return charts


def autocorrelation_charts(result: xr.DataTree, series: str | None = None) -> list[Chart]:
    """The autocorrelation of each column's residuals, in the range that should hold 95% of the lags."""
    charts = []
    for label, _, values in _residuals(result, series):
        lags = np.arange(1.0, np.clip(len(values) // 4, 1, _MOST_LAGS) + 1)
        found, sd = autocorrelations([values], len(lags))
        ends, reach = np.array([0, lags[-1] + 1]), _REACH * sd[[0, -1]]
        layers: dict[str, Columns] = {
            "tolerance": (ends, -reach, reach),
            "errors": uprights(lags, 0, found),
            "dots": (lags, found),
        }
        shown = limits(found, 1.5 * reach, -1.5 * reach)
        charts.append(Chart(f"lag of the {label}, in rows", "autocorrelation", tuple(ends), shown, layers))
    return charts


def quantile_charts(result: xr.DataTree, series: str | None = None) -> list[Chart]:
    """Each column's sorted residuals against normal quantiles, in the 95% range of each order statistic."""
    charts = []
    for label, _, values in _residuals(result, series):
        count = len(values)
        ranks = np.arange(1, count + 1)
        expected = scipy.special.ndtri((ranks - 0.5) / count)
        if count > _MOST_POINTS:  # Evenly along the axis, which keeps the tails.
            kept = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], _MOST_POINTS)))
            ranks, expected = ranks[kept], expected[kept]
        found = np.sort(values)[ranks - 1]
        edges = scipy.special.ndtri(scipy.special.betaincinv(ranks, count + 1 - ranks, [[0.025], [0.975]]))
        layers: dict[str, Columns] = {
            "tolerance": (expected, *edges),
            "prior median": (expected, expected),
            "dots": (expected, found),
        }
        charts.append(Chart("normal quantile", label, limits(expected), limits(found, edges), layers))
    return charts


def _residuals(result: xr.DataTree, series: str | None) -> Iterator[_Residuals]:
    if "residuals" not in result.children or "residual" not in result["residuals"].dataset:
        return
    group, path = result["residuals"].dataset, of_series(result["path"].to_dataset(), series)
    time = group["time"].values
    rows = np.argsort(time, kind="stable")
    if "series" in path.coords:
        rows = rows[group["series"].values[rows] == path["series"].item()]
    for name, values in list(zip(group["column"].values, group["residual"].values.T, strict=True))[:_MOST_COLUMNS]:
        if len(known := rows[np.isfinite(values[rows])]) > 1:
            yield _Residuals(f"residual of {name}", time[known], values[known])
