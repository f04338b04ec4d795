"""Maximum likelihood for a Hawkes process with no hidden state."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from engines.intensity import at_parameters, own_baseline, stateless_summary, step_integrals
from engines.method import Method, Report, Review, Status, Summary, first_status
from engines.model.excitation import Process
from engines.model.formula import Scope
from engines.model.gridded import Gridded, Series
from engines.model.linear_excitation import Design, fixed_kernel, has_fixed_decays, is_linear, weights
from engines.model.mesh import MeshPlan
from engines.model.problem import Problem
from engines.normal_approximation import Spread, cautions, estimates
from engines.numerics import newton
from engines.numerics.box_step import box_step
from engines.runtime import Program


class State(NamedTuple):
    search: newton.Search
    slope: Float[Array, " p"]
    spread: Spread


def shares(
    process: Process, parameters: Scope, series: Series, traces: Float[Array, "nodes sources decays"] | None = None
) -> Float[Array, " nodes"]:
    """Of the log likelihood: each node's events, less the integral of the intensity over its step."""
    assert series.events
    kernel, baseline, counts = (
        process.kernel(parameters),
        own_baseline(process, series, parameters),
        series.events.counts,
    )
    traces = kernel.traces(series.time, counts) if traces is None else traces
    own = jax.vmap(baseline, (0, None))(jnp.arange(len(counts)), jnp.zeros(1))[:, 0]
    logs = kernel.log_link(jnp.where(counts > 0, own + kernel.excited(traces).sum(axis=-1), 1.0))
    integrals = step_integrals(process, kernel, series, baseline, kernel.excited(traces + counts[..., None]))
    is_valid = (own >= 0) | (kernel.softplus is not None)
    return jnp.sum(jnp.where(is_valid, counts * logs - integrals, jnp.nan), axis=1)


@dataclass(frozen=True, kw_only=True)
class MaximumLikelihood(Method):
    """Maximum likelihood, for a Hawkes process with no hidden state. Given the parameters, the intensity is a known
    function of the past events, so the likelihood is exact, at a cost in proportion to the events.

    Newton's method climbs it, and its curvature gives a normal approximation on the unconstrained scale. The band of
    the intensity shows the uncertainty in the parameters, and has no width if they are all fixed.
    """

    kind = "mle"
    title = "Maximum likelihood"
    objective = "log likelihood"
    evidence_kind = "exact"
    is_fast = True
    needs_state = False
    merit = "with no hidden state, the likelihood of the events is exact"

    def preference(self, problem: Problem) -> int:
        return 0 if problem.diffusion.states else 100

    def declines(self, problem: Problem) -> str | None:
        if problem.diffusion.states or problem.model.process is None:
            return "it is for a Hawkes process with no prior"
        return "the jumps are random" if problem.model.process.jump_sds else None

    def footprint(self, problem: Problem, nodes: int) -> dict[str, float]:
        assert problem.events
        return {"": 4 * problem.dataset.series_count * nodes * math.prod(problem.events.process.shape[1:])}

    def plan(self, problem: Problem) -> MeshPlan:
        return MeshPlan()

    def derives(self, gridded: Gridded) -> bool:
        return gridded.learns and is_linear(gridded)

    def derive(self, gridded: Gridded) -> Design:
        return Design.of(gridded)

    def init(self, gridded: Gridded, key: PRNGKeyArray) -> State:
        search = newton.begin(gridded.start(), jnp.asarray(gridded.model.space.bounded))
        return State(search, search.move, Spread.of(search.curvature, gridded.learned))

    def resume(self, gridded: Gridded, fresh: State, old: State, nodes: Any) -> State:
        return fresh._replace(search=fresh.search._replace(scale=old.search.scale))

    def step(self, gridded: Gridded, state: State, key: PRNGKeyArray) -> tuple[State, Report]:
        if not gridded.learns:
            state = state._replace(search=state.search._replace(value=_objective(gridded)(state.search.point)))
        else:
            search, slope = (_climb if gridded.derived is None else _climb_linear)(gridded, state)
            state = State(search, slope, Spread.of(search.curvature, gridded.learned))
        status = first_status(
            (~jnp.isfinite(state.search.value), Status.FAILED),
            (state.search.has_converged | ~jnp.any(gridded.learned), Status.CONVERGED),
            (state.search.is_stuck, Status.STALLED),
        )
        return state, Report(status, state.search.value, gridded.natural(state.search.point), {})

    def summarise(self, gridded: Gridded, state: State, key: PRNGKeyArray) -> Summary:
        point, factor = state.search.point, state.spread.factor * gridded.learned[:, None]
        return stateless_summary(
            gridded,
            at_parameters(gridded, point, factor if gridded.learns else factor[:, :0]),
            parameters=estimates(gridded, point, state.spread, key),
            log_evidence=state.search.value - gridded.log_prior(point),
        )

    def review(self, problem: Problem, gridded: Gridded, state: State, status: Status) -> Review:
        if status == Status.FAILED:
            return Review(failure=failure(problem, gridded))
        return Review(cautions(gridded, state.spread))


def _objective(gridded: Gridded) -> Callable[[Float[Array, " p"]], Float[Array, ""]]:
    process, traces = gridded.model.process, None
    assert process and gridded.series.events
    if has_fixed_decays(gridded):
        traces = jax.vmap(fixed_kernel(gridded).traces)(gridded.series.time, gridded.series.events.counts)

    def objective(point: Array) -> Array:
        each = jax.vmap(lambda *own: shares(process, gridded.parameters(point), *own))(gridded.series, traces)
        return each.sum() + gridded.log_prior(point)

    return objective


def _climb(gridded: Gridded, state: State) -> tuple[newton.Search, Float[Array, " p"]]:
    """With the curvature from differences of the slope."""
    with_slope, bounded = jax.value_and_grad(_objective(gridded)), jnp.asarray(gridded.model.space.bounded)
    return newton.iterate(*state[:2], lambda at, _: with_slope(at), gridded.learned, bounded, lambda _, slope: slope)


def _climb_linear(gridded: Gridded, state: State) -> tuple[newton.Search, Float[Array, " p"]]:
    design: Design = gridded.derived
    slopes = []

    def evaluate(point: Array, _: Array) -> tuple[Array, Array]:
        rates = design.rates(own := weights(gridded, point))
        return design.log_likelihood(own, rates) + gridded.log_prior(point), rates

    def derivatives(point: Array, rates: Array) -> tuple[Array, Array]:
        """Those of the likelihood's expansion in the weights, which is cheap."""
        slope, bend = design.derivatives(centre := weights(gridded, point), rates)

        def expansion(at: Array) -> Array:
            away = weights(gridded, at) - centre
            return jnp.sum(away * (slope - jnp.einsum("ijk,ik->ij", bend, away) / 2)) + gridded.log_prior(at)

        hessian, gradient = jax.jacfwd(lambda at: (jax.grad(expansion)(at),) * 2, has_aux=True)(point)
        slopes.append(gradient)
        return gradient, -(hessian + hessian.T) / 2

    space, learned, bounded = gridded.model.space, gridded.learned, jnp.asarray(gridded.model.space.bounded)
    search, _ = newton.iterate(state.search, design.counts, evaluate, learned, bounded, None, derivatives)
    ends = jnp.array([(domain.low, domain.high) for domain in space.domains]).T
    target = box_step(search.point, slopes[0], search.curvature, learned, gridded.natural, ends)
    move = jnp.where(learned, space.unconstrain(target, learned) - search.point, 0.0)
    climbs = jnp.isfinite(move).all() & (slopes[0] @ move > 0)
    return search._replace(move=jnp.where(climbs, move, search.move)), slopes[0]


def failure(problem: Problem, gridded: Gridded) -> str:
    """Where the likelihood is zero or undefined, at the starting values."""
    is_faulty = ~np.isfinite(jax.device_get(_shares(None, gridded)))
    place = " " + gridded.describe(problem, *map(int, np.argwhere(is_faulty)[0])) if is_faulty.any() else ""
    return f"The intensity is zero, negative or undefined{place}. Give the baseline a positive value there."


@Program
def _shares(_: None, gridded: Gridded) -> Float[Array, "series nodes"]:
    process = gridded.model.process
    assert process
    return jax.vmap(lambda series: shares(process, gridded.named(gridded.values), series))(gridded.series)
