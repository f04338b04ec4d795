"""Charts of the neural smoother: its training, its density beside the exact one, and the counts that it simulates."""

import holoviews as hv
import numpy as np
import xarray as xr

from explorer.plots.chart import Chart, Columns, limits, uprights, within_reach
from explorer.plots.marginal import heat_image
from explorer.plots.paths import series_names
from explorer.plots.thinning import thin

_ROLES = {"training_elbo": "training series", "held_out_elbo": "held-out series"}


def training_charts(result: xr.DataTree) -> list[Chart]:
    """The ELBO of the training and the held-out series at each iteration."""
    trace = result["trace"].dataset if "trace" in result.children else xr.Dataset()
    curves = {words: trace[key].values for key, words in _ROLES.items() if key in trace}
    if not curves:
        return []
    iteration = trace["iteration"].values * 1.0
    names = {f"curve {at}": name for at, name in enumerate(curves)}
    shown = limits(*(values[len(values) // 25 :] for values in curves.values()))
    layers = {style: thin(iteration, within_reach(curves[name], shown)) for style, name in names.items()}
    x_limits = 0, len(iteration) + 1
    return [Chart("iteration", "mean ELBO of a series", x_limits, shown, layers, legend=tuple(names), names=names)]


def _shown(result: xr.DataTree, series: str | None) -> str:
    return str(series or next(iter(series_names(result)), result["counts"].dataset["series"].values[0]))


def exact_maps(result: xr.DataTree, series: str | None = None) -> list[hv.Image]:
    """Nothing, for a series that was not compared."""
    group = result["exact"].dataset if "exact" in result.children else None
    names = [] if group is None else list(group["series"].values)
    if group is None or (series is not None and series not in names):
        return []
    found = group.isel(series=0 if series is None else names.index(series))
    path = result["path"].dataset
    labels = path["time"].attrs["long_name"], str(path["label"].item())
    return [
        heat_image(found["time"].values, found["value"].values, found[key].values, *labels).opts(title=title)
        for key, title in (("neural", "The network"), ("exact", "The exact grid"))
    ]


def distance_charts(result: xr.DataTree) -> list[Chart]:
    """The network's distance from the exact answer as it trained."""
    if "exact" not in result.children:
        return []
    group = result["exact"].dataset
    charts = []
    iteration = group["iteration"].values * 1.0
    for key, label in (("distance", "L1 distance from the exact density"), ("mean_error", "error of the mean, in sd")):
        layers: dict[str, Columns] = {}
        names = {}
        for flag, words in enumerate(_ROLES.values()):
            if len(values := group[key].values[group["held_out"].values == flag]):
                low, middle, high = np.quantile(values, [0.1, 0.5, 0.9], axis=0)
                layers |= {f"fill {flag}": (iteration, low, high), f"curve {flag}": (iteration, middle)}
                names[f"curve {flag}"] = words
        shown = 0, limits(np.quantile(group[key].values, 0.9, axis=0))[1]
        charts.append(Chart("iteration", label, limits(iteration), shown, layers, legend=tuple(names), names=names))
    return charts


def count_charts(result: xr.DataTree, series: str | None = None) -> list[Chart]:
    """The counts that the drawn paths would give, beside the observed counts."""
    if "counts" not in result.children:
        return []
    group = result["counts"].dataset
    time = result["path"].dataset["time"]
    charts = []
    is_shown = group["series"].values == _shown(result, series)
    for signal in dict.fromkeys(group["signal"].values[is_shown]):
        rows = group.isel(row=is_shown & (group["signal"].values == signal))
        when = rows["time"].values
        observed = rows["observed"].values
        at = rows["quantiles"].sel
        low, high = at(quantile=0.025).values, at(quantile=0.975).values
        layers: dict[str, Columns] = {
            "range": uprights(when, low - 0.1, high + 0.1),
            "inner range": uprights(when, at(quantile=0.25).values - 0.1, at(quantile=0.75).values + 0.1),
            "data": (when, observed),
        }
        names = {"range": "simulated 95%", "inner range": "50%", "data": "observed"}
        label = str(signal).replace("intensity", "events").removeprefix("rate of ")
        frame = time.attrs["long_name"], label, tuple(time.values[[0, -1]]), limits(low, high, observed)
        charts.append(Chart(*frame, layers, over_time=True, legend=tuple(names), names=names))
    return charts


def coverage(result: xr.DataTree) -> str:
    """Sentences on how many of the observed counts lie within their 95% range."""
    group = result["counts"].dataset
    parts = []
    for flag, words in enumerate(_ROLES.values()):
        if len(inside := group["inside"].values[group["held_out"].values == flag]):
            parts.append(f"{inside.mean():.1%} of the {len(inside):,} counts of {words}")
    return (
        f"The 95% range holds {', and '.join(parts)}. Each series' paths were drawn given those same counts, so a good "
        "fit holds more than 95%."
    )
