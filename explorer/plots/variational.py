"""Charts of variational SMC: its density beside the posterior's, and its score on held-out series."""

import contourpy
import numpy as np
import xarray as xr
from jaxtyping import Float

from explorer.palette import SERIES_STYLES
from explorer.plots.chart import Chart, Columns, limits, within_reach
from explorer.plots.thinning import thin

_MASSES = (0.25, 0.5, 0.75, 0.95)


def _contours(axes: Float[np.ndarray, "2 points"], log_density: Float[np.ndarray, "first second"]) -> Columns:
    """One line with gaps, around the regions that hold each of some shares of the mass."""
    logs = np.clip(np.nan_to_num(log_density - np.nanmax(log_density), nan=-np.inf), -50, 0)
    order = np.argsort(-logs.ravel())
    mass = np.cumsum((np.exp(logs) * np.outer(*map(np.gradient, axes))).ravel()[order])
    tracer = contourpy.contour_generator(axes[0], axes[1], logs.T, line_type="ChunkCombinedNan")
    lines = [tracer.lines(level)[0][0] for level in np.interp(_MASSES, mass / mass[-1], logs.ravel()[order])]
    gapped = [np.vstack([line, [np.nan, np.nan]]) for line in lines if line is not None]
    return list(np.concatenate([np.zeros((0, 2)), *gapped]).T)


def contour_charts(result: xr.DataTree) -> list[Chart]:
    """Contours of the variational density and of the posterior's, for each pair of coordinates."""
    if "contours" not in result.children:
        return []
    group = result["contours"].dataset
    charts = []
    names = {"curve 0": "variational", "curve 2": "posterior"}
    for pair in range(group.sizes["pair"]):
        axes, labels = group["value"].values[pair], list(map(str, group["name"].values[pair]))
        densities = (group[key].values[pair] for key in ("log_variational", "log_joint"))
        layers = {style: _contours(axes, density) for style, density in zip(names, densities, strict=True)}
        x, y = (limits(*(columns[axis] for columns in layers.values())) for axis in (0, 1))
        note = "25, 50, 75 and 95% of the mass"
        charts.append(Chart(labels[0], labels[1], x, y, layers, note, legend=tuple(names), names=names))
    return charts


def held_out_charts(result: xr.DataTree) -> list[Chart]:
    """Figure 1: with variations, a curve for each; and otherwise one at the law's centre and one at its draws."""
    if "trace" not in result.children or "held_out" not in result["trace"].dataset:
        return []
    varied = result["variations"].dataset if "variations" in result.children else xr.Dataset()
    group = varied if "held_out" in varied else result["trace"].dataset
    charts = []
    for key, words in (("training", "training series"), ("held_out", "held-out series")):
        if "variation" in group.dims:
            curves = dict(zip(map(str, group["variation"].values[:SERIES_STYLES]), group[key].values, strict=False))
        else:
            curves = {"at the centre": group[key].values, "at draws": group[f"{key}_at_draw"].values}
        iteration = group["iteration"].values.astype(float)
        shown = limits(*(values[len(values) // 20 :] for values in curves.values()))
        names = {f"curve {index}": name for index, name in enumerate(curves)}
        layers = {style: thin(iteration, within_reach(curves[name], shown)) for style, name in names.items()}
        x_limits = 0, len(iteration) + 1
        charts.append(
            Chart("iteration", f"log likelihood, {words}", x_limits, shown, layers, legend=tuple(names), names=names)
        )
    return charts
