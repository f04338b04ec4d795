"""The method `vsmc`: Adam on the bound, and then draws from the variational distribution."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.bands import kernel_density
from engines.method import Estimates, Report, Review, Status, Summary, first_status
from engines.methods.gaussian.sweep import exact_log_evidences
from engines.methods.particle.filter import run_filter
from engines.methods.vsmc import pool, review
from engines.methods.vsmc.pool import Pool
from engines.methods.vsmc.settings import Learned, VariationalSettings
from engines.methods.vsmc.twisted import Centre
from engines.model.gridded import Gridded
from engines.model.problem import Problem
from engines.model.steps import natural
from engines.normal_approximation import Spread, estimates
from engines.numerics.newton import choose

_REDRAW_EVERY, _RECENTRE_EVERY, _FIRST_ROUNDS = 20, 4, 40
_PATHS = 16  # From one run.
_BRIEF_RUNS = 8
_MOST_REFUSALS = 30
_TRAVELLING = 0.6  # A share of the farthest that Adam could have gone in the last third of its steps.


class State(NamedTuple):
    turn: Int[Array, ""]
    end: Int[Array, ""]
    learned: Learned
    optimiser: Any
    centres: Centre | None
    pool: Pool
    fault: Int[Array, " series"]  # Of the last run.
    failed_runs: Int[Array, ""]  # Since training ended.
    refusals: Int[Array, " 2"]  # Steps whose gradient was not finite: in a row, and in all.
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

    def _rate(self, gridded: Gridded) -> optax.Schedule:
        steps, top = max(self.training(gridded), 20), self.learning_rate
        return optax.warmup_cosine_decay_schedule(top / 5, top, steps // 20, steps, top / 100)

    def init(self, gridded: Gridded, key: PRNGKeyArray) -> State:
        learned, zero = self.first_numbers(gridded), jnp.zeros((), int)
        return State(
            zero,
            zero + self.training(gridded) + self.run_count(gridded.model),
            learned,
            optax.scale_by_adam(b2=0.98).init(learned),
            Centre.begin(gridded) if self.is_twisted(gridded.model) else None,
            Pool.begin(gridded),
            jnp.full(len(gridded.series.time), zero - 1),
            zero,
            jnp.zeros(2, int),
            jnp.zeros(len(gridded.values)),
            jnp.zeros(()),
            jnp.zeros((2, 2)),
        )

    def resume(self, gridded: Gridded, fresh: State, old: State, nodes: Any) -> State:
        """Only projections resume it. They keep the proposal, and need the bound alone."""
        turn = fresh.turn + self.training(gridded)
        return fresh._replace(turn=turn, end=turn + _BRIEF_RUNS, learned=old.learned, centres=old.centres)

    def step(self, gridded: Gridded, state: State, key: PRNGKeyArray) -> tuple[State, Report]:
        order_key, train_key, draw_key = jax.random.split(key, 3)
        trained, steps, turn = len(gridded.series.time) - self.held_out, self.training(gridded), state.turn
        batch = min(self.batch, trained)
        order = jnp.append(self.held_out + jax.random.permutation(order_key, trained), jnp.arange(self.held_out))
        is_training, period = turn < steps, _REDRAW_EVERY * max(self._stretches(gridded) * trained // (4 * batch), 1)
        draws = ~is_training | (turn % period == 0)
        if state.centres is not None:
            is_first = (turn == 0) | (turn == steps)
            count = jnp.where(draws, len(order), batch * (turn % _RECENTRE_EVERY == 0)) * (turn <= steps)
            state = self._recentred(gridded, state, order, count, jnp.where(is_first, _FIRST_ROUNDS, 1))
        state = jax.lax.cond(draws, lambda: self._draw(gridded, state, draw_key, steps), lambda: state)
        train = lambda: self._train(gridded, state, order[:batch], train_key)  # noqa: E731
        state, bound = jax.lax.cond(is_training, train, lambda: (state, state.pool.bound))
        if batch < trained or self._stretches(gridded) > 1:  # A part's bound, scaled up, is mostly noise.
            bound = state.pool.bound
        is_over = turn + 1 >= state.end
        status = first_status(
            ((state.pool.runs == 0) | (state.refusals[0] >= _MOST_REFUSALS), Status.FAILED),
            (2 * state.failed_runs > state.end - steps, Status.FAILED),
            (is_over & (jnp.any(is_travelling(state)) | (state.failed_runs > 0)), Status.STALLED),
            (is_over, Status.CONVERGED),
            (turn + 1 == steps, Status.NEW_PHASE),
        )
        diagnostics = {"phase": 1.0 * ~is_training}
        if self.held_out:
            names = "training", "held_out", "training_at_draw", "held_out_at_draw"
            diagnostics |= dict(zip(names, state.scores.ravel(), strict=True))
        values = gridded.natural(state.learned.law.centre(gridded))
        return state._replace(turn=turn + 1), Report(status, bound, values, diagnostics)

    def _recentred(self, gridded: Gridded, state: State, order: Array, count: Array, rounds: Array) -> State:
        """Some rounds of the search for the most probable path, in the first `count` series of `order`."""
        parameters = gridded.parameters(state.learned.law.centre(gridded))

        def improve(turn: Array, centres: Centre) -> Centre:
            index = order[turn // rounds]
            series, centre = jax.tree.map(lambda each: each[index], (gridded.series, centres))
            better = centre.improved(gridded.model, parameters, series)
            return jax.tree.map(lambda every, own: every.at[index].set(own), centres, better)

        return state._replace(centres=jax.lax.fori_loop(0, count * rounds, improve, state.centres))

    def _stretches(self, gridded: Gridded) -> int:
        """How many a series is cut into for training, with its padding."""
        return 1 if gridded.model.diffusion.states else -(-gridded.capacity // self.stretch)

    def _train(self, gridded: Gridded, state: State, batch: Array, key: PRNGKeyArray) -> tuple[State, Array]:
        """Eq. 7 without its resampling term, on a batch of series (remark 1).

        The parameters are drawn as a mirrored pair with the same random numbers, which cancels most of the noise.
        """
        noise = jax.random.normal(key, gridded.values.shape)
        signs = jnp.array([1.0] if state.learned.law.log_sd is None else [1.0, -1.0])
        weight = (len(gridded.series.time) - self.held_out) / len(batch)

        def bound(learned: Learned, index: Array, sign: Array) -> Array:
            point, log_ratio = learned.law.draw(gridded, sign * noise)
            place_key, run_key = jax.random.split(jax.random.fold_in(key, index))
            parts, more = jnp.ones((), int), {}
            if self._stretches(gridded) > 1 and gridded.series.events:
                parts = -(-gridded.series.events.is_real[index].sum() // self.stretch)
                more = {"stretch": (self.stretch * jax.random.randint(place_key, (), 0, parts), self.stretch)}
            flow = self.flow(gridded, gridded.parameters(point), learned, state.centres, index, **more)
            found = run_filter(flow, run_key, self.particles, self.resampler, self.estimator, is_reversible=True)
            return (weight * parts * found.log_evidence + log_ratio / len(batch)) / len(signs)

        def add(total: Any, place: tuple[Array, Array]) -> tuple[Any, None]:
            return jax.tree.map(jnp.add, total, jax.value_and_grad(bound)(state.learned, *place)), None

        zeros = jnp.zeros(()), jax.tree.map(jnp.zeros_like, state.learned)
        value, slopes = jax.lax.scan(add, zeros, (jnp.repeat(batch, len(signs)), jnp.tile(signs, len(batch))))[0]
        moves, optimiser = optax.scale_by_adam(b2=0.98).update(slopes, state.optimiser)
        rate, is_late = self._rate(gridded)(state.turn), 3 * state.turn >= 2 * self.training(gridded)
        gentle = 0.1 if state.centres is not None else 0.5  # A guide is nearly right already, and noise spoils it.
        rates = Learned(rate, gentle * rate, gentle * rate)
        learned = jax.tree.map(
            lambda rate, *pair: optax.tree.add_scale(pair[0], rate, pair[1]), rates, state.learned, moves
        )
        travel = state.travel + is_late * rate * moves.law.shift
        is_sound = jnp.isfinite(value + optax.tree.norm(slopes))
        moved = state._replace(learned=learned, optimiser=optimiser, travel=travel, reach=state.reach + is_late * rate)
        refusals = jnp.where(is_sound, state.refusals.at[0].set(0), state.refusals + 1)
        return choose(is_sound, moved, state)._replace(refusals=refusals), jnp.where(is_sound, value, jnp.nan)

    def _draw(self, gridded: Gridded, state: State, key: PRNGKeyArray, steps: int) -> State:
        """One run on every series. While it trains, the pool holds the last four runs."""
        law, count = state.learned.law, len(gridded.series.time)
        point, log_ratio = law.draw(gridded, jax.random.normal(key, gridded.values.shape))
        parameters, paths = gridded.parameters(point), _PATHS if gridded.model.diffusion.states else 1

        def of_series(index: Array) -> pool.Trial:
            flow = self.flow(gridded, parameters, state.learned, state.centres, index)
            return pool.trial(flow, jax.random.fold_in(key, index + 1), self.particles, self.resampler, paths)

        found, is_training = jax.lax.map(of_series, jnp.arange(count)), state.turn < steps
        bound = found.log_evidence[self.held_out :].sum() + log_ratio
        turn = jnp.where(is_training, jax.random.randint(key, (), 0, 4), state.turn - steps)
        turns = jnp.where(is_training, 4, state.end - steps)
        pooled = state.pool.with_run(found, point, bound, state.turn <= steps, turn, turns)
        is_sound = jnp.isfinite(found.log_evidence.sum() + log_ratio)
        each = jnp.stack([found.log_evidence] * 2)
        if self.held_out and gridded.model.is_gaussian:
            points = jnp.stack([law.centre(gridded), point])
            each = jax.lax.map(lambda at: exact_log_evidences(gridded, gridded.parameters(at)), points)
        return state._replace(
            pool=choose(is_sound, pooled, state.pool),
            fault=found.fault,
            failed_runs=state.failed_runs + (~is_sound & ~is_training),
            scores=jnp.stack([each[:, self.held_out :].sum(axis=1), each[:, : self.held_out].sum(axis=1)], axis=1),
        )

    def summarise(self, gridded: Gridded, state: State, key: PRNGKeyArray) -> Summary:
        found = pool.summary(gridded, state.pool, state.learned.law.centre(gridded))
        parameters = _estimates(gridded, state, key)
        return found._replace(parameters=parameters, log_evidence=state.pool.bound, evidence_error=state.pool.error)

    def densities(self, gridded: Gridded, state: State, series: Array, node: Array, values: Array) -> dict[str, Array]:
        return {"vsmc": kernel_density(natural(gridded.model.diffusion, state.pool.paths[series, node]), values)}

    def review(self, problem: Problem, gridded: Gridded, state: State, status: Status) -> Review:
        return review.review(self, problem, gridded, state, status, is_travelling(state))


def is_travelling(state: State) -> Array:
    return abs(state.travel) > _TRAVELLING * state.reach


def _estimates(gridded: Gridded, state: State, key: PRNGKeyArray) -> Estimates:
    """The mean and sd of the law's draws. A point has no sd, draws or density."""
    law, size = state.learned.law, len(gridded.values)
    is_point = jnp.full(size, law.log_sd is None)
    spread = Spread(law.factor(gridded), is_point, jnp.zeros((size, size), bool), jnp.ones((), bool))
    found = estimates(gridded, law.centre(gridded), spread, key)
    has_draws = gridded.learned & jnp.isfinite(found.draws[0, 0])
    mean = jnp.where(has_draws, found.draws[0].mean(axis=0), found.estimate)
    return found._replace(estimate=mean, sd=jnp.where(has_draws, found.draws[0].std(axis=0), found.sd))
