"""How well a forecast's predictions did, as charts and in words."""

import numpy as np
import xarray as xr

from engines.model.data.clock import describe
from explorer.palette import SERIES_STYLES
from explorer.plots.chart import Chart, Columns, limits
from explorer.plots.paths import of_series
from explorer.plots.thinning import sparse, thin


def _part(result: xr.DataTree, name: str) -> xr.Dataset | None:
    has_it = "forecast" in result.children and name in result["forecast"].children
    return result["forecast"][name].to_dataset() if has_it else None


def prediction_charts(result: xr.DataTree) -> list[Chart]:
    """How well each row or event was predicted, for a result with a forecast."""
    charts = []
    if (scores := _part(result, "scores")) is not None:
        values = scores["score"].values[:SERIES_STYLES]
        rows = np.arange(1.0, values.shape[1] + 1)
        layers: dict[str, Columns] = {
            f"curve {index}": thin(rows, np.maximum(each, -1e9)) for index, each in enumerate(values)
        }
        names = {style: f"{index + 1} ahead" for index, style in enumerate(layers)}
        label = "held-out row" if scores.attrs["held_out"] else "row"
        charts.append(
            Chart(
                label, "log predictive density", limits(rows), limits(values), layers, legend=tuple(names), names=names
            )
        )
    if (events := _part(result, "events")) is not None:
        types, chances = events["type"].values, events["probability"].values
        if len(types) > 1:
            groups = np.array_split(np.argsort(chances, axis=None), min(12, chances.size))
            came = (events["mark"].values[:, None] == types).ravel()
            found = [np.array([each[rows].mean() for rows in groups]) for each in (chances.ravel(), came)]
            ends = np.array(shown := limits(np.zeros(1), *found))
            layers = {"prior median": (ends, ends), "dots": found}
            charts.append(Chart("predicted chance of a type", "how often it came next", shown, shown, layers))
        x, y = sparse(*(np.log10(events[key].values) for key in ("median_wait", "wait")))
        ends = np.array(limits(x))
        sooner = float(np.mean(events["wait"] < events["median_wait"]))
        layers = {"dense data": (x, y), "curve": (ends, ends)}
        note = f"{sooner:.0%} came sooner than the median"
        charts.append(Chart("log₁₀ predicted median wait", "log₁₀ wait", limits(x), limits(y), layers, note))
    return charts


def prediction_words(result: xr.DataTree, series: str | None = None) -> str:
    """The forecast's scores and its next event, in sentences."""
    lines = []
    if (scores := _part(result, "scores")) is not None:
        which = "held-out rows" if scores.attrs["held_out"] else "rows, which the parameters were also fitted to"
        columns = zip(*(scores[key].values for key in ("ahead", "mean", "error")), strict=True)
        found = "; ".join(
            f"{ahead} ahead {mean:.3f}" + (f" ± {error:.3f}" if error else "") for ahead, mean, error in columns
        )
        lines.append(f"Mean log score of {scores.sizes['row']:,} {which}: {found}.")
    if (events := _part(result, "events")) is not None and events.sizes["type"] > 1:
        which = "held-out events" if events.attrs["held_out"] else "events, which the parameters were also fitted to"
        lines.append(
            f"The likeliest type is wrong for {float(events['error_rate']):.1%} of {events.sizes['event']:,} {which}. "
            f"Always guessing the commonest is wrong for {float(events['commonest_error_rate']):.1%}."
        )
    if (coming := _part(result, "next_event")) is not None:
        coming = of_series(coming, series)
        when = (coming["time"].sel(quantile=level) for level in (0.5, 0.05, 0.95))
        median, low, high = ("past the horizon" if each.isnull() else _rounded(each.values) for each in when)
        chances = zip(coming["type"].values, coming["probability"].values, strict=True)
        types = " Its type: " + ", ".join(f"{name} {chance:.0%}" for name, chance in chances) + "."
        lines.append(f"The next event after the fitted data: median {median}, 90% from {low} to {high}.")
        if coming.sizes["type"] > 1:
            lines[-1] += types
    return "\n".join(lines)


def _rounded(stamp: np.ndarray) -> str:
    return describe(stamp.astype("datetime64[s]") if stamp.dtype.kind == "M" else np.round(stamp, 3))
