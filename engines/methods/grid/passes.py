"""The passes that find the frames, learn the parameters and check the cells. Each is one step of the method.

The first pass explores: the filter finds frames for itself. After each later pass, the grid's limits at each time are
moved to fit the posterior, until they are neither too narrow nor too wide. Newton's method then learns any parameters,
and the frames are fitted again whenever they cease to suit. A last pass checks the answer on coarser cells. If a pass
loses all its mass, the method explores again; if that has just been tried, it fails.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from engines.inference.method import Status, first_status
from engines.inference.normal_approximation import LaplaceCovariance
from engines.methods.grid.binned import BinnedSweep
from engines.methods.grid.frames import Frame, Lattice
from engines.methods.grid.readout import moments
from engines.methods.grid.sweep import Filtered, Smoothed, Sweep
from engines.model.discretisation.discretised import Discretised, Series
from engines.model.expressions.formula import Scope
from engines.numerics import newton
from engines.numerics.pytrees import tree_where

MOST_PASSES = 40  # The most passes in a row that try to fit the frames.
_CHECK_WIDENING = 1.25


class Phase(IntEnum):
    """What a pass does."""

    EXPLORE = 0  # The filter finds frames for itself.
    FIT = 1  # The frames move to the posterior of the last pass.
    LEARN = 2  # One Newton iteration, on frames that are held.
    CHECK = 3  # The same posterior again, on wider and so coarser cells.


class State(NamedTuple):
    """What one pass hands to the next. Arrays are over series and distinct times."""

    time: Float[Array, "series nodes"]
    posterior: Smoothed
    optimiser: newton.NewtonState
    covariance: LaplaceCovariance
    phase: Int[Array, ""]
    passes: Int[Array, ""]  # The passes since the frames last fitted.
    has_explored: Bool[Array, ""]  # Whether one of those explored.
    shift: Float[Array, "series times"]  # How far the check moved a mean or an sd, in sd.
    evidence_shift: Float[Array, ""]  # How far it moved the log evidence.


def begin(discretised: Discretised, lattice: Lattice) -> State:
    """The state before the first pass, with an empty posterior."""
    shape, size = discretised.series.time.shape, lattice.dimension
    zeros = jnp.zeros(shape)
    frames = Frame(centre=jnp.zeros((*shape, size)), scale=jnp.zeros((*shape, size, size)))
    filtered = Filtered(
        frames=frames,
        mass=jnp.zeros((*shape, lattice.size)),
        log_evidence=jnp.zeros(shape[0]),
        fault=jnp.full(shape[0], -1, int),
        undefined=zeros,
        at_limit=zeros,
    )
    optimiser = newton.begin(discretised.start(), jnp.asarray(discretised.model.space.bounded))
    return State(
        time=discretised.series.time,
        posterior=Smoothed(filtered=filtered, fitted=frames, fits=jnp.zeros(shape, bool), edge=zeros, negative=zeros),
        optimiser=optimiser,
        covariance=LaplaceCovariance.of(optimiser.curvature, discretised.learned),
        phase=jnp.full((), int(Phase.EXPLORE), int),
        passes=jnp.zeros((), int),
        has_explored=jnp.zeros((), bool),
        shift=zeros,
        evidence_shift=jnp.zeros(()),
    )


def _sweep(discretised: Discretised, lattice: Lattice, series: Series, parameters: Scope, widening: Any = 1.0) -> Sweep:
    if discretised.model.bins:
        return BinnedSweep(discretised.model, lattice, series, parameters, widening)
    return Sweep(discretised.model, lattice, series, parameters)


def _learn(discretised: Discretised, lattice: Lattice, state: State) -> tuple[newton.NewtonState, LaplaceCovariance]:
    """One Newton iteration on the log evidence plus the log prior, with the frames held fixed."""

    def evaluate(point: Array, nothing: None) -> tuple[Array, None]:
        parameters = discretised.parameters(point)
        evidence = jax.lax.map(
            lambda each: _sweep(discretised, lattice, each[0], parameters).forward(each[1]).log_evidence,
            (discretised.series, state.posterior.filtered.frames),
        )
        return evidence.sum() + discretised.log_prior(point), nothing

    optimiser, _ = newton.iterate(
        state.optimiser, None, evaluate, discretised.learned, jnp.asarray(discretised.model.space.bounded)
    )
    return optimiser, LaplaceCovariance.of(optimiser.curvature, discretised.learned)


def explored_objective(
    discretised: Discretised, lattice: Lattice, state: State, point: Float[Array, " p"]
) -> Float[Array, ""]:
    """The objective at any `point`, on frames that the filter finds for itself. It is NaN if the mass is lost."""
    parameters = discretised.parameters(point)

    def of_series(row: tuple[Series, Frame]) -> Array:
        filtered = _sweep(discretised, lattice, row[0], parameters).forward(row[1], jnp.ones((), bool))
        return jnp.where(filtered.fault < 0, filtered.log_evidence, jnp.nan)

    evidence = jax.lax.map(of_series, (discretised.series, state.posterior.filtered.frames))
    return evidence.sum() + discretised.log_prior(point)


def _shift(lattice: Lattice, answer: Filtered, check: Filtered) -> Float[Array, "series times"]:
    """The largest difference at each time between the means or sds of `answer` and `check`, in sd."""

    def at_time(frame: Frame, mass: Array) -> Array:
        return jnp.stack(jax.vmap(moments, (1, None))(lattice.natural(lattice.points(frame)), mass))

    ours, theirs = (jax.vmap(jax.vmap(at_time))(each.frames, each.mass) for each in (answer, check))
    scale = ours[..., 1:, :] + 1e-7 * jnp.abs(ours[..., :1, :]) + 1e-50
    shift = jnp.nan_to_num(jnp.abs(ours - theirs) / scale, nan=jnp.inf).max(axis=(2, 3))
    return jnp.where(answer.mass.any(axis=2), shift, 0.0)


def _smooth(discretised: Discretised, lattice: Lattice, state: State, point: Float[Array, " p"]) -> Smoothed:
    """The posterior of every series at the parameters `point`, on the frames that the phase calls for."""
    frames = tree_where(state.phase == Phase.FIT, state.posterior.fitted, state.posterior.filtered.frames)
    widening = jnp.where(state.phase == Phase.CHECK, _CHECK_WIDENING, 1.0)
    frames = frames._replace(scale=frames.scale * widening)
    parameters = discretised.parameters(point)

    def of_series(row: tuple[Series, Frame]) -> Smoothed:
        series, own_frames = row
        sweep = _sweep(discretised, lattice, series, parameters, widening)
        return sweep.backward(sweep.forward(own_frames, state.phase == Phase.EXPLORE))

    return jax.lax.map(of_series, (discretised.series, frames))


def advance(discretised: Discretised, lattice: Lattice, state: State) -> tuple[State, Int[Array, ""]]:
    """One pass. It returns the next state, and the `Status` of the fit."""
    explores, learns, checks = (state.phase == phase for phase in (Phase.EXPLORE, Phase.LEARN, Phase.CHECK))
    optimiser, covariance = state.optimiser, state.covariance
    if discretised.learns:
        optimiser, covariance = jax.lax.cond(
            learns, lambda: _learn(discretised, lattice, state), lambda: (optimiser, covariance)
        )
    old, new = state.posterior, _smooth(discretised, lattice, state, optimiser.point)
    is_lost = jnp.any(new.filtered.fault >= 0)
    fits = new.fits.all() & ~explores
    keeps_frames = fits | (state.passes >= MOST_PASSES)

    # The optimiser's derivatives were taken on the old frames, so it starts again if those no longer fit.
    restarted = newton.begin(optimiser.point, jnp.asarray(discretised.model.space.bounded))
    optimiser = tree_where(learns & (is_lost | ~keeps_frames), restarted._replace(scale=optimiser.scale), optimiser)

    has_learned = ~jnp.any(discretised.learned) | optimiser.has_converged | optimiser.is_stuck
    phase = jnp.select([is_lost, ~keeps_frames, has_learned], [Phase.EXPLORE, Phase.FIT, Phase.CHECK], Phase.LEARN)
    status = first_status(
        (checks & (optimiser.is_stuck | ~old.fits.all()), Status.STALLED),
        (checks, Status.CONVERGED),
        (is_lost & (state.has_explored | explores), Status.FAILED),
        (phase == Phase.LEARN, Status.NEW_PHASE),
    )
    keeps_old = checks | (is_lost & (status != Status.FAILED))
    evidence_shift = jnp.abs(new.filtered.log_evidence.sum() - old.filtered.log_evidence.sum())
    following = State(
        time=state.time,
        posterior=tree_where(keeps_old, old, new),
        optimiser=optimiser,
        covariance=covariance,
        phase=phase.astype(int),
        passes=jnp.where(fits, 0, state.passes + 1),
        has_explored=(state.has_explored | explores) & ~fits,
        shift=jnp.where(checks, _shift(lattice, old.filtered, new.filtered), 0.0),
        evidence_shift=jnp.where(checks, jnp.nan_to_num(evidence_shift, nan=jnp.inf), 0.0),
    )
    return following, status
