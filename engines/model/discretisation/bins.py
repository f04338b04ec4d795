"""Counts in bins on a mesh: each is Poisson, with the trapezoid sum of its rate as the mean.

Such a count depends on a stretch of the path, so a method carries the sum so far beside the state.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int

from engines.model.expressions.formula import Scope
from engines.model.likelihood import Bins
from engines.model.terms import BinTerm
from engines.numerics.sizes import padded_size


class Side(NamedTuple):
    """Half of the step on one side of each node. Outside the bins `weight` is zero, and `data` has harmless values."""

    weight: Float[Array, " nodes"]
    data: dict[str, Float[Array, " nodes"]]  # What the rate reads.
    row: dict[str, Float[Array, " nodes"]]  # What the exposure reads.


class Binned(NamedTuple):
    """The bins of one term in one series. `count` is 0 where none `closes`. A node may also open the next bin."""

    closes: Bool[Array, " nodes"]
    count: Float[Array, " nodes"]  # type: ignore[assignment]
    before: Side
    after: Side
    ends: Int[Array, " bins"]  # The node that closes each bin, in order. The padding is node 0, which closes none.

    @property
    def coming(self) -> Float[Array, " nodes"]:
        """The count of the first bin that closes after each node, or 0."""
        size = len(self.closes)
        following = jax.lax.cummin(jnp.where(self.closes, jnp.arange(size), size), reverse=True)
        return jnp.append(self.count, 0.0)[jnp.append(following[1:], size)]

    def until(self, is_kept: Bool[Array, " nodes"]) -> "Binned":
        """Without the bins that close after the kept nodes."""
        nodes = jnp.arange(len(is_kept))
        last = jnp.max(jnp.where(self.closes & is_kept, nodes, 0))
        before = self.before._replace(weight=jnp.where(nodes <= last, self.before.weight, 0.0))
        after = self.after._replace(weight=jnp.where(nodes < last, self.after.weight, 0.0))
        return self._replace(
            closes=self.closes & is_kept, count=jnp.where(is_kept, self.count, 0.0), before=before, after=after
        )


def lay_out_bins(bins: Bins, series: int, time: Float[np.ndarray, " nodes"], origin: float) -> Binned:
    """`time` holds every edge, and every time at which a held column changes. The arrays are NumPy's."""
    own = np.flatnonzero(bins.series == series)
    own = own[np.argsort(bins.start[own])]
    closes: Any = np.zeros(len(time), bool)
    count: Any = np.zeros(len(time))
    last = np.searchsorted(time, bins.end[own])
    closes[last], count[last] = True, bins.count[own]

    def side(left: Float[np.ndarray, " nodes"], right: Float[np.ndarray, " nodes"]) -> Side:
        place = np.searchsorted(bins.start[own], left, "right") - 1
        is_in_bin = right <= np.append(bins.end[own], -np.inf)[place]
        weight: Any = np.where(is_in_bin, (right - left) / 2, 0.0)
        used = weight > 0
        rows = np.where(used, np.append(own, 0)[place], 0)
        row: dict[str, Any] = {name: np.append(column, 1.0)[rows] for name, column in bins.data.items()}
        data: dict[str, Any] = (
            row | {name: column[series].at(left) for name, column in bins.held.items()} | {"t": origin + time}
        )
        data = {name: np.where(used, values, values[used.argmax()]) for name, values in data.items()}
        return Side(weight, data, row)

    previous = np.append(time[0], time[:-1])
    following = np.append(time[1:], time[-1])
    capacity = padded_size(int(np.bincount(bins.series, minlength=1).max()))
    ends: Any = np.pad(last, (0, capacity - len(last)))
    return Binned(closes=closes, count=count, before=side(previous, time), after=side(time, following), ends=ends)


def shares(
    term: BinTerm, binned: Binned, parameters: Scope, node: Int[Array, ""], state: Float[Array, " d"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """What a node adds to the expected count, over the half step before it and over the half step after it."""
    is_used = (binned.before.weight[node] > 0) | (binned.after.weight[node] > 0)

    def guarded(value: Any) -> Any:
        """Outside the bins the rate may be undefined, and no derivative passes through it."""
        return jnp.where(is_used, value, jax.lax.stop_gradient(value))

    names = {name for formula in term.formulas for name in formula.names}
    state = guarded(state)
    named = {name: guarded(value) for name, value in parameters.items() if name in names}

    def scope(data: Mapping[str, Float[Array, " nodes"]]) -> Scope:
        return {name: column[node] for name, column in data.items()} | named

    def share(side: Side) -> Float[Array, ""]:
        rate = term.rate(state, scope(side.data))
        expected = side.weight[node] * term.exposure(state, scope(side.row)) * jnp.where(rate < 0, 0.0, rate)
        return jnp.where(side.weight[node] > 0, expected, 0.0)

    return share(binned.before), share(binned.after)


def log_poisson(count: Float[Array, "..."], mean: Float[Array, "..."]) -> Float[Array, "..."]:
    """Minus infinity, with finite derivatives, for a count that a mean of zero cannot give."""
    log_mean = jnp.log(jnp.where((count > 0) & (mean > 0), mean, 1.0))
    is_impossible = ((count > 0) & (mean <= 0)) | (mean == jnp.inf)
    return jnp.where(is_impossible, -jnp.inf, count * log_mean - mean - gammaln(count + 1))


def along_path(
    term: BinTerm, binned: Binned, parameters: Scope, states: Float[Array, "nodes d"]
) -> Float[Array, " nodes"]:
    """The expected count of the bin that closes at each node, and 0 at the other nodes."""
    nodes = jnp.arange(len(states))
    before, after = jax.vmap(partial(shares, term, binned, parameters))(nodes, states)
    opened = jnp.cumsum(binned.closes)  # The number of the bin after each node.
    ended = opened - binned.closes
    return jnp.where(binned.closes, jnp.zeros(len(nodes)).at[ended].add(before).at[opened].add(after)[ended], 0.0)
