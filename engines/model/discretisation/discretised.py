"""A problem laid on its meshes, as the padded arrays that compiled code takes.

A time appears at several successive nodes, joined by steps of length zero, where rows are tied or a column in a
loss jumps. So a term has at most one row at a node, and the trapezoid rule never straddles a jump. Padding is
more steps of length zero at the end.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from engines.limits import check_count, check_memory
from engines.model.discretisation.bins import Binned, lay_out_bins, log_poisson, shares
from engines.model.discretisation.events import lay_out_events
from engines.model.discretisation.mesh import Mesh
from engines.model.discretisation.rows import Rows, Weights, lay_out_rows, lay_out_weights, pad
from engines.model.expressions.formula import Scope
from engines.model.hawkes.events import Events
from engines.model.hawkes.excitation import EXCITATION, NODE, SERIES
from engines.model.hawkes.terms import Excited
from engines.model.problem import Model, Problem
from engines.numerics.ordered import is_increasing
from engines.numerics.sizes import padded_size

TIGHT_NODES = 2**8  # Past this many nodes, a tight layout wastes a quarter at most.


class Series(NamedTuple):
    """One series. `time` is elapsed time; `data` holds `t` and the covariates from each node to the next."""

    time: Float[Array, " nodes"]
    data: dict[str, Float[Array, " nodes"]]
    points: tuple[Rows, ...]
    losses: tuple[Weights, ...]
    number: Int[Array, ""]  # Its place among the problem's series.
    events: Events | None = None
    bins: tuple[Binned, ...] = ()


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Discretised:
    """A problem on its meshes: all that a method's compiled code is given.

    Attributes:
        model: The terms and formulas, which are static.
        free: The indices of the parameters that the compiled code is able to learn.
        values: The parameters' starting or fixed values, on the natural scale.
        learned: Which of the free parameters are learned. It can change without compiling again.
        series: The data. Every array in it has a leading axis over the series.
        training: For a method that trains on simulated data, `series` followed by the simulated ones.
        derived: Large arrays that the method has computed once, on the device.
    """

    model: Model = field(metadata={"static": True})
    free: tuple[int, ...] = field(metadata={"static": True})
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
        """The number of nodes in each series, padding included."""
        return self.series.time.shape[1]

    def describe(self, problem: Problem, series: int, node: int) -> str:
        """A place in words, for a message: "at time 3.2 of series a". On the host."""
        return problem.describe(int(self.series.number[series]), float(self.series.time[series, node]))

    def alone(self, index: int) -> "Discretised":
        """The same problem with only the series at `index`."""
        return replace(self, series=jax.tree.map(lambda values: values[index : index + 1], self.series))

    def with_values(self, values: Any, learned: Any = None) -> "Discretised":
        """The same problem with other `values` of the parameters, and perhaps with others `learned`."""
        return replace(self, values=values, learned=self.learned if learned is None else learned)

    def start(self) -> Float[Array, " p"]:
        """The starting values on the unconstrained scale."""
        return self.model.space.unconstrain(self.values, self.learned)

    def natural(self, point: Float[Array, " p"]) -> Float[Array, " p"]:
        """All the parameters' values, the learned ones being at `point` on the unconstrained scale."""
        return jnp.where(self.learned, self.model.space.constrain(point), self.values)

    def parameters(self, point: Float[Array, " p"]) -> dict[str, Any]:
        """The parameters by name, the learned ones being at `point` on the unconstrained scale."""
        return self.named(self.natural(point))

    def named(self, values: Float[Array, " p"]) -> dict[str, Any]:
        """The parameters by name. Past events are data, so a Hawkes excitation at the nodes comes with them."""
        scope: dict[str, Any] = self.model.space.named(values)
        if self.model.process and self.model.points and self.series.events:
            of_series = partial(Excited.of, self.model.process, dict(scope))
            scope[EXCITATION] = jax.vmap(of_series)(self.series.time, self.series.events)
        return scope

    def log_prior(self, point: Float[Array, " p"]) -> Float[Array, ""]:
        """The log prior density of the learned parameters at `point`, on the unconstrained scale."""
        return self.model.space.log_prior(point, self.learned)


def scope_at(data: Mapping[str, Float[Array, " n"]], index: Any, parameters: Scope) -> Scope:
    """The scope for a formula at one node or row: entry `index` of each column of `data`, and the parameters."""
    return {**{name: column[index] for name, column in data.items()}, **parameters}


def log_weight(
    model: Model, series: Series, parameters: Scope, node: Int[Array, ""], state: Float[Array, " d"]
) -> Float[Array, ""]:
    """The log of what the points and losses multiply the prior by at one node. For bins, see `accumulate`."""
    total = jnp.zeros(())
    for term, rows in zip(model.points, series.points, strict=True):
        row = rows.at_node[node]
        total += jnp.where(row >= 0, term.log_density(state, scope_at(rows.data, row, parameters)), 0.0)
    for loss, (weight, data) in zip(model.losses, series.losses, strict=True):
        total -= jnp.where(weight[node] > 0, weight[node] * loss(state, scope_at(data, node, parameters)), 0.0)
    return total


def accumulate(
    model: Model,
    series: Series,
    parameters: Scope,
    node: Int[Array, ""],
    state: Float[Array, " d"],
    sums: Float[Array, " bins"],
) -> tuple[Float[Array, ""], Float[Array, " bins"]]:
    """The log probability of the counts whose bins close at `node`, and the sums for the next node.

    `sums` is the expected count that the nodes before this one gathered in each term's open bin: zeros at node 0.
    """
    total = jnp.zeros(())
    following = []
    for index, (term, binned) in enumerate(zip(model.bins, series.bins, strict=True)):
        before, after = shares(term, binned, parameters, node, state)
        closes = binned.closes[node]
        gathered = sums[index] + before
        total += log_poisson(binned.count[node], jnp.where(closes, gathered, 0.0))
        following.append(jnp.where(closes, 0.0, gathered) + after)
    return total, jnp.stack(following) if following else sums


def observed(series: Series) -> Bool[np.ndarray, "*series nodes"]:
    """Where a point term has a row or a bin closes. On the host."""
    each: list[Any] = [rows.at_node >= 0 for rows in series.points] + [binned.closes for binned in series.bins]
    return np.any([np.zeros(series.time.shape, bool), *each], axis=0)


def truncated(series: Series, horizon: Float[Array, ""]) -> Series:
    """The series as it would be had it ended after a share `horizon` of its window."""
    is_kept = series.time <= horizon * series.time[-1]
    return series._replace(
        time=jnp.where(is_kept, series.time, jnp.max(jnp.where(is_kept, series.time, 0.0))),
        points=tuple(
            rows._replace(live=rows.live & is_kept[rows.node], at_node=jnp.where(is_kept, rows.at_node, -1))
            for rows in series.points
        ),
        losses=tuple(each._replace(weight=jnp.where(is_kept, each.weight, 0.0)) for each in series.losses),
        bins=tuple(each.until(is_kept) for each in series.bins),
    )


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


def _with_events(problem: Problem, laid: Series, series: int, real: int) -> Series:
    """The terms are told their own places, at which they look up the excitation."""
    if problem.events is None:
        return laid
    time = np.asarray(laid.time)

    def placed(data: Mapping[str, Any], nodes: Any) -> dict[str, Any]:
        return {**data, NODE: nodes.astype(float), SERIES: np.full(len(nodes), float(series))}

    return laid._replace(
        points=tuple(rows._replace(data=placed(rows.data, rows.node)) for rows in laid.points),
        losses=tuple(each._replace(data=placed(each.data, np.arange(len(time)))) for each in laid.losses),
        events=lay_out_events(problem, series, time, real),
    )


def node_count(problem: Problem, meshes: Sequence[Mesh]) -> int:
    """The number of nodes that the longest series would have on `meshes`, before padding."""
    return max(len(_node_times(problem, series, mesh)) for series, mesh in enumerate(meshes))


def numbers_at_node(problem: Problem) -> int:
    """About how many numbers the data take at each node, counting the copies made on the way to the device."""
    columns = len(problem.covariates) + sum(len(found) + 2 for found in problem.loss_covariates)
    types = len(problem.events.process.types) if problem.events else 0
    if problem.events and problem.events.process.productivity:
        columns += 4 + len(problem.events.columns)
    return 3 * (2 + columns + len(problem.points) + 3 * len(problem.bins) + types)


def _check_size(problem: Problem, series: int, nodes: int) -> None:
    check_count("time steps in all series", series * nodes, "data")
    check_memory({("data",): series * nodes * numbers_at_node(problem)})


def lay_out(
    problem: Problem, meshes: Sequence[Mesh], capacity: int = 0, free: Sequence[int] = (), is_tight: bool = False
) -> Discretised:
    """Discretise a problem.

    Args:
        problem: The problem in continuous time.
        meshes: A mesh for each series.
        capacity: The least number of nodes to pad to, so that earlier compiled code can be reused.
        free: The indices of parameters that the compiled code should be able to learn, beside those learned now.
        is_tight: Whether to pad by a quarter at most even if the series is short, for a grid that is swept many times.

    Returns:
        The discretised problem, in NumPy's arrays.
    """
    times = [_node_times(problem, series, mesh) for series, mesh in enumerate(meshes)]
    nodes = max(*map(len, times), capacity)
    size = padded_size(nodes, TIGHT_NODES) if is_tight else padded_size(nodes)
    origin = problem.clock.origin
    _check_size(problem, len(meshes), size)
    every = []
    for series, real in enumerate(times):
        time = pad(real, size)
        points = tuple(lay_out_rows(each, series, time, origin) for each in problem.points)
        losses = tuple(
            lay_out_weights(
                accrual.spans[series], {name: column[series] for name, column in found.items()}, time, origin
            )
            for accrual, found in zip(problem.accruals, problem.loss_covariates, strict=True)
        )
        bins = tuple(lay_out_bins(each, series, time, origin) for each in problem.bins)
        laid = Series(
            time=time,
            data=_prior_data(problem, series, time),
            points=points,
            losses=losses,
            number=_number(series),
            bins=bins,
        )
        every.append(_with_events(problem, laid, series, len(real)))
    wanted = [index for index, parameter in enumerate(problem.parameters.values()) if parameter.learn]
    return _stack(problem, problem.model, every, tuple(sorted({*free, *wanted})))


def lay_out_prior(problem: Problem, times: Sequence[Float[np.ndarray, " nodes"]]) -> Discretised:
    """Discretise the prior alone, at the elapsed `times` of each series."""
    size = padded_size(max(map(len, times)))
    _check_size(problem, len(times), size)
    padded = [pad(time, size) for time in times]
    every = [
        Series(time=time, data=_prior_data(problem, series, time), points=(), losses=(), number=_number(series))
        for series, time in enumerate(padded)
    ]
    return _stack(problem, replace(problem.model, points=(), losses=(), bins=()), every, ())


def _number(series: int) -> Any:
    return np.int64(series)


def _prior_data(problem: Problem, series: int, time: Float[np.ndarray, " nodes"]) -> dict[str, Any]:
    held = {name: column[series].at(time) for name, column in problem.covariates.items()}
    return held | {"t": problem.clock.origin + time}


def _stacked(*leaves: np.ndarray) -> np.ndarray:
    return np.stack(leaves) if len(leaves) > 1 else leaves[0][None]


def _stack(problem: Problem, model: Model, every: Sequence[Series], free: tuple[int, ...]) -> Discretised:
    values: Any = np.array([parameter.start for parameter in problem.parameters.values()], float)
    learned: Any = np.array([parameter.learn and bool(free) for parameter in problem.parameters.values()], bool)
    return Discretised(model=model, free=free, values=values, learned=learned, series=jax.tree.map(_stacked, *every))
