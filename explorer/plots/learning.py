"""Charts of what a run learns: its objective, the parameters' densities, and the projections."""

import numpy as np
import xarray as xr
from jaxtyping import Float

from engines.model.expressions.arrays import array_of
from explorer.palette import SERIES_STYLES
from explorer.plots.chart import Chart, Columns, Limits, limits, uprights, within_reach
from explorer.plots.paths import of_series
from explorer.plots.thinning import thin

_MOST_DOTS, _MOST_DENSITIES = 60, 12


def objective_charts(result: xr.DataTree) -> list[Chart]:
    """The objective at each iteration: one chart, or none before the first iteration."""
    if "trace" not in result.children:
        return []
    objective = result["trace"].dataset["objective"]
    iteration = objective["iteration"].values.astype(float)
    values = objective.values
    shown = _objective_limits(values[np.isfinite(values)])
    curve = thin(iteration, within_reach(values, shown))
    layers = {"curve": curve, "dots": curve if len(values) <= _MOST_DOTS else [column[-1:] for column in curve]}
    is_cut = bool((values < shown[0]).any())
    note = "Lowest values cut off." if is_cut else ""
    return [
        Chart(
            "iteration",
            objective.attrs["long_name"].replace(" + ", "\n+ "),
            (0, max(len(values), 5) + 1),
            shown,
            layers,
            note,
        )
    ]


def _objective_limits(values: Float[np.ndarray, " n"]) -> Limits:
    """A bad start can lie so far down that the rest would look flat, and round-off must not look like progress."""
    if not len(values):
        return limits()
    later = values[len(values) // 2 :]
    floor = later.min() - max(10 * np.ptp(later), 50.0)
    return limits(np.maximum(values, floor), values[-1] + np.array([-0.005, 0.005]), margin=0.1)


def true_value(result: xr.DataTree, name: str) -> Float[np.ndarray, " at_most_one"]:
    """The true value of the parameter `name` as an array of one entry, or of none if it is unknown."""
    if "truth" not in result.children:
        return np.zeros(0)
    return result["truth"].dataset["value"].values[result["truth"].dataset["parameter"].values == name]


def density_charts(result: xr.DataTree, series: str | None = None) -> list[Chart]:
    """The density of each learned parameter and quantity. If there are many, their estimates by array instead."""
    if "parameters" not in result.children:
        return []
    charts = []
    group = of_series(result["parameters"].to_dataset(), series)
    if "expression" in group:  # A quantity of fixed parameters is only a number.
        group = group.isel(parameter=(group["expression"].values == "") | (group["sd"].values != 0))
    if group.sizes["parameter"] > _MOST_DENSITIES:
        return _array_charts(result, group)
    columns = (group[key].values for key in ("parameter", "estimate", "value", "density"))
    for name, estimate, value, density in zip(*columns, strict=True):
        known = np.isfinite(value) & np.isfinite(density)
        value = value[known]
        density = density[known]
        truth = true_value(result, name)
        top = 1.1 * density.max() if density.any() else 1.0
        layers: dict[str, Columns] = {
            "density": (value, np.zeros(len(value)), density),
            "curve": (value, density),
            "estimate": uprights(np.array([estimate]), 0, top),
            "true value": uprights(truth, 0, top),
        }
        shown = limits(value[density > 0.002 * top], truth, np.array([estimate]))
        is_running = result.attrs.get("status") in ("compiling", "running", "searching", "refining", "integrating")
        note = "No density yet." if is_running else "No density: sd not finite."
        charts.append(Chart(f"density of {name}", "", shown, (0, top), layers, "" if density.any() else note))
    return charts


def _array_charts(result: xr.DataTree, group: xr.Dataset) -> list[Chart]:
    """Of many parameters: for each array, every entry's estimate with two sd each way."""
    names = group["parameter"].values
    charts = []
    arrays = np.array([array_of(name) for name in names])
    truth = result["truth"].dataset["value"].sel(parameter=names).values if "truth" in result.children else None
    for array in dict.fromkeys(arrays):
        is_own = arrays == array
        place = np.arange(1.0, is_own.sum() + 1)
        estimate = group["estimate"].values[is_own]
        reach = 2 * np.nan_to_num(group["sd"].values[is_own], posinf=0)
        layers: dict[str, Columns] = {
            "errors": uprights(place, estimate - reach, estimate + reach),
            "dots": (place, estimate),
        }
        layers |= {} if truth is None else {"true dots": (place, truth[is_own])}
        shown = limits(estimate - reach, estimate + reach, *(() if truth is None else (truth[is_own],)))
        charts.append(Chart(f"entries of {array}, ± 2 sd", "value", (0, len(place) + 1), shown, layers))
    return charts


def projection_charts(result: xr.DataTree) -> list[Chart]:
    """The objective along each parameter, with the others held."""
    if "projections" not in result.children:
        return []
    charts = []
    group = result["projections"].dataset
    label = result["trace"].dataset["objective"].attrs["long_name"]
    columns = (group[key].values for key in ("parameter", "estimate", "value", "objective", "error", "tried"))
    exacts = group["exact"].values if "exact" in group else np.full(group["value"].shape, np.nan)
    for name, estimate, value, objective, error, tried, exact in zip(*columns, exacts, strict=True):
        known = np.isfinite(objective) & np.isfinite(value)
        truth = true_value(result, name)
        shown = limits(objective - error, objective + error, exact, margin=0.1)
        found = (value[known], objective[known])
        layers: dict[str, Columns] = {
            "estimate": uprights(np.array([estimate]), *shown),
            "true value": uprights(truth, *shown),
            "errors": uprights(value[known], (objective - error)[known], (objective + error)[known]),
            **(
                {"exact": (value[np.isfinite(exact)], exact[np.isfinite(exact)])}
                if "exact" in group
                else {"curve": found}
            ),
            "dots": found,
        }
        failed = int((tried.astype(bool) & ~known).sum())
        note = f"No fit at {failed} of the values." if failed else ""
        charts.append(
            Chart(
                str(name),
                label,
                limits(value, truth, np.array([estimate])),
                shown,
                layers,
                note,
                legend=("exact",) if "exact" in group else (),
            )
        )
    return charts


def variation_charts(result: xr.DataTree, series: str | None = None) -> list[Chart]:
    """Each parameter's density at each value of the varied setting, and then the objectives."""
    if "variations" not in result.children or "objective" not in result["variations"].dataset:
        return []
    group = of_series(result["variations"].to_dataset(), series)
    charts = []
    shown = group["variation"].values[:SERIES_STYLES]
    names = {
        f"curve {index}": f"{group.attrs['of']} {value!s}" if index == 0 else str(value)
        for index, value in enumerate(shown)
    }
    for name in map(str, group["parameter"].values if 0 < group.sizes.get("parameter", 0) <= _MOST_DENSITIES else ()):
        value, density = (group[key].sel(parameter=name).values for key in ("value", "density"))
        top = 1.1 * np.nan_to_num(density).max() or 1.0
        truth = true_value(result, name)
        layers: dict[str, Columns] = {style: thin(value[index], density[index]) for index, style in enumerate(names)}
        layers["true value"] = uprights(truth, 0, top)
        x_limits = limits(value[density > 0.002 * top], truth)
        charts.append(Chart(f"density of {name}", "", x_limits, (0, top), layers, legend=tuple(names), names=names))
    iteration, objectives = group["iteration"].values.astype(float), group["objective"].values
    best = np.nan_to_num(objectives, nan=-np.inf, neginf=-np.inf).max()
    y_limits = limits(np.maximum(objectives, best - 60))
    layers = {style: thin(iteration, within_reach(objectives[index], y_limits)) for index, style in enumerate(names)}
    label = result["trace"].dataset["objective"].attrs["long_name"]
    x_limits = (0, len(iteration) + 1)
    return [*charts, Chart("iteration", label, x_limits, y_limits, layers, legend=tuple(names), names=names)]
