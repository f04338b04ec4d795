"""Charts that set fits beside something: events beside their intensity, and series beside each other."""

import itertools

import numpy as np
import xarray as xr
from scipy.special import kolmogi

from explorer.palette import SERIES_STYLES
from explorer.plots.chart import Chart, Columns, limits, uprights
from explorer.plots.effects import effect_charts
from explorer.plots.learning import true_value
from explorer.plots.thinning import thin

_MOST_PAIRS = 6


def rescaling_charts(result: xr.DataTree, series: str | None = None) -> list[Chart]:
    """With no `series`, the intervals of them all. The band is Kolmogorov and Smirnov's, at 95%."""
    if "rescaling" not in result.children:
        return []
    group = result["rescaling"].dataset
    charts = []
    ends = np.array([0.0, 1.0])
    is_shown = np.full(group.sizes["event"], True) if series is None else group["series"].values == series
    for signal in dict.fromkeys(group["signal"].values[is_shown]):
        found = np.sort(group["uniform"].values[is_shown & (group["signal"].values == signal)])
        count = len(found)
        expected = (np.arange(count) + 0.5) / count
        reach = kolmogi(0.05) / (count**0.5 + 0.12 + 0.11 / count**0.5)
        is_inside = np.abs(found - expected).max() + 0.5 / count <= reach
        layers: dict[str, Columns] = {
            "tolerance": (ends, ends - reach, ends + reach),
            "prior median": (ends, ends),
            "curve": thin(expected, found),
        }
        note = f"{count:,} intervals, {'within' if is_inside else 'outside'} the band"
        label = "rescaled interval" + str(signal).removeprefix("intensity").replace(" of ", ", ")
        charts.append(Chart("uniform quantile", label, (0, 1), (0, 1), layers, note, legend=("tolerance",)))
    return charts


def by_series_charts(result: xr.DataTree) -> list[Chart]:
    """Each series' estimates, pair by pair, with bars of one sd. A lone parameter is set against the series' number.

    Where parameters vary between series about a shared value, it is their charts instead.
    """
    if "effects" in result.children:
        return effect_charts(result)
    if "parameters" not in result.children or "series" not in result["parameters"].dataset["estimate"].dims:
        return []
    found = result["parameters"].dataset
    count = found.sizes["series"]
    groups = found["group"].values if "group" in found.coords else np.full(count, "")
    columns = zip(found["parameter"].values, found["estimate"].values.T, found["sd"].values.T, strict=True)
    axes = [(str(name), estimate, np.nan_to_num(sd, posinf=0)) for name, estimate, sd in columns]
    if len(axes) == 1:
        axes.insert(0, ("series, in order", np.arange(1.0, count + 1), np.zeros(count)))
    charts = []
    for (x_name, x, x_sd), (y_name, y, y_sd) in itertools.islice(itertools.combinations(axes, 2), _MOST_PAIRS):
        bars = zip(uprights(x, y - y_sd, y + y_sd), (x - x_sd, y, x + x_sd, y), strict=True)
        layers: dict[str, Columns] = {"faint errors": [np.concatenate(pair) for pair in bars]}
        names: dict[str, str] = {}
        for index, group in enumerate(dict.fromkeys(groups)):
            style = f"dots {index % SERIES_STYLES}"
            names[style] = ", ".join(filter(None, [names.get(style), str(group)]))
            before = layers.get(style, (x[:0], y[:0]))
            layers[style] = np.append(before[0], x[groups == group]), np.append(before[1], y[groups == group])
        truth = true_value(result, x_name), true_value(result, y_name)
        if len(truth[0]) and len(truth[1]):
            layers["true point"], names["true point"] = truth, "truth"
        legend = tuple(style for style, name in names.items() if name)
        shown = limits(x, truth[0], margin=0.15), limits(y, truth[1], margin=0.15)
        charts.append(Chart(x_name, y_name, *shown, layers, legend=legend, names=names))
    return charts
