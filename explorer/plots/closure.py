"""Charts of the check on a moment closure."""

import numpy as np
import xarray as xr

from explorer.plots.chart import Chart, Columns, limits
from explorer.plots.paths import of_series
from explorer.plots.thinning import thin, thin_band


def closure_charts(result: xr.DataTree, series: str | None = None) -> list[Chart]:
    """The mean, and one sd each way: of the closure, of the simulated controlled SDE, and of any exact smoother."""
    if "closure" not in result.children:
        return []
    group = of_series(result["closure"].to_dataset(), series)
    time = group["time"].values
    charts = list[Chart]()
    if not np.isfinite(group["mean"]).any() or len(time) < 2:
        return []
    for state, label in zip(group["state"].values, result["path"].dataset["label"].values, strict=True):
        found = group.sel(state=state)
        mean, sd = found["mean"].values, found["sd"].values
        layers: dict[str, Columns] = {"inner": thin_band(time, mean - sd, mean + sd), "mean": thin(time, mean)}
        for style in ("exact", "simulated"):
            if f"{style}_mean" in found:
                lines = [
                    thin(time, (found[f"{style}_mean"] + side * found[f"{style}_sd"]).values) for side in (-1, 0, 1)
                ]
                gapped = [(np.append(x, time[-1]), np.append(y, np.nan)) for x, y in lines]
                layers[style] = [np.concatenate(column) for column in zip(*gapped, strict=True)]
        errors = (float(found[key]) for key in ("mean_error", "sd_error"))
        note = "Simulation less closure (rms): mean {:.2f} sd, sd {:.0%}".format(*errors)
        shown = limits(*(column for columns in layers.values() for column in columns[1:]), margin=0.14)
        names = {"inner": "closure: one sd each way", "mean": "its mean", "exact": "exact smoother"}
        window = (time[0], time[-1])
        legend = () if charts else tuple(layers)
        charts.append(
            Chart(group["time"].attrs["long_name"], str(label), window, shown, layers, note, True, legend, names)
        )
    return charts
