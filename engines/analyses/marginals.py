"""The marginal density of each state at chosen times."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy
import xarray as xr
from jaxtyping import Float

from engines.analyses.analysis import Analysis
from engines.errors import InputError
from engines.fitting.driver import Fit
from engines.model.problem import Problem
from engines.results.effects import written_bands
from engines.results.timeline import series_coordinates
from engines.settings import setting

POINTS = 241
_REACH = 6.0  # In sd.


@dataclass(frozen=True, kw_only=True)
class Marginals(Analysis):
    """The marginal densities at some times, each of which becomes a node of the time grid."""

    section = "marginals"
    order = -1  # They take next to no time.
    title = "Densities at times"

    times: list[Any] = setting("times", "The times.", example=[])

    def prepare(self, problem: Problem) -> Problem:
        return replace(problem, query_times=self.times)

    def run(self, fit: Fit) -> Iterator[xr.Dataset]:
        if self.times:
            yield marginals(fit, self.times)


def marginals(fit: Fit, times: Sequence[Any]) -> xr.Dataset:
    """The density of each state at the nodes of a finished `fit` that are nearest to `times`.

    Returns:
        The group `marginals`. Its `node_time` is the time of each node. A state that is known exactly has NaN.
    """
    if not fit.has_answer:
        raise InputError("There are marginal densities only once a run has ended with an answer.")
    problem, fitted = fit.problem, fit.stepper
    if not problem.written.states:
        raise InputError("With no prior there is no hidden state to have a density.")
    assert fit.latest.summary
    elapsed = problem.dataset.elapsed(list(times))
    summary, nodes = fit.latest.summary, np.asarray(fitted.discretised.series.time)
    nearest = np.abs(nodes[:, None, :] - elapsed[:, None]).argmin(axis=2)
    series = np.arange(len(nodes))[:, None]
    mean, sd = (np.asarray(each)[series, nearest] for each in summary.path[:2])
    values = _axes(mean, sd, problem.diffusion.positive)
    found = [each for own in range(len(nodes)) for each in _densities(fit, own, nearest[own], values[own])]
    if problem.effects:
        path = written_bands(problem, summary.path, summary.signals)
        mean, sd = (np.asarray(each)[series, nearest] for each in path[:2])
        values = _axes(mean, sd, problem.written.positive)
        normal = scipy.stats.norm.pdf(values, mean[..., None], np.where(sd > 0, sd, 1.0)[..., None])
        found = [_as_written(problem, *pair) for pair in zip(found, np.concatenate(normal), strict=True)]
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
    names = {"kind": np.array(kinds, str), "state": np.array(problem.written.states, str)}
    group = xr.Dataset(variables, {"time": problem.clock.stamps(elapsed), **names, **series_coordinates(problem)})
    return group if "series" in group.coords else group.isel(series=0)


def _axes(
    mean: Float[np.ndarray, "*places d"], sd: Float[np.ndarray, "*places d"], positive: Sequence[bool]
) -> Float[np.ndarray, "*places d points"]:
    low = np.maximum(mean - _REACH * sd, np.where(positive, 1e-6 * mean, -np.inf))
    return np.linspace(low, mean + _REACH * sd, POINTS, axis=-1)


def _as_written(
    problem: Problem, densities: dict[str, np.ndarray], normal: Float[np.ndarray, "written points"]
) -> dict[str, np.ndarray]:
    """Of the written states alone. One that random effects have replaced has only the `normal` density of its band."""
    is_replaced = np.array([[state in problem.effects.rebuilt_states] for state in problem.written.states])
    own = {kind: np.where(is_replaced, np.nan, each[: len(normal)]) for kind, each in densities.items()}
    if not is_replaced.any():
        return own
    return {"Gaussian": np.where(is_replaced, normal, own.pop("Gaussian", normal)), **own}


def _densities(fit: Fit, series: int, nodes: np.ndarray, values: np.ndarray) -> list[dict[str, np.ndarray]]:
    """The method's densities at some nodes of one series. With the parameters integrated out, they are a mixture's."""
    if fit.integrated is None:
        return [fit.stepper.densities(series, *place) for place in zip(nodes, values, strict=True)]
    mixtures = fit.integrated.mixtures
    mixture, series = (mixtures[series], 0) if len(mixtures) > 1 else (mixtures[0], series)
    totals: list[dict[str, np.ndarray]] = [{} for _ in nodes]
    for weight, held in mixture.components():
        for total, node, along in zip(totals, nodes, values, strict=True):
            for kind, density in held.densities(series, node, along).items():
                total[kind] = total.get(kind, 0.0) + weight * density
    return totals
