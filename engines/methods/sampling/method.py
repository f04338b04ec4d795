"""The method behind `nuts` and `slice`: search for a start, warm up, and then draw, in several chains."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from engines.method import Estimates, Method, Report, Review, Status, Summary
from engines.methods.sampling import laplace, warmup
from engines.methods.sampling.diagnostics import BLOCKS, DIVERGENT_SHARE, mixing
from engines.methods.sampling.layout import Layout, mesh_plan, quantities
from engines.methods.sampling.record import Record
from engines.methods.sampling.review import failure, review
from engines.methods.sampling.state import State, Tuning, Walker
from engines.methods.sampling.target import Position, Target, WeakPrior
from engines.model.gridded import Gridded
from engines.model.mesh import MeshPlan
from engines.model.problem import Problem
from engines.normal_approximation import AXIS_POINTS
from engines.numerics import newton
from engines.settings import revised, setting

SAMPLES = 8
_FEW_DRAWS = 10

Statistics = dict[str, Float[Array, "*chains"]]


@dataclass(frozen=True, kw_only=True)
class Sampler(Method):
    """A subclass supplies `transition`. One step of the driver is one draw from every chain."""

    objective = "log density"
    evidence_parameters = "integrated"
    takes_bins = True
    statistics: ClassVar[tuple[str, ...]]  # What `transition` reports, for the trace.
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
        self, target: Target, tuning: Tuning, walker: Walker, key: PRNGKeyArray
    ) -> tuple[Position, Statistics]:
        """One chain's next position, by a kernel that leaves the target unchanged."""
        raise NotImplementedError

    def first_tuning(self, gridded: Gridded) -> Any:
        return ()

    def tune(self, kernel: Any, statistics: Statistics, restarts: Bool[Array, ""], ends: Bool[Array, ""]) -> Any:
        """After a draw in warm-up. It `restarts` when the parameters have been given a new scale."""
        return kernel

    def footprint(self, problem: Problem, nodes: int) -> dict[str, float]:
        size, every = problem.diffusion.dimension, problem.dataset.series_count * nodes
        return {
            "": every * size * (12 * (size + 1) + 128),
            "chains": 2 * self.chains * every * size * (BLOCKS + 8),
            "draws": 2 * self.chains * (self.draws + self.warmup) * len(problem.parameters),
        }

    def plan(self, problem: Problem) -> MeshPlan:
        return mesh_plan(problem, self.steps)

    def init(self, gridded: Gridded, key: PRNGKeyArray) -> State:
        chains, size, layout = self.chains, len(gridded.values), Layout.of(gridded)
        search = newton.begin(gridded.start(), jnp.asarray(gridded.model.space.bounded))
        blank, record = laplace.begin(gridded), Record.empty(sum(each.size for each in layout))
        points, shape = jnp.zeros((self.warmup, chains, size)), layout.path.shape
        position = Position(points[0], jnp.zeros((chains, *blank.reference.noise.shape)))
        paths, gradient = jnp.zeros((chains, *shape)), position if self.uses_gradient else None
        return State(
            searches=jnp.zeros((), int),
            age=jnp.full((), -self.warmup, int),
            tuning=Tuning(search, blank, jnp.zeros((size, size)), points, self.first_tuning(gridded)),
            walkers=Walker(position, jnp.zeros(chains), gradient, paths[..., 0], paths),
            record=record,
            earlier=record.bands(),
            samples=jnp.zeros((SAMPLES, *shape)),
            blocks=jnp.zeros((chains, BLOCKS, *shape)),
            values=jnp.full((chains, self.draws, size), jnp.nan, float),
            divergences=jnp.zeros(chains, int),
            weak=WeakPrior.of(gridded),
        )

    def _locate(self, target: Target, position: Position) -> Walker:
        if not self.uses_gradient:
            value, found = target.log_density(position)
            return Walker(position, value, None, *found)
        (value, found), gradient = jax.value_and_grad(target.log_density, has_aux=True)(position)
        gradient = gradient._replace(point=jnp.where(target.gridded.learned, gradient.point, 0.0))
        has_slope = jnp.isfinite(gradient.point.sum() + gradient.white.sum())
        return Walker(position, jnp.where(has_slope, value, -jnp.inf), gradient, *found)

    def step(self, gridded: Gridded, state: State, key: PRNGKeyArray) -> tuple[State, Report]:
        is_searching = state.searches >= 0
        tuning, has_found = jax.lax.cond(
            is_searching, partial(warmup.search, gridded), lambda tuning: (tuning, jnp.ones((), bool)), state.tuning
        )
        target = Target(gridded, tuning.laplace)

        def move(chain: tuple[Walker, PRNGKeyArray]) -> tuple[Walker, Statistics]:
            walker, key = chain
            position, statistics = jax.lax.cond(
                is_searching,
                lambda: (walker.position, {name: jnp.zeros(()) for name in self.statistics}),
                lambda: self.transition(target, tuning, walker, key),
            )
            walker = walker._replace(position=position)
            return warmup.place(target, tuning, partial(self._locate, target), walker, is_searching, key), statistics

        walkers, statistics = jax.lax.map(move, (state.walkers, jax.random.split(key, self.chains)))
        is_warming, is_drawing = ~is_searching & (state.age < 0), state.age >= 0
        tuning = jax.lax.cond(
            is_warming, lambda: self._adapt(gridded, tuning, walkers, statistics, state.age), lambda: tuning
        )
        has_found |= state.searches + 1 >= warmup.SEARCH_STEPS
        state = self._keep(gridded, state._replace(tuning=tuning, walkers=walkers))._replace(
            searches=jnp.where(has_found, -1, state.searches + 1),
            age=state.age + ~is_searching,
            divergences=state.divergences + is_drawing * (statistics.get("divergent", 0) > 0),
        )
        status = jax.lax.cond(
            state.age == self.draws,
            lambda: jnp.where(self._has_mixed(gridded, state), int(Status.CONVERGED), int(Status.STALLED)),
            lambda: jnp.where(is_searching, int(Status.NEW_PHASE), int(Status.RUNNING)),
        )
        status = jnp.where(jnp.isfinite(walkers.log_density).all(), status, int(Status.FAILED)).astype(jnp.int32)
        values = jax.vmap(gridded.natural)(walkers.position.point).mean(axis=0)
        diagnostics = {name: each.mean() for name, each in statistics.items()} | {"warmup": 1.0 - is_drawing}
        return state, Report(status, walkers.log_density.mean(), values, diagnostics)

    def _adapt(
        self, gridded: Gridded, tuning: Tuning, walkers: Walker, statistics: Statistics, age: Int[Array, ""]
    ) -> Tuning:
        """The parameters are rescaled after each of the first two thirds of warm-up."""
        done, third = age + self.warmup + 1, self.warmup // 3
        restarts = ((done == third) | (done == 2 * third)) & gridded.learned.any()
        if gridded.learns:
            tuning = tuning._replace(points=tuning.points.at[done - 1].set(walkers.position.point))
            factor = warmup.rescaled(tuning, gridded.learned, done // 4, done)
            tuning = tuning._replace(factor=jnp.where(restarts, factor, tuning.factor))
        return tuning._replace(kernel=self.tune(tuning.kernel, statistics, restarts, done == self.warmup))

    def _keep(self, gridded: Gridded, state: State) -> State:
        """Record the walkers. The record starts again at each step of the search, and when warm-up ends."""
        layout, age, is_searching = Layout.of(gridded), state.age, state.searches >= 0
        draws = jax.vmap(partial(quantities, gridded))(state.walkers)
        paths = draws[:, : layout.path.size].reshape(self.chains, *layout.path.shape)
        planned = jnp.where(age < 0, self.warmup + 1, self.draws)
        slots = jnp.arange(SAMPLES)
        is_due = (is_searching | (age == 0) | (slots == age % SAMPLES))[:, None, None, None]
        block = jnp.maximum(age, 0) * BLOCKS // self.draws
        length = (-block * self.draws) // BLOCKS - (-(block + 1) * self.draws) // BLOCKS
        values = jnp.where(age >= 0, draws[:, layout.parameters], jnp.nan)
        return state._replace(
            earlier=jax.lax.cond(age == 0, state.record.bands, lambda: state.earlier),
            record=state.record.cleared(is_searching | (age == 0)).add(draws, planned),
            samples=jnp.where(is_due, paths[slots % self.chains], state.samples),
            blocks=state.blocks.at[:, block].add(jnp.where(age >= 0, paths / length, 0.0)),
            values=state.values.at[:, jnp.maximum(age, 0)].set(values),
        )

    def _has_mixed(self, gridded: Gridded, state: State) -> Bool[Array, ""]:
        path, parameters = mixing(state.blocks, state.record.variance[Layout.of(gridded).path], state.values)
        is_smooth = state.divergences.sum() <= DIVERGENT_SHARE * self.chains * self.draws
        return is_smooth & ~path.is_poor.any() & ~jnp.any(parameters.is_poor & gridded.learned)

    def summarise(self, gridded: Gridded, state: State, key: PRNGKeyArray) -> Summary:
        record = state.record
        bands = newton.choose((state.age > 0) & (state.age < _FEW_DRAWS), state.earlier, record.bands())
        layout = Layout.of(gridded)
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
        gridded: Gridded,
        state: State,
        series: Int[Array, ""],
        node: Int[Array, ""],
        values: Float[Array, "d points"],
    ) -> dict[str, Float[Array, "d points"]]:
        return {self.kind: jax.vmap(state.record.density)(Layout.of(gridded).path[series, node], values)}

    def review(self, problem: Problem, gridded: Gridded, state: State, status: Status) -> Review:
        if status == Status.FAILED:
            has_no_start = not all(abs(value) < float("inf") for value in state.walkers.log_density)
            return Review(failure=failure(problem, gridded, state) if has_no_start else "")
        return review(problem, gridded, state)
