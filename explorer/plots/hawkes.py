"""Who excites whom in a Hawkes process, and for how long."""

from typing import NamedTuple

import holoviews as hv
import numpy as np
import xarray as xr
from jaxtyping import Float

from explorer.palette import SERIES_STYLES
from explorer.plots.chart import Chart, Columns, limits
from explorer.plots.matrices import matrix_map

_MOST_CHARTS = 8
_LAGS = 150


class _Kernels(NamedTuple):
    """The fitted kernels, and any true ones, as they are drawn. `y_label` has a place for the name of a type."""

    x: Float[np.ndarray, " lags"]
    x_label: str
    y_label: str
    curves: dict[str, Float[np.ndarray, "types sources lags"]]  # By the prefix of their variables.
    shows_zero: bool = True


def _exponentials(group: xr.Dataset, prefixes: list[str]) -> _Kernels | None:
    """Decays far apart get a logarithmic axis, on which a kernel times its lag has its branching for an area."""
    decay = group["decay"].values
    if not np.all(decay > 0):
        return None
    is_wide = decay.max() > 30 * decay.min()
    lags = np.geomspace(0.01 / decay.max(), (8 if is_wide else 4) / decay.min(), _LAGS)

    def kernels(prefix: str) -> np.ndarray:
        rates = group[f"{prefix}decay"].values
        return group[f"{prefix}branching"].values @ (rates[:, None] * np.exp(-np.outer(rates, lags)))

    if is_wide:
        curves = {prefix: kernels(prefix) * lags for prefix in prefixes}
        return _Kernels(np.log10(lags), "log₁₀ lag", "effect on {} times lag", curves)
    return _Kernels(lags, "lag", "effect on {}", {prefix: kernels(prefix) for prefix in prefixes})


def _power_laws(group: xr.Dataset, prefixes: list[str]) -> _Kernels | None:
    """On two logarithmic axes, where a power law is straight. One that inhibits has no logarithm."""
    offset, window = float(group["offset"]), float(group["window"])
    if not offset > 0:
        return None
    lags = np.geomspace(min(offset, window) / 30, window, _LAGS)
    curves = {}
    with np.errstate(all="ignore"):
        for prefix in prefixes:
            fading = (lags + float(group[f"{prefix}offset"])) ** -float(group[f"{prefix}exponent"])
            curves[prefix] = group[f"{prefix}productivity"].values[..., None] * fading
        if any((each < 0).any() for each in curves.values()):
            return _Kernels(np.log10(lags), "log₁₀ lag", "effect on {}", curves)
        logs = {prefix: np.where(each > 0, np.log10(each), np.nan) for prefix, each in curves.items()}
    return _Kernels(np.log10(lags), "log₁₀ lag", "log₁₀ effect on {}", logs, shows_zero=False)


def kernel_charts(result: xr.DataTree) -> list[Chart]:
    """For each type, what one event of each source adds to its intensity, inside any link.

    The event has the mean productivity of its source.
    """
    if "excitation" not in result.children:
        return []
    group = result["excitation"].to_dataset()
    prefixes = ["", "true_"] if "true_branching" in group else [""]
    if (kernels := (_power_laws if "exponent" in group else _exponentials)(group, prefixes)) is None:
        return []
    charts = list[Chart]()
    x, types = kernels.x, list(map(str, group["type"].values))
    names = {
        f"curve {index}": f"from {name}" if index == 0 else f"{name}"
        for index, name in enumerate(types[:SERIES_STYLES])
    }
    for index, name in enumerate(types[:_MOST_CHARTS]):
        layers: dict[str, Columns] = {style: (x, y) for style, y in zip(names, kernels.curves[""][index], strict=False)}
        if "true_" in prefixes:
            true = np.pad(kernels.curves["true_"][index, :SERIES_STYLES], ((0, 0), (0, 1)), constant_values=np.nan)
            layers = {"truth": (np.tile(np.append(x, x[-1]), len(true)), true.ravel()), **layers}
        legend: tuple[str, ...] = ()
        if index == 0:
            legend = tuple(names) if len(types) > 1 else tuple(layers)[:-1]
        shown = limits(np.zeros(int(kernels.shows_zero)), *(y for _, y in layers.values()))
        charts.append(
            Chart(
                kernels.x_label,
                kernels.y_label.format(name),
                limits(x, margin=0.01),
                shown,
                layers,
                legend=legend,
                names=names,
            )
        )
    return charts


def excitation_maps(result: xr.DataTree) -> list[hv.Overlay]:
    """The branching, summed over the decays. A power law's may be infinite, so it is cut at the window's length."""
    if "excitation" not in result.children:
        return []
    group = result["excitation"].dataset
    suffix, words = ("_in_window", " within the window") if "exponent" in group else ("", "")
    titles = {"true_": f"True branching{words}", "": f"Fitted branching{words}"}
    matrices = {
        key: group[f"{key}branching{suffix}"].values.sum(axis=2) for key in titles if f"{key}branching" in group
    }
    reach = max(float(np.abs(each).max()) for each in matrices.values()) or 1.0
    return [
        matrix_map(
            matrix,
            list(group["type"].values),
            f"{titles[key]}, ratio {float(group[f'{key}ratio{suffix}']):.2f}",
            reach,
            ("an event of", "causes events of"),
        )
        for key, matrix in matrices.items()
    ]
