"""Charts of a check: the fit's band beside the reference's."""

import numpy as np
import xarray as xr

from explorer.plots.chart import Chart, Columns, limits

_MOST_STATES = 4


def check_charts(result: xr.DataTree, series: str | None = None) -> list[Chart]:
    """Of `series` if it was checked, and else of the worst. Of many states, the worst few."""
    if "verdict" not in result.children or "excess" not in result["verdict"].dataset:
        return []
    group = result["verdict"].to_dataset()
    note = ""
    if "series" in group.dims:
        worst = group["series"].values[group["excess"].max(["point", "state"]).values.argmax()]
        group = group.sel(series=series if series in group["series"].values else worst)
        note = f"series {group['series'].item()}"
    time = group["time"].values
    path = result["path"].dataset
    charts = list[Chart]()
    if not time[0] < time[-1]:
        return []
    for state in sorted(np.argsort(-group["excess"].max("point").values, kind="stable")[:_MOST_STATES]):
        found = group.isel(state=state)
        ours, theirs = (
            found[name].sel(quantile=[0.05, 0.95]).values.T for name in ("quantiles", "reference_quantiles")
        )
        lines = np.array([theirs[0], found["reference_mean"], theirs[1]])
        shown = limits(ours, lines, margin=0.1)
        edges = np.flatnonzero(np.diff(found["excess"].values > 1, prepend=False, append=False))
        starts, ends = time[np.maximum(edges[::2] - 1, 0)], time[np.minimum(edges[1::2], len(time) - 1)]
        layers: dict[str, Columns] = {
            "fault": (starts, np.full(len(starts), shown[0]), ends, np.full(len(starts), shown[1])),
            "outer": (time, *ours),
            "mean": (time, found["mean"].values),
            "reference": (
                np.tile(np.append(time, time[-1]), 3),
                np.pad(lines, ((0, 0), (0, 1)), constant_values=np.nan).ravel(),
            ),
        }
        names = {"outer": "this fit, 90%", "mean": "its mean", "reference": result["verdict"].attrs["reference_name"]}
        axes = path["time"].attrs["long_name"], f"{path['label'].values[state]}"
        charts.append(
            Chart(*axes, (time[0], time[-1]), shown, layers, note, True, () if charts else tuple(layers), names)
        )
    return charts
