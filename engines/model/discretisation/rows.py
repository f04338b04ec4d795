"""The data of one term in one series, laid on that series' nodes."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from engines.model.data.dataset import Held
from engines.model.likelihood import Points
from engines.numerics.ordered import is_increasing, located
from engines.numerics.sizes import padded_size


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


def pad(values: np.ndarray, size: int) -> Any:
    """`values`, with the last repeated up to `size`."""
    return np.concatenate([values, np.full(size - len(values), values[-1] if len(values) else 1, values.dtype)])


def lay_out_rows(points: Points, series: int, time: Float[np.ndarray, " nodes"], origin: float) -> Rows:
    """The rows of `points` in one series, on the nodes `time`. `origin` is the value of `t` at the start."""
    size = padded_size(int(np.bincount(points.series, minlength=1).max()))
    own = np.flatnonzero(points.series == series)
    rank = np.arange(len(own))
    when = points.time[own]
    if is_increasing(when):
        node = located(time, when)
    else:
        # Rows at the same time take successive copies of that time's node.
        own = own[np.argsort(when, kind="stable")]
        when = points.time[own]
        first_of_tie = np.maximum.accumulate(np.where(np.diff(when, prepend=-1) > 0, rank, 0))
        node = np.searchsorted(time, when) + rank - first_of_tie
    at_node: Any = np.full(len(time), -1)
    at_node[node] = rank
    source = own if len(own) else np.arange(min(len(points.time), 1))  # Padding copies a real row, of any series.
    data = {name: pad(column[source], size) for name, column in {**points.data, "t": origin + points.time}.items()}
    live: Any = np.arange(size) < len(own)
    return Rows(node=pad(node, size), live=live, data=data, at_node=at_node)


def lay_out_weights(
    span: Sequence[float], columns: Mapping[str, Held], time: Float[np.ndarray, " nodes"], origin: float
) -> Weights:
    """The weights of a loss that accrues over `span`, and pauses where one of `columns` is missing."""
    ends_a_step = np.append(False, np.diff(time) > 0)
    data = {name: np.where(ends_a_step, held.at(time, "left"), held.at(time)) for name, held in columns.items()}
    accrues = (time[:-1] >= span[0]) & (time[1:] <= span[1])
    for values in data.values():
        accrues &= ~np.isnan(values[:-1])
    half = np.where(accrues, np.diff(time) / 2, 0.0)
    weight: Any = np.append(half, 0) + np.append(0, half)
    data["t"] = origin + time
    harmless = {name: np.nan_to_num(values[weight.argmax()], nan=1.0) for name, values in data.items()}
    safe: dict[str, Any] = {name: np.where(weight > 0, values, harmless[name]) for name, values in data.items()}
    return Weights(weight, safe)
