"""The method `vsmc`, after Hirt and Dellaportas (2019).

The paper is Scalable Bayesian Learning for State Space Models using Variational Inference with SMC Samplers. The
variational distribution draws the parameters from a Gaussian law, and then a path from a particle filter at those
parameters. Adam maximises the resulting lower bound on the log evidence (eq. 7) over the law and the filter's proposal.
Draws from the trained distribution then give the bands.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.inference.gaussian.smoothing import exact_log_evidences
from engines.inference.method import Diagnostics, Status, StepInfo, first_status
from engines.inference.normal_approximation import LaplaceCovariance, estimates
from engines.inference.smc.filter import run_filter
from engines.inference.smc.pooling import Trial, run_trial
from engines.inference.summary import Estimates, Summary
from engines.libraries import optax
from engines.methods.vsmc import diagnostics, pool
from engines.methods.vsmc.pool import Pool
from engines.methods.vsmc.settings import Learned, VariationalSettings
from engines.methods.vsmc.twisted import Centre
from engines.model.discretisation.discretised import Discretised
from engines.model.discretisation.steps import natural
from engines.model.problem import Problem
from engines.numerics.kernel_density import kernel_density
from engines.numerics.pytrees import tree_where

_REDRAW_EVERY, _RECENTRE_EVERY, _FIRST_ROUNDS = 20, 4, 40
_PATHS = 16  # From one run.
_BRIEF_RUNS = 8
_MOST_SKIPPED = 30
_TRAVELLING = 0.6  # A share of the farthest that Adam could have gone in the last third of its steps.


class State(NamedTuple):
    """What `vsmc` carries between steps. `turn` counts the steps, and the fit ends when it reaches `end`."""

    turn: Int[Array, ""]
    end: Int[Array, ""]
    learned: Learned
    optimiser: Any
    centres: Centre | None
    pool: Pool
    fault: Int[Array, " series"]  # Of the last run.
    failed_runs: Int[Array, ""]  # Since training ended.
    skipped: Int[Array, " 2"]  # Steps whose gradient was not finite: in a row, and in all.
    travel: Float[Array, " p"]  # In the last third of training: each parameter's net move,
    reach: Float[Array, ""]  # and the sum of the learning rates.
    scores: Float[Array, "2 2"]  # At the law's centre and at a draw: of the training series, and of the held-out ones.


@dataclass(frozen=True, kw_only=True)
class VariationalSmc(VariationalSettings):
    """Variational sequential Monte Carlo, by Hirt and Dellaportas. The parameters are drawn from a Gaussian law, and a
    small particle filter runs at them. The mean of its log evidence, less the law's divergence from the prior, is a
    lower bound on the evidence. Adam raises it, by moving that law and the filter's proposal together.

    So it learns hundreds of parameters at once, and its bands include the uncertainty in them. More particles tighten
    the bound. Its gradient leaves out the resampling, and is biased; a mean-field law understates the sd of parameters
    that are correlated.
    """

    def _rate(self, discretised: Discretised) -> "optax.Schedule":
        steps, top = max(self.training(discretised), 20), self.learning_rate
        return optax.warmup_cosine_decay_schedule(top / 5, top, steps // 20, steps, top / 100)

    def init(self, discretised: Discretised, key: PRNGKeyArray) -> State:
        learned, zero = self.first_numbers(discretised), jnp.zeros((), int)
        return State(
            turn=zero,
            end=zero + self.training(discretised) + self.run_count(discretised.model),
            learned=learned,
            optimiser=optax.scale_by_adam(b2=0.98).init(learned),
            centres=Centre.begin(discretised) if self.is_twisted(discretised.model) else None,
            pool=Pool.begin(discretised),
            fault=jnp.full(len(discretised.series.time), zero - 1),
            failed_runs=zero,
            skipped=jnp.zeros(2, int),
            travel=jnp.zeros(len(discretised.values)),
            reach=jnp.zeros(()),
            scores=jnp.zeros((2, 2)),
        )

    def resume(self, discretised: Discretised, fresh: State, old: State, nodes: Any) -> State:
        """Only projections resume it. They keep the proposal, and need the bound alone."""
        turn = fresh.turn + self.training(discretised)
        return fresh._replace(turn=turn, end=turn + _BRIEF_RUNS, learned=old.learned, centres=old.centres)

    def step(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> tuple[State, StepInfo]:
        """One step of training or, once that is over, one more run for the pool. Its parts come in this order:

        1. `_recentred` moves the paths about which the guided proposal is linearised, if they are due.
        2. `_draw` adds a run to the pool: now and then during training, and at every step after it.
        3. `_train` takes a step of Adam, during training.
        """
        order_key, train_key, draw_key = jax.random.split(key, 3)
        turn, steps = state.turn, self.training(discretised)
        trained = len(discretised.series.time) - self.held_out
        batch = min(self.batch, trained)
        order = jnp.append(self.held_out + jax.random.permutation(order_key, trained), jnp.arange(self.held_out))
        is_training = turn < steps
        period = _REDRAW_EVERY * max(self._stretches(discretised) * trained // (4 * batch), 1)
        draws = ~is_training | (turn % period == 0)
        if state.centres is not None:
            count = jnp.select([turn > steps, draws, turn % _RECENTRE_EVERY == 0], [0, len(order), batch], 0)
            rounds = jnp.where((turn == 0) | (turn == steps), _FIRST_ROUNDS, 1)
            state = self._recentred(discretised, state, order, count, rounds)
        state = jax.lax.cond(draws, lambda: self._draw(discretised, state, draw_key, steps), lambda: state)
        state, bound = jax.lax.cond(
            is_training,
            lambda: self._train(discretised, state, order[:batch], train_key),
            lambda: (state, state.pool.bound),
        )
        if batch < trained or self._stretches(discretised) > 1:  # A part's bound, scaled up, is mostly noise.
            bound = state.pool.bound
        columns = {"phase": jnp.where(is_training, 0.0, 1.0)}
        if self.held_out:
            names = "training", "held_out", "training_at_draw", "held_out_at_draw"
            columns |= dict(zip(names, state.scores.ravel(), strict=True))
        values = discretised.natural(state.learned.law.centre(discretised))
        info = StepInfo(status=_status(state, steps), objective=bound, values=values, diagnostics=columns)
        return state._replace(turn=turn + 1), info

    def _recentred(self, discretised: Discretised, state: State, order: Array, count: Array, rounds: Array) -> State:
        """Some rounds of the search for the most probable path, in the first `count` series of `order`."""
        parameters = discretised.parameters(state.learned.law.centre(discretised))

        def improve(turn: Array, centres: Centre) -> Centre:
            index = order[turn // rounds]
            series, centre = jax.tree.map(lambda each: each[index], (discretised.series, centres))
            better = centre.improved(discretised.model, parameters, series)
            return jax.tree.map(lambda every, own: every.at[index].set(own), centres, better)

        return state._replace(centres=jax.lax.fori_loop(0, count * rounds, improve, state.centres))

    def _stretches(self, discretised: Discretised) -> int:
        """How many a series is cut into for training, with its padding."""
        return 1 if discretised.model.diffusion.states else -(-discretised.capacity // self.stretch)

    def _train(self, discretised: Discretised, state: State, batch: Array, key: PRNGKeyArray) -> tuple[State, Array]:
        """Eq. 7 without its resampling term, on a batch of series (remark 1).

        The parameters are drawn as a mirrored pair with the same random numbers, which cancels most of the noise.
        """
        noise = jax.random.normal(key, discretised.values.shape)
        signs = jnp.array([1.0] if state.learned.law.log_sd is None else [1.0, -1.0])
        weight = (len(discretised.series.time) - self.held_out) / len(batch)

        def bound(learned: Learned, index: Array, sign: Array) -> Array:
            point, log_ratio = learned.law.draw(discretised, sign * noise)
            place_key, run_key = jax.random.split(jax.random.fold_in(key, index))
            parts, more = jnp.ones((), int), {}
            if self._stretches(discretised) > 1 and discretised.series.events:
                parts = -(-discretised.series.events.is_real[index].sum() // self.stretch)
                more = {"stretch": (self.stretch * jax.random.randint(place_key, (), 0, parts), self.stretch)}
            fk = self.feynman_kac(discretised, discretised.parameters(point), learned, state.centres, index, **more)
            found = run_filter(fk, run_key, self.particles, self.resampler, self.estimator, is_reversible=True)
            return (weight * parts * found.log_evidence + log_ratio / len(batch)) / len(signs)

        def add(total: Any, place: tuple[Array, Array]) -> tuple[Any, None]:
            return jax.tree.map(jnp.add, total, jax.value_and_grad(bound)(state.learned, *place)), None

        zeros = jnp.zeros(()), jax.tree.map(jnp.zeros_like, state.learned)
        value, gradient = jax.lax.scan(add, zeros, (jnp.repeat(batch, len(signs)), jnp.tile(signs, len(batch))))[0]
        moves, optimiser = optax.scale_by_adam(b2=0.98).update(gradient, state.optimiser)
        rate = self._rate(discretised)(state.turn)
        late_rate = jnp.where(3 * state.turn >= 2 * self.training(discretised), rate, 0.0)
        gentle = 0.1 if state.centres is not None else 0.5  # A guide is nearly right already, and noise spoils it.
        rates = Learned(rate, gentle * rate, gentle * rate)
        learned = jax.tree.map(
            lambda rate, *pair: optax.tree.add_scale(pair[0], rate, pair[1]), rates, state.learned, moves
        )
        travel = state.travel + late_rate * moves.law.shift
        is_sound = jnp.isfinite(value + optax.tree.norm(gradient))
        moved = state._replace(learned=learned, optimiser=optimiser, travel=travel, reach=state.reach + late_rate)
        skipped = jnp.where(is_sound, state.skipped.at[0].set(0), state.skipped + 1)
        return tree_where(is_sound, moved, state)._replace(skipped=skipped), jnp.where(is_sound, value, jnp.nan)

    def _draw(self, discretised: Discretised, state: State, key: PRNGKeyArray, steps: int) -> State:
        """One run on every series. While it trains, the pool holds the last four runs."""
        law, count = state.learned.law, len(discretised.series.time)
        point, log_ratio = law.draw(discretised, jax.random.normal(key, discretised.values.shape))
        parameters = discretised.parameters(point)
        paths = _PATHS if discretised.model.diffusion.states else 1

        def of_series(index: Array) -> Trial:
            fk = self.feynman_kac(discretised, parameters, state.learned, state.centres, index)
            # Drawing the paths backwards keeps the posterior invariant, so it can only bring their law nearer to it.
            return run_trial(fk, jax.random.fold_in(key, index + 1), self.particles, self.resampler, paths)

        found = jax.lax.map(of_series, jnp.arange(count))
        is_training = state.turn < steps
        bound = found.log_evidence[self.held_out :].sum() + log_ratio
        turn = jnp.where(is_training, jax.random.randint(key, (), 0, 4), state.turn - steps)
        turns = jnp.where(is_training, 4, state.end - steps)
        pooled = state.pool.with_run(found, point, bound, state.turn <= steps, turn, turns)
        is_sound = jnp.isfinite(found.log_evidence.sum() + log_ratio)
        each = jnp.stack([found.log_evidence] * 2)
        if self.held_out and discretised.model.is_gaussian:
            points = jnp.stack([law.centre(discretised), point])
            each = jax.lax.map(lambda at: exact_log_evidences(discretised, discretised.parameters(at)), points)
        return state._replace(
            pool=tree_where(is_sound, pooled, state.pool),
            fault=found.fault,
            failed_runs=state.failed_runs + (~is_sound & ~is_training),
            scores=jnp.stack([each[:, self.held_out :].sum(axis=1), each[:, : self.held_out].sum(axis=1)], axis=1),
        )

    def summarise(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> Summary:
        found = pool.summary(discretised, state.pool, state.learned.law.centre(discretised))
        parameters = _estimates(discretised, state, key)
        return found._replace(parameters=parameters, log_evidence=state.pool.bound, evidence_error=state.pool.error)

    def densities(
        self, discretised: Discretised, state: State, series: Array, node: Array, values: Array
    ) -> dict[str, Array]:
        return {"vsmc": kernel_density(natural(discretised.model.diffusion, state.pool.paths[series, node]), values)}

    def diagnose(
        self, problem: Problem, discretised: Discretised, state: State, status: Status, summary: Summary | None
    ) -> Diagnostics:
        return diagnostics.diagnose(self, problem, discretised, state, status, is_travelling(state))


def _status(state: State, training_steps: int) -> Int[Array, ""]:
    """How the step with the number `state.turn` has left the fit."""
    is_over = state.turn + 1 >= state.end
    return first_status(
        ((state.pool.runs == 0) | (state.skipped[0] >= _MOST_SKIPPED), Status.FAILED),
        (2 * state.failed_runs > state.end - training_steps, Status.FAILED),
        (is_over & (jnp.any(is_travelling(state)) | (state.failed_runs > 0)), Status.STALLED),
        (is_over, Status.CONVERGED),
        (state.turn + 1 == training_steps, Status.NEW_PHASE),
    )


def is_travelling(state: State) -> Array:
    """Which parameters were still moving steadily one way in the last third of training."""
    return abs(state.travel) > _TRAVELLING * state.reach


def _estimates(discretised: Discretised, state: State, key: PRNGKeyArray) -> Estimates:
    """The mean and sd of the law's draws. A point has no sd, draws or density."""
    law, size = state.learned.law, len(discretised.values)
    is_point = jnp.full(size, law.log_sd is None)
    covariance = LaplaceCovariance(law.factor(discretised), is_point, jnp.zeros((size, size), bool), jnp.ones((), bool))
    found = estimates(discretised, law.centre(discretised), covariance, key)
    has_draws = discretised.learned & jnp.isfinite(found.draws[0, 0])
    mean = jnp.where(has_draws, found.draws[0].mean(axis=0), found.estimate)
    return found._replace(estimate=mean, sd=jnp.where(has_draws, found.draws[0].std(axis=0), found.sd))
