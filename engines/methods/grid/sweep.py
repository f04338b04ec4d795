"""The forward and backward Kolmogorov equations for one series, whose solutions multiply to give the posterior.

They are eq. 7 to 9 of the paper on stochastic variational inference for Cox processes, after Elliott and Malcolm
(2005). Both are rescaled at every time. Paths that leave the frames are dropped, so frames need only hold the
posterior, and not the prior or the filter. Arrays are over the distinct times, and padded at the end.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from engines.methods.grid.factors import initial_frame, initial_mass, log_factor
from engines.methods.grid.frames import REACH, Frame, Lattice, mean_and_covariance
from engines.methods.grid.kernel import Kernel, is_defined
from engines.methods.grid.moves import Move, moves
from engines.model.discretisation.discretised import Series, scope_at
from engines.model.expressions.formula import Scope
from engines.model.problem import Model
from engines.numerics.matrices import factorise
from engines.numerics.pytrees import tree_where

_TRIES = 16  # Frames tried at one time, while exploring.
_UNDERFLOW = 1e-280

Mass = Float[Array, "cells *sums"]


class Filtered(NamedTuple):
    """The filter of one series, at each of its distinct times."""

    frames: Frame
    mass: Float[Array, "times cells"]
    log_evidence: Float[Array, ""]
    fault: Int[Array, ""]  # The time at which no mass was left, or -1.
    undefined: Float[Array, " times"]  # The share of the prediction at which a formula is undefined.
    at_limit: Float[Array, " times"]  # The share of the mass that comes from the limit of a step's reach.


class Smoothed(NamedTuple):
    """The posterior of one series, and how well the frames suit it."""

    filtered: Filtered  # Its `mass` is now the posterior's.
    fitted: Frame  # The frames that would fit this posterior.
    fits: Bool[Array, " times"]  # Whether the frame that was used will do.
    edge: Float[Array, " times"]  # The mass near the edge of the frame.
    negative: Float[Array, " times"]  # The total of the negative masses.


class _Attempt(NamedTuple):
    """The filter at one time on one frame. `following` is the frame to try next."""

    frame: Frame
    following: Frame
    mass: Mass
    log_total: Float[Array, ""]
    undefined: Float[Array, ""]
    at_limit: Float[Array, ""]
    tries: Int[Array, ""]


class _Progress(NamedTuple):
    """The forward loop before the time at `position`. The frame and the mass are those of the time before."""

    position: Int[Array, ""]
    frame: Frame
    mass: Mass
    filtered: Filtered


def ranks(time: Float[Array, " nodes"]) -> Int[Array, " nodes"]:
    """The place of each node among the distinct times."""
    return jnp.cumsum(jnp.diff(time, prepend=time[0]) > 0)


def at(tree: Any, index: Any) -> Any:
    """The pytree with each array indexed by `index`."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def put(tree: Any, index: Any, entry: Any) -> Any:
    """The pytree with each array set, at `index`, to the matching array of `entry`."""
    return jax.tree.map(lambda leaf, value: leaf.at[index].set(value), tree, entry)


def reweight(values: Array, log_weights: Array) -> tuple[Array, Array]:
    """`values * exp(log_weights)`, scaled to a largest entry of one, and the log of the scale."""
    logs = jnp.log(jnp.abs(values)) + log_weights
    logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
    return jnp.sign(values) * jnp.exp(logs - logs.max()), logs.max()


def _normalised(mass: Array) -> Array:
    return jnp.maximum(mass, 0) / jnp.maximum(mass, 0).sum()


@dataclass(frozen=True, eq=False)
class Sweep:
    """The forward and backward passes over one series, at given parameters.

    The mass is over the cells. A subclass may give it a further axis, by overriding the methods that handle it.
    """

    model: Model
    lattice: Lattice
    series: Series
    parameters: Scope

    @cached_property
    def _bounds(self) -> tuple[Int[Array, " times"], Int[Array, ""]]:
        """The first node of each distinct time, and their count. The last time ends where the padding begins."""
        rank = ranks(self.series.time)
        nodes = jnp.arange(len(self.series.time) + 1)
        is_used = jnp.diff(rank, prepend=-1) > 0
        for used in [rows.at_node >= 0 for rows in self.series.points] + [each[0] > 0 for each in self.series.losses]:
            is_used |= used
        end = jnp.max(jnp.where(is_used, nodes[1:], 0))
        return jnp.minimum(jnp.searchsorted(rank, nodes), end), rank[-1] + 1

    def _log_factor(self, index: Array, frame: Frame) -> Array:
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
        """Fill the caches now. A value that is first traced inside a loop cannot be used outside it."""
        self._bounds  # noqa: B018

    def _from_marginal(self, mass: Float[Array, " cells"]) -> Mass:
        return mass

    def _marginal(self, mass: Mass) -> Float[Array, " cells"]:
        return mass

    def _initial(self, frame: Frame) -> tuple[Frame, Mass]:
        initial = self.model.diffusion.initial(scope_at(self.series.data, 0, self.parameters))
        frame, mass = initial_mass(self.lattice, *initial, frame)
        return frame, self._from_marginal(mass)

    def _update(self, index: Array, frame: Frame, predicted: Mass, factor: Array) -> tuple[Mass, Array]:
        """The mass after the data at a time, and the log of its scale."""
        return reweight(predicted, factor)

    def _update_backwards(self, index: Array, frame: Frame, future: Mass, factor: Array) -> Mass:
        return reweight(future, factor)[0]

    def _empty_checkpoints(self) -> Any:
        return None

    def _filter_at(self, filtered: Filtered, checkpoints: Any, index: Array) -> tuple[Any, Mass]:
        """The checkpoints, and the filter's mass at `index`. It is called for each time in turn, from the last."""
        return checkpoints, filtered.mass[index]

    def _attempt(
        self, index: Array, move: Move, before: Mass, explores: Bool[Array, ""] | None, last: _Attempt
    ) -> _Attempt:
        """Predict from the mass `before` and update, on the frame that the `last` attempt proposed."""
        frame, predicted = jax.lax.cond(
            index == 0,
            self._initial,
            lambda frame: (frame, Kernel(self.lattice, move, frame).forward(before)),
            last.following,
        )
        factor = self._log_factor(index, frame)
        joint, log_scale = self._update(index, frame, predicted, factor)
        predicted, updated = self._marginal(predicted), self._marginal(joint)
        total = updated.sum()
        if explores is None:
            following, fits = frame, jnp.ones((), bool)
        else:
            fitted, fits = self.lattice.refit(frame, _normalised(updated))
            following = tree_where(total > 0, fitted, frame._replace(scale=2 * frame.scale))
            fits = ~explores | (fits & (total > 0))
        return _Attempt(
            frame=frame,
            following=following,
            mass=joint / total,
            log_total=log_scale + jnp.log(total),
            undefined=jnp.sum(jnp.where(jnp.isnan(factor), _normalised(predicted), 0.0)),
            at_limit=jnp.sum(jnp.where(jnp.abs(predicted) < _UNDERFLOW, _normalised(updated), 0.0)),
            tries=jnp.where(fits, _TRIES, last.tries + 1),
        )

    def forward(self, frames: Frame, explores: Bool[Array, ""] | None = None) -> Filtered:
        """Run the filter. It stops early at a time where no mass is left.

        Args:
            frames: The frame at each distinct time.
            explores: If true, the filter ignores `frames`, and at each time tries frames until one fits its own
                mass. None is false, and also leaves that search out of the compiled code.
        """
        self._prepare()
        size, count = len(self.series.time), self._bounds[1]
        initial = self.model.diffusion.initial(scope_at(self.series.data, 0, self.parameters))
        zero, no_tries = jnp.zeros(()), jnp.zeros((), int)

        def advance(progress: _Progress) -> _Progress:
            index, source, joint, found = progress
            mass = self._marginal(joint)
            move = self._moves_to(index, source)
            frame = at(frames, index)
            if explores is not None:
                guess = tree_where(index == 0, initial_frame(self.lattice, *initial), _predicted_frame(move, mass))
                frame = tree_where(explores, guess, frame)
            first = _Attempt(
                frame=frame, following=frame, mass=joint, log_total=zero, undefined=zero, at_limit=zero, tries=no_tries
            )
            attempt = partial(self._attempt, index, move, joint, explores)
            last = jax.lax.while_loop(lambda each: each.tries < _TRIES, attempt, first)
            undefined_moves = jnp.where(index > 0, jnp.sum(jnp.where(is_defined(move), 0.0, mass)), 0.0)
            found = Filtered(
                frames=put(found.frames, index, last.frame),
                mass=found.mass.at[index].set(self._marginal(last.mass)),
                log_evidence=found.log_evidence + last.log_total,
                fault=jnp.where(jnp.isfinite(last.log_total), -1, index),
                undefined=found.undefined.at[index].set(last.undefined + undefined_moves),
                at_limit=found.at_limit.at[index].set(last.at_limit),
            )
            return _Progress(position=index + 1, frame=last.frame, mass=last.mass, filtered=found)

        def goes_on(progress: _Progress) -> Array:
            return (progress.position < count) & (progress.filtered.fault < 0)

        empty = Filtered(
            frames=frames,
            mass=jnp.zeros((size, self.lattice.size)),
            log_evidence=zero,
            fault=jnp.full((), -1, int),
            undefined=jnp.zeros(size),
            at_limit=jnp.zeros(size),
        )
        start = _Progress(position=jnp.zeros((), int), frame=at(frames, 0), mass=jnp.zeros(self._shape), filtered=empty)
        return jax.lax.while_loop(goes_on, advance, start).filtered

    def backward(self, filtered: Filtered) -> Smoothed:
        """The posterior: the filter at each time, times the likelihood of the data after it."""
        self._prepare()
        lattice, size, count = self.lattice, len(self.series.time), self._bounds[1]

        def retreat(done: Array, carry: tuple[Array, Smoothed, Any]) -> tuple[Array, Smoothed, Any]:
            future, found, checkpoints = carry
            index = count - 1 - done
            frame = at(filtered.frames, index)

            def expect() -> tuple[Array, Array]:
                target = at(filtered.frames, index + 1)
                values = self._update_backwards(index + 1, target, future, self._log_factor(index + 1, target))
                return Kernel(lattice, self._moves_to(index + 1, frame), target).backward(values)

            future, rim = jax.lax.cond(done > 0, expect, lambda: (jnp.ones(self._shape), jnp.zeros(self._shape)))
            checkpoints, past = self._filter_at(filtered, checkpoints, index)
            joint = self._marginal(past * future)
            mass = joint / joint.sum()
            at_limit = jnp.abs(jnp.sum(past * rim) / joint.sum())
            fitted, fits = lattice.refit(frame, _normalised(mass))
            negative = jnp.where(frame.is_flat & (index > 0), 0.0, -jnp.minimum(mass, 0).sum())
            updated = found.filtered._replace(
                mass=found.filtered.mass.at[index].set(mass),
                at_limit=found.filtered.at_limit.at[index].max(at_limit),
                fault=jnp.where((found.filtered.fault < 0) & ~(joint.sum() > 0), index, found.filtered.fault),
            )
            found = Smoothed(
                filtered=updated,
                fitted=put(found.fitted, index, fitted),
                fits=found.fits.at[index].set(fits),
                edge=found.edge.at[index].set(lattice.edge_mass(_normalised(mass))),
                negative=found.negative.at[index].set(negative),
            )
            return future, found, checkpoints

        start = Smoothed(
            filtered=filtered,
            fitted=filtered.frames,
            fits=jnp.ones(size, bool),
            edge=jnp.zeros(size),
            negative=jnp.zeros(size),
        )
        carry = jnp.ones(self._shape), start, self._empty_checkpoints()
        return jax.lax.fori_loop(0, jnp.where(filtered.fault < 0, count, 0), retreat, carry)[1]


def _predicted_frame(move: Move, mass: Float[Array, " cells"]) -> Frame:
    """A frame around the mean and the covariance that `mass` will have after `move`."""
    defined = is_defined(move)
    mass = _normalised(jnp.where(defined, mass, 0.0))
    mean, covariance = mean_and_covariance(jnp.where(defined[:, None], move.mean, 0.0), mass)
    covariance += jnp.sum(jnp.where(defined[:, None, None], mass[:, None, None] * move.covariance, 0.0), axis=0)
    return Frame(mean, REACH * factorise(covariance)[0]).floored()
