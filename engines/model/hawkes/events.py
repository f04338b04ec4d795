"""The events of a Hawkes process, as the padded arrays that compiled code takes."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

_BLOCK_ROWS = 512


class Sources(NamedTuple):
    """Events one by one, with the columns that the productivity names. Rows that are not `live` are padding."""

    time: Float[Array, " rows"]
    node: Int[Array, " rows"]
    mark: Int[Array, " rows"]
    live: Bool[Array, " rows"]
    columns: dict[str, Float[Array, " rows"]]


class Donors(NamedTuple):
    """The observed events that a simulated one may take its columns from. Those of each type lie together."""

    mark: Int[Array, " rows"]
    columns: dict[str, Float[Array, " rows"]]
    first: Int[Array, " types"]
    sizes: Int[Array, " types"]


class Blocks(NamedTuple):
    """The events sorted by type, in blocks that each hold one type. Padding has a count of zero."""

    nodes: Int[Array, "blocks rows"]
    counts: Float[Array, "blocks rows"]
    types: Int[Array, " blocks"]

    @classmethod
    def of(cls, counts: Float[np.ndarray, "nodes types"], most: int) -> "Blocks":
        """The blocks for `counts`, padded so that they could hold `most` events."""
        rows = min(max(most // 16, 16), _BLOCK_ROWS)
        size = -(-most // rows) + counts.shape[1]
        nodes: Any = np.zeros((size, rows), int)
        taken: Any = np.zeros((size, rows))
        types: Any = np.zeros(size, int)
        first = 0
        for kind, (column, is_there) in enumerate(zip(counts.T, (counts > 0).T, strict=True)):
            found = np.flatnonzero(is_there)
            places = slice(first * rows, first * rows + len(found))
            nodes.ravel()[places] = found
            taken.ravel()[places] = column[found]
            types[first:] = kind
            first += -(-len(found) // rows)
        return cls(nodes=nodes, counts=taken, types=types)


class Events(NamedTuple):
    """The events of one series. Those that share a time are counted together, at the last node of that time."""

    counts: Float[Array, "nodes types"]
    watched: Float[Array, " nodes"]  # The length of the step from each node, or zero if nothing was recorded then.
    is_real: Bool[Array, " nodes"]  # Not padding.
    blocks: Blocks | None = None  # Where there is no hidden state.
    own: Sources | None = None  # Where there is a productivity.
    history: Sources | None = None  # The events before the window, whose times are negative.

    @property
    def are_counts_enough(self) -> bool:
        """Whether the excitation follows from `counts` alone: there is no productivity, and no history."""
        return self.own is None and self.history is None
