"""A problem laid on its meshes, as the padded arrays that compiled code takes.

A time appears at several successive nodes, joined by steps of length zero, where rows are tied or a column in a
loss jumps. So a term has at most one row at a node, and the trapezoid rule never straddles a jump. Padding is
more steps of length zero at the end.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from engines.limits import check_count, check_memory
from engines.model.bins import Binned, lay_out_bins
from engines.model.dataset import Held
from engines.model.excitation import EXCITATION, NODE, SERIES, Blocks, Events
from engines.model.formula import Scope
from engines.model.likelihood import Points
from engines.model.mesh import Mesh
from engines.model.problem import Model, Problem
from engines.numerics.ordered import ends_of_ties, is_increasing, located

_VERY_LONG = 2**16  # Past this many rows the padding is a sixteenth at most.


class Rows(NamedTuple):
    """The data of a point term in one series. Rows that are not `live` are padding, with harmless values."""

    node: Int[Array, " rows"]
    live: Bool[Array, " rows"]
    data: dict[str, Float[Array, " rows"]]
    at_node: Int[Array, " nodes"]  # The row at each node, or -1.


class Weights(NamedTuple):
    """The trapezoid weights of a running loss in one series. Where they are zero, `data` has harmless values."""

    weight: Float[Array, " nodes"]
    data: dict[str, Float[Array, " nodes"]]


class Series(NamedTuple):
    """One series. `time` is elapsed time; `data` holds `t` and the covariates from each node to the next."""

    time: Float[Array, " nodes"]
    data: dict[str, Float[Array, " nodes"]]
    points: tuple[Rows, ...]
    losses: tuple[Weights, ...]
    number: Int[Array, ""]  # Its place among the problem's series.
    events: Events | None = None
    bins: tuple[Binned, ...] = ()


class Gridded(eqx.Module):
    """Every array in `series` has a leading axis over the series.

    `free` lists the parameters that the compiled code is able to learn; `learned` picks among them at run time.
    For a method that trains on simulated data, `training` is `series` followed by the simulated ones.
    """

    model: Model = eqx.field(static=True)
    free: tuple[int, ...] = eqx.field(static=True)
    values: Float[Array, " p"]
    learned: Bool[Array, " p"]
    series: Series
    training: Series | None = None
    derived: Any = None  # By the method, on the device.

    @property
    def learns(self) -> bool:
        return bool(self.free)

    @property
    def capacity(self) -> int:
        return self.series.time.shape[1]

    def describe(self, problem: Problem, series: int, node: int) -> str:
        """A place in words, for a message: "at time 3.2 of series a". On the host."""
        return problem.describe(int(self.series.number[series]), float(self.series.time[series, node]))

    def alone(self, index: int) -> "Gridded":
        """With one of its series."""
        return replace(self, series=jax.tree.map(lambda values: values[index : index + 1], self.series))

    def start(self) -> Float[Array, " p"]:
        """The starting values on the unconstrained scale."""
        return self.model.space.unconstrain(self.values, self.learned)

    def natural(self, point: Float[Array, " p"]) -> Float[Array, " p"]:
        """All the parameters' values, the learned ones being at `point` on the unconstrained scale."""
        return jnp.where(self.learned, self.model.space.constrain(point), self.values)

    def parameters(self, point: Float[Array, " p"]) -> dict[str, Any]:
        return self.named(self.natural(point))

    def named(self, values: Float[Array, " p"]) -> dict[str, Any]:
        """The parameters by name. Past events are data, so a Hawkes excitation at the nodes comes with them."""
        scope: dict[str, Any] = self.model.space.named(values)
        if self.model.process and self.model.points and self.series.events:
            both = jax.vmap(self.model.process.kernel(scope).around)(self.series.time, self.series.events.counts)
            scope[EXCITATION] = tuple(each.sum(axis=-1) for each in both)
        return scope

    def log_prior(self, point: Float[Array, " p"]) -> Float[Array, ""]:
        return self.model.space.log_prior(point, self.learned)


def scope_at(data: Mapping[str, Float[Array, " n"]], index: Any, parameters: Scope) -> Scope:
    return {**{name: column[index] for name, column in data.items()}, **parameters}


def log_weight(
    model: Model, series: Series, parameters: Scope, node: Int[Array, ""], state: Float[Array, " d"]
) -> Float[Array, ""]:
    """The log of what the points and losses multiply the prior by at one node. For bins, see `bins.accumulate`."""
    total = jnp.zeros(())
    for term, rows in zip(model.points, series.points, strict=True):
        row = rows.at_node[node]
        total += jnp.where(row >= 0, term.log_density(state, scope_at(rows.data, row, parameters)), 0.0)
    for loss, (weight, data) in zip(model.losses, series.losses, strict=True):
        total -= jnp.where(weight[node] > 0, weight[node] * loss(state, scope_at(data, node, parameters)), 0.0)
    return total


def observed(series: Series) -> Bool[np.ndarray, "*series nodes"]:
    """Where a point term has a row or a bin closes. On the host."""
    each: list[Any] = [rows.at_node >= 0 for rows in series.points] + [binned.closes for binned in series.bins]
    return np.any([np.zeros(series.time.shape, bool), *each], axis=0)


def truncated(series: Series, horizon: Float[Array, ""]) -> Series:
    """The series as it would be had it ended after a share `horizon` of its window."""
    is_kept = series.time <= horizon * series.time[-1]
    return series._replace(
        time=jnp.where(is_kept, series.time, jnp.max(series.time * is_kept)),
        points=tuple(
            rows._replace(live=rows.live & is_kept[rows.node], at_node=jnp.where(is_kept, rows.at_node, -1))
            for rows in series.points
        ),
        losses=tuple(each._replace(weight=each.weight * is_kept) for each in series.losses),
        bins=tuple(each.until(is_kept) for each in series.bins),
    )


def padded_size(size: int, long: int = 2**10) -> int:
    """One of a few sizes, so that similar problems share compiled code. Arrays over `long` waste a quarter at most."""
    power = max(int(size - 1).bit_length(), 4)
    step = 2**power if size <= long else 2 ** (power - (3 if size <= _VERY_LONG else 5))
    return -(-max(size, 1) // step) * step


def _pad(values: np.ndarray, size: int) -> Any:
    return np.concatenate([values, np.full(size - len(values), values[-1] if len(values) else 1, values.dtype)])


def _node_times(problem: Problem, series: int, mesh: Mesh) -> Float[np.ndarray, " nodes"]:
    copies = np.ones(len(mesh.time), int)
    for points in problem.points:
        if not is_increasing(when := points.time[points.series == series]):
            copies = np.maximum(copies, np.bincount(np.searchsorted(mesh.time, when), minlength=len(copies)))
    for column in (column for found in problem.loss_covariates for column in found.values()):
        jumps = np.searchsorted(mesh.time, column[series].changes())
        copies[jumps] = np.maximum(copies[jumps], 2)
    if problem.events and problem.events.process.softplus and problem.accruals:
        jumps = np.searchsorted(mesh.time, problem.events.time[problem.events.series == series])
        copies[jumps] = np.maximum(copies[jumps], 2)
    return np.repeat(mesh.time, copies) if copies.max() > 1 else mesh.time


def _rows(points: Points, series: int, time: Float[np.ndarray, " nodes"], origin: float) -> Rows:
    size = padded_size(int(np.bincount(points.series, minlength=1).max()))
    own = np.flatnonzero(points.series == series)
    rank, when = np.arange(len(own)), points.time[own]
    if is_increasing(when):
        node = located(time, when)
    else:
        when = points.time[own := own[np.argsort(when, kind="stable")]]
        node = np.searchsorted(time, when) + rank - np.maximum.accumulate(rank * (np.diff(when, prepend=-1) > 0))
    at_node: Any = np.full(len(time), -1)
    at_node[node] = rank
    source = own if len(own) else np.arange(min(len(points.time), 1))  # Padding copies a real row, of any series.
    data = {name: _pad(column[source], size) for name, column in {**points.data, "t": origin + points.time}.items()}
    live: Any = np.arange(size) < len(own)
    return Rows(_pad(node, size), live, data, at_node)


def _weights(
    span: Sequence[float], columns: Mapping[str, Held], time: Float[np.ndarray, " nodes"], origin: float
) -> Weights:
    ends_a_step = np.append(False, np.diff(time) > 0)
    data = {name: np.where(ends_a_step, held.at(time, "left"), held.at(time)) for name, held in columns.items()}
    accrues = (time[:-1] >= span[0]) & (time[1:] <= span[1])
    for values in data.values():
        accrues &= ~np.isnan(values[:-1])
    half = np.diff(time) * accrues / 2
    weight: Any = np.append(half, 0) + np.append(0, half)
    data["t"] = origin + time
    harmless = {name: np.nan_to_num(values[weight.argmax()], nan=1.0) for name, values in data.items()}
    safe: dict[str, Any] = {name: np.where(weight > 0, values, harmless[name]) for name, values in data.items()}
    return Weights(weight, safe)


def _with_events(problem: Problem, laid: Series, series: int, real: int) -> Series:
    """The terms are told their own places, at which they look up the excitation."""
    if problem.events is None:
        return laid
    (process, _, when, which, mark), time = problem.events, np.asarray(laid.time)
    shape, last = (len(time), len(process.types)), ends_of_ties(time[:real])
    cells = last[located(time[last], when[which == series])] * shape[1] + mark[which == series]
    counts: Any = np.bincount(cells, np.ones(len(cells)), math.prod(shape)).reshape(shape).astype(float, copy=False)
    start, end = problem.dataset.spans[series]
    watched: Any = np.diff(time, append=time[-1]) * ((time >= start) & (time < end))
    is_real: Any = np.arange(len(time)) < real

    most = padded_size(int(np.bincount(which, minlength=1).max()))

    def placed(data: Mapping[str, Any], nodes: Any) -> dict[str, Any]:
        return {**data, NODE: nodes.astype(float), SERIES: np.full(len(nodes), float(series))}

    return laid._replace(
        points=tuple(rows._replace(data=placed(rows.data, rows.node)) for rows in laid.points),
        losses=tuple(each._replace(data=placed(each.data, np.arange(len(time)))) for each in laid.losses),
        events=Events(counts, watched, is_real, None if problem.diffusion.states else Blocks.of(counts, most)),
    )


def node_count(problem: Problem, meshes: Sequence[Mesh]) -> int:
    return max(len(_node_times(problem, series, mesh)) for series, mesh in enumerate(meshes))


def numbers_at_node(problem: Problem) -> int:
    """About how many the laid-out data take, with the copies made on the way to the device."""
    columns = len(problem.covariates) + sum(len(found) + 2 for found in problem.loss_covariates)
    types = len(problem.events.process.types) if problem.events else 0
    return 3 * (2 + columns + len(problem.points) + 3 * len(problem.bins) + types)


def _check_room(problem: Problem, series: int, nodes: int) -> None:
    check_count("time steps in all series", series * nodes, "data")
    check_memory({("data",): series * nodes * numbers_at_node(problem)})


def lay_out(problem: Problem, meshes: Sequence[Mesh], capacity: int = 0, free: Sequence[int] = ()) -> Gridded:
    """`problem` on `meshes`, padded to at least `capacity` nodes. The arrays are NumPy's."""
    times = [_node_times(problem, series, mesh) for series, mesh in enumerate(meshes)]
    size, origin = padded_size(max(*map(len, times), capacity)), problem.clock.origin
    _check_room(problem, len(meshes), size)
    every = []
    for series, real in enumerate(times):
        time = _pad(real, size)
        points = tuple(_rows(each, series, time, origin) for each in problem.points)
        losses = tuple(
            _weights(accrual.spans[series], {name: column[series] for name, column in found.items()}, time, origin)
            for accrual, found in zip(problem.accruals, problem.loss_covariates, strict=True)
        )
        bins = tuple(lay_out_bins(each, series, time, origin) for each in problem.bins)
        laid = Series(time, _prior_data(problem, series, time), points, losses, _number(series), bins=bins)
        every.append(_with_events(problem, laid, series, len(real)))
    wanted = [index for index, parameter in enumerate(problem.parameters.values()) if parameter.learn]
    return _stack(problem, problem.model, every, tuple(sorted({*free, *wanted})))


def lay_out_prior(problem: Problem, times: Sequence[Float[np.ndarray, " nodes"]]) -> Gridded:
    """The prior alone, at any times."""
    size = padded_size(max(map(len, times)))
    _check_room(problem, len(times), size)
    padded = [_pad(time, size) for time in times]
    every = [
        Series(time, _prior_data(problem, series, time), (), (), _number(series)) for series, time in enumerate(padded)
    ]
    return _stack(problem, replace(problem.model, points=(), losses=(), bins=()), every, ())


def _number(series: int) -> Any:
    return np.int64(series)


def _prior_data(problem: Problem, series: int, time: Float[np.ndarray, " nodes"]) -> dict[str, Any]:
    held = {name: column[series].at(time) for name, column in problem.covariates.items()}
    return held | {"t": problem.clock.origin + time}


def _stacked(*leaves: np.ndarray) -> np.ndarray:
    return np.stack(leaves) if len(leaves) > 1 else leaves[0][None]


def _stack(problem: Problem, model: Model, every: Sequence[Series], free: tuple[int, ...]) -> Gridded:
    values: Any = np.array([parameter.start for parameter in problem.parameters.values()], float)
    learned: Any = np.array([parameter.learn and bool(free) for parameter in problem.parameters.values()], bool)
    return Gridded(model, free, values, learned, jax.tree.map(_stacked, *every))
