"""Charts of replicated data, and of a calibration study."""

import numpy as np
import xarray as xr

from explorer.palette import SERIES_STYLES
from explorer.plots.chart import Chart, Columns, limits, uprights, within_reach

_MOST_SIGNALS, _FEW_ROWS, _DENSE = 4, 45, 300


def predictive_charts(result: xr.DataTree, series: str | None = None) -> list[Chart]:
    """The observed data, and under them one replicate on the same scale. Of `series` if it was replicated."""
    if "predictive" not in result.children or "observed" not in result["predictive"].dataset:
        return []
    group = result["predictive"].to_dataset()
    time = result["path"].dataset["time"]
    charts = list[Chart]()
    series = series if series in group["series"].values else str(group["series"].values[0])
    group = group.isel(row=group["series"].values == series)
    window = tuple(time.values[[0, -1]])
    for signal in list(dict.fromkeys(group["signal"].values))[:_MOST_SIGNALS] if window[0] < window[1] else ():
        rows = group.isel(row=group["signal"].values == signal)
        when, sort = rows["time"].values, str(rows["sort"].values[0])
        ends = rows["quantiles"].sel(quantile=[0.05, 0.95, 0.25, 0.75]).values.T
        seen = limits(rows["observed"].values, margin=2)  # An explosive model must not flatten the data.
        shown = limits(rows["observed"].values, np.clip([*ends[:2], rows["replicate"].values], *seen))
        if sort != "measurements":  # A range of counts may have no width, so it is widened to be seen.
            ends = ends + np.array([[-0.1], [0.1], [-0.1], [0.1]])
        ends = within_reach(ends, shown)
        ranges: dict[str, Columns] = {"outer": (when, *ends[:2]), "inner": (when, *ends[2:])}
        if len(when) <= _FEW_ROWS:
            ranges = {"range": uprights(when, *ends[:2]), "inner range": uprights(when, *ends[2:])}
        label = f"{signal} in a bin" if sort in ("events", "hawkes") else str(signal)
        dots = "dense data" if len(when) > _DENSE else "data"
        frame = (time.attrs["long_name"], label, window, shown)
        for key, note in ("observed", "the observed data"), ("replicate", "one replicate"):
            names = dict(zip(ranges, ("90% of the replicates", "50%"), strict=True))
            layers = {**ranges, dots: (when, within_reach(rows[key].values, shown))}
            if series:
                note += f" of series {series}"
            charts.append(Chart(*frame, layers, note, True, () if charts else tuple(names), names))
    return charts


def calibration_charts(result: xr.DataTree) -> list[Chart]:
    """The bands, and then the parameters, each with two standard errors either way. Of many, the worst few."""
    if "calibration" not in result.children or "coverage" not in result["calibration"].dataset:
        return []
    group = result["calibration"].to_dataset()
    charts = []
    level = 100 * group["level"].values
    diagonal = np.array([0.0, 100.0])
    for sort, noun in ("state", "band"), ("parameter", "interval"):
        found = group.isel(quantity=group["sort"].values == sort)
        covered, reach = 100 * found["coverage"].values, 200 * np.nan_to_num(found["error"].values)
        worst = np.argsort(-np.nan_to_num(np.abs(covered - level)).sum(axis=1), kind="stable")[:SERIES_STYLES]
        layers: dict[str, Columns] = {"simulated": (diagonal, diagonal)}
        names = {}
        for style, index in enumerate(sorted(worst)):
            known, middle = np.isfinite(covered[index]), covered[index]
            edges = (np.clip(middle + sign * reach[index], 0, 100)[known] for sign in (-1, 1))
            layers |= {f"fill {style}": (level[known], *edges), f"curve {style}": (level[known], middle[known])}
            names[f"curve {style}"] = str(found["quantity"].values[index])
        if names:
            names["simulated"] = "calibrated"
            axes = f"level of the {noun} (%), with ± 2 standard errors", "holds the truth (%)", (0, 100), (0, 100)
            charts.append(Chart(*axes, layers, legend=tuple(names), names=names))
    return charts
