"""The sweep for counts in bins. Its mass is over one state and the sum that the open bin has accumulated."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from engines.methods.grid.frames import Frame
from engines.methods.grid.kernel import Kernel
from engines.methods.grid.sums import ORIGIN, Axis, Joint, axis_size
from engines.methods.grid.sweep import Filtered, Sweep, at, reweight
from engines.model.discretisation.bins import shares

_BLOCK = 32  # To save memory, the filter is kept only once in this many times, and recomputed in between.
_LARGEST = 1e100


class _Checkpoints(NamedTuple):
    """The filter before each block of times, and at each time of one block."""

    before: Float[Array, "blocks cells sums"]
    block: Float[Array, "block cells sums"]


class _BinUpdate(NamedTuple):
    """What happens to the bins at one time. First a bin may close, and then `amount` is added on `axis`."""

    closes: Bool[Array, ""]
    closing: Axis
    last_amount: Float[Array, " cells"]
    axis: Axis
    amount: Float[Array, " cells"]

    def probabilities(self) -> tuple[Joint, Float[Array, " cells"]]:
        """The probabilities of the count that closes, with each row scaled, and the log of each row's scale."""
        logs = self.closing.log_closing(self.last_amount)
        scale = jnp.maximum(logs.max(axis=1), -_LARGEST)
        return jnp.exp(logs - scale[:, None]), scale


@dataclass(frozen=True, eq=False)
class BinnedSweep(Sweep):
    """A sweep whose mass has the second axis of `sums`. The check makes that axis coarser by `widening`."""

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
        """What each cell adds to the integral of the rate, from the step before this time and the step after it."""
        (term,), (binned,) = self.model.bins, self.series.bins
        states = self.lattice.natural(self.lattice.points(frame))
        first, following = self._bounds[0][index + jnp.arange(2)]
        each = jax.vmap(lambda node, state: shares(term, binned, self.parameters, node, state), (None, 0))
        return each(first, states)[0], each(following - 1, states)[1]

    def _log_factor(self, index: Array, frame: Frame) -> Array:
        before, after = self._shares(index, frame)
        return jnp.where(jnp.isnan(before + after), jnp.nan, super()._log_factor(index, frame))

    def _bin_update(self, index: Array, frame: Frame) -> _BinUpdate:
        binned, size = self.series.bins[0], self._shape[1]
        node = self._bounds[0][index]
        before, after = (jnp.clip(jnp.nan_to_num(each), 0, _LARGEST) for each in self._shares(index, frame))
        closing, axis = (Axis(size, counts[node], self.widening) for counts in (binned.count, self._coming))
        closes = binned.closes[node]
        amount = after + jnp.where(closes, 0.0, before)
        return _BinUpdate(closes=closes, closing=closing, last_amount=before, axis=axis, amount=amount)

    def _from_marginal(self, mass: Float[Array, " cells"]) -> Joint:
        return jnp.zeros(self._shape).at[:, ORIGIN].set(mass)

    def _marginal(self, mass: Joint) -> Float[Array, " cells"]:
        return mass.sum(axis=1)

    def _update(self, index: Array, frame: Frame, predicted: Joint, factor: Array) -> tuple[Joint, Array]:
        update = self._bin_update(index, frame)

        def closed() -> tuple[Joint, Array]:
            probabilities, scale = update.probabilities()
            return self._from_marginal(jnp.sum(predicted * probabilities, axis=1)), factor + scale

        joint, factor = jax.lax.cond(update.closes, closed, lambda: (predicted, factor))
        return _reweight_rows(update.axis.add(joint, update.amount), factor)

    def _update_backwards(self, index: Array, frame: Frame, future: Joint, factor: Array) -> Joint:
        update = self._bin_update(index, frame)
        future = update.axis.add(future, update.amount, transposed=True)

        def closed() -> tuple[Joint, Array]:
            probabilities, scale = update.probabilities()
            return future[:, ORIGIN, None] * probabilities, factor + scale

        return _reweight_rows(*jax.lax.cond(update.closes, closed, lambda: (future, factor)))[0]

    def _refiltered(self, filtered: Filtered, index: Array, joint: Joint) -> Joint:
        """The filter at a time, from that at the one before."""
        frame = at(filtered.frames, index)
        predicted = jax.lax.cond(
            index == 0,
            lambda: self._initial(frame)[1],
            lambda: Kernel(self.lattice, self._moves_to(index, at(filtered.frames, index - 1)), frame).forward(joint),
        )
        return self._update(index, frame, predicted, self._log_factor(index, frame))[0]

    def _replay(self, filtered: Filtered, checkpoints: _Checkpoints, first: Array, following: Array) -> _Checkpoints:
        """Run the filter again from the time `first` up to `following`, and keep what it finds in the checkpoints."""

        def visit(index: Array, carry: tuple[Joint, _Checkpoints]) -> tuple[Joint, _Checkpoints]:
            previous, (before, block) = carry
            joint = self._refiltered(filtered, index, previous)
            place = jnp.where((index + 1) % _BLOCK == 0, (index + 1) // _BLOCK, 0)  # The first is never read.
            return joint, _Checkpoints(before.at[place].set(joint), block.at[index % _BLOCK].set(joint))

        return jax.lax.fori_loop(first, following, visit, (checkpoints.before[first // _BLOCK], checkpoints))[1]

    def _empty_checkpoints(self) -> _Checkpoints:
        return _Checkpoints(
            *(jnp.zeros((size, *self._shape)) for size in (len(self.series.time) // _BLOCK + 1, _BLOCK))
        )

    def _filter_at(self, filtered: Filtered, checkpoints: _Checkpoints, index: Array) -> tuple[_Checkpoints, Joint]:
        """The last time replays the whole series, the end of a block replays that block, and others replay nothing."""
        is_last = index == self._bounds[1] - 1
        ends_block = (index + 1) % _BLOCK == 0
        first = jnp.select([is_last, ends_block], [0, index + 1 - _BLOCK], index + 1)
        checkpoints = self._replay(filtered, checkpoints, first, index + 1)
        return checkpoints, checkpoints.block[index % _BLOCK]


def _reweight_rows(joint: Joint, log_weights: Float[Array, " cells"]) -> tuple[Joint, Float[Array, ""]]:
    """As `reweight`, with one log weight for each row."""
    sizes = jnp.abs(joint).max(axis=1)
    weights, shift = reweight(sizes, log_weights)
    return joint * (weights / jnp.where(sizes > 0, sizes, 1.0))[:, None], shift
