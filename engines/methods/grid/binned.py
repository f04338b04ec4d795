"""The sweep for counts in bins, over one state and what the open bin has gathered."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from engines.methods.grid.frames import Frame
from engines.methods.grid.kernel import Kernel
from engines.methods.grid.sums import ORIGIN, Axis, Joint, axis_size
from engines.methods.grid.sweep import Filtered, Sweep, at, weigh
from engines.model.bins import shares

_BLOCK = 32  # The filter is kept at one time in so many, and found again from there for the others.
_LARGEST = 1e100


class _Memory(NamedTuple):
    """The filter before each block of times, and at each time of one block."""

    before: Float[Array, "blocks cells sums"]
    block: Float[Array, "block cells sums"]


class _Turn(NamedTuple):
    """At one time: first a bin may close, and then `amount` is added on `axis`."""

    closes: Bool[Array, ""]
    closing: Axis
    last_amount: Float[Array, " cells"]
    axis: Axis
    amount: Float[Array, " cells"]

    def chances(self) -> tuple[Joint, Float[Array, " cells"]]:
        """Of the count that closes, with the log of each row's scale."""
        logs = self.closing.log_closing(self.last_amount)
        scale = jnp.maximum(logs.max(axis=1), -_LARGEST)
        return jnp.exp(logs - scale[:, None]), scale


@dataclass(frozen=True, eq=False)
class BinnedSweep(Sweep):
    """`widening` coarsens the second axis, for the check."""

    widening: Any = 1.0

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.lattice.size, axis_size(self.lattice.side)

    @cached_property
    def _coming(self) -> Float[Array, " nodes"]:
        return self.series.bins[0].coming

    def _prepare(self) -> None:
        self._bounds, self._coming  # noqa: B018

    def _shares(self, index: Array, frame: Frame) -> tuple[Float[Array, " cells"], Float[Array, " cells"]]:
        (term,), (binned,) = self.model.bins, self.series.bins
        states, (first, following) = (
            self.lattice.natural(self.lattice.points(frame)),
            self._bounds[0][index + jnp.arange(2)],
        )
        each = jax.vmap(lambda node, state: shares(term, binned, self.parameters, node, state), (None, 0))
        return each(first, states)[0], each(following - 1, states)[1]

    def _factor(self, index: Array, frame: Frame) -> Array:
        before, after = self._shares(index, frame)
        return jnp.where(jnp.isnan(before + after), jnp.nan, super()._factor(index, frame))

    def _turn(self, index: Array, frame: Frame) -> _Turn:
        binned, node, size = self.series.bins[0], self._bounds[0][index], self._shape[1]
        before, after = (jnp.clip(jnp.nan_to_num(each), 0, _LARGEST) for each in self._shares(index, frame))
        closing, axis = (Axis(size, counts[node], self.widening) for counts in (binned.count, self._coming))
        return _Turn(binned.closes[node], closing, before, axis, after + before * ~binned.closes[node])

    def _opened(self, mass: Float[Array, " cells"]) -> Joint:
        return jnp.zeros(self._shape).at[:, ORIGIN].set(mass)

    def _marginal(self, mass: Joint) -> Float[Array, " cells"]:
        return mass.sum(axis=1)

    def _absorb(self, index: Array, frame: Frame, predicted: Joint, factor: Array) -> tuple[Joint, Array]:
        turn = self._turn(index, frame)

        def closed() -> tuple[Joint, Array]:
            chances, scale = turn.chances()
            return self._opened(jnp.sum(predicted * chances, axis=1)), factor + scale

        joint, factor = jax.lax.cond(turn.closes, closed, lambda: (predicted, factor))
        return _weigh_rows(turn.axis.add(joint, turn.amount), factor)

    def _absorb_backwards(self, index: Array, frame: Frame, future: Joint, factor: Array) -> Joint:
        turn = self._turn(index, frame)
        future = turn.axis.add(future, turn.amount, transposed=True)

        def closed() -> tuple[Joint, Array]:
            chances, scale = turn.chances()
            return future[:, ORIGIN, None] * chances, factor + scale

        return _weigh_rows(*jax.lax.cond(turn.closes, closed, lambda: (future, factor)))[0]

    def _again(self, filtered: Filtered, index: Array, joint: Joint) -> Joint:
        """The filter at a time, from that at the one before."""
        frame = at(filtered.frames, index)
        predicted = jax.lax.cond(
            index == 0,
            lambda: self._initial(frame)[1],
            lambda: Kernel(self.lattice, self._moves_to(index, at(filtered.frames, index - 1)), frame).forward(joint),
        )
        return self._absorb(index, frame, predicted, self._factor(index, frame))[0]

    def _replay(self, filtered: Filtered, memory: _Memory, first: Array, following: Array) -> _Memory:
        def visit(index: Array, carry: tuple[Joint, _Memory]) -> tuple[Joint, _Memory]:
            joint, (before, block) = self._again(filtered, index, carry[0]), carry[1]
            place = jnp.where((index + 1) % _BLOCK == 0, (index + 1) // _BLOCK, 0)  # The first is never read.
            return joint, _Memory(before.at[place].set(joint), block.at[index % _BLOCK].set(joint))

        return jax.lax.fori_loop(first, following, visit, (memory.before[first // _BLOCK], memory))[1]

    def _empty_memory(self) -> _Memory:
        return _Memory(*(jnp.zeros((size, *self._shape)) for size in (len(self.series.time) // _BLOCK + 1, _BLOCK)))

    def _recall(self, filtered: Filtered, memory: _Memory, index: Array) -> tuple[_Memory, Joint]:
        is_last, ends_block = index == self._bounds[1] - 1, (index + 1) % _BLOCK == 0
        first = jnp.where(is_last, 0, index + 1 - _BLOCK * ends_block)
        memory = self._replay(filtered, memory, first, index + 1)
        return memory, memory.block[index % _BLOCK]


def _weigh_rows(joint: Joint, log_weights: Float[Array, " cells"]) -> tuple[Joint, Float[Array, ""]]:
    sizes = jnp.abs(joint).max(axis=1)
    weights, shift = weigh(sizes, log_weights)
    return joint * (weights / jnp.where(sizes > 0, sizes, 1.0))[:, None], shift
