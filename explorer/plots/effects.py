"""Charts of random effects: each series' own value, beside the shared one that it is drawn towards."""

import numpy as np
import xarray as xr

from explorer.plots.chart import Chart, Columns, limits, uprights, within_reach

_MOST_CHARTS = 6
_ENDS = [0.05, 0.95]
_NAMES = {
    "tolerance": "90% of series",
    "shared": "shared",
    "unpooled": "unpooled",
    "dots": "pooled, 90%",
    "true dots": "truth",
}


def effect_charts(result: xr.DataTree) -> list[Chart]:
    """A chart for each parameter that varies between series, and for each quantity that names one."""
    if "effects" not in result.children:
        return []
    group = result["effects"].to_dataset()
    names = list(map(str, group["parameter"].values))[:_MOST_CHARTS]
    return [_chart(name, group.sel(parameter=name), _truth(result, name)) for name in names]


def _truth(result: xr.DataTree, name: str) -> np.ndarray | None:
    truth = result["truth"].dataset if "truth" in result.children else {}
    if "effects" not in truth or name not in truth["effect"].values:
        return None
    return np.atleast_1d(truth["effects"].sel(effect=name).values)


def _chart(name: str, found: xr.Dataset, truth: np.ndarray | None) -> Chart:
    """A faint line leads from each series' unpooled estimate to its pooled one, which shows the shrinkage."""
    count = found.sizes["series"]
    place, across = np.arange(1.0, count + 1), np.array([0.3, count + 0.7])
    mean, unpooled = found["mean"].values, found["unpooled"].values
    low, high = found["quantiles"].sel(quantile=_ENDS).values.T
    population, shared = found["population"].sel(quantile=_ENDS).values, np.full(2, found["shared"].item())

    # An unpooled estimate from few data can lie so far out that the rest would look flat.
    main = limits(low, high, population, shared, *(() if truth is None else (truth,)), margin=0.5)
    shown = limits(low, high, population, shared, np.clip(unpooled, *main), *(() if truth is None else (truth,)))
    layers: dict[str, Columns] = {"shared": (across, shared)}
    if np.isfinite(found["spread"].item()):
        beside, unpooled = place - 0.25, within_reach(unpooled, shown)
        layers = {"tolerance": (across, np.full(2, population[0]), np.full(2, population[1])), **layers}
        layers |= {"faint errors": (beside, unpooled, place, mean), "unpooled": (beside, unpooled)}
    layers |= {"errors": uprights(place, low, high), "dots": (place, mean)}
    if truth is not None:
        layers["true dots"] = (place + 0.25, truth)
    names = {style: _NAMES[style] for style in layers if style in _NAMES}
    return Chart("series, in order", name, tuple(across), shown, layers, legend=tuple(names), names=names)
