"""The method behind `nuts` and `slice`: search for a start, warm up, and then draw, in several chains."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from engines.inference.method import Diagnostics, Evidence, Method, Plan, Status, StepInfo, Takes, first_status
from engines.inference.normal_approximation import AXIS_POINTS
from engines.inference.sampling import laplace, pointwise, warmup
from engines.inference.sampling.diagnosis import diagnose, failure
from engines.inference.sampling.layout import Layout, mesh_plan, quantities
from engines.inference.sampling.mixing import BLOCKS, DIVERGENT_SHARE, RANKED_QUANTITIES, THINNED_DRAWS, mixing, ranked
from engines.inference.sampling.record import Record
from engines.inference.sampling.state import ChainState, State, Tuning
from engines.inference.sampling.target import Position, Target, WeakPrior
from engines.inference.summary import SAMPLES, Estimates, Summary
from engines.model.discretisation.discretised import Discretised
from engines.model.problem import Problem
from engines.numerics import newton
from engines.numerics.pytrees import tree_where
from engines.settings import revised, setting

_FEW_DRAWS = 10

Statistics = dict[str, Float[Array, "*chains"]]


@dataclass(frozen=True, kw_only=True)
class Sampler(Method):
    """The base of the Markov chain samplers. A subclass supplies `transition`, and may tune it in warm-up.

    One step of the driver is one draw from every chain.
    """

    evidence = Evidence(objective="log density", parameters="integrated")
    takes = Takes(bins=True)
    statistics: ClassVar[tuple[str, ...]]  # What `transition` reports, for the trace and `sample_stats`.
    uses_gradient: ClassVar[bool] = False

    iterations: int = revised(
        Method, "iterations", default=100_000, doc="Stop after this many steps, even if draws are still to come."
    )
    draws: int = setting("integer", "The draws from each chain, after warm-up.", 500, low=BLOCKS, high=80_000)
    warmup: int = setting("integer", "The draws that tune the sampler and are dropped.", 150, low=30, high=10_000)
    chains: int = setting("integer", "The number of chains.", 4, low=2, high=64, expert=True)
    steps: int | None = setting(
        "integer",
        "The fewest time steps; by default, enough for the kind of model.",
        None,
        low=1,
        high=10**6,
        expert=True,
        compiled=False,
    )

    def transition(
        self, target: Target, tuning: Tuning, chain_state: ChainState, key: PRNGKeyArray
    ) -> tuple[Position, Statistics]:
        """One chain's next position, by a kernel that leaves `target` unchanged, and the figures in `statistics`."""
        raise NotImplementedError

    def first_tuning(self, discretised: Discretised) -> Any:
        """The kernel's own tuning before warm-up, as a pytree. `transition` finds it in `Tuning.kernel`."""
        return ()

    def tune(self, kernel: Any, statistics: Statistics, restarts: Bool[Array, ""], ends: Bool[Array, ""]) -> Any:
        """The kernel's tuning after a draw in warm-up.

        Args:
            kernel: Its tuning so far.
            statistics: What `transition` reported, over the chains.
            restarts: Whether the parameters have just been given a new scale.
            ends: Whether this was the last draw of warm-up.
        """
        return kernel

    def plan(self, problem: Problem) -> Plan:
        def memory(nodes: int) -> dict[str, float]:
            size, all_nodes = problem.diffusion.dimension, problem.dataset.series_count * nodes
            slots = 2 * sum(len(each.time) for each in problem.points) + all_nodes * len(problem.bins)
            fewest, most = (self.chains * draws * slots for draws in (pointwise.FEWEST_DRAWS, self.draws))
            log_likelihoods = max(fewest, min(most, pointwise.STORED_NUMBERS))
            at_draw = len(problem.parameters) + len(self.statistics) + 1
            at_draw += problem.dataset.series_count * size if problem.effects or not problem.learned else 0
            return {
                "": all_nodes * size * (12 * (size + 1) + 128) + 2 * log_likelihoods,
                "chains": 2 * self.chains * (all_nodes * size * (BLOCKS + 8) + 4 * THINNED_DRAWS * RANKED_QUANTITIES),
                "draws": 2 * self.chains * (self.draws + self.warmup) * at_draw,
            }

        return Plan(mesh_plan(problem, self.steps), memory)

    def init(self, discretised: Discretised, key: PRNGKeyArray) -> State:
        chains, size = self.chains, len(discretised.values)
        layout = Layout.of(discretised)
        shape = layout.path.shape
        record = Record.empty(sum(each.size for each in layout))
        tuning = Tuning(
            optimiser=newton.begin(discretised.start(), jnp.asarray(discretised.model.space.bounded)),
            laplace=laplace.begin(discretised),
            factor=jnp.zeros((size, size)),
            points=jnp.zeros((self.warmup, chains, size)),
            kernel=self.first_tuning(discretised),
        )
        position = Position(jnp.zeros((chains, size)), jnp.zeros((chains, *tuning.laplace.reference.noise.shape)))
        chain_states = ChainState(
            position=position,
            log_density=jnp.zeros(chains),
            gradient=position if self.uses_gradient else None,
            shares=jnp.zeros((chains, *shape[:-1])),
            path=jnp.zeros((chains, *shape)),
        )
        return State(
            searches=jnp.zeros((), int),
            age=jnp.full((), -self.warmup, int),
            tuning=tuning,
            chain_states=chain_states,
            record=record,
            earlier=record.bands(),
            samples=jnp.zeros((SAMPLES, *shape)),
            blocks=jnp.zeros((chains, BLOCKS, *shape)),
            thinned=jnp.zeros((chains, min(self.draws, THINNED_DRAWS), len(ranked(shape)))),
            values=jnp.full((chains, self.draws, size), jnp.nan, float),
            ends=jnp.zeros((chains, self.draws, shape[0] if _keeps_ends(discretised) else 0, shape[2])),
            sample_stats={name: jnp.zeros((chains, self.draws)) for name in (*self.statistics, "lp")},
            log_likelihoods=pointwise.empty_store(discretised, chains, self.draws),
            divergences=jnp.zeros(chains, int),
            weak=WeakPrior.of(discretised),
        )

    def _locate(self, target: Target, position: Position) -> ChainState:
        """The state of a chain at `position`. A position with no finite gradient counts as impossible."""
        if not self.uses_gradient:
            value, found = target.log_density(position)
            return ChainState(position, value, None, *found)
        (value, found), gradient = jax.value_and_grad(target.log_density, has_aux=True)(position)
        gradient = gradient._replace(point=jnp.where(target.discretised.learned, gradient.point, 0.0))
        has_gradient = jnp.isfinite(gradient.point.sum() + gradient.white.sum())
        return ChainState(position, jnp.where(has_gradient, value, -jnp.inf), gradient, *found)

    def step(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> tuple[State, StepInfo]:
        """One iteration of the present phase. The phases come in this order.

        1. The search: a Newton step towards the parameters' mode. Each chain restarts from the approximation there.
        2. Warm-up: each chain makes a transition, and the kernel and the parameters' scale are tuned.
        3. Drawing: each chain makes a transition, which is kept. After the last, the chains are checked for mixing.
        """
        tuning, search_has_ended = _search(discretised, state)
        chain_states, statistics = self._move_chains(discretised, state, tuning, key)
        tuning = jax.lax.cond(
            state.is_warming_up,
            lambda: self._adapt(discretised, tuning, chain_states, statistics, state.age),
            lambda: tuning,
        )
        recorded = self._record(discretised, state._replace(tuning=tuning, chain_states=chain_states), statistics)
        has_diverged = state.is_drawing & (statistics.get("divergent", 0) > 0)
        updated = recorded._replace(
            searches=jnp.where(search_has_ended, -1, state.searches + 1),
            age=jnp.where(state.is_searching, state.age, state.age + 1),
            divergences=state.divergences + has_diverged,
        )
        diagnostics = {name: each.mean() for name, each in statistics.items()}
        diagnostics["warmup"] = (~state.is_drawing).astype(float)
        info = StepInfo(
            status=self._status(discretised, updated, was_searching=state.is_searching),
            objective=chain_states.log_density.mean(),
            values=jax.vmap(discretised.natural)(chain_states.position.point).mean(axis=0),
            diagnostics=diagnostics,
        )
        return updated, info

    def _move_chains(
        self, discretised: Discretised, state: State, tuning: Tuning, key: PRNGKeyArray
    ) -> tuple[ChainState, Statistics]:
        """Each chain after one transition or, during the search, at a new start."""
        target = Target(discretised, tuning.laplace)
        locate = partial(self._locate, target)

        def move(chain: tuple[ChainState, PRNGKeyArray]) -> tuple[ChainState, Statistics]:
            chain_state, key = chain
            position, statistics = jax.lax.cond(
                state.is_searching,
                lambda: (chain_state.position, {name: jnp.zeros(()) for name in self.statistics}),
                lambda: self.transition(target, tuning, chain_state, key),
            )
            moved = chain_state._replace(position=position)
            return warmup.place(target, tuning, locate, moved, state.is_searching, key), statistics

        return jax.lax.map(move, (state.chain_states, jax.random.split(key, self.chains)))

    def _status(self, discretised: Discretised, state: State, was_searching: Bool[Array, ""]) -> Int[Array, ""]:
        is_complete = state.age == self.draws
        has_mixed = jax.lax.cond(is_complete, lambda: self._has_mixed(discretised, state), lambda: jnp.zeros((), bool))
        return first_status(
            (~jnp.isfinite(state.chain_states.log_density).all(), Status.FAILED),
            (has_mixed, Status.CONVERGED),
            (is_complete, Status.STALLED),
            (was_searching, Status.NEW_PHASE),
        )

    def _adapt(
        self,
        discretised: Discretised,
        tuning: Tuning,
        chain_states: ChainState,
        statistics: Statistics,
        age: Int[Array, ""],
    ) -> Tuning:
        """The tuning after a draw in warm-up. The parameters are rescaled after each of its first two thirds."""
        done = age + self.warmup + 1
        third = self.warmup // 3
        restarts = ((done == third) | (done == 2 * third)) & discretised.learned.any()
        if discretised.learns:
            tuning = tuning._replace(points=tuning.points.at[done - 1].set(chain_states.position.point))
            factor = warmup.rescaled(tuning, discretised.learned, done // 4, done)
            tuning = tuning._replace(factor=jnp.where(restarts, factor, tuning.factor))
        return tuning._replace(kernel=self.tune(tuning.kernel, statistics, restarts, done == self.warmup))

    def _record(self, discretised: Discretised, state: State, statistics: Statistics) -> State:
        """Record the chains. The record starts again at each step of the search, and when warm-up ends."""
        layout = Layout.of(discretised)
        age = state.age
        restarts = state.is_searching | (age == 0)
        draws = jax.vmap(partial(quantities, discretised))(state.chain_states)
        paths = draws[:, : layout.path.size].reshape(self.chains, *layout.path.shape)
        planned = jnp.where(age < 0, self.warmup + 1, self.draws)
        slots = jnp.arange(SAMPLES)
        is_due = (restarts | (slots == age % SAMPLES))[:, None, None, None]
        block = jnp.maximum(age, 0) * BLOCKS // self.draws
        # The number of draws in that block, as a difference of two quotients that are rounded up.
        length = (-block * self.draws) // BLOCKS - (-(block + 1) * self.draws) // BLOCKS
        slot = jnp.maximum(age, 0) * state.thinned.shape[1] // self.draws  # It keeps the last draw that falls in it.
        values = jnp.where(age >= 0, draws[:, layout.parameters], jnp.nan)
        draw = jnp.maximum(age, 0)  # What warm-up writes there is overwritten by the first draw.
        figures = {**statistics, "lp": state.chain_states.log_density}
        logs = jax.vmap(partial(pointwise.log_likelihoods, discretised))(state.chain_states)
        kept = draw * state.log_likelihoods.shape[1] // self.draws
        return state._replace(
            earlier=jax.lax.cond(age == 0, state.record.bands, lambda: state.earlier),
            record=state.record.cleared(restarts).add(draws, planned),
            samples=jnp.where(is_due, paths[slots % self.chains], state.samples),
            blocks=state.blocks.at[:, block].add(jnp.where(age >= 0, paths / length, 0.0)),
            thinned=state.thinned.at[:, slot].set(draws[:, ranked(layout.path.shape)]),
            values=state.values.at[:, draw].set(values),
            ends=state.ends.at[:, draw].set(paths[:, :, -1]) if _keeps_ends(discretised) else state.ends,
            sample_stats={name: each.at[:, draw].set(figures[name]) for name, each in state.sample_stats.items()},
            log_likelihoods=state.log_likelihoods.at[:, kept].set(logs),
        )

    def _has_mixed(self, discretised: Discretised, state: State) -> Bool[Array, ""]:
        variance = state.record.variance[Layout.of(discretised).path]
        path, parameters = mixing(state.blocks, variance, state.values, state.thinned)
        is_smooth = state.divergences.sum() <= DIVERGENT_SHARE * self.chains * self.draws
        return is_smooth & ~path.is_poor.any() & ~jnp.any(parameters.is_poor & discretised.learned)

    def summarise(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> Summary:
        record = state.record
        bands = tree_where((state.age > 0) & (state.age < _FEW_DRAWS), state.earlier, record.bands())
        layout = Layout.of(discretised)
        path, signals, parameters = (jax.tree.map(lambda each, at=at: each[at], bands) for at in layout)
        low, high = record.ordered[0, layout.parameters], record.ordered[record.stored - 1, layout.parameters]
        # A long tail would leave too few points for the peak.
        first, last = parameters.quantiles[:, 0], parameters.quantiles[:, -1]
        axis = jnp.linspace(jnp.maximum(low, 2 * first - last), jnp.minimum(high, 2 * last - first), AXIS_POINTS).T
        density = jax.vmap(record.density)(layout.parameters, axis)
        estimates = Estimates(parameters.mean, parameters.sd, state.values, axis, density)
        return Summary(path, signals, estimates, samples=jnp.moveaxis(state.samples, 0, -1))

    def densities(
        self,
        discretised: Discretised,
        state: State,
        series: Int[Array, ""],
        node: Int[Array, ""],
        values: Float[Array, "d points"],
    ) -> dict[str, Float[Array, "d points"]]:
        """A kernel density estimate of each state at one node, from the stored draws."""
        return {self.kind: jax.vmap(state.record.density)(Layout.of(discretised).path[series, node], values)}

    def diagnose(
        self, problem: Problem, discretised: Discretised, state: State, status: Status, summary: Summary | None
    ) -> Diagnostics:
        if status == Status.FAILED:
            has_no_start = not all(abs(value) < float("inf") for value in state.chain_states.log_density)
            return Diagnostics(failure=failure(problem, discretised, state) if has_no_start else "")
        return diagnose(self, problem, discretised, state)


def _keeps_ends(discretised: Discretised) -> bool:
    """Whether `posterior` needs every draw of the states at the window's end, as it does for random effects."""
    return not discretised.learns or discretised.model.diffusion.effect_count > 0


def _search(discretised: Discretised, state: State) -> tuple[Tuning, Bool[Array, ""]]:
    """The tuning after a step of the search for a start, if that is still going on, and whether it has now ended."""
    tuning, has_found = jax.lax.cond(
        state.is_searching,
        partial(warmup.search_step, discretised),
        lambda tuning: (tuning, jnp.ones((), bool)),
        state.tuning,
    )
    return tuning, has_found | (state.searches + 1 >= warmup.SEARCH_STEPS)
