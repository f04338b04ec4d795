"""Climbing to the mode on noisy scores: Adam to get near it, and then Newton steps that also measure the curvature.

Everything here is over the learned parameters alone, on the unconstrained scale.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from engines.numerics.newton import choose, normalised

_ADAM = optax.scale_by_adam(b1=0.8, b2=0.95, eps=1e-30)
CENTRE_RUNS = 4
_WIDEST = 0.7  # A probe or a move along a log or logit scale.
_LEAST_ROUNDS, _MOST_ROUNDS, _ROUND_LIMIT = 2, 12, 40
_MODE_ERROR, _CURVATURE_ERROR = 0.05, 0.07  # In sd, and relative: enough to stop early.
_POOR_MODE_ERROR = 0.3
_NEGATIVE = 1e-3  # Of an eigenvalue of the curvature, scaled to a unit diagonal.


class Scored(NamedTuple):
    """One run of the filter. `information` is minus the Hessian, or zero where it was not asked for."""

    value: Float[Array, ""]
    score: Float[Array, " q"]
    information: Float[Array, "q q"]


class Adam(NamedTuple):
    point: Float[Array, " q"]
    last_good: Float[Array, " q"]
    scale: Float[Array, " q"]
    moments: Any
    taken: Int[Array, ""]


def begin_adam(point: Float[Array, " q"], bounded: Bool[Array, " q"]) -> Adam:
    scale = jnp.where(bounded | (point == 0), 1.0, jnp.abs(point))
    return Adam(point, point, scale, _ADAM.init(point), jnp.zeros((), int))


def adam_step(adam: Adam, found: Scored, bounded: Bool[Array, " q"], rate: float, steps: int) -> Adam:
    """Algorithm 2 with Adam's scaling, and a rate that falls away. On the real line it is relative to the size."""
    direction, moments = _ADAM.update(found.score, adam.moments)
    scale = jnp.where(bounded, 1.0, jnp.maximum(adam.scale, jnp.abs(adam.point)))
    move = optax.cosine_decay_schedule(rate, max(steps, 1), 0.01)(adam.taken) * scale * direction
    is_sound = jnp.isfinite(found.value + jnp.sum(found.score**2))
    moved = Adam(adam.point + move, adam.point, adam.scale, moments, adam.taken)
    return choose(is_sound, moved, adam._replace(point=adam.last_good))._replace(taken=adam.taken + 1)


class Survey(NamedTuple):
    """A round is some runs at `centre`, and then one each way along each column of `axes`.

    The curvature is the slope of the score over the rounds since the last long move, by least squares.
    """

    centre: Float[Array, " q"]
    axes: Float[Array, "q q"]
    runs: Scored  # With a first axis over the round.
    turn: Int[Array, ""]
    spans: Float[Array, "q q"]
    falls: Float[Array, "q q"]
    curvature: Float[Array, "q q"]
    near_rounds: Int[Array, ""]
    rounds: Int[Array, ""]
    previous: Float[Array, " q"]
    previous_value: Float[Array, ""]
    mode_error: Float[Array, ""]  # The Monte Carlo error of the mode, in posterior sd,
    curvature_error: Float[Array, ""]  # and the relative error of the curvature.

    @property
    def point(self) -> Float[Array, " q"]:
        probe = self.turn - CENTRE_RUNS
        return self.centre + jnp.where(probe >= 0, 1 - 2 * (probe % 2), 0) * self.axes[:, jnp.maximum(probe, 0) // 2]

    @property
    def run_number(self) -> Int[Array, ""]:
        """The two probes along an axis share their random numbers."""
        turn = jnp.where(self.turn < CENTRE_RUNS, self.turn, self.turn - self.turn % 2)
        return self.rounds * len(self.runs.value) + turn

    @property
    def is_done(self) -> Bool[Array, ""]:
        is_precise = (self.mode_error < _MODE_ERROR) & (self.curvature_error < _CURVATURE_ERROR)
        has_enough = (self.near_rounds >= _MOST_ROUNDS) | (is_precise & (self.near_rounds >= _LEAST_ROUNDS))
        return has_enough | (self.rounds >= _ROUND_LIMIT)

    @property
    def has_converged(self) -> Bool[Array, ""]:
        return (self.near_rounds >= _LEAST_ROUNDS) & (self.mode_error < _POOR_MODE_ERROR)


def begin_survey(adam: Adam, by_slope: bool) -> Survey:
    """Unless `by_slope`, every run is at the centre and brings its own information."""
    size, zero, unknown = len(adam.point), jnp.zeros((), int), jnp.full((), jnp.inf, float)
    turns, square = CENTRE_RUNS + 2 * size * by_slope, jnp.zeros((size, size))
    runs = Scored(jnp.zeros(turns), jnp.zeros((turns, size)), jnp.zeros((turns, size, size)))
    axes = jnp.diag(0.003 * adam.scale)
    return Survey(
        adam.point, axes, runs, zero, square, square, square, zero, zero, adam.point, -unknown, unknown, unknown
    )


def survey_step(survey: Survey, found: Scored, bounded: Bool[Array, " q"]) -> Survey:
    runs = Scored(*(column.at[survey.turn].set(entry) for column, entry in zip(survey.runs, found, strict=True)))
    survey = survey._replace(runs=runs, turn=(survey.turn + 1) % len(runs.value))
    return choose(survey.turn == 0, _end_round(survey, bounded), survey)


def _end_round(survey: Survey, bounded: Bool[Array, " q"]) -> Survey:
    (values, scores, informations), size = survey.runs, len(survey.centre)
    score, value = scores[:CENTRE_RUNS].mean(axis=0), values[:CENTRE_RUNS].mean()
    scatter = (scores[:CENTRE_RUNS] - score).T @ (scores[:CENTRE_RUNS] - score) / (CENTRE_RUNS - 1)
    by_slope, is_near = len(values) > CENTRE_RUNS, survey.near_rounds > 0
    if by_slope:
        span = survey.axes @ survey.axes.T
        fall = (scores[CENTRE_RUNS + 1 :: 2] - scores[CENTRE_RUNS::2]).T @ survey.axes.T / 2
    else:  # Eq. 3.3 over the pooled runs: the variance between them counts as well as that within each.
        span, fall = jnp.eye(size), informations.mean(axis=0) - scatter
    spans, falls = is_near * survey.spans + span, is_near * survey.falls + fall
    curvature = jnp.linalg.solve(spans, falls.T)
    curvature = (curvature + curvature.T) / 2

    # Steps and probes use the curvature made positive, and limited where it is nearly flat.
    eigenvalues, vectors, scales = normalised(curvature, jnp.ones(size, bool))
    widest = jnp.where(bounded, _WIDEST, 40 * jnp.linalg.norm(survey.axes, axis=1))
    limited = (vectors * jnp.abs(eigenvalues)) @ vectors.T + jnp.diag((scales / widest) ** 2)
    factor = scales[:, None] * jnp.linalg.inv(jnp.linalg.cholesky(limited)).T
    noise = jnp.sqrt(jnp.abs(jnp.trace(factor.T @ scatter @ factor)) / size)  # Of one run's score, in sd.
    is_far = jnp.linalg.norm(factor.T @ score) > 0.15 + 2 * noise * jnp.sqrt(size)
    is_far |= (eigenvalues[0] < -_NEGATIVE) & (survey.near_rounds >= _LEAST_ROUNDS)  # One wild score can do that.
    near_rounds = jnp.where(is_far, 0, survey.near_rounds + 1)
    move = factor @ (factor.T @ score) / jnp.maximum(near_rounds, 1)
    move /= jnp.maximum(1, jnp.max(jnp.abs(move) / widest))
    leverage = jnp.trace(factor.T @ jnp.linalg.solve(spans, factor)) / size
    moved = survey._replace(
        centre=survey.centre + move,
        axes=factor * jnp.clip(8 * noise, 0.1, 1),
        spans=spans,
        falls=falls,
        curvature=curvature,
        near_rounds=near_rounds,
        previous=survey.centre,
        previous_value=value,
        mode_error=noise / jnp.sqrt(CENTRE_RUNS * jnp.maximum(near_rounds, 1)),
        curvature_error=noise * jnp.sqrt(leverage / 2 if by_slope else 1 / jnp.maximum(near_rounds, 1)),
    )
    has_fallen = ~is_near & (value < survey.previous_value - 2 - 3 * values[:CENTRE_RUNS].std())
    backed = survey._replace(centre=(survey.centre + 3 * survey.previous) / 4, axes=survey.axes / 2)
    is_sound = jnp.isfinite(values.sum() + move.sum() + factor.sum()) & ~has_fallen
    return choose(is_sound, moved, backed)._replace(rounds=survey.rounds + 1)
