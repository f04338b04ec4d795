"""Maximising with noisy scores: Adam to get near the mode, then Newton steps that also measure the curvature.

Everything here is over the learned parameters alone, on the unconstrained scale. `bounded` marks those whose scale is a
logarithm or a logit.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from engines.inference.smc.scores import Scored
from engines.libraries import optax
from engines.numerics.newton import normalised
from engines.numerics.pytrees import tree_where

_ADAM = {"b1": 0.8, "b2": 0.95, "eps": 1e-30}
CENTRE_RUNS = 4
_WIDEST = 0.7  # A probe or a move along a log or logit scale.
_LEAST_ROUNDS, _MOST_ROUNDS, _ROUND_LIMIT = 2, 12, 40
_MODE_ERROR, _CURVATURE_ERROR = 0.05, 0.07  # In sd, and relative: enough to stop early.
_POOR_MODE_ERROR = 0.3
_NEGATIVE = 1e-3  # Of an eigenvalue of the curvature, scaled to a unit diagonal.


class Adam(NamedTuple):
    """Adam's state. After a run that is not finite it goes back to `last_good`."""

    point: Float[Array, " q"]
    last_good: Float[Array, " q"]
    scale: Float[Array, " q"]
    moments: Any
    taken: Int[Array, ""]


def begin_adam(point: Float[Array, " q"], bounded: Bool[Array, " q"]) -> Adam:
    """Adam's state at `point`, before any step."""
    scale = jnp.where(bounded | (point == 0), 1.0, jnp.abs(point))
    return Adam(
        point=point,
        last_good=point,
        scale=scale,
        moments=optax.scale_by_adam(**_ADAM).init(point),
        taken=jnp.zeros((), int),
    )


def adam_step(adam: Adam, found: Scored, bounded: Bool[Array, " q"], rate: float, steps: int) -> Adam:
    """One of `steps` steps along the score in `found` (algorithm 2, with Adam's scaling).

    The learning rate decays from `rate`. For an unbounded parameter it is relative to the parameter's size.
    """
    direction, moments = optax.scale_by_adam(**_ADAM).update(found.score, adam.moments)
    scale = jnp.where(bounded, 1.0, jnp.maximum(adam.scale, jnp.abs(adam.point)))
    move = optax.cosine_decay_schedule(rate, max(steps, 1), 0.01)(adam.taken) * scale * direction
    is_sound = jnp.isfinite(found.value + jnp.sum(found.score**2))
    moved = adam._replace(point=adam.point + move, last_good=adam.point, moments=moments)
    return tree_where(is_sound, moved, adam._replace(point=adam.last_good))._replace(taken=adam.taken + 1)


class NewtonState(NamedTuple):
    """A round is some runs at `centre`, and then one each way along each column of `axes`.

    The curvature is the slope of the score over the rounds since the last long move, by least squares.
    """

    centre: Float[Array, " q"]
    axes: Float[Array, "q q"]
    runs: Scored  # With a first axis over the round.
    turn: Int[Array, ""]
    spans: Float[Array, "q q"]  # The normal equations of that regression: the sum of offset times offset,
    falls: Float[Array, "q q"]  # and that of the fall in the score times offset.
    curvature: Float[Array, "q q"]
    near_rounds: Int[Array, ""]  # Successive rounds whose score was within its noise of zero.
    rounds: Int[Array, ""]
    previous: Float[Array, " q"]
    previous_value: Float[Array, ""]
    mode_error: Float[Array, ""]  # The Monte Carlo error of the mode, in posterior sd,
    curvature_error: Float[Array, ""]  # and the relative error of the curvature.

    @property
    def point(self) -> Float[Array, " q"]:
        """Where the next run is to be made."""
        probe = self.turn - CENTRE_RUNS
        return self.centre + jnp.where(probe >= 0, 1 - 2 * (probe % 2), 0) * self.axes[:, jnp.maximum(probe, 0) // 2]

    @property
    def run_number(self) -> Int[Array, ""]:
        """The number that seeds the next run. The two probes along an axis share theirs."""
        turn = jnp.where(self.turn < CENTRE_RUNS, self.turn, self.turn - self.turn % 2)
        return self.rounds * len(self.runs.value) + turn

    @property
    def is_done(self) -> Bool[Array, ""]:
        """Whether to stop: the errors are small, or the rounds have run out."""
        is_precise = (self.mode_error < _MODE_ERROR) & (self.curvature_error < _CURVATURE_ERROR)
        has_enough = (self.near_rounds >= _MOST_ROUNDS) | (is_precise & (self.near_rounds >= _LEAST_ROUNDS))
        return has_enough | (self.rounds >= _ROUND_LIMIT)

    @property
    def has_converged(self) -> Bool[Array, ""]:
        """Whether the centre is the mode, to within a tolerable Monte Carlo error."""
        return (self.near_rounds >= _LEAST_ROUNDS) & (self.mode_error < _POOR_MODE_ERROR)


def begin_newton(adam: Adam, by_differences: bool) -> NewtonState:
    """The state at Adam's point. The curvature comes from differences of the score, or else from each run's Hessian."""
    size = len(adam.point)
    turns = CENTRE_RUNS + 2 * size if by_differences else CENTRE_RUNS
    zero, square, unknown = jnp.zeros((), int), jnp.zeros((size, size)), jnp.full((), jnp.inf, float)
    return NewtonState(
        centre=adam.point,
        axes=jnp.diag(0.003 * adam.scale),
        runs=Scored(value=jnp.zeros(turns), score=jnp.zeros((turns, size)), information=jnp.zeros((turns, size, size))),
        turn=zero,
        spans=square,
        falls=square,
        curvature=square,
        near_rounds=zero,
        rounds=zero,
        previous=adam.point,
        previous_value=-unknown,
        mode_error=unknown,
        curvature_error=unknown,
    )


def newton_step(newton: NewtonState, found: Scored, bounded: Bool[Array, " q"]) -> NewtonState:
    """Record the run `found`, which was made at `newton.point`. If that completes a round, move the centre."""
    runs = Scored(*(column.at[newton.turn].set(entry) for column, entry in zip(newton.runs, found, strict=True)))
    newton = newton._replace(runs=runs, turn=(newton.turn + 1) % len(runs.value))
    return tree_where(newton.turn == 0, _end_round(newton, bounded), newton)


def _end_round(newton: NewtonState, bounded: Bool[Array, " q"]) -> NewtonState:
    """Update the curvature and take a Newton step; or go back, if the last step made the objective worse."""
    values, scores, informations = newton.runs
    size = len(newton.centre)
    score, value = scores[:CENTRE_RUNS].mean(axis=0), values[:CENTRE_RUNS].mean()
    scatter = (scores[:CENTRE_RUNS] - score).T @ (scores[:CENTRE_RUNS] - score) / (CENTRE_RUNS - 1)
    by_differences = len(values) > CENTRE_RUNS
    is_near = newton.near_rounds > 0
    if by_differences:
        span = newton.axes @ newton.axes.T
        fall = (scores[CENTRE_RUNS + 1 :: 2] - scores[CENTRE_RUNS::2]).T @ newton.axes.T / 2
    else:  # Eq. 3.3 over the pooled runs: the variance between them counts as well as that within each.
        span, fall = jnp.eye(size), informations.mean(axis=0) - scatter
    spans = jnp.where(is_near, newton.spans, 0.0) + span
    falls = jnp.where(is_near, newton.falls, 0.0) + fall
    curvature = jnp.linalg.solve(spans, falls.T)
    curvature = (curvature + curvature.T) / 2

    # Steps and probes use the curvature made positive, and limited where it is nearly flat.
    eigenvalues, vectors, scales = normalised(curvature, jnp.ones(size, bool))
    widest = jnp.where(bounded, _WIDEST, 40 * jnp.linalg.norm(newton.axes, axis=1))
    limited = (vectors * jnp.abs(eigenvalues)) @ vectors.T + jnp.diag((scales / widest) ** 2)
    factor = scales[:, None] * jnp.linalg.inv(jnp.linalg.cholesky(limited)).T
    noise = jnp.sqrt(jnp.abs(jnp.trace(factor.T @ scatter @ factor)) / size)  # Of one run's score, in sd.
    is_far = jnp.linalg.norm(factor.T @ score) > 0.15 + 2 * noise * jnp.sqrt(size)
    is_far |= (eigenvalues[0] < -_NEGATIVE) & (newton.near_rounds >= _LEAST_ROUNDS)  # One wild score can do that.
    near_rounds = jnp.where(is_far, 0, newton.near_rounds + 1)
    move = factor @ (factor.T @ score) / jnp.maximum(near_rounds, 1)
    move /= jnp.maximum(1, jnp.max(jnp.abs(move) / widest))
    leverage = jnp.trace(factor.T @ jnp.linalg.solve(spans, factor)) / size
    moved = newton._replace(
        centre=newton.centre + move,
        axes=factor * jnp.clip(8 * noise, 0.1, 1),
        spans=spans,
        falls=falls,
        curvature=curvature,
        near_rounds=near_rounds,
        previous=newton.centre,
        previous_value=value,
        mode_error=noise / jnp.sqrt(CENTRE_RUNS * jnp.maximum(near_rounds, 1)),
        curvature_error=noise * jnp.sqrt(leverage / 2 if by_differences else 1 / jnp.maximum(near_rounds, 1)),
    )
    has_fallen = ~is_near & (value < newton.previous_value - 2 - 3 * values[:CENTRE_RUNS].std())
    backed = newton._replace(centre=(newton.centre + 3 * newton.previous) / 4, axes=newton.axes / 2)
    is_sound = jnp.isfinite(values.sum() + move.sum() + factor.sum()) & ~has_fallen
    return tree_where(is_sound, moved, backed)._replace(rounds=newton.rounds + 1)
