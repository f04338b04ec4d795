"""Charts of a particle filter: where it struggles, and how its estimators of the score compare."""

from typing import Any

import numpy as np
import xarray as xr

from explorer.plots.chart import Chart, Columns, limits, uprights
from explorer.plots.paths import of_series
from explorer.plots.thinning import thin

_MOST_STEMS = 2000


def filter_charts(result: xr.DataTree, series: str | None = None) -> list[Chart]:
    """A particle filter's ESS over time, and each observation's share of the log likelihood."""
    if "filter" not in result.children:
        return []
    group = of_series(result["filter"].to_dataset(), series)
    time, label = group["time"].values, group["time"].attrs["long_name"]
    window = (time[0], time[-1]) if time[0] < time[-1] else (time[0] - 1, time[0] + 1)
    shown = (0, 1.05 * float(group["particles"]))
    charts = [Chart(label, "ESS", window, shown, {"curve": thin(time, group["ess"].values)}, over_time=True)]
    if "shares" in result.children:
        shares = result["shares"].dataset
        is_shown = shares["series"].values == group["series"].item() if "series" in group.coords else slice(None)
        when, share = thin(
            shares["time"].values[is_shown], shares["share"].values[is_shown], stretches=_MOST_STEMS // 4
        )
        layers: dict[str, Columns] = {"errors": uprights(when, 0, share), "dots": (when, share)}
        charts.append(
            Chart(label, "log likelihood", window, limits(share, np.zeros(1), margin=0.1), layers, over_time=True)
        )
    return charts


def score_charts(result: xr.DataTree) -> list[Chart]:
    """For each parameter the score, and then the Hessian's diagonal: each trial's value, and their mean."""
    if "scores" not in result.children:
        return []
    group = result["scores"].dataset
    charts = list[Chart]()
    names = {f"dots {index}": str(name) for index, name in enumerate(group["estimator"].values)}
    jitter = np.linspace(-0.3, 0.3, group.sizes["trial"])
    for quantity, words in (("score", "score of {0}"), ("hessian", "Hessian in {0}, {0}")):
        for index, parameter in enumerate(group["parameter"].values):
            place: Any = (..., index, index) if quantity == "hessian" else (..., index)
            trials = group[quantity].values[place].T
            exact = group[f"exact_{quantity}"].values[place][None] if f"exact_{quantity}" in group else np.zeros(0)
            layers: dict[str, Columns] = {style: (at + jitter, trials[at]) for at, style in enumerate(names)}
            at = np.arange(len(trials))
            mean = trials.mean(axis=1)
            layers["means"] = at - 0.4, mean, at + 0.4, mean
            layers["exact"] = np.repeat([[-0.6, len(trials) - 0.4]], len(exact), axis=0).ravel(), np.repeat(exact, 2)
            legend = {0: tuple(names), 1: ("exact",)}.get(len(charts), ())
            chart = Chart(
                "",
                words.format(parameter),
                (-0.6, len(trials) - 0.4),
                limits(trials, exact),
                layers,
                legend=legend,
                names=names,
            )
            charts.append(chart)
    return charts
