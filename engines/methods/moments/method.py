"""The method `moments`: let the observations join, settle the controls, and then learn the parameters."""

from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from engines.method import Method, Report, Review, Status, Summary, first_status
from engines.methods.moments import descent, readout
from engines.methods.moments.amortised import Amortised
from engines.methods.moments.descent import Descent, Fit
from engines.methods.moments.proposal import Controlled
from engines.methods.moments.settings import MomentSettings
from engines.model.dynamics import step_lengths
from engines.model.gridded import Gridded, Series
from engines.model.problem import Problem
from engines.normal_approximation import Spread, cautions, estimates
from engines.numerics import newton

_STAGES = 8, 60  # The fewest where a loss accrues, and the most: beyond that, observations join in groups.
_STAGE_STEPS, _STAGE_GAIN = 25, 0.02
_ALTERNATING_STEPS = 5  # The k of algorithm 2.
_SETTLING_STEPS, _SETTLED_GAIN = 300, 1e-9
_WAVES = 5


class Phase(IntEnum):
    JOINING = 0
    SMOOTHING = 1
    ALTERNATING = 2
    NEWTON = 3


class State(NamedTuple):
    phase: Int[Array, ""]
    turn: Int[Array, ""]  # Steps into the phase, or into the stage.
    stage: Int[Array, ""]
    fits: Fit  # Over the series.
    search: newton.Search
    parameter_rate: Float[Array, ""]
    spread: Spread
    is_resumed: Bool[Array, ""]


@dataclass(frozen=True, kw_only=True)
class Moments(MomentSettings):
    """Moment-based variational inference, by Wildner and Koeppl. The posterior is stood in for by the prior's own SDE
    with a linear feedback control added to its drift. Equations for that process's mean and covariance are closed by
    taking its law to be Gaussian, or log-normal for a positive state, and natural-gradient steps tune the control.
    It draws no samples, and takes nonlinear drifts and noise that depends on the state.

    The closure is an approximation, so the ELBO is not a true bound, and the bands have one peak. The Closure tab
    simulates the controlled SDE, to show how far its real moments lie from the closure's. Parameters are learned by
    alternating descent and then Newton steps; the bands leave out the uncertainty in them.
    """

    def resolve(self, problem: Problem) -> tuple[Method, str]:
        if not self.amortised:
            return self, ""
        return Amortised(**{field.name: getattr(self, field.name) for field in fields(self)}), ""

    def declines(self, problem: Problem) -> str | None:
        return self.resolve(problem)[0].declines(problem) if self.amortised else super().declines(problem)

    def init(self, gridded: Gridded, key: PRNGKeyArray) -> State:
        def begin(series: Series) -> Fit:
            sizes = jax.random.normal(
                jax.random.fold_in(key, series.number), (_WAVES, *self.family(gridded.model).shape)
            )
            waves = jnp.cos(jnp.pi * jnp.outer(series.time / (series.time[-1] + 1e-300), jnp.arange(_WAVES)))
            return descent.begin(gridded, self.random_start / _WAVES**0.5 * jnp.tensordot(waves, sizes, 1))

        search, zero = newton.begin(gridded.start(), jnp.asarray(gridded.model.space.bounded)), jnp.zeros((), int)
        phase = jnp.where(self.starts_online(gridded.model), zero + Phase.JOINING, Phase.SMOOTHING)
        spread = Spread.of(search.curvature, gridded.learned)
        return State(phase, zero, zero + 1, jax.vmap(begin)(gridded.series), search, 0.01 + zero, spread, zero > 0)

    def step(self, gridded: Gridded, state: State, key: PRNGKeyArray) -> tuple[State, Report]:
        phase, walker = state.phase, Descent(self.family(gridded.model), gridded, self.gradient == "natural")
        is_joining, is_newton = phase == Phase.JOINING, phase == Phase.NEWTON
        moves_parameters = (phase == Phase.ALTERNATING) & (state.turn // _ALTERNATING_STEPS % 2 == 0)
        horizons, stages = jax.vmap(_horizon, (0, None))(gridded.series, state.stage)
        horizons, is_fresh = jnp.where(is_joining, horizons, 1.0), (state.turn == 0) | moves_parameters | is_newton
        tolerance = jnp.where(is_newton, _SETTLED_GAIN, self.tolerance)

        def evaluate(point: Array, fits: Fit) -> tuple[Array, Fit]:
            fits = walker.settle(point, fits, horizons, is_fresh, jnp.where(is_newton, _SETTLING_STEPS, 1), tolerance)
            is_usable = ~is_newton | jnp.all(fits.is_settled(self.tolerance))
            value = jnp.where(is_usable, fits.reading.value.sum() + gridded.log_prior(point), jnp.nan)
            return jnp.where(is_newton | moves_parameters, value, 0.0), fits

        if gridded.learns:
            state = _search(gridded, state, evaluate, moves_parameters)
        else:
            state = state._replace(fits=evaluate(state.search.point, state.fits)[1])
        fits, search, turn = state.fits, state.search, state.turn + 1
        is_faulty, is_settled = jnp.any(fits.reading.fault >= 0), jnp.all(fits.is_settled(self.tolerance))
        is_over = jnp.all(fits.is_settled(self.tolerance) | fits.is_stuck)
        goes_online = (
            is_faulty & (phase == Phase.SMOOTHING) & (state.stage == 1) & (self.online == "auto") & ~state.is_resumed
        )
        admits = is_joining & (jnp.all(fits.reading.gain < _STAGE_GAIN) | (turn >= _STAGE_STEPS))
        learns = (phase == Phase.SMOOTHING) & is_settled & jnp.any(gridded.learned)
        has_alternated = (phase == Phase.ALTERNATING) & (turn >= 2 * _ALTERNATING_STEPS * self.alternations)
        following = jnp.select(
            [
                goes_online,
                admits & (state.stage >= stages.max()),
                learns & ~state.is_resumed & (self.alternations > 0),
                learns | has_alternated,
            ],
            [Phase.JOINING, Phase.SMOOTHING, Phase.ALTERNATING, Phase.NEWTON],
            phase,
        )
        status = first_status(
            (following != phase, Status.NEW_PHASE),
            (is_faulty, Status.FAILED),
            (is_newton & search.has_converged, Status.CONVERGED),
            (is_newton & search.is_stuck, Status.STALLED),
            (admits, Status.NEW_PHASE),
            ((phase == Phase.SMOOTHING) & is_settled, Status.CONVERGED),
            ((phase == Phase.SMOOTHING) & is_over, Status.STALLED),
        )
        diagnostics = {
            "phase": 1.0 * phase,
            "gain": fits.reading.gain.sum(),
            "step_size": fits.rate.min(),
            "horizon": horizons.min(),
        }
        objective = fits.reading.value.sum() + gridded.log_prior(search.point)
        state = state._replace(
            phase=following, turn=jnp.where(admits | (following != phase), 0, turn), stage=state.stage + admits
        )
        return state, Report(status, objective, gridded.natural(search.point), diagnostics)

    def summarise(self, gridded: Gridded, state: State, key: PRNGKeyArray) -> Summary:
        point, family = state.search.point, self.family(gridded.model)
        moments = readout.moments(family, gridded, point, state.fits.control)
        moments = newton.choose(state.phase == Phase.JOINING, jax.vmap(readout.held_where_lost)(moments), moments)
        path, signals = family.closure.bands(gridded, gridded.parameters(point), moments)
        return Summary(path, signals, estimates(gridded, point, state.spread, key), state.fits.reading.value.sum())

    def densities(self, gridded: Gridded, state: State, series: Array, node: Array, values: Array) -> dict[str, Array]:
        return readout.densities(
            self.family(gridded.model), gridded, state.search.point, state.fits.control, series, node, values
        )

    def proposal(self, gridded: Gridded, state: State, index: Array, scheme: str, strength: Any) -> Controlled:
        series, control = jax.tree.map(lambda each: each[index], (gridded.series, state.fits.control))
        parameters, family = gridded.parameters(state.search.point), self.family(gridded.model)
        return Controlled(gridded.model, series, parameters, scheme, False, strength, family, control)

    def resume(self, gridded: Gridded, fresh: State, old: State, nodes: Int[np.ndarray, "series nodes"]) -> State:
        feedbacks = old.fits.control.feedbacks[np.arange(len(nodes))[:, None], nodes]
        changes: dict[str, Any] = {"phase": 0 * fresh.phase + int(Phase.SMOOTHING), "is_resumed": np.ones((), bool)}
        return fresh._replace(
            fits=fresh.fits._replace(control=old.fits.control._replace(feedbacks=feedbacks), rate=old.fits.rate),
            search=fresh.search._replace(scale=old.search.scale),
            spread=old.spread,
            **changes,
        )

    def review(self, problem: Problem, gridded: Gridded, state: State, status: Status) -> Review:
        if status == Status.FAILED:
            return Review(failure=readout.failure(problem, gridded, state.fits.reading.fault))
        checked = readout.review(self, problem, gridded, state.search.point, state.fits.control)
        learned = (
            cautions(gridded, state.spread) if state.phase == Phase.NEWTON and np.isfinite(state.search.value) else []
        )
        return checked._replace(warnings=[*learned, *checked.warnings])


def _horizon(series: Series, stage: Int[Array, ""]) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """Section 3.4: the share of the window that has joined at a stage, counted from 1; and the number of stages."""
    is_observed = sum((rows.at_node >= 0 for rows in series.points), jnp.zeros(len(series.time), bool))
    window = series.time[-1] + 1e-300
    stages = jnp.clip(is_observed.sum(), _STAGES[0] if series.losses else 1, _STAGES[1])
    mass = jnp.cumsum(is_observed + (jnp.roll(step_lengths(series), 1) / window * stages if series.losses else 0.0))
    return series.time[jnp.argmax(mass >= mass[-1] * jnp.minimum(stage / stages, 1) - 1e-9)] / window * (
        1 + 1e-12
    ), stages


def _search(gridded: Gridded, state: State, evaluate: newton.Evaluate, moves_parameters: Bool[Array, ""]) -> State:
    """One iteration of whichever phase it is. All go through one search, so that the adjoint is compiled once.

    With no parameter free the search is one evaluation. In algorithm 2 it backtracks along the regular gradient.
    """

    def slope(point: Array, fits: Fit) -> Array:
        return (fits.reading.slope.sum(axis=0) + jax.grad(gridded.log_prior)(point)) * gridded.learned

    search, is_newton = state.search, state.phase == Phase.NEWTON
    move = state.parameter_rate * search.scale**2 * slope(search.point, state.fits)
    before = state.fits.reading.value.sum() + gridded.log_prior(search.point)
    tried = newton.choose(moves_parameters, search._replace(move=move, value=before), search)
    bounded = jnp.asarray(gridded.model.space.bounded)
    moved, fits = newton.iterate(tried, state.fits, evaluate, gridded.learned & is_newton, bounded, slope)
    taken = jnp.linalg.norm(moved.point - search.point) / (jnp.linalg.norm(move) + 1e-300)
    found = moved, Spread.of(moved.curvature, gridded.learned)
    search, spread = newton.choose(is_newton, found, (search._replace(point=moved.point), state.spread))
    rate = state.parameter_rate * jnp.where(moves_parameters, 1.4 * jnp.maximum(taken, 1e-10), 1.0)
    return state._replace(fits=fits, search=search, spread=spread, parameter_rate=rate)
