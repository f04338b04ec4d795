"""Charts of the bands over time: one for each signal and each state."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Shaped

from engines.errors import InputError, suggest
from explorer.plots import observed
from explorer.plots.chart import Chart, Columns, Limits, limits, uprights, within_reach
from explorer.plots.styles import STYLES
from explorer.plots.thinning import focused, sparse, thin, thin_band

_GROUPS = {"intensity": "signal", "signals": "signal", "path": "state"}  # With the dimension of each.
_MOST_SAMPLES = 4
_DENSE = 300  # More points than this are drawn small.


class _Band(NamedTuple):
    time: Shaped[np.ndarray, " time"]
    mean: Float[np.ndarray, " time"]
    at: dict[float, Float[np.ndarray, " time"]]  # By level.
    baseline: Float[np.ndarray, " time"] | None


def series_names(result: xr.DataTree) -> list[str]:
    """Empty where the data are one series."""
    return list(map(str, result["path"].dataset["series"].values)) if "series" in result["path"].dataset.coords else []


def of_series(group: xr.Dataset, series: str | None) -> xr.Dataset:
    """One series of a group that has several: by default the first."""
    if "series" not in group.dims:
        return group
    names = list(map(str, group["series"].values))
    if series is not None and str(series) not in names:
        raise InputError(f"There is no series {series!r}.{suggest(str(series), names)}")
    return group.isel(series=0 if series is None else names.index(str(series)))


def inner_states(result: xr.DataTree) -> list[str]:
    """The states that only serve another, such as a trend's slope or a season's harmonics."""
    path = result["path"].dataset
    return list(map(str, path["state"].values[path["part_of"].values != ""])) if "part_of" in path.coords else []


def band_places(result: xr.DataTree, inner: bool = False) -> list[tuple[str, str, str]]:
    """The group, the name and the label of each band. The signals come first: that is where the data are seen.

    The inner states of components are left out, unless `inner` asks for them or data measure them.
    """
    folded = set() if inner or "path" not in result.children else set(inner_states(result))
    for table in result["observed_data"].subtree if folded and "observed_data" in result.children else ():
        folded -= {column.attrs.get("state") for column in table.variables.values()}
    groups = {key: result[key].dataset for key in _GROUPS if key in result.children}
    return [
        (key, str(name), str(label))
        for key, group in groups.items()
        for name, label in zip(group[_GROUPS[key]].values, group["label"].values, strict=True)
        if key != "path" or name not in folded
    ]


def band_charts(
    result: xr.DataTree,
    prior: xr.DataTree | None = None,
    series: str | None = None,
    awaits_posterior: bool = False,
    samples: bool = False,
    only: slice = slice(None),
    focus: Limits | None = None,
    inner: bool = False,
) -> list[Chart]:
    """A prior that `awaits_posterior` has empty layers for it, so that it can be streamed into the same figures.

    `focus` is a span of time that has been zoomed in on.
    """
    if "path" not in result.children:
        return []
    if series_names(result):
        series = str(of_series(result["path"].dataset["series"].to_dataset(name="names"), series)["series"].item())
    posterior, prior = (None, result) if result.attrs["method"] == "prior" else (result, prior)
    charts = []
    listed = set()
    for key, name, _ in band_places(result, inner)[only]:
        bands = (_band(tree, key, name, series) for tree in (posterior, prior, result.children.get("forecast")))
        chart = _chart(result, key, name, series, focus, *bands)
        if prior is not None and key == "path" and "prior" in chart.layers and "samples" in prior[key].dataset:
            is_shown = posterior is None or _prior_table(prior) != _prior_table(posterior)
            chart = _with_prior_paths(chart, prior, name, series, is_shown)
        if posterior is not None and key == "path" and not chart.note and _is_partly_unseen(result, name):
            chart = replace(chart, note="The data's times cannot see all of this season, so it is unsure between them.")
        chart = replace(chart, layers={**chart.layers, **_extra_layers(result, chart, name, series, samples, focus)})
        layers = {style: data for style, data in chart.layers.items() if awaits_posterior or len(data[0])}
        legend = tuple(style for style in layers if STYLES[style].legend and style not in listed)
        charts.append(replace(chart, layers=layers, legend=legend))
        listed |= set(legend)
    return charts


def _extra_layers(
    result: xr.DataTree, chart: Chart, name: str, series: str | None, samples: bool, focus: Limits | None
) -> dict[str, Columns]:
    """A state's sample paths, as one line with gaps, and an upright at each time whose density was found."""
    path = result["path"].dataset
    time = path["time"].values
    picked = (
        of_series(result["marginals"].to_dataset(), series)["node_time"].values
        if "marginals" in result.children
        else time[:0]
    )
    layers = {"picked": uprights(picked, *within_reach(np.array([-np.inf, np.inf]), chart.y_limits))}
    if samples and "samples" in path and name in path["state"].values:
        layers["samples"] = _sample_paths(result, chart, name, series, focus)
    return layers


def _sample_paths(
    result: xr.DataTree, chart: Chart, name: str, series: str | None, focus: Limits | None = None
) -> Columns:
    path = result["path"].dataset
    lines = [
        focused(thin, focus, path["time"].values, each)
        for each in _pick(path["samples"], "state", name, series).T[:_MOST_SAMPLES]
    ]
    gapped = [(np.append(x, x[-1:]), np.append(within_reach(y, chart.y_limits), [np.nan][: len(y)])) for x, y in lines]
    return [np.concatenate(column) for column in zip(*gapped, strict=True)]


def _is_partly_unseen(result: xr.DataTree, name: str) -> bool:
    path = result["path"].dataset
    if "start" not in path.coords:
        return False
    is_own = (path["state"].values == name) | (path["part_of"].values == name)
    return bool((path["start"].values[is_own] == "unseen").any())


def _prior_table(result: xr.DataTree) -> list[str]:
    return [table for table in str(result.attrs["study"]).split("\n\n") if table.startswith(("[prior]", "[[prior]]"))]


def _with_prior_paths(chart: Chart, prior: xr.DataTree, name: str, series: str | None, is_shown: bool) -> Chart:
    """Behind all but the prior's band. They make way for a posterior under that same prior."""
    nothing = [prior["path"].dataset["time"].values[:0], np.zeros(0)]
    time, values = _sample_paths(prior, chart, name, series) if is_shown else nothing
    is_seen = ((chart.y_limits[0] < values) & (values < chart.y_limits[1])).any()
    note = "Grey lines are sample paths of the prior." if is_seen else "The prior's sample paths lie beyond this scale."
    layers = {"prior": chart.layers["prior"], "prior paths": [time, values], **chart.layers}
    return replace(chart, layers=layers, note=note if is_shown else "")


def _pick(variable: xr.DataArray, dimension: str, name: str, series: str | None) -> np.ndarray:
    """By NumPy, which takes a fraction of the time of `sel`."""
    values = np.asarray(variable.values)
    if "series" in variable.dims:
        values = values[list(variable["series"].values).index(series)]
    return values[:, list(variable[dimension].values).index(name)]


def _band(tree: xr.DataTree | None, key: str, name: str, series: str | None) -> _Band | None:
    if tree is None or key not in tree.children:
        return None
    group = tree[key].dataset
    mean, quantiles, baseline = (
        _pick(group[each], _GROUPS[key], name, series) if each in group else None
        for each in ("mean", "quantiles", "baseline")
    )
    assert mean is not None and quantiles is not None
    return _Band(group["time"].values, mean, dict(zip(group["quantile"].values, quantiles.T, strict=True)), baseline)


def _chart(
    result: xr.DataTree,
    key: str,
    name: str,
    series: str | None,
    focus: Limits | None,
    posterior: _Band | None,
    prior: _Band | None,
    forecast: _Band | None,
) -> Chart:
    group = result[key].dataset
    dimension = _GROUPS[key]
    index = list(group[dimension].values).index(name)
    fitted = group["time"].values[[0, -1]]
    window = np.append(fitted[:1], forecast.time[-1:]) if forecast else fitted
    about = {
        each: str(group[each].values[index]) for each in ("label", "role", "table", "mark") if each in group.coords
    }
    marks: dict[str, Columns] = {}
    if "truth" in result.children and key in (truth := result["truth"].dataset) and name in truth[dimension].values:
        is_shown = truth["time"].values <= window[1]
        true = _pick(truth[key], dimension, name, series)
        marks["truth"] = focused(thin, focus, truth["time"].values[is_shown], true[is_shown])
    if (points := observed.measurements(result, dimension, name, series)) is not None:
        marks["dense data" if len(points[0]) > _DENSE else "data"] = points
        marks |= observed.censored(result, dimension, name, series)
    has_events = about.get("role") == "intensity" and window[0] < window[1]
    events = observed.events(result, about["table"], about["mark"], series) if has_events else fitted[:0]
    if has_events and "baseline" not in group:
        marks["binned"] = observed.binned_rate(result, events[events <= fitted[1]], fitted)
    annotations = _annotations(result, name if dimension == "state" else None)
    seen = np.concatenate([np.zeros(0), *(columns[1] for columns in marks.values())])
    ahead = [forecast.at[0.05], forecast.at[0.95]] if forecast else []
    coming = _coming_data(result, dimension, name, series)
    shown = _y_limits(seen, np.concatenate([*annotations[2:], *ahead, *coming[1:]]), posterior, prior)
    if has_events:
        shown = (-0.1 * shown[1], shown[1])
        marks["events"] = uprights(focused(sparse, focus, events)[0], 0.8 * shown[0], 0.2 * shown[0])
    if "dense data" in marks:
        marks["dense data"] = focused(sparse, focus, *marks["dense data"])

    def layer(band: _Band, *values: Float[np.ndarray, " time"]) -> Columns:
        thinning = thin if len(values) == 1 else thin_band
        return focused(thinning, focus, band.time, *(within_reach(each, shown) for each in values))

    layers: dict[str, Columns] = {}
    if prior is not None and not (posterior and key == "path" and "baseline" in group):  # There it is only a start.
        layers |= {"prior": layer(prior, prior.at[0.05], prior.at[0.95]), "prior median": layer(prior, prior.at[0.5])}
    layers |= _annotation_layers(annotations, shown)
    if posterior is None:
        nothing = [window[:0], np.zeros(0), np.zeros(0)]
        layers |= {"outer": nothing, "inner": nothing, "mean": nothing[:2]}
    else:
        layers["outer"] = layer(posterior, posterior.at[0.05], posterior.at[0.95])
        layers["inner"] = layer(posterior, posterior.at[0.25], posterior.at[0.75])
        layers["mean" if posterior.baseline is None else "spiky mean"] = layer(posterior, posterior.mean)
        if posterior.baseline is not None:
            layers["baseline"] = layer(posterior, posterior.baseline)
    if coming:
        layers["forecast data"] = focused(thin_band, focus, coming[0], *(within_reach(y, shown) for y in coming[1:]))
    if forecast is not None:
        layers["forecast"] = layer(forecast, *ahead)
        layers["forecast inner"] = layer(forecast, forecast.at[0.25], forecast.at[0.75])
        layers["forecast mean"] = layer(forecast, forecast.mean)
    x_limits = tuple(window) if window[0] < window[1] else (window[0] - 1, window[0] + 1)
    return Chart(group["time"].attrs["long_name"], about["label"], x_limits, shown, layers | marks, over_time=True)


def _coming_data(result: xr.DataTree, dimension: str, name: str, series: str | None) -> Columns:
    """The times and the central 90% of the future data that observe one band, on the scale that its data are drawn on.

    Where several columns observe it, this is the outline of all their intervals. Where none does, it is empty.
    """
    if "forecast" not in result.children or "measurements" not in result["forecast"].children:
        return []
    group = of_series(result["forecast/measurements"].to_dataset(), series)
    group = group.isel(column=group[dimension].values == name)
    if not group.sizes["column"]:
        return []
    edges = group["quantiles"].sel(quantile=[0.05, 0.95]) / group.get("exposure", 1.0)
    low, high = edges.values[..., 0].min(axis=1), edges.values[..., 1].max(axis=1)
    if group["role"].values[0] == "sd":  # Beside an sd, the values are symmetric about zero and lose their sign.
        low, high = 0 * low, (high - low) / 2
    is_known = np.isfinite(low + high)
    time = group["middle"].values[:, 0] if "middle" in group else group["time"].values
    return [each[is_known] for each in (time, low, high)] if is_known.any() else []


def _y_limits(
    seen: Float[np.ndarray, " n"], gates: Float[np.ndarray, " m"], posterior: _Band | None, prior: _Band | None
) -> Limits:
    """By the data and the posterior. The prior, which may be vastly wider, counts only where it is all there is."""
    band = posterior or prior
    assert band is not None
    edges = np.concatenate([band.at[0.05], band.at[0.95]])
    if len(seen) < 2 or not np.ptp(seen) > 0:
        return limits(seen, gates, edges)
    if posterior is None:
        return limits(seen, gates, margin=0.12)
    low, high = limits(seen, band.at[0.5], margin=1)
    return limits(seen, gates, np.clip(edges, low, high))


def _annotations(result: xr.DataTree, state: str | None) -> Columns:
    """The start, end, low and high of each annotation of a state."""
    if "annotations" not in result.children:
        return [np.zeros(0)] * 4
    table = result["annotations"].dataset
    return [table[key].values[table["state"].values == state] for key in ("start", "end", "low", "high")]


def _annotation_layers(annotations: Columns, shown: Limits) -> dict[str, Columns]:
    """A gate is a wall with an opening between its limits."""
    start, end, low, high = annotations
    bottom, top = within_reach(np.array([-np.inf, np.inf]), shown)
    is_gate = start == end
    layers = {}
    if (~is_gate).any():
        left, lower, _, upper = uprights(start[~is_gate], bottom, top)
        layers["loss"] = [left, lower, end[~is_gate], upper]
    if is_gate.any():
        below = uprights(start[is_gate], bottom, within_reach(low[is_gate], shown))
        above = uprights(start[is_gate], within_reach(high[is_gate], shown), top)
        layers["gates"] = [np.concatenate(pair) for pair in zip(below, above, strict=True)]
    return dict(layers)
