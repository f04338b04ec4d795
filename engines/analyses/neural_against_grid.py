"""The neural method's density beside the exact grid's, and their distance as the training went on.

This is figure 1 of that method's paper. The method's setting `compared` asks for it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import scipy
import xarray as xr
from jaxtyping import Array, Float

from engines.analyses.analysis import Analysis, Findings
from engines.fitting.driver import Fit
from engines.fitting.stepping import Stepper
from engines.inference.suitability import refusal
from engines.inference.training_set import with_series, with_values
from engines.methods.grid.method import Grid
from engines.methods.neural.readout import Sampler
from engines.methods.neural.settings import NeuralSettings
from engines.methods.neural.training import State, checkpoints
from engines.model.discretisation.discretised import Discretised
from engines.model.problem import Problem
from engines.numerics.kernel_density import silverman_bandwidth
from engines.runtime import Program

_TIMES = 60


@dataclass(frozen=True, kw_only=True)
class NeuralAgainstGrid(Analysis):
    """Fit some of the series by the exact grid, and measure the trained network against that."""

    section = "exact"

    def run(self, fit: Fit) -> Iterator[Findings]:
        method, stepper = fit.method, fit.stepper
        if not (isinstance(method, NeuralSettings) and method.compared and fit.latest.status == "converged"):
            return
        assert isinstance(stepper, Stepper)  # One network serves all the series.
        state = stepper.host_state()
        values = np.asarray(_values(None, stepper.discretised, state.point))
        is_held_out = np.atleast_1d(fit.latest.groups["neural"]["held_out"].values).astype(bool)
        groups, warning = _compared(method, fit.stated, stepper.discretised, state, values, is_held_out)
        yield Findings(groups, [warning] if warning else [])


@Program
def _values(_: None, discretised: Discretised, point: Float[Array, " p"]) -> Float[Array, " p"]:
    return discretised.natural(point)


def _density(draws: Float[np.ndarray, "paths times"], value: Float[np.ndarray, " points"]) -> np.ndarray:
    """Binned, and then smoothed at Silverman's bandwidth."""
    step = value[1] - value[0]
    edges, widths = (
        np.append(value, value[-1] + step) - step / 2,
        silverman_bandwidth(draws.std(axis=0), len(draws)) / step,
    )
    shares = (np.histogram(each, edges)[0] / len(draws) for each in draws.T)
    pairs = zip(shares, widths + 1e-3, strict=True)
    return (
        np.array(
            [scipy.ndimage.gaussian_filter1d(share, min(width, len(value)), mode="constant") for share, width in pairs]
        )
        / step
    )


def _exact(problem: Problem, values: Any, chosen: list[int]) -> tuple[xr.DataTree | None, str]:
    """The grid's result for the `chosen` series with the parameters at `values`, or None; and any warning."""
    some = replace(with_values(with_series(problem, chosen), values), query_times=())
    grid = Grid(accuracy=0.02)
    if reason := refusal(grid, some):
        return None, f"There is no comparison with the grid: {reason}."
    snapshot = Fit(some, grid).finish()
    if snapshot.status != "converged":
        return None, f"There is no comparison, as the grid failed. {snapshot.failure}"
    return snapshot.result, " ".join(f"In the comparison, the grid warns: {each}" for each in snapshot.warnings[:1])


def _compared(
    method: NeuralSettings, problem: Problem, discretised: Discretised, state: State, values: Any, is_held_out: Any
) -> tuple[dict[str, xr.Dataset], str]:
    """The group `exact`, and any warning. `distance` is the mean over time of the L1 distance between the densities."""
    chosen = sorted(int(at) for flag in (True, False) for at in np.flatnonzero(is_held_out == flag)[: method.compared])
    exact, warning = _exact(problem, values, chosen)
    if exact is None:
        return {}, warning
    steps, places = np.unique(checkpoints(method), return_index=True)
    networks = [
        state.network._replace(weights=jax.tree.map(lambda each, at=at: each[at], state.history)) for at in places
    ]
    networks[-1] = state.network
    sampler, rows = Sampler(method, discretised, state.point, 1000), []
    even = np.linspace(0, problem.clock.length, _TIMES + 1)[1:]
    for place, series in enumerate(chosen):
        nodes = np.asarray(discretised.series.time[series])
        nearest = np.abs(nodes[:, None] - even).argmin(axis=0)
        density, path = (
            exact[name].to_dataset().isel(series=place, state=0, missing_dims="ignore") for name in ("density", "path")
        )
        when = np.minimum(problem.clock.stamps(nodes[nearest]), problem.clock.end)
        value, truth = density["value"].values, density["density"].interp(time=when).values
        mean, sd = (path[name].interp(time=when).values for name in ("mean", "sd"))
        draws = [sampler(network, series)[0][:, nearest, 0] for network in networks]
        ours = [_density(each, value) for each in draws]
        # By the overlap, which also counts the mass that lies off the grid.
        distance = [2 - 2 * (value[1] - value[0]) * np.minimum(each, truth).sum(axis=1).mean() for each in ours]
        errors = [np.sqrt(np.mean(((each.mean(axis=0) - mean)[sd > 0] / sd[sd > 0]) ** 2)) for each in draws]
        rows.append((value, truth, ours[-1], distance, errors))
    dimensions = {"value": ("point",), "exact": ("time", "point"), "neural": ("time", "point")}
    dimensions |= {"distance": ("iteration",), "mean_error": ("iteration",)}  # type: ignore[dict-item]
    columns = zip(dimensions.items(), zip(*rows, strict=True), strict=True)
    coordinates = {
        "series": np.array(problem.dataset.labels or ("",), str)[chosen],
        "held_out": ("series", is_held_out[chosen].astype(int)),
        "time": problem.clock.stamps(even),
        "iteration": steps,
    }
    variables = {name: (("series", *own), np.array(column)) for (name, own), column in columns}
    return {"exact": xr.Dataset(variables, coordinates)}, warning
