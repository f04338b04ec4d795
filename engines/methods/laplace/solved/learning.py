"""The iterations of a fit to an ODE. The phases come in this order.

1. Settling: one step finds the initial states at the starting values of the parameters.
2. Climbing: Newton's method on the evidence, with the initial states found anew at every point that it tries.
3. Growing: a model that oscillates at the wrong period gives a local maximum of the likelihood. So a second climb
   starts on the first few observations and adds the rest gradually. The first climb's answer stands meanwhile, and
   the higher of the two then goes on climbing. A model that cannot oscillate skips this, and so does a warm start.
4. Confirming: one step solves with a tighter tolerance, and looks again for better initial states. If that changes
   the evidence, the fit takes up the change and climbs again.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from engines.inference.method import Status, first_status
from engines.inference.normal_approximation import LaplaceCovariance
from engines.methods.laplace.solved.starts import Mode, StartPosterior, may_oscillate, uncertain_states
from engines.model.discretisation.discretised import Discretised, Series
from engines.model.discretisation.flow import MOST_STEPS, Effort
from engines.numerics import newton
from engines.numerics.pytrees import tree_where

_FIRST_TOLERANCE, _LEAST_TOLERANCE, TIGHTENING = 1e-6, 5e-14, 30
_CONFIRMED = 1e-3  # A change in the log evidence that does not matter.
_MORE_STEPS = 10  # A point is ruled out if it takes so many times the steps of the last, so absurd ones are cheap.
_UNFITTED_STEPS = 1000  # What stands for those, in a scan after a fit that failed.
_PROBE = 0.03  # In sd. It is wide enough for the solver's error not to show in the curvature.
_GROWTH, _SHORTEST_HORIZON = 1.5, 1 / 100
_STAGE_ITERATIONS, _CLIMB_ITERATIONS = 6, 40  # At one horizon, and on all the data before two climbs are compared.


class Phase(IntEnum):
    """What the next step does."""

    SETTLING = 0
    CLIMBING = 1
    GROWING = 2
    CONFIRMING = 3


class Starts(NamedTuple):
    """For each series, the mode of its initial states, and the log mass of any other peak that was found."""

    modes: Mode
    rivals: Float[Array, " series"]


class Climb(NamedTuple):
    """The optimiser of the parameters, and the initial states at its point."""

    optimiser: newton.NewtonState
    starts: Starts


class State(NamedTuple):
    """The best answer so far, and where the fit is among its phases."""

    best: Climb
    covariance: LaplaceCovariance
    tolerance: Float[Array, ""]
    phase: Int[Array, ""]
    age: Int[Array, ""]  # The iterations in this phase, or at this horizon.
    must_grow: Bool[Array, ""]
    growing: Climb
    horizon: Float[Array, ""]  # The share of the data that the growing climb sees.
    has_failed_to_confirm: Bool[Array, ""]


def effort(discretised: Discretised, tolerance: Float[Array, ""], steps: Any = MOST_STEPS) -> Effort:
    """What the solver may spend on a series whose last solution took so many `steps`."""
    return Effort(tolerance, jnp.minimum(_MORE_STEPS * (steps + 200), MOST_STEPS) + discretised.capacity)


def _evaluate(
    discretised: Discretised, point: Array, near: Starts, tolerance: Array, horizon: Array, is_thorough: Array
) -> tuple[Float[Array, ""], Starts]:
    """The log evidence plus the log prior at `point`, and the initial states there, found from those `near` it."""
    parameters = discretised.parameters(point)

    def of_series(own: tuple[Series, Mode]) -> Starts:
        series, mode = own
        steps = jnp.where(is_thorough | jnp.isnan(mode.log_mass), MOST_STEPS, mode.steps)
        posterior = StartPosterior(discretised.model, series, parameters, effort(discretised, tolerance, steps))
        return Starts(*posterior.best_mode(mode.point, horizon, is_thorough))

    starts = jax.lax.map(of_series, (discretised.series, near.modes))
    return starts.modes.log_mass.sum() + discretised.log_prior(point), starts


def scan(discretised: Discretised, state: State, point: Float[Array, " p"]) -> Float[Array, ""]:
    """The same objective at any `point`, with little spent on those that are far worse than the fit's."""
    parameters = discretised.parameters(point)

    def of_series(own: tuple[Series, Mode]) -> Array:
        series, mode = own
        allowed = effort(
            discretised, state.tolerance, jnp.where(jnp.isfinite(mode.log_mass), mode.steps, _UNFITTED_STEPS)
        )
        return StartPosterior(discretised.model, series, parameters, allowed).scanned_mass(mode)

    return jax.lax.map(of_series, (discretised.series, state.best.starts.modes)).sum() + discretised.log_prior(point)


def _first_horizon(discretised: Discretised) -> Float[Array, ""]:
    """A share of the data with about one time of observation for each unknown."""
    series = discretised.series
    counts = [rows.live.sum(axis=1) for rows in series.points] + [each.closes.sum(axis=1) for each in series.bins]
    times = jnp.max(jnp.concatenate([jnp.ones(1), *counts]))
    unknowns = discretised.learned.sum() + len(uncertain_states(discretised.model.diffusion))
    return jnp.clip(unknowns / times, _SHORTEST_HORIZON, 0.25)


def begin(discretised: Discretised) -> State:
    """The state before the first step."""
    optimiser = newton.begin(discretised.start(), jnp.asarray(discretised.model.space.bounded))
    parameters, tolerance = discretised.named(discretised.values), jnp.full((), _FIRST_TOLERANCE, float)

    def guess(series: Series) -> Starts:
        point = StartPosterior(discretised.model, series, parameters, effort(discretised, tolerance)).guess()
        mode = Mode(point, jnp.eye(len(point)), jnp.full((), jnp.nan, float), jnp.zeros((), int))
        return Starts(mode, jnp.full((), -jnp.inf, float))

    climb = Climb(optimiser, jax.vmap(guess)(discretised.series))
    return State(
        best=climb,
        covariance=LaplaceCovariance.of(optimiser.curvature, discretised.learned),
        tolerance=tolerance,
        phase=jnp.full((), Phase.SETTLING, int),
        age=jnp.zeros((), int),
        must_grow=jnp.array(may_oscillate(discretised.model.diffusion)),
        growing=climb,
        horizon=_first_horizon(discretised),
        has_failed_to_confirm=jnp.zeros((), bool),
    )


def step(discretised: Discretised, state: State) -> tuple[State, Int[Array, ""]]:
    """One iteration of the present phase, and the status after it."""
    moved = _iterate(discretised, state)
    outcomes = [
        each(discretised, state._replace(age=state.age + 1), moved)
        for each in (_after_settling, _after_climbing, _after_growing, _after_confirming)
    ]
    following, status = jax.tree.map(lambda *each: jax.lax.select_n(state.phase.astype("int32"), *each), *outcomes)
    if discretised.learns:
        learned = LaplaceCovariance.of(following.best.optimiser.curvature, discretised.learned)
        following = following._replace(covariance=tree_where(state.phase == Phase.CLIMBING, learned, state.covariance))
    return following, status


def _iterate(discretised: Discretised, state: State) -> Climb:
    """All the phases go through one call of the optimiser, so that the solver is compiled once.

    In settling and confirming no parameter is free, and so the optimiser only evaluates its point.
    """
    is_growing, is_confirming = state.phase == Phase.GROWING, state.phase == Phase.CONFIRMING
    stays = is_confirming | (state.phase == Phase.SETTLING)
    optimiser, starts = tree_where(is_growing, state.growing, state.best)
    horizon = jnp.where(is_growing, state.horizon, 1.0)
    tolerance = jnp.where(is_confirming, state.tolerance / TIGHTENING, state.tolerance)
    bounded, anchor = jnp.asarray(discretised.model.space.bounded, bool), discretised.start()
    width = jnp.where(bounded, 1.0, jnp.maximum(jnp.abs(anchor), 1.0))

    def objective(point: Array, near: Starts) -> tuple[Array, Starts]:
        value, found = _evaluate(discretised, point, near, tolerance, horizon, stays)
        # A few observations leave some parameters open, and those should wait near their starting values.
        return value - jnp.where(horizon < 1, jnp.sum(((point - anchor) / width) ** 2) / 2, 0.0), found

    if not discretised.learns:
        value, starts = objective(optimiser.point, starts)
        return Climb(optimiser._replace(value=value), starts)
    optimiser = tree_where(stays, _afresh(optimiser), optimiser)
    return Climb(*newton.iterate(optimiser, starts, objective, discretised.learned & ~stays, bounded, reach=_PROBE))


def _afresh(optimiser: newton.NewtonState) -> newton.NewtonState:
    """The optimiser at the same point and with the same scales, for an objective that has changed."""
    fresh = newton.begin(optimiser.point, jnp.ones(len(optimiser.point), bool))
    return fresh._replace(scale=optimiser.scale)


def _entering(state: State, phase: Any) -> State:
    return state._replace(phase=jnp.asarray(phase, int), age=jnp.where(phase == state.phase, state.age, 0))


def _has_ended(optimiser: newton.NewtonState) -> Bool[Array, ""]:
    return optimiser.has_converged | optimiser.is_stuck


def _after_settling(discretised: Discretised, state: State, moved: Climb) -> tuple[State, Array]:
    learns = jnp.any(discretised.learned)
    best = Climb(state.best.optimiser._replace(value=moved.optimiser.value), moved.starts)
    status = first_status((~jnp.isfinite(moved.optimiser.value), Status.FAILED), (learns, Status.NEW_PHASE))
    return _entering(state._replace(best=best), jnp.where(learns, Phase.CLIMBING, Phase.CONFIRMING)), status


def _after_climbing(discretised: Discretised, state: State, moved: Climb) -> tuple[State, Array]:
    has_ended = _has_ended(moved.optimiser)
    grows = state.must_grow & (has_ended | (state.age >= _CLIMB_ITERATIONS))
    phase = jnp.where(grows, Phase.GROWING, jnp.where(has_ended, Phase.CONFIRMING, Phase.CLIMBING))
    return _entering(state._replace(best=moved), phase), jnp.int32(Status.RUNNING)


def _after_growing(discretised: Discretised, state: State, moved: Climb) -> tuple[State, Array]:
    optimiser, is_last = moved.optimiser, state.horizon >= 1
    is_near_enough = ~is_last & ((optimiser.gain < 0.1) | (state.age >= _STAGE_ITERATIONS))
    has_ended = _has_ended(optimiser) | is_near_enough | (state.age >= _CLIMB_ITERATIONS)
    further = state._replace(
        growing=Climb(_afresh(optimiser), moved.starts),
        horizon=jnp.minimum(_GROWTH * state.horizon, 1.0),
        age=jnp.zeros((), int),
    )
    best = tree_where(optimiser.value > state.best.optimiser.value + _CONFIRMED, moved, state.best)
    compared = _entering(state._replace(best=best, must_grow=jnp.array(False)), Phase.CLIMBING)
    following = tree_where(has_ended, tree_where(is_last, compared, further), state._replace(growing=moved))
    return following, jnp.int32(Status.RUNNING)


def _after_confirming(discretised: Discretised, state: State, moved: Climb) -> tuple[State, Array]:
    optimiser, learns = state.best.optimiser, jnp.any(discretised.learned)
    # Round-off grows with the objective, and a fit that is wrong by far needs no precision.
    is_same = jnp.abs(moved.optimiser.value - optimiser.value) < _CONFIRMED + 1e-7 * jnp.abs(optimiser.value)
    is_stuck = learns & ~optimiser.has_converged
    can_tighten = jnp.isfinite(moved.optimiser.value) & (state.tolerance / TIGHTENING > _LEAST_TOLERANCE)
    goes_on = ~is_same & can_tighten
    tightened = state._replace(
        best=Climb(_afresh(optimiser)._replace(value=moved.optimiser.value), moved.starts),
        tolerance=state.tolerance / TIGHTENING,
    )
    tightened = _entering(tightened, jnp.where(learns, Phase.CLIMBING, Phase.CONFIRMING))
    starts = state.best.starts._replace(rivals=moved.starts.rivals)
    ended = state._replace(best=Climb(optimiser, starts), has_failed_to_confirm=~is_same)
    status = first_status((goes_on, Status.RUNNING), (is_stuck | ~is_same, Status.STALLED), (is_same, Status.CONVERGED))
    return tree_where(goes_on, tightened, ended), status
