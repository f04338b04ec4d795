"""Charts of the posterior's shape: the density at one time, and over all time as a heat map."""

from typing import Any

import holoviews as hv
import numpy as np
import xarray as xr
from jaxtyping import Float, Shaped

from engines.model.data.clock import describe
from explorer.palette import SERIES_STYLES
from explorer.plots.chart import Chart, Columns, follow_theme, limits, plain, uprights
from explorer.plots.paths import of_series

# A kind of density keeps its colour whichever others are shown.
_KINDS = ("Gaussian", "corrected", "grid", "particle", "nuts", "slice", "closure")
_VISIBLE = 0.002


def _label(result: xr.DataTree, state: str) -> str:
    return str(result["path"].dataset["label"].sel(state=state).item())


def marginal_charts(result: xr.DataTree, series: str | None = None) -> list[Chart]:
    """The density of each state at each of the times that were asked for."""
    if "marginals" not in result.children or not result["marginals"].dataset.sizes["kind"]:
        return []
    group = of_series(result["marginals"].to_dataset(), series)
    charts = []
    styles = {
        kind: f"curve {(_KINDS.index(kind) if kind in _KINDS else len(_KINDS) + index) % SERIES_STYLES}"
        for index, kind in enumerate(map(str, group["kind"].values))
    }
    for index in range(group.sizes["time"]):
        for state in map(str, group["state"].values):
            found = group.isel(time=index).sel(state=state)
            value, densities = found["value"].values, np.nan_to_num(found["density"].values)
            top = 1.1 * densities.max() or 1.0
            layers: dict[str, Columns] = {
                style: (value, each) for style, each in zip(styles.values(), densities, strict=True)
            }
            truth = _truth(result, state, found["node_time"].values, series)
            layers["true value"] = uprights(truth, 0, top)
            shown = limits(value[densities.max(axis=0) > _VISIBLE * top], truth)
            note = f"at {_rounded(found['node_time'].values)}" + ("" if densities.any() else ": known exactly")
            names = {style: kind for kind, style in styles.items()}
            charts.append(
                Chart(_label(result, state), "density", shown, (0, top), layers, note, legend=tuple(names), names=names)
            )
    return charts


def _rounded(time: Any) -> str:
    return describe(time) if time.dtype.kind == "M" else f"{float(time):.6g}"


def _truth(result: xr.DataTree, state: str, time: Any, series: str | None) -> np.ndarray:
    if "truth" not in result.children:
        return np.zeros(0)
    path = of_series(result["truth"].to_dataset(), series)["path"]
    return path.sel(state=state).sel(time=time, method="nearest").values[None]


def heat_maps(result: xr.DataTree, series: str | None = None) -> list[hv.Image]:
    """An image of each state's density over time, if the result has one."""
    if "density" not in result.children:
        return []
    group = of_series(result["density"].to_dataset(), series)
    time = group["time"]
    return [
        heat_image(time.values, value, density, time.attrs["long_name"], _label(result, state))
        for state in map(str, group["state"].values)
        for value, density in [(group[key].sel(state=state).values for key in ("value", "density"))]
    ]


def heat_image(
    time: Shaped[np.ndarray, " time"],
    value: Float[np.ndarray, " points"],
    density: Float[np.ndarray, "time points"],
    time_label: str,
    label: str,
) -> hv.Image:
    """Each time's density is scaled to its own peak, so that a wide stretch shows as clearly as a narrow one."""
    relative = density / np.maximum(density.max(axis=1, keepdims=True), 1e-300)
    even = time[0] + (time[-1] - time[0]) * np.linspace(0, 1, 600)
    rows = np.minimum(np.searchsorted(time, even), len(time) - 1)
    return hv.Image((even, value, relative[rows].T), ["time", "state"], "share of peak", rtol=1).opts(
        xlabel=plain(time_label),
        ylabel=plain(label),
        cmap="Blues",
        clim=(0, 1),
        colorbar=True,
        clabel="density over its peak",
        axiswise=True,
        fontsize={"labels": "14px", "ticks": "13px"},
        toolbar=None,
        tools=["hover"],
        hooks=[follow_theme],
        backend="bokeh",
    )
