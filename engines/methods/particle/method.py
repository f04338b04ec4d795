"""The method `particle`: learn the parameters from the filter's score, and then pool runs of filter and smoother."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from engines.bands import bands_of_draws, kernel_density, signal_values
from engines.method import Method, Report, Review, Status, Summary, first_status
from engines.methods.gaussian.sweep import exact_log_evidences
from engines.methods.particle import ascent, review, tally
from engines.methods.particle.ascent import Adam, Scored, Survey
from engines.methods.particle.filter import ESTIMATORS, run_filter
from engines.methods.particle.scores import differentiate
from engines.methods.particle.settings import LEADERS, ParticleSettings
from engines.methods.particle.tally import Tally, Trial
from engines.model.formula import Scope
from engines.model.gridded import Gridded, Series, truncated
from engines.model.problem import Problem
from engines.normal_approximation import Spread, estimates
from engines.numerics.newton import choose

_STRENGTHS = (1.0, 0.2, 0.0)
_PILOT_RUNS = 3
_REDRAW_EVERY = 16
_FIRST_HORIZON = 0.12
_BRIEF_RUNS = 4
_TARGET_ERRORS = 0.03, 0.08  # Of the means in sd, and of the log evidence: enough to stop.
_POOR_ERRORS = 0.1, 0.5
_SAMPLES = 8


class Phase(IntEnum):
    COMPARING = 0
    ADAM = 1
    SURVEY = 2
    POOLING = 3


class State(NamedTuple):
    phase: Int[Array, ""]
    turn: Int[Array, ""]  # Steps into the phase.
    tally: Tally
    strength: Float[Array, ""]
    is_brief: Bool[Array, ""]  # For the evidence alone.
    key: Int[Array, " 2"]
    spread: Spread
    adam: Adam | None
    survey: Survey | None
    comparison: Scored | None  # Over trials and estimators.
    exact: Scored | None


@dataclass(frozen=True, kw_only=True)
class Particle(ParticleSettings):
    """A particle filter, after Subramani's thesis. Many simulated paths are weighted by the data and resampled, so
    it takes any prior and any likelihood, and becomes exact as the particles grow in number. Paths drawn backwards
    through the particles give the bands. Independent runs are pooled, and their spread is the Monte Carlo error.

    With Gaussian measurements the particles are steered towards the data, by a bridge to the next measurement or a
    guide to all the later ones; with any likelihood they can follow the posterior SDE of ep, moments or neural, which
    is fitted first. The weights correct for either. The Filter tab shows where the effective sample size
    (ESS) drops.

    Parameters are learned by Adam on the filter's score, and finished by Newton steps that give a normal
    approximation. The bands are for the estimates, and leave out the uncertainty in them.
    """

    kind = "particle"
    title = "Particle filter"
    evidence_kind = "estimate"
    merit = "it takes any prior and likelihood, and is exact but for its Monte Carlo error and its time steps"

    loyalty: ClassVar[float] = 0.1  # In log evidence: how much better a pilot with no guide must do.

    def preference(self, problem: Problem) -> int:
        return 40

    def resolve(self, problem: Problem) -> tuple[Method, str]:
        from engines.methods.particle.led import led  # It builds on this class.

        return led(self) if self.proposal in LEADERS else self, ""

    def declines(self, problem: Problem) -> str | None:
        if self.proposal not in LEADERS:
            return super().declines(problem)
        method: Any = self.resolve(problem)[0]
        reason = method.leader.mismatch(problem)
        return reason and f"{self.proposal} cannot lead it, as {reason}"

    def init(self, gridded: Gridded, key: PRNGKeyArray) -> State:
        zero = jnp.zeros((), int)
        learning: list[Any] = [None] * 4
        if gridded.free:
            adam = ascent.begin_adam(_free(gridded, gridded.start()), _bounded(gridded))
            blank = Scored(jnp.zeros(()), adam.point, jnp.diag(adam.point))
            trials = jax.tree.map(lambda each: jnp.zeros((self.score_trials, len(ESTIMATORS), *each.shape)), blank)
            exact = None
            if self.score_trials and gridded.model.is_gaussian:
                exact = differentiate(
                    lambda at: exact_log_evidences(gridded, _named(gridded, at)).sum(),
                    _free(gridded, gridded.values),
                    True,
                )
            learning = [adam, ascent.begin_survey(adam, self.information == "slope"), trials, exact]
        first = Phase.COMPARING if self.score_trials else Phase.ADAM
        phase = jnp.where(jnp.any(gridded.learned), zero + first, Phase.POOLING)
        return State(
            phase,
            zero,
            tally.begin(gridded),
            jnp.ones(()),
            zero > 0,
            jax.random.key_data(key),
            _spread(gridded, None),
            *learning,
        )

    def resume(self, gridded: Gridded, fresh: State, old: State, nodes: Any) -> State:
        """Only projections resume a method that is not fast, and they need the evidence alone."""
        return fresh._replace(strength=old.strength, is_brief=fresh.is_brief | True)

    def step(self, gridded: Gridded, state: State, key: PRNGKeyArray) -> tuple[State, Report]:
        pool_key, score_key = jax.random.split(key)
        is_pooling, is_first = state.phase == Phase.POOLING, state.turn == 0
        redraws = is_pooling | is_first | ((state.turn % _REDRAW_EVERY == 0) & (state.phase != Phase.COMPARING))
        pilots = is_first & (state.phase >= Phase.SURVEY) & ~state.is_brief & self.is_guided(gridded.model)
        state = self._pool(gridded, state, pool_key, redraws, pilots, afresh=~is_pooling | is_first)
        point, (log_evidence, error) = self._point(gridded, state), tally.log_evidence(state.tally)
        objective, phase = log_evidence + gridded.log_prior(point), state.phase
        if gridded.free:
            learn = lambda: self._learn(gridded, state, score_key, objective)  # noqa: E731
            state, objective = jax.lax.cond(is_pooling, lambda: (state, objective), learn)
        errors = jnp.array([tally.relative_error(gridded, state.tally), error])
        runs = state.tally.runs
        is_enough = (runs >= self.runs) & (jnp.all(errors < jnp.array(_TARGET_ERRORS)) | (runs >= tally.MOST_RUNS))
        is_good = jnp.all(errors < jnp.array(_POOR_ERRORS))
        if state.survey is not None:
            is_good &= state.survey.has_converged | ~jnp.any(gridded.learned)
        is_unexplained = ~state.is_brief & jnp.any(state.tally.pooled.best < review.HOPELESS) & (runs >= 2)
        status = first_status(
            (((runs == 0) | is_pooling) & (jnp.any(state.tally.pooled.fault >= 0) | is_unexplained), Status.FAILED),
            (state.phase != phase, Status.NEW_PHASE),
            (~is_pooling, Status.RUNNING),
            (jnp.where(state.is_brief, runs >= _BRIEF_RUNS, is_enough & is_good), Status.CONVERGED),
            (is_enough, Status.STALLED),
        )
        diagnostics = {"phase": 1.0 * phase, "lowest_ess": state.tally.pooled.ess.min() / runs}
        report = Report(status, objective, gridded.natural(point), diagnostics)
        return state._replace(turn=jnp.where(state.phase == phase, state.turn + 1, 0)), report

    def _point(self, gridded: Gridded, state: State) -> Float[Array, " p"]:
        if state.adam is None or state.survey is None:
            return gridded.start()
        return _whole(gridded, jnp.where(state.phase >= Phase.SURVEY, state.survey.centre, state.adam.point))

    def _pool(
        self, gridded: Gridded, state: State, key: PRNGKeyArray, redraws: Array, pilots: Array, afresh: Array
    ) -> State:
        """A run for the tally. Pilot runs first pick the guide's strength, since a wrong guide is worse than none.

        Before that, while the parameters are far off, a run that its guide wrecks is repeated without it.
        """
        parameters, strengths = gridded.parameters(self._point(gridded, state)), jnp.array(_STRENGTHS)
        pilot_count = len(_STRENGTHS) * _PILOT_RUNS

        def visit(carry: tuple[Array, Array, Array, Tally]) -> tuple[Array, Array, Array, Tally]:
            turn, logs, strength, pooled = carry
            is_pilot = turn < pilot_count
            merits = jnp.nan_to_num(logs.mean(axis=1) - logs.std(axis=1), nan=-jnp.inf) + self.loyalty * strengths
            strength = jnp.where(pilots, strengths[jnp.where(is_pilot, turn // _PILOT_RUNS, merits.argmax())], strength)

            def of_series(series: Series) -> Trial:
                flow = self.flow(gridded.model, series, parameters, strength * (turn <= pilot_count))
                own_key = jax.random.fold_in(jax.random.fold_in(key, turn), series.number)
                smooths = ~is_pilot & ~state.is_brief
                return tally.trial(
                    flow, own_key, self.count(gridded.model), self.resampling, tally.path_count(gridded), smooths
                )

            found = jax.lax.map(of_series, gridded.series)
            logs = logs.at[turn // _PILOT_RUNS, turn % _PILOT_RUNS].set(found.log_evidence.sum(), mode="drop")
            return (
                turn + 1,
                logs,
                strength,
                jax.lax.cond(is_pilot, lambda: pooled, lambda: tally.add(pooled, found, afresh)),
            )

        def goes_on(carry: tuple[Array, Array, Array, Tally]) -> Array:
            is_wrecked = (
                jnp.any(carry[3].pooled.fault >= 0) & (state.phase != Phase.POOLING) & self.is_guided(gridded.model)
            )
            return carry[0] < pilot_count + redraws * (1 + is_wrecked)

        start = (
            jnp.where(pilots, 0, pilot_count),
            jnp.zeros((len(_STRENGTHS), _PILOT_RUNS)),
            state.strength,
            state.tally,
        )
        *_, strength, pooled = jax.lax.while_loop(goes_on, visit, start)
        return state._replace(strength=strength, tally=pooled)

    def log_evidence(
        self,
        gridded: Gridded,
        parameters: Scope,
        key: PRNGKeyArray,
        estimator: str,
        strength: Any = 1.0,
        horizon: Any = 1.0,
    ) -> Float[Array, ""]:
        """One run on every series, whose derivatives in `parameters` are those of `estimator`."""
        holds_path = self.holds_path(gridded.model, estimator)
        count = self.score_count(gridded.model, estimator)

        def of_series(series: Series) -> Array:
            flow = self.flow(gridded.model, truncated(series, horizon), parameters, strength, holds_path)
            return run_filter(
                flow, jax.random.fold_in(key, series.number), count, self.resampling, estimator
            ).log_evidence

        return jax.lax.map(of_series, gridded.series).sum()

    def _learn(self, gridded: Gridded, state: State, key: PRNGKeyArray, pooled: Array) -> tuple[State, Array]:
        if self.score_trials:
            comparing = lambda: (self._compare(gridded, state, key), pooled)  # noqa: E731
            return jax.lax.cond(
                state.phase == Phase.COMPARING, comparing, lambda: self._climb(gridded, state, key, pooled)
            )
        return self._climb(gridded, state, key, pooled)

    def _compare(self, gridded: Gridded, state: State, key: PRNGKeyArray) -> State:
        """Section 4.1.1, on the parameters' natural scale."""

        def by(estimator: str) -> Scored:
            start = _free(gridded, gridded.values)
            return differentiate(
                lambda at: self.log_evidence(gridded, _named(gridded, at), key, estimator), start, True
            )

        found = jax.tree.map(lambda *each: jnp.stack(each), *map(by, ESTIMATORS))
        comparison = jax.tree.map(lambda trials, row: trials.at[state.turn].set(row), state.comparison, found)
        return state._replace(comparison=comparison, phase=state.phase + (state.turn + 1 >= self.score_trials))

    def _climb(self, gridded: Gridded, state: State, key: PRNGKeyArray, pooled: Array) -> tuple[State, Array]:
        """Under a nonlinear drift Adam takes in the data bit by bit: a cycle out of step is a false maximum."""
        adam, survey, bounded, is_adam = state.adam, state.survey, _bounded(gridded), state.phase == Phase.ADAM
        assert adam is not None and survey is not None
        grows = is_adam & (not gridded.model.diffusion.has_linear_drift) & (self.adam_steps > 0)
        horizon = jnp.where(
            grows, jnp.minimum(_FIRST_HORIZON ** (1.15 - 2 * adam.taken / max(self.adam_steps, 1)), 1), 1.0
        )
        survey_key = jax.random.fold_in(jax.random.wrap_key_data(state.key), survey.run_number)
        key = jax.random.wrap_key_data(jnp.where(is_adam, jax.random.key_data(key), jax.random.key_data(survey_key)))

        def objective(free: Array) -> Array:
            point = _whole(gridded, free)
            found = self.log_evidence(gridded, gridded.parameters(point), key, self.estimator, state.strength, horizon)
            return found + gridded.log_prior(point)

        found = differentiate(objective, jnp.where(is_adam, adam.point, survey.point), self.information == "direct")
        if self.adam_steps:
            adam = choose(is_adam, ascent.adam_step(adam, found, bounded, self.learning_rate, self.adam_steps), adam)
        started = ascent.begin_survey(adam, self.information == "slope")
        survey = choose(is_adam, started, ascent.survey_step(survey, found, bounded))
        phase = state.phase + jnp.where(is_adam, adam.taken >= self.adam_steps, survey.is_done)
        is_whole = is_adam & (horizon == 1) & jnp.isfinite(found.value)
        return state._replace(adam=adam, survey=survey, phase=phase, spread=_spread(gridded, survey)), jnp.where(
            is_whole, found.value, pooled
        )

    def summarise(self, gridded: Gridded, state: State, key: PRNGKeyArray) -> Summary:
        point, paths = self._point(gridded, state), state.tally.pooled.paths
        parameters = gridded.parameters(point)
        signals = jax.vmap(
            lambda series, own: jax.vmap(lambda path: signal_values(gridded, series, parameters, path), 1)(own),
            out_axes=1,
        )
        path = bands_of_draws(jnp.moveaxis(paths, 2, 0))._replace(
            mean=state.tally.mean, sd=jnp.sqrt(state.tally.variance)
        )
        return Summary(
            path,
            bands_of_draws(signals(gridded.series, paths)),
            estimates(gridded, point, state.spread, key),
            *tally.log_evidence(state.tally),
            samples=jnp.moveaxis(paths[:, :, :_SAMPLES], 2, 3),
        )

    def densities(self, gridded: Gridded, state: State, series: Array, node: Array, values: Array) -> dict[str, Array]:
        return {"particle": kernel_density(state.tally.pooled.paths[series, node], values)}

    def review(self, problem: Problem, gridded: Gridded, state: State, status: Status) -> Review:
        return review.review(self, problem, gridded, state, status)


def _spread(gridded: Gridded, survey: Survey | None) -> Spread:
    curvature = jnp.zeros((len(gridded.values),) * 2)
    if survey is not None:
        curvature = curvature.at[np.ix_(gridded.free, gridded.free)].set(survey.curvature)
    return Spread.of(curvature, gridded.learned)


def _free(gridded: Gridded, vector: Float[Array, " p"]) -> Float[Array, " q"]:
    return vector[np.array(gridded.free)]


def _bounded(gridded: Gridded) -> Bool[Array, " q"]:
    return _free(gridded, jnp.asarray(gridded.model.space.bounded))


def _whole(gridded: Gridded, free: Float[Array, " q"]) -> Float[Array, " p"]:
    return gridded.start().at[np.array(gridded.free)].set(free)


def _named(gridded: Gridded, values: Float[Array, " q"]) -> Scope:
    return gridded.named(gridded.values.at[np.array(gridded.free)].set(values))
