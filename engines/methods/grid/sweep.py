"""The forward and backward Kolmogorov equations for one series, whose solutions multiply to give the posterior.

They are eq. 7 to 9 of the paper on stochastic variational inference for Cox processes, after Elliott and Malcolm
(2005). Both are rescaled at every time. Paths that leave the frames are dropped, so frames need only hold the
posterior, and not the prior or the filter. Arrays are over the distinct times, and padded at the end.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from engines.methods.grid.factors import initial_frame, initial_mass, log_factor
from engines.methods.grid.frames import REACH, Frame, Lattice, spread
from engines.methods.grid.kernel import Kernel, is_defined
from engines.methods.grid.moves import Move, moves
from engines.model.formula import Scope
from engines.model.gridded import Series, scope_at
from engines.model.problem import Model
from engines.numerics.matrices import factorise
from engines.numerics.newton import choose

_TRIES = 16  # Frames tried at one time, while exploring.
_UNDERFLOW = 1e-280

Mass = Float[Array, "cells *sums"]


class Filtered(NamedTuple):
    frames: Frame
    mass: Float[Array, "times cells"]
    log_evidence: Float[Array, ""]
    fault: Int[Array, ""]  # The time at which no mass was left, or -1.
    undefined: Float[Array, " times"]  # The share of the prediction at which a formula is undefined.
    strain: Float[Array, " times"]  # The share of the mass that comes from the limit of a step's reach.


class Smoothed(NamedTuple):
    filtered: Filtered  # Its `mass` is now the posterior's.
    fitted: Frame
    fits: Bool[Array, " times"]
    edge: Float[Array, " times"]
    negative: Float[Array, " times"]


class _Trial(NamedTuple):
    frame: Frame
    following: Frame
    mass: Mass
    log_total: Float[Array, ""]
    undefined: Float[Array, ""]
    strain: Float[Array, ""]
    tries: Int[Array, ""]


def ranks(time: Float[Array, " nodes"]) -> Int[Array, " nodes"]:
    """The place of each node among the distinct times."""
    return jnp.cumsum(jnp.diff(time, prepend=time[0]) > 0)


def at(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def put(tree: Any, index: Any, entry: Any) -> Any:
    return jax.tree.map(lambda leaf, value: leaf.at[index].set(value), tree, entry)


def weigh(values: Array, log_weights: Array) -> tuple[Array, Array]:
    """The product, scaled to a largest entry of one, and the log of the scale."""
    logs = jnp.log(jnp.abs(values)) + log_weights
    logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
    return jnp.sign(values) * jnp.exp(logs - logs.max()), logs.max()


def _proper(mass: Array) -> Array:
    return jnp.maximum(mass, 0) / jnp.maximum(mass, 0).sum()


@dataclass(frozen=True, eq=False)
class Sweep:
    """The mass is over the cells. A subclass may give it a further axis, through the methods that handle it."""

    model: Model
    lattice: Lattice
    series: Series
    parameters: Scope

    @cached_property
    def _bounds(self) -> tuple[Int[Array, " times"], Int[Array, ""]]:
        """The first node of each distinct time, and their count. The last time ends where the padding begins."""
        rank, nodes = ranks(self.series.time), jnp.arange(len(self.series.time) + 1)
        is_used = jnp.diff(rank, prepend=-1) > 0
        for used in [rows.at_node >= 0 for rows in self.series.points] + [each[0] > 0 for each in self.series.losses]:
            is_used |= used
        return jnp.minimum(jnp.searchsorted(rank, nodes), jnp.max(is_used * nodes[1:])), rank[-1] + 1

    def _factor(self, index: Array, frame: Frame) -> Array:
        nodes = self._bounds[0][index + jnp.arange(2)]
        return log_factor(self.model, self.lattice, self.series, self.parameters, frame, nodes)

    def _moves_to(self, index: Array, source: Frame) -> Move:
        node = self._bounds[0][index]
        step = self.series.time[node] - self.series.time[node - 1]
        scope = scope_at(self.series.data, node - 1, self.parameters)
        return moves(self.model.diffusion, self.lattice, scope, self.lattice.points(source), step)

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self.lattice.size,)

    def _prepare(self) -> None:
        """Find what is cached, outside any loop."""
        self._bounds  # noqa: B018

    def _opened(self, mass: Float[Array, " cells"]) -> Mass:
        return mass

    def _marginal(self, mass: Mass) -> Float[Array, " cells"]:
        return mass

    def _initial(self, frame: Frame) -> tuple[Frame, Mass]:
        initial = self.model.diffusion.initial(scope_at(self.series.data, 0, self.parameters))
        frame, mass = initial_mass(self.lattice, *initial, frame)
        return frame, self._opened(mass)

    def _absorb(self, index: Array, frame: Frame, predicted: Mass, factor: Array) -> tuple[Mass, Array]:
        """The mass after the data at a time, and the log of its scale."""
        return weigh(predicted, factor)

    def _absorb_backwards(self, index: Array, frame: Frame, future: Mass, factor: Array) -> Mass:
        return weigh(future, factor)[0]

    def _empty_memory(self) -> Any:
        return None

    def _recall(self, filtered: Filtered, memory: Any, index: Array) -> tuple[Any, Mass]:
        """The filter's mass, at each time in turn from the last."""
        return memory, filtered.mass[index]

    def forward(self, frames: Frame, explores: Bool[Array, ""] | None = None) -> Filtered:
        """The filter on `frames`; or, if it `explores`, on frames that it fits to itself as it goes."""
        lattice, size, (_, count) = self.lattice, len(self.series.time), self._bounds
        initial = self.model.diffusion.initial(scope_at(self.series.data, 0, self.parameters))
        self._prepare()

        def advance(carry: tuple[Array, Frame, Array, Filtered]) -> tuple[Array, Frame, Array, Filtered]:
            index, source, joint, found = carry
            mass = self._marginal(joint)
            move, frame = self._moves_to(index, source), at(frames, index)
            if explores is not None:
                guess = choose(index == 0, initial_frame(lattice, *initial), _predicted_frame(move, mass))
                frame = choose(explores, guess, frame)

            def attempt(last: _Trial) -> _Trial:
                frame, predicted = jax.lax.cond(
                    index == 0,
                    self._initial,
                    lambda frame: (frame, Kernel(lattice, move, frame).forward(joint)),
                    last.following,
                )
                factor = self._factor(index, frame)
                absorbed, shift = self._absorb(index, frame, predicted, factor)
                predicted, weighed = self._marginal(predicted), self._marginal(absorbed)
                total, following, fits = weighed.sum(), frame, jnp.ones((), bool)
                if explores is not None:
                    fitted, fits = lattice.refit(frame, _proper(weighed))
                    following = choose(total > 0, fitted, frame._replace(scale=2 * frame.scale))
                    fits = ~explores | (fits & (total > 0))
                undefined = jnp.sum(_proper(predicted) * jnp.isnan(factor))
                strain = jnp.sum(_proper(weighed) * (jnp.abs(predicted) < _UNDERFLOW))
                tries = jnp.where(fits, _TRIES, last.tries + 1)
                return _Trial(frame, following, absorbed / total, shift + jnp.log(total), undefined, strain, tries)

            first = _Trial(frame, frame, joint, zero, zero, zero, jnp.zeros((), int))
            trial = jax.lax.while_loop(lambda trial: trial.tries < _TRIES, attempt, first)
            undefined = trial.undefined + jnp.where(index > 0, jnp.sum(mass * ~is_defined(move)), 0.0)
            found = Filtered(
                put(found.frames, index, trial.frame),
                found.mass.at[index].set(self._marginal(trial.mass)),
                found.log_evidence + trial.log_total,
                jnp.where(jnp.isfinite(trial.log_total), -1, index),
                found.undefined.at[index].set(undefined),
                found.strain.at[index].set(trial.strain),
            )
            return index + 1, trial.frame, trial.mass, found

        zero, start = jnp.zeros(()), jnp.zeros((), int)
        empty = Filtered(frames, jnp.zeros((size, lattice.size)), zero, start - 1, jnp.zeros(size), jnp.zeros(size))
        carry = (start, at(frames, 0), jnp.zeros(self._shape), empty)
        return jax.lax.while_loop(lambda carry: (carry[0] < count) & (carry[3].fault < 0), advance, carry)[3]

    def backward(self, filtered: Filtered) -> Smoothed:
        lattice, size, (_, count) = self.lattice, len(self.series.time), self._bounds
        self._prepare()

        def retreat(done: Array, carry: tuple[Array, Smoothed, Any]) -> tuple[Array, Smoothed, Any]:
            (future, found, memory), index = carry, count - 1 - done
            frame = at(filtered.frames, index)

            def expect() -> tuple[Array, Array]:
                target = at(filtered.frames, index + 1)
                values = self._absorb_backwards(index + 1, target, future, self._factor(index + 1, target))
                return Kernel(lattice, self._moves_to(index + 1, frame), target).backward(values)

            future, rim = jax.lax.cond(done > 0, expect, lambda: (jnp.ones(self._shape), jnp.zeros(self._shape)))
            memory, past = self._recall(filtered, memory, index)
            joint = self._marginal(past * future)
            mass, strain = joint / joint.sum(), jnp.abs(jnp.sum(past * rim) / joint.sum())
            fitted, fits = lattice.refit(frame, _proper(mass))
            negative = jnp.where(frame.is_flat & (index > 0), 0.0, -jnp.minimum(mass, 0).sum())
            updated = found.filtered._replace(
                mass=found.filtered.mass.at[index].set(mass),
                strain=found.filtered.strain.at[index].max(strain),
                fault=jnp.where((found.filtered.fault < 0) & ~(joint.sum() > 0), index, found.filtered.fault),
            )
            entries = (fitted, fits, lattice.edge_mass(_proper(mass)), negative)
            return future, Smoothed(updated, *put(tuple(found[1:]), index, entries)), memory

        start = Smoothed(filtered, filtered.frames, jnp.ones(size, bool), jnp.zeros(size), jnp.zeros(size))
        carry = jnp.ones(self._shape), start, self._empty_memory()
        return jax.lax.fori_loop(0, count * (filtered.fault < 0), retreat, carry)[1]


def _predicted_frame(move: Move, mass: Float[Array, " cells"]) -> Frame:
    defined = is_defined(move)
    mass = _proper(mass * defined)
    mean, covariance = spread(jnp.where(defined[:, None], move.mean, 0.0), mass)
    covariance += jnp.sum(jnp.where(defined[:, None, None], mass[:, None, None] * move.covariance, 0.0), axis=0)
    return Frame(mean, REACH * factorise(covariance)[0]).floored()
