"""The marginal density of each state at chosen times."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from engines.model.problem import Problem
from engines.per_series import SeriesStepper
from engines.settings import Settings, setting
from engines.stepping import Stepper
from engines.timeline import series_coordinates

POINTS = 241
_REACH = 6.0  # In sd.


@dataclass(frozen=True, kw_only=True)
class Marginals(Settings):
    """The marginal densities at some times, each of which becomes a node of the time grid."""

    title = "Densities at times"

    times: list[Any] = setting("times", "The times.", example=[])


def marginals(problem: Problem, fitted: Stepper | SeriesStepper, elapsed: Float[np.ndarray, " times"]) -> xr.Dataset:
    """`node_time` is the time of the node that each density is for. A state that is known exactly has NaN."""
    path, nodes = fitted.summary().path, np.asarray(fitted.gridded.series.time)
    nearest = np.abs(nodes[:, None, :] - elapsed[:, None]).argmin(axis=2)
    series = np.arange(len(nodes))[:, None]
    mean, sd = np.asarray(path.mean)[series, nearest], np.asarray(path.sd)[series, nearest]
    low = np.maximum(mean - _REACH * sd, np.where(problem.diffusion.positive, 1e-6 * mean, -np.inf))
    values = np.linspace(low, mean + _REACH * sd, POINTS, axis=-1)
    found = [fitted.densities(place[0], nearest[place], values[place]) for place in np.ndindex(nearest.shape)]
    kinds = list(found[0]) if found else []
    density = np.array([[each[kind] for kind in kinds] for each in found], float)
    density = np.where(
        sd[:, :, None, :, None] > 0, density.reshape(*nearest.shape, len(kinds), *values.shape[2:]), np.nan
    )
    variables = {
        "node_time": (("series", "time"), problem.clock.stamps(nodes[series, nearest])),
        "value": (("series", "time", "state", "point"), values),
        "density": (("series", "time", "kind", "state", "point"), density),
    }
    names = {"kind": np.array(kinds, str), "state": np.array(problem.diffusion.states, str)}
    group = xr.Dataset(variables, {"time": problem.clock.stamps(elapsed), **names, **series_coordinates(problem)})
    return group if "series" in group.coords else group.isel(series=0)
