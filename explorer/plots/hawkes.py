"""Who excites whom in a Hawkes process, and for how long."""

import holoviews as hv
import numpy as np
import xarray as xr

from explorer.palette import SERIES_STYLES
from explorer.plots.chart import Chart, Columns, limits
from explorer.plots.matrices import matrix_map

_MOST_CHARTS = 8


def kernel_charts(result: xr.DataTree) -> list[Chart]:
    """For each type, what one event of each source adds to its intensity, inside any link.

    Decays that lie far apart get a logarithmic axis, on which a kernel times its lag has its branching for an area.
    """
    if "excitation" not in result.children:
        return []
    group = result["excitation"].dataset
    charts = list[Chart]()
    decay, types = group["decay"].values, list(map(str, group["type"].values))
    if not np.all(decay > 0):
        return []
    is_wide = decay.max() > 30 * decay.min()
    lags = np.geomspace(0.01 / decay.max(), (8 if is_wide else 4) / decay.min(), 150)
    x, scale = (np.log10(lags), lags) if is_wide else (lags, 1.0)

    def kernels(prefix: str) -> np.ndarray:
        rates = group[f"{prefix}decay"].values
        return group[f"{prefix}branching"].values @ (rates[:, None] * np.exp(-np.outer(rates, lags))) * scale

    names = {
        f"curve {index}": f"from {name}" if index == 0 else f"{name}"
        for index, name in enumerate(types[:SERIES_STYLES])
    }
    for index, name in enumerate(types[:_MOST_CHARTS]):
        layers: dict[str, Columns] = {style: (x, y) for style, y in zip(names, kernels("")[index], strict=False)}
        if "true_branching" in group:
            true = np.pad(kernels("true_")[index, :SERIES_STYLES], ((0, 0), (0, 1)), constant_values=np.nan)
            layers = {"truth": (np.tile(np.append(x, x[-1]), len(true)), true.ravel()), **layers}
        legend: tuple[str, ...] = ()
        if index == 0:
            legend = tuple(names) if len(types) > 1 else tuple(layers)[:-1]
        shown = limits(np.zeros(1), *(y for _, y in layers.values()))
        label = f"effect on {name} times lag" if is_wide else f"effect on {name}"
        charts.append(
            Chart(
                "log₁₀ lag" if is_wide else "lag",
                label,
                limits(x, margin=0.01),
                shown,
                layers,
                legend=legend,
                names=names,
            )
        )
    return charts


def excitation_maps(result: xr.DataTree) -> list[hv.Overlay]:
    """The branching, summed over the decays."""
    if "excitation" not in result.children:
        return []
    group = result["excitation"].dataset
    titles = {"true_": "True branching", "": "Fitted branching"}
    matrices = {key: group[f"{key}branching"].values.sum(axis=2) for key in titles if f"{key}branching" in group}
    reach = max(float(np.abs(each).max()) for each in matrices.values()) or 1.0
    return [
        matrix_map(
            matrix,
            list(group["type"].values),
            f"{titles[key]}, ratio {float(group[f'{key}ratio']):.2f}",
            reach,
            ("an event of", "causes events of"),
        )
        for key, matrix in matrices.items()
    ]
