"""The passes that find the frames, learn the parameters and check the cells. Each is one step of the method."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from engines.method import Status
from engines.methods.grid.binned import BinnedSweep
from engines.methods.grid.frames import Frame, Lattice
from engines.methods.grid.readout import moments
from engines.methods.grid.sweep import Filtered, Smoothed, Sweep
from engines.model.formula import Scope
from engines.model.gridded import Gridded, Series
from engines.normal_approximation import Spread
from engines.numerics import newton
from engines.numerics.newton import choose

MOST_PASSES = 40  # In a row, to fit the frames.
_CHECK_WIDENING = 1.25


class Phase(IntEnum):
    EXPLORE = 0  # The filter finds frames for itself.
    FIT = 1  # The frames move to the posterior of the last pass.
    LEARN = 2  # One Newton iteration, on frames that are held.
    CHECK = 3  # The same posterior again, on wider and so coarser cells.


class State(NamedTuple):
    """Arrays are over series and distinct times."""

    time: Float[Array, "series nodes"]
    posterior: Smoothed
    search: newton.Search
    spread: Spread
    phase: Int[Array, ""]
    passes: Int[Array, ""]
    has_explored: Bool[Array, ""]
    shift: Float[Array, "series times"]  # How far the check moved a mean or an sd, in sd,
    evidence_shift: Float[Array, ""]  # and the log evidence.


def begin(gridded: Gridded, lattice: Lattice) -> State:
    shape, size = gridded.series.time.shape, lattice.dimension
    zeros, frames = jnp.zeros(shape), Frame(jnp.zeros((*shape, size)), jnp.zeros((*shape, size, size)))
    filtered = Filtered(
        frames, jnp.zeros((*shape, lattice.size)), zeros[:, 0], jnp.full(shape[0], -1, int), zeros, zeros
    )
    search = newton.begin(gridded.start(), jnp.asarray(gridded.model.space.bounded))
    posterior, spread = (
        Smoothed(filtered, frames, zeros > 0, zeros, zeros),
        Spread.of(search.curvature, gridded.learned),
    )
    zero = jnp.zeros((), int)
    return State(gridded.series.time, posterior, search, spread, zero, zero, zero > 0, zeros, jnp.zeros(()))


def _sweep(gridded: Gridded, lattice: Lattice, series: Series, parameters: Scope, widening: Any = 1.0) -> Sweep:
    if gridded.model.bins:
        return BinnedSweep(gridded.model, lattice, series, parameters, widening)
    return Sweep(gridded.model, lattice, series, parameters)


def _learn(gridded: Gridded, lattice: Lattice, state: State) -> tuple[newton.Search, Spread]:
    def evaluate(point: Array, nothing: None) -> tuple[Array, None]:
        parameters = gridded.parameters(point)
        evidence = jax.lax.map(
            lambda each: _sweep(gridded, lattice, each[0], parameters).forward(each[1]).log_evidence,
            (gridded.series, state.posterior.filtered.frames),
        )
        return evidence.sum() + gridded.log_prior(point), nothing

    search, _ = newton.iterate(state.search, None, evaluate, gridded.learned, jnp.asarray(gridded.model.space.bounded))
    return search, Spread.of(search.curvature, gridded.learned)


def _shift(lattice: Lattice, answer: Filtered, check: Filtered) -> Float[Array, "series times"]:
    def at_time(frame: Frame, mass: Array) -> Array:
        return jnp.stack(jax.vmap(moments, (1, None))(lattice.natural(lattice.points(frame)), mass))

    ours, theirs = (jax.vmap(jax.vmap(at_time))(each.frames, each.mass) for each in (answer, check))
    scale = ours[..., 1:, :] + 1e-7 * jnp.abs(ours[..., :1, :]) + 1e-50
    shift = jnp.nan_to_num(jnp.abs(ours - theirs) / scale, nan=jnp.inf).max(axis=(2, 3))
    return jnp.where(answer.mass.any(axis=2), shift, 0.0)


def advance(gridded: Gridded, lattice: Lattice, state: State) -> tuple[State, Int[Array, ""]]:
    """One pass, and the status after it."""
    explores, refits, learns, checks = (state.phase == phase for phase in Phase)
    search, spread, old = state.search, state.spread, state.posterior
    if gridded.learns:
        search, spread = jax.lax.cond(learns, lambda: _learn(gridded, lattice, state), lambda: (search, spread))
    frames, parameters = choose(refits, old.fitted, old.filtered.frames), gridded.parameters(search.point)
    widening = jnp.where(checks, _CHECK_WIDENING, 1.0)
    frames = frames._replace(scale=frames.scale * widening)

    def smooth(each: tuple) -> Smoothed:
        sweep = _sweep(gridded, lattice, each[0], parameters, widening)
        return sweep.backward(sweep.forward(each[1], explores))

    new = jax.lax.map(smooth, (gridded.series, frames))
    is_lost, fits = jnp.any(new.filtered.fault >= 0), new.fits.all() & ~explores
    is_settled = fits | (state.passes >= MOST_PASSES)
    # Slopes that were taken on frames which no longer fit are taken again.
    again = newton.begin(search.point, jnp.asarray(gridded.model.space.bounded))._replace(scale=search.scale)
    search = choose(learns & (is_lost | ~is_settled), again, search)
    has_learned = ~jnp.any(gridded.learned) | search.has_converged | search.is_stuck
    phase = jnp.select([is_lost, ~is_settled, has_learned], [Phase.EXPLORE, Phase.FIT, Phase.CHECK], Phase.LEARN)
    status = jnp.select(
        [checks & (search.is_stuck | ~old.fits.all()), checks, is_lost & state.has_explored | is_lost & explores],
        [np.int32(Status.STALLED), np.int32(Status.CONVERGED), np.int32(Status.FAILED)],
        jnp.where(phase == Phase.LEARN, np.int32(Status.NEW_PHASE), np.int32(Status.RUNNING)),
    )
    keeps_old = checks | (is_lost & (status != Status.FAILED))
    evidence_shift = jnp.abs(new.filtered.log_evidence.sum() - old.filtered.log_evidence.sum())
    following = State(
        state.time,
        choose(keeps_old, old, new),
        search,
        spread,
        phase.astype(int),
        jnp.where(fits, 0, state.passes + 1),
        (state.has_explored | explores) & ~fits,
        jnp.where(checks, _shift(lattice, old.filtered, new.filtered), 0.0),
        jnp.where(checks, jnp.nan_to_num(evidence_shift, nan=jnp.inf), 0.0),
    )
    return following, status
