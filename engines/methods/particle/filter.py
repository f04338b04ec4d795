"""The steps of `particle`: learn the parameters from the filter's score, then pool runs of filter and smoother."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from engines.inference.bands import bands_of_draws, signal_values
from engines.inference.gaussian.smoothing import exact_log_evidences
from engines.inference.method import Diagnostics, Status, StepInfo, first_status
from engines.inference.normal_approximation import LaplaceCovariance, estimates
from engines.inference.smc.filter import ESTIMATORS, run_filter
from engines.inference.smc.pooling import Trial, run_trial
from engines.inference.smc.scores import Scored, differentiate
from engines.inference.summary import SAMPLES, Summary
from engines.methods.particle import diagnostics, optimiser, tally
from engines.methods.particle.optimiser import Adam, NewtonState
from engines.methods.particle.settings import ParticleSettings
from engines.methods.particle.tally import Tally
from engines.model.discretisation.discretised import Discretised, Series, truncated
from engines.model.discretisation.steps import natural
from engines.model.expressions.formula import Scope
from engines.model.problem import Problem
from engines.numerics.kernel_density import kernel_density
from engines.numerics.pytrees import tree_where

_STRENGTHS = (1.0, 0.2, 0.0)  # Of the guide, among which pilot runs choose.
_PILOT_RUNS = 3  # At each strength.
_REDRAW_EVERY = 16  # While it learns: the steps between runs that refresh the bands.
_FIRST_HORIZON = 0.12
_BRIEF_RUNS = 4
_TARGET_ERRORS = 0.03, 0.08  # Of the means in sd, and of the log evidence: enough to stop.
_POOR_ERRORS = 0.1, 0.5


class Phase(IntEnum):
    """The phases of a fit, in their order. The trace records these numbers."""

    COMPARING = 0
    ADAM = 1
    NEWTON = 2
    POOLING = 3


class State(NamedTuple):
    """What the filter carries between steps. The last four fields are None if no parameter is free."""

    phase: Int[Array, ""]
    turn: Int[Array, ""]  # Steps into the phase.
    tally: Tally
    strength: Float[Array, ""]  # Of the guide.
    is_brief: Bool[Array, ""]  # Whether only the evidence is wanted, and no paths.
    key: Int[Array, " 2"]  # For the Newton phase, whose runs share random numbers across steps.
    covariance: LaplaceCovariance
    adam: Adam | None = None
    newton: NewtonState | None = None
    comparison: Scored | None = None  # Over trials and estimators.
    exact: Scored | None = None  # The Kalman filter's answer, to set beside `comparison`.


class _Runs(NamedTuple):
    """The loop over the runs of one step: any pilots, then the run for the tally, then any repeat of it."""

    number: Int[Array, ""]
    pilot_log_evidences: Float[Array, "strengths runs"]
    strength: Float[Array, ""]
    tally: Tally


@dataclass(frozen=True, kw_only=True)
class ParticleFilter(ParticleSettings):
    """The steps of the particle filter, with a proposal that needs no earlier fit."""

    guide_bonus: ClassVar[float] = 0.1  # In log evidence: how much better a pilot with no guide must do to be chosen.

    def init(self, discretised: Discretised, key: PRNGKeyArray) -> State:
        first_phase = Phase.COMPARING if self.score_trials else Phase.ADAM
        state = State(
            phase=jnp.where(jnp.any(discretised.learned), jnp.array(first_phase, int), Phase.POOLING),
            turn=jnp.zeros((), int),
            tally=tally.begin(discretised),
            strength=jnp.ones(()),
            is_brief=jnp.zeros((), bool),
            key=jax.random.key_data(key),
            covariance=_covariance(discretised, None),
        )
        if not discretised.free:
            return state
        adam = optimiser.begin_adam(_free(discretised, discretised.start()), _bounded(discretised))
        blank = Scored(value=jnp.zeros(()), score=adam.point, information=jnp.diag(adam.point))
        comparison = jax.tree.map(lambda each: jnp.zeros((self.score_trials, len(ESTIMATORS), *each.shape)), blank)
        exact = None
        if self.score_trials and discretised.model.is_gaussian:
            exact = differentiate(
                lambda at: exact_log_evidences(discretised, _named(discretised, at)).sum(),
                _free(discretised, discretised.values),
                twice=True,
            )
        newton = optimiser.begin_newton(adam, self.information == "slope")
        return state._replace(adam=adam, newton=newton, comparison=comparison, exact=exact)

    def resume(self, discretised: Discretised, fresh: State, old: State, nodes: Any) -> State:
        """Keep the guide's strength. Only projections resume this method, and they need the evidence alone."""
        return fresh._replace(strength=old.strength, is_brief=jnp.ones((), bool))

    def step(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> tuple[State, StepInfo]:
        """One step of the present phase. The phases come in this order:

        1. `COMPARING`, only with `score_trials`: `_compare_estimators` runs each estimator of the score.
        2. `ADAM`: `_adam_phase` brings the parameters near the mode.
        3. `NEWTON`: `_newton_phase` finds the mode, and measures the curvature there.
        4. `POOLING`: `_pool` adds independent runs to the tally until their Monte Carlo error is small.

        With no parameter to learn, the fit starts at the last phase. The earlier phases also call on `_pool` now and
        then, so that there are bands to show. `_status` decides whether the fit has ended.
        """
        pool_key, score_key = jax.random.split(key)
        phase = state.phase
        state = self._pool(discretised, state, pool_key)
        point = self._point(discretised, state)
        log_evidence, evidence_error = tally.log_evidence(state.tally)
        objective = log_evidence + discretised.log_prior(point)
        if discretised.free:
            state, objective = jax.lax.cond(
                phase == Phase.POOLING,
                lambda: (state, objective),
                lambda: self._learn(discretised, state, score_key, objective),
            )
        info = StepInfo(
            status=self._status(discretised, state, phase, evidence_error),
            objective=objective,
            values=discretised.natural(point),
            diagnostics={"phase": 1.0 * phase, "lowest_ess": state.tally.pooled.ess.min() / state.tally.runs},
        )
        return state._replace(turn=jnp.where(state.phase == phase, state.turn + 1, 0)), info

    def _status(self, discretised: Discretised, state: State, phase: Array, evidence_error: Array) -> Int[Array, ""]:
        """How a step that was taken in `phase`, and gave `state`, has left the fit."""
        runs, pooled = state.tally.runs, state.tally.pooled
        is_pooling = phase == Phase.POOLING
        errors = jnp.array([tally.relative_error(discretised, state.tally), evidence_error])
        is_enough = (runs >= self.runs) & (jnp.all(errors < jnp.array(_TARGET_ERRORS)) | (runs >= tally.MOST_RUNS))
        is_good = jnp.all(errors < jnp.array(_POOR_ERRORS))
        if state.newton is not None:
            is_good &= state.newton.has_converged | ~jnp.any(discretised.learned)
        is_unexplained = ~state.is_brief & jnp.any(pooled.best < diagnostics.HOPELESS) & (runs >= 2)
        return first_status(
            (((runs == 0) | is_pooling) & (jnp.any(pooled.fault >= 0) | is_unexplained), Status.FAILED),
            (state.phase != phase, Status.NEW_PHASE),
            (~is_pooling, Status.RUNNING),
            (jnp.where(state.is_brief, runs >= _BRIEF_RUNS, is_enough & is_good), Status.CONVERGED),
            (is_enough, Status.STALLED),
        )

    def _point(self, discretised: Discretised, state: State) -> Float[Array, " p"]:
        """The present estimate of the parameters, on the unconstrained scale."""
        if state.adam is None or state.newton is None:
            return discretised.start()
        return _whole(discretised, jnp.where(state.phase >= Phase.NEWTON, state.newton.centre, state.adam.point))

    def _pool(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> State:
        """Add a run to the tally if one is due. Until the phase `POOLING`, it replaces the earlier runs.

        A wrong guide is worse than none, so the last two phases open with pilot runs that choose its strength.
        While the parameters are being learned, a guided run that fails is repeated without the guide.
        All these runs are turns of one loop, so that the filter is compiled only once.
        """
        is_pooling, is_first = state.phase == Phase.POOLING, state.turn == 0
        is_guided = self.is_guided(discretised.model)
        is_due = is_pooling | is_first | ((state.turn % _REDRAW_EVERY == 0) & (state.phase != Phase.COMPARING))
        has_pilots = is_first & (state.phase >= Phase.NEWTON) & ~state.is_brief & is_guided
        parameters = discretised.parameters(self._point(discretised, state))
        strengths = jnp.array(_STRENGTHS)
        pilot_count = len(_STRENGTHS) * _PILOT_RUNS

        def run(runs: _Runs) -> _Runs:
            number, logs = runs.number, runs.pilot_log_evidences
            is_pilot, is_repeat = number < pilot_count, number > pilot_count
            merits = jnp.nan_to_num(logs.mean(axis=1) - logs.std(axis=1), nan=-jnp.inf) + self.guide_bonus * strengths
            choice = jnp.where(is_pilot, number // _PILOT_RUNS, merits.argmax())
            strength = jnp.where(has_pilots, strengths[choice], runs.strength)
            found = self._trial(
                discretised,
                parameters,
                jax.random.fold_in(key, number),
                strength=jnp.where(is_repeat, 0.0, strength),
                wants_paths=~is_pilot & ~state.is_brief,
            )
            place = number // _PILOT_RUNS, number % _PILOT_RUNS  # Out of bounds, and so dropped, after the pilots.
            return _Runs(
                number=number + 1,
                pilot_log_evidences=logs.at[place].set(found.log_evidence.sum(), mode="drop"),
                strength=strength,
                tally=jax.lax.cond(
                    is_pilot, lambda: runs.tally, lambda: tally.add(runs.tally, found, afresh=~is_pooling | is_first)
                ),
            )

        def goes_on(runs: _Runs) -> Array:
            needs_repeat = jnp.any(runs.tally.pooled.fault >= 0) & ~is_pooling & is_guided
            return runs.number < pilot_count + jnp.where(is_due, jnp.where(needs_repeat, 2, 1), 0)

        start = _Runs(
            number=jnp.where(has_pilots, 0, pilot_count),
            pilot_log_evidences=jnp.zeros((len(_STRENGTHS), _PILOT_RUNS)),
            strength=state.strength,
            tally=state.tally,
        )
        end = jax.lax.while_loop(goes_on, run, start)
        return state._replace(strength=end.strength, tally=end.tally)

    def _trial(
        self, discretised: Discretised, parameters: Scope, key: PRNGKeyArray, strength: Array, wants_paths: Array
    ) -> Trial:
        """One run of the filter and the smoother on every series, with paths on the states' natural scale."""
        model = discretised.model

        def of_series(series: Series) -> Trial:
            return run_trial(
                self.feynman_kac(model, series, parameters, strength),
                jax.random.fold_in(key, series.number),
                particles=self.count(model),
                resampling=self.resampling,
                paths=tally.path_count(discretised),
                wants_paths=wants_paths,
                transform=lambda paths: natural(model.diffusion, paths[..., : model.diffusion.dimension]),
            )

        return jax.lax.map(of_series, discretised.series)

    def log_evidence(
        self,
        discretised: Discretised,
        parameters: Scope,
        key: PRNGKeyArray,
        estimator: str,
        strength: Any = 1.0,
        horizon: Any = 1.0,
    ) -> Float[Array, ""]:
        """The log evidence of all the series, by one run of the filter on each.

        Args:
            discretised: The problem on its time grid.
            parameters: Their values by name.
            key: The source of the random numbers.
            estimator: One of `ESTIMATORS`. It decides the result's derivatives in `parameters`.
            strength: That of the guide, from 0 for none to 1.
            horizon: The share of each series that is used.
        """
        holds_path = self.holds_path(discretised.model, estimator)
        count = self.score_count(discretised.model, estimator)

        def of_series(series: Series) -> Array:
            fk = self.feynman_kac(discretised.model, truncated(series, horizon), parameters, strength, holds_path)
            return run_filter(
                fk, jax.random.fold_in(key, series.number), count, self.resampling, estimator
            ).log_evidence

        return jax.lax.map(of_series, discretised.series).sum()

    def _learn(self, discretised: Discretised, state: State, key: PRNGKeyArray, pooled: Array) -> tuple[State, Array]:
        """A step of one of the first three phases, and its objective. `pooled` is the objective by the tally."""
        if not self.score_trials:
            return self._maximise(discretised, state, key, pooled)
        return jax.lax.cond(
            state.phase == Phase.COMPARING,
            lambda: (self._compare_estimators(discretised, state, key), pooled),
            lambda: self._maximise(discretised, state, key, pooled),
        )

    def _compare_estimators(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> State:
        """Record one run of each estimator at the starting values, on their natural scale (section 4.1.1)."""

        def by(estimator: str) -> Scored:
            start = _free(discretised, discretised.values)
            return differentiate(
                lambda at: self.log_evidence(discretised, _named(discretised, at), key, estimator), start, twice=True
            )

        found = jax.tree.map(lambda *each: jnp.stack(each), *map(by, ESTIMATORS))
        comparison = jax.tree.map(lambda trials, row: trials.at[state.turn].set(row), state.comparison, found)
        is_done = state.turn + 1 >= self.score_trials
        return state._replace(comparison=comparison, phase=jnp.where(is_done, Phase.ADAM, state.phase))

    def _maximise(
        self, discretised: Discretised, state: State, key: PRNGKeyArray, pooled: Array
    ) -> tuple[State, Array]:
        """Estimate the score, and hand it to Adam or to Newton. They share this run so that it is compiled once."""
        adam, newton = state.adam, state.newton
        assert adam is not None and newton is not None
        is_adam = state.phase == Phase.ADAM
        horizon = jnp.where(is_adam, self._horizon(discretised, adam), 1.0)
        newton_key = jax.random.fold_in(jax.random.wrap_key_data(state.key), newton.run_number)
        key = jax.random.wrap_key_data(jnp.where(is_adam, jax.random.key_data(key), jax.random.key_data(newton_key)))

        def objective(free: Array) -> Array:
            point = _whole(discretised, free)
            parameters = discretised.parameters(point)
            log_evidence = self.log_evidence(discretised, parameters, key, self.estimator, state.strength, horizon)
            return log_evidence + discretised.log_prior(point)

        found = differentiate(objective, jnp.where(is_adam, adam.point, newton.point), self.information == "direct")
        by_adam = self._adam_phase(discretised, state, found)
        by_newton = self._newton_phase(discretised, state, found)
        state = state._replace(
            phase=jnp.where(is_adam, by_adam.phase, by_newton.phase),
            adam=tree_where(is_adam, by_adam.adam, by_newton.adam),
            newton=tree_where(is_adam, by_adam.newton, by_newton.newton),
        )
        is_shown = is_adam & (horizon == 1) & jnp.isfinite(found.value)
        state = state._replace(covariance=_covariance(discretised, state.newton))
        return state, jnp.where(is_shown, found.value, pooled)

    def _horizon(self, discretised: Discretised, adam: Adam) -> Float[Array, ""] | float:
        """The share of each series that Adam's next step sees.

        A model that oscillates at the wrong period gives a local maximum of the likelihood. To avoid it, under a
        nonlinear drift Adam starts on the first few observations and adds the rest gradually.
        """
        if discretised.model.diffusion.has_linear_drift or not self.adam_steps:
            return 1.0
        return jnp.minimum(_FIRST_HORIZON ** (1.15 - 2 * adam.taken / self.adam_steps), 1)

    def _adam_phase(self, discretised: Discretised, state: State, found: Scored) -> State:
        """Take a step of Adam along the score in `found`, and ready the Newton phase to start where it ends."""
        adam = state.adam
        assert adam is not None
        if self.adam_steps:
            adam = optimiser.adam_step(adam, found, _bounded(discretised), self.learning_rate, self.adam_steps)
        return state._replace(
            adam=adam,
            newton=optimiser.begin_newton(adam, self.information == "slope"),
            phase=jnp.where(adam.taken >= self.adam_steps, Phase.NEWTON, state.phase),
        )

    def _newton_phase(self, discretised: Discretised, state: State, found: Scored) -> State:
        """Add `found` to the present round of runs. The round's last run brings a Newton step."""
        assert state.newton is not None
        newton = optimiser.newton_step(state.newton, found, _bounded(discretised))
        return state._replace(newton=newton, phase=jnp.where(newton.is_done, Phase.POOLING, state.phase))

    def summarise(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> Summary:
        point, paths = self._point(discretised, state), state.tally.pooled.paths
        parameters = discretised.parameters(point)
        signals = jax.vmap(
            lambda series, own: jax.vmap(lambda path: signal_values(discretised, series, parameters, path), 1)(own),
            out_axes=1,
        )
        path = bands_of_draws(jnp.moveaxis(paths, 2, 0))._replace(
            mean=state.tally.mean, sd=jnp.sqrt(state.tally.variance)
        )
        log_evidence, evidence_error = tally.log_evidence(state.tally)
        return Summary(
            path=path,
            signals=bands_of_draws(signals(discretised.series, paths)),
            parameters=estimates(discretised, point, state.covariance, key),
            log_evidence=log_evidence,
            evidence_error=evidence_error,
            samples=jnp.moveaxis(paths[:, :, :SAMPLES], 2, 3),
        )

    def densities(
        self, discretised: Discretised, state: State, series: Array, node: Array, values: Array
    ) -> dict[str, Array]:
        return {"particle": kernel_density(state.tally.pooled.paths[series, node], values)}

    def diagnose(
        self, problem: Problem, discretised: Discretised, state: State, status: Status, summary: Summary | None
    ) -> Diagnostics:
        return diagnostics.diagnose(self, problem, discretised, state, status)


def _covariance(discretised: Discretised, newton: NewtonState | None) -> LaplaceCovariance:
    curvature = jnp.zeros((len(discretised.values),) * 2)
    if newton is not None:
        curvature = curvature.at[np.ix_(discretised.free, discretised.free)].set(newton.curvature)
    return LaplaceCovariance.of(curvature, discretised.learned)


def _free(discretised: Discretised, vector: Float[Array, " p"]) -> Float[Array, " q"]:
    """The entries of `vector` for the free parameters."""
    return vector[np.array(discretised.free)]


def _bounded(discretised: Discretised) -> Bool[Array, " q"]:
    """Which free parameters are on a log or logit scale."""
    return _free(discretised, jnp.asarray(discretised.model.space.bounded))


def _whole(discretised: Discretised, free: Float[Array, " q"]) -> Float[Array, " p"]:
    """The starting point, with `free` in the places of the free parameters."""
    return discretised.start().at[np.array(discretised.free)].set(free)


def _named(discretised: Discretised, values: Float[Array, " q"]) -> Scope:
    """All the parameters by name, given the free ones on their natural scale."""
    return discretised.named(discretised.values.at[np.array(discretised.free)].set(values))
