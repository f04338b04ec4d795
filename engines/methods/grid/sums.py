"""A second axis for the grid: what a bin has accumulated so far, on which the probability of its count depends.

For a small count the axis is the number of events so far, which is exact. For a large one it is the integral of the
rate, on even cells. The count's probability is smooth in that, so Lagrange interpolation can shift the cells.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from engines.model.discretisation.bins import log_poisson

ORIGIN = 10  # The cell of a sum of zero. Those below it take the interpolation's side lobes.
_STENCIL = np.arange(-4, 6)
# The next three are in units of the count's sd.
_REACH = 8.0  # How far the axis goes past the count.
_SHORTEST = 24.0  # The least length of the axis.
_COARSEST = 0.36  # The greatest width of a cell.

Joint = Float[Array, "cells sums"]


def axis_size(cells: int) -> int:
    """The number of cells on the second axis, when the state has `cells`."""
    return max(cells, 64)


def cells_for(count: float) -> int:
    """The fewest cells on the second axis that resolve `count`."""
    return min(int(count) + 1, math.ceil(max(math.sqrt(count) + _REACH, _SHORTEST) / _COARSEST)) + ORIGIN


class Axis(NamedTuple):
    """The second axis for one bin whose count is `events`. It has `size` cells, made coarser by `widening`."""

    size: int
    events: Float[Array, ""]
    widening: Float[Array, ""]

    @property
    def _is_few(self) -> Bool[Array, ""]:
        """Whether each number of events up to the count can have a cell."""
        return self.events < self.size - ORIGIN

    @property
    def _cell(self) -> Float[Array, ""]:
        sd = jnp.sqrt(self.events)
        return self.widening * sd * jnp.maximum(sd + _REACH, _SHORTEST) / (self.size - ORIGIN)

    def add(self, joint: Joint, amount: Float[Array, " cells"], transposed: bool = False) -> Joint:
        """The joint mass after each state's sum has grown by `amount`. What passes the end of the axis is lost.

        With `transposed`, it applies the transpose of that map, for the backward equation.
        """
        order = np.s_[:, :: -1 if transposed else 1]

        def by_events() -> Joint:
            is_possible = np.arange(self.size - ORIGIN) <= self.events
            own = jnp.where(is_possible, joint[:, ORIGIN:], 0.0)[order]
            grown = _convolved(own, amount, self.events.astype(int))[order]
            return jnp.pad(jnp.where(is_possible, grown, 0.0), ((0, 0), (ORIGIN, 0)))

        return jax.lax.cond(self._is_few, by_events, lambda: _shifted(joint[order], amount / self._cell)[order])

    def log_closing(self, amount: Float[Array, " cells"]) -> Joint:
        """The log probability of the count, if `amount` is the last that is added."""
        place, amount = np.arange(self.size) - ORIGIN, amount[:, None]
        is_few = self._is_few
        events = jnp.where(is_few, self.events - place, self.events)
        logs = log_poisson(events, jnp.where(is_few, amount, amount + place * self._cell))
        return jnp.where(is_few & ((place < 0) | (events < 0)), -jnp.inf, logs)


def _convolved(joint: Joint, mean: Float[Array, " cells"], most: Array) -> Joint:
    """The joint mass after a Poisson number of further events, of which up to `most` are counted."""
    size = joint.shape[1]
    padded = jnp.pad(joint, ((0, 0), (size, 0)))
    probabilities = jnp.exp(log_poisson(jnp.arange(size, dtype=float)[:, None], mean))

    def add(more: Array, total: Joint) -> Joint:
        return total + probabilities[more][:, None] * jax.lax.dynamic_slice_in_dim(padded, size - more, size, axis=1)

    return jax.lax.fori_loop(0, most + 1, add, jnp.zeros_like(joint))


def _shifted(joint: Joint, distance: Float[Array, " cells"]) -> Joint:
    """The joint mass with each row shifted by its own `distance`, in cells, by Lagrange interpolation."""
    size, taps = joint.shape[1], len(_STENCIL)
    distance = jnp.minimum(distance, size + taps)
    whole = jnp.floor(distance)
    padded = jnp.pad(joint, ((0, 0), (size + 2 * taps, taps)))
    first = size + 2 * taps - whole.astype(int) - _STENCIL[-1]
    rows = jax.vmap(lambda row, start: jax.lax.dynamic_slice_in_dim(row, start, size + taps - 1))(padded, first)
    is_own = np.eye(taps, dtype=bool)
    ratios = ((distance - whole)[:, None, None] - _STENCIL) / (_STENCIL[:, None] - _STENCIL + is_own)
    weights = jnp.where(is_own, 1.0, ratios).prod(axis=2)
    parts = [weights[:, -1 - tap, None] * rows[:, tap : tap + size] for tap in range(taps)]
    return sum(parts[1:], parts[0])
