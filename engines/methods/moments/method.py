"""The method `moments`: Wildner and Koeppl, "Moment-Based Variational Inference for Stochastic Differential Equations".

The variational family is the prior's SDE with a linear feedback control (`family`). Its mean and covariance follow
ordinary differential equations once a `closure` is assumed, and they give the ELBO (`objective`), which
natural-gradient steps maximise (`descent`). Equations and sections in this package are numbered as in that paper.

A fit goes through the members of `Phase` in order. It skips the first unless it starts online, and the last two unless
there are parameters to learn.
"""

from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from engines.inference.method import Diagnostics, Method, Status, StepInfo, first_status
from engines.inference.normal_approximation import LaplaceCovariance, estimates, laplace_warnings
from engines.inference.summary import Summary
from engines.methods.moments import readout
from engines.methods.moments.amortised import Amortised
from engines.methods.moments.descent import Descent, Fit, first_fit
from engines.methods.moments.proposal import Controlled
from engines.methods.moments.settings import MomentSettings
from engines.model.discretisation.discretised import Discretised, Series
from engines.model.discretisation.dynamics import step_lengths
from engines.model.problem import Problem
from engines.numerics import newton
from engines.numerics.pytrees import tree_where

_FEWEST_STAGES = 8  # This applies only where there is a running loss.
_MOST_STAGES = 60  # With more observations than this, they join in groups.
_STAGE_STEPS, _STAGE_GAIN = 25, 0.02  # A stage ends after this many steps, or once the predicted gain is this small.
_ALTERNATING_STEPS = 5  # The k of algorithm 2.
_INNER_STEPS, _INNER_GAIN = 300, 1e-9  # The same limits, for the controls within each evaluation by Newton's method.
_SCANNING_STEPS, _SCANNING_GAIN = 20, 0.05  # And within each evaluation by a scan for other peaks.
_WAVES = 5  # A random first control is a sum of this many cosines.


class Phase(IntEnum):
    """What a step does."""

    JOINING = 0  # The observations join in stages, and the controls are improved for each (section 3.4).
    SMOOTHING = 1  # The controls are improved for all the data (algorithm 1).
    ALTERNATING = 2  # Gradient steps in the parameters alternate with steps in the controls (algorithm 2).
    NEWTON = 3  # Newton steps in the parameters, with the controls optimised at each point that is tried.


class State(NamedTuple):
    """What one step hands to the next."""

    phase: Int[Array, ""]
    turn: Int[Array, ""]  # Steps into the phase, or into the stage.
    stage: Int[Array, ""]  # Of the phase `JOINING`, counted from 1.
    fits: Fit  # Over the series.
    optimiser: newton.NewtonState
    parameter_rate: Float[Array, ""]  # The step size in the parameters, while alternating.
    covariance: LaplaceCovariance
    is_resumed: Bool[Array, ""]


@dataclass(frozen=True, kw_only=True)
class Moments(MomentSettings):
    """Moment-based variational inference, by Wildner and Koeppl. The posterior is stood in for by the prior's own SDE
    with a linear feedback control added to its drift. Equations for that process's mean and covariance are closed by
    taking its law to be Gaussian, or log-normal for a positive state, and natural-gradient steps tune the control.
    It draws no samples, and takes nonlinear drifts and noise that depends on the state.

    The closure is an approximation, so the ELBO is not a true bound, and the bands have one peak. The Closure tab
    simulates the controlled SDE, to show how far its real moments lie from the closure's. Parameters are learned by
    alternating descent and then Newton steps; the bands leave out the uncertainty in them, unless "parameters" is set
    to integrated.
    """

    def resolve(self, problem: Problem) -> tuple[Method, str]:
        if not self.amortised:
            return self, ""
        return Amortised(**{field.name: getattr(self, field.name) for field in fields(self)}), ""

    def declines(self, problem: Problem) -> str | None:
        return self.resolve(problem)[0].declines(problem) if self.amortised else super().declines(problem)

    def init(self, discretised: Discretised, key: PRNGKeyArray) -> State:
        def begin(series: Series) -> Fit:
            sizes = jax.random.normal(
                jax.random.fold_in(key, series.number), (_WAVES, *self.family(discretised.model).shape)
            )
            waves = jnp.cos(jnp.pi * jnp.outer(series.time / (series.time[-1] + 1e-300), jnp.arange(_WAVES)))
            return first_fit(discretised, self.random_start / _WAVES**0.5 * jnp.tensordot(waves, sizes, 1))

        optimiser = newton.begin(discretised.start(), jnp.asarray(discretised.model.space.bounded))
        zero = jnp.zeros((), int)
        return State(
            phase=jnp.where(self.starts_online(discretised.model), zero + Phase.JOINING, Phase.SMOOTHING),
            turn=zero,
            stage=zero + 1,
            fits=jax.vmap(begin)(discretised.series),
            optimiser=optimiser,
            parameter_rate=0.01 + zero,
            covariance=LaplaceCovariance.of(optimiser.curvature, discretised.learned),
            is_resumed=jnp.zeros((), bool),
        )

    def step(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> tuple[State, StepInfo]:
        """Improve the controls or the parameters, as the phase asks, and then decide on the next phase."""
        horizons, stages = jax.vmap(_horizon, (0, None))(discretised.series, state.stage)
        horizons = jnp.where(state.phase == Phase.JOINING, horizons, 1.0)
        state = self._improve(discretised, state, horizons)
        fits, point = state.fits, state.optimiser.point
        diagnostics = {
            "phase": 1.0 * state.phase,
            "gain": fits.evaluation.gain.sum(),
            "step_size": fits.rate.min(),
            "horizon": horizons.min(),
        }
        objective = fits.evaluation.value.sum() + discretised.log_prior(point)
        state, status = self._next_phase(discretised, state, stages.max())
        return state, StepInfo(status, objective, discretised.natural(point), diagnostics)

    def _improve(self, discretised: Discretised, state: State, horizons: Float[Array, " series"]) -> State:
        """One iteration, on the share `horizons` of each window.

        The phases differ only in the arguments of one call of `Descent.optimise`, so that it is compiled once.
        """
        descent = Descent(self.family(discretised.model), discretised, self.gradient == "natural")
        is_newton = state.phase == Phase.NEWTON
        moves_parameters = (state.phase == Phase.ALTERNATING) & (state.turn // _ALTERNATING_STEPS % 2 == 0)
        has_changed = (state.turn == 0) | moves_parameters | is_newton
        steps = jnp.where(is_newton, _INNER_STEPS, 1)
        tolerance = jnp.where(is_newton, _INNER_GAIN, self.tolerance)

        def evaluate(point: Array, fits: Fit) -> tuple[Array, Fit]:
            fits = descent.optimise(point, fits, horizons, has_changed, steps, tolerance)
            is_usable = ~is_newton | jnp.all(fits.has_converged(self.tolerance))
            value = jnp.where(is_usable, fits.evaluation.value.sum() + discretised.log_prior(point), jnp.nan)
            return jnp.where(is_newton | moves_parameters, value, 0.0), fits

        if discretised.learns:
            return _optimiser_step(discretised, state, evaluate, moves_parameters)
        return state._replace(fits=evaluate(state.optimiser.point, state.fits)[1])

    def _next_phase(self, discretised: Discretised, state: State, last_stage: Array) -> tuple[State, Int[Array, ""]]:
        """The state with its phase, stage and turn moved on after an iteration, and the `Status` of the fit."""
        phase, fits = state.phase, state.fits
        turn = state.turn + 1
        is_smoothing, is_newton = phase == Phase.SMOOTHING, phase == Phase.NEWTON
        is_faulty = jnp.any(fits.evaluation.fault >= 0)
        has_converged = jnp.all(fits.has_converged(self.tolerance))
        is_over = jnp.all(fits.has_converged(self.tolerance) | fits.is_stuck)

        # If taking all the observations at once has failed, they may still succeed by joining one by one.
        goes_online = is_faulty & is_smoothing & (state.stage == 1) & (self.online == "auto") & ~state.is_resumed
        ends_stage = (phase == Phase.JOINING) & (jnp.all(fits.evaluation.gain < _STAGE_GAIN) | (turn >= _STAGE_STEPS))
        starts_learning = is_smoothing & has_converged & jnp.any(discretised.learned)
        has_alternated = (phase == Phase.ALTERNATING) & (turn >= 2 * _ALTERNATING_STEPS * self.alternations)
        following = jnp.select(
            [
                goes_online,
                ends_stage & (state.stage >= last_stage),
                starts_learning & ~state.is_resumed & (self.alternations > 0),
                starts_learning | has_alternated,
            ],
            [Phase.JOINING, Phase.SMOOTHING, Phase.ALTERNATING, Phase.NEWTON],
            phase,
        )
        status = first_status(
            (following != phase, Status.NEW_PHASE),
            (is_faulty, Status.FAILED),
            (is_newton & state.optimiser.has_converged, Status.CONVERGED),
            (is_newton & state.optimiser.is_stuck, Status.STALLED),
            (ends_stage, Status.NEW_PHASE),
            (is_smoothing & has_converged, Status.CONVERGED),
            (is_smoothing & is_over, Status.STALLED),
        )
        state = state._replace(
            phase=following,
            turn=jnp.where(ends_stage | (following != phase), 0, turn),
            stage=jnp.where(ends_stage, state.stage + 1, state.stage),
        )
        return state, status

    def objective_at(self, discretised: Discretised, state: State, point: Float[Array, " p"]) -> Float[Array, ""]:
        """The ELBO plus the log prior at `point`, after a few steps from the controls of `state`. It errs low."""
        held = replace(discretised, free=())  # So that no gradient in the parameters is compiled.
        descent = Descent(self.family(discretised.model), held, self.gradient == "natural")
        limits = jnp.asarray(_SCANNING_STEPS), jnp.asarray(_SCANNING_GAIN)
        fits = descent.optimise(point, state.fits, jnp.ones(len(state.fits.rate)), jnp.ones((), bool), *limits)
        return fits.evaluation.value.sum() + discretised.log_prior(point)

    def summarise(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> Summary:
        point, family = state.optimiser.point, self.family(discretised.model)
        moments = readout.moments(family, discretised, point, state.fits.control)
        moments = tree_where(state.phase == Phase.JOINING, jax.vmap(readout.held_where_lost)(moments), moments)
        path, signals = family.closure.bands(discretised, discretised.parameters(point), moments)
        return Summary(
            path, signals, estimates(discretised, point, state.covariance, key), state.fits.evaluation.value.sum()
        )

    def densities(
        self, discretised: Discretised, state: State, series: Array, node: Array, values: Array
    ) -> dict[str, Array]:
        return readout.densities(
            self.family(discretised.model), discretised, state.optimiser.point, state.fits.control, series, node, values
        )

    def fitted_proposal(
        self, discretised: Discretised, state: State, index: Array, scheme: str, strength: Any
    ) -> Controlled:
        series, control = jax.tree.map(lambda each: each[index], (discretised.series, state.fits.control))
        parameters, family = discretised.parameters(state.optimiser.point), self.family(discretised.model)
        return Controlled(discretised.model, series, parameters, scheme, False, strength, family, control)

    def resume(
        self, discretised: Discretised, fresh: State, old: State, nodes: Int[np.ndarray, "series nodes"]
    ) -> State:
        """Start from the earlier fit's controls, with all the observations at once."""
        feedbacks = old.fits.control.feedbacks[np.arange(len(nodes))[:, None], nodes]
        changes: dict[str, Any] = {"phase": 0 * fresh.phase + int(Phase.SMOOTHING), "is_resumed": np.ones((), bool)}
        return fresh._replace(
            fits=fresh.fits._replace(control=old.fits.control._replace(feedbacks=feedbacks), rate=old.fits.rate),
            optimiser=fresh.optimiser._replace(scale=old.optimiser.scale),
            covariance=old.covariance,
            **changes,
        )

    def diagnose(
        self, problem: Problem, discretised: Discretised, state: State, status: Status, summary: Summary | None
    ) -> Diagnostics:
        if status == Status.FAILED:
            return Diagnostics(failure=readout.failure(problem, discretised, state.fits.evaluation.fault))
        checked = readout.check_closure(self, problem, discretised, state.optimiser.point, state.fits.control)
        if state.phase == Phase.NEWTON and np.isfinite(state.optimiser.value):
            return checked._replace(warnings=[*laplace_warnings(discretised, state.covariance), *checked.warnings])
        return checked


def _horizon(series: Series, stage: Int[Array, ""]) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """Section 3.4: the share of the window that has joined at a stage, counted from 1; and the number of stages."""
    is_observed = sum((rows.at_node >= 0 for rows in series.points), jnp.zeros(len(series.time), bool))
    window = series.time[-1] + 1e-300
    stages = jnp.clip(is_observed.sum(), _FEWEST_STAGES if series.losses else 1, _MOST_STAGES)
    mass = jnp.cumsum(is_observed + (jnp.roll(step_lengths(series), 1) / window * stages if series.losses else 0.0))
    last_joined = jnp.argmax(mass >= mass[-1] * jnp.minimum(stage / stages, 1) - 1e-9)
    return series.time[last_joined] / window * (1 + 1e-12), stages


def _optimiser_step(
    discretised: Discretised, state: State, evaluate: newton.Evaluate, moves_parameters: Bool[Array, ""]
) -> State:
    """One iteration of any phase, in a problem with parameters to learn.

    Every phase goes through `newton.iterate`, so that the adjoint is compiled once. Outside the phase `NEWTON` no
    parameter is marked as free, and that call is one evaluation. If `moves_parameters`, it backtracks along the regular
    gradient, as in algorithm 2.
    """

    def gradient(point: Array, fits: Fit) -> Array:
        total = fits.evaluation.parameter_gradient.sum(axis=0) + jax.grad(discretised.log_prior)(point)
        return jnp.where(discretised.learned, total, 0.0)

    optimiser = state.optimiser
    is_newton = state.phase == Phase.NEWTON
    move = state.parameter_rate * optimiser.scale**2 * gradient(optimiser.point, state.fits)
    before = state.fits.evaluation.value.sum() + discretised.log_prior(optimiser.point)
    tried = tree_where(moves_parameters, optimiser._replace(move=move, value=before), optimiser)
    bounded = jnp.asarray(discretised.model.space.bounded)
    moved, fits = newton.iterate(tried, state.fits, evaluate, discretised.learned & is_newton, bounded, gradient)
    taken = jnp.linalg.norm(moved.point - optimiser.point) / (jnp.linalg.norm(move) + 1e-300)
    found = moved, LaplaceCovariance.of(moved.curvature, discretised.learned)
    optimiser, covariance = tree_where(is_newton, found, (optimiser._replace(point=moved.point), state.covariance))
    rate = state.parameter_rate * jnp.where(moves_parameters, 1.4 * jnp.maximum(taken, 1e-10), 1.0)
    return state._replace(fits=fits, optimiser=optimiser, covariance=covariance, parameter_rate=rate)
