"""The method behind `kalman` and `ep`: settle the sites, and then climb the evidence with the sites kept settled."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from engines.bands import gaussian_bands
from engines.method import Method, Report, Review, Status, Summary
from engines.methods.gaussian import fixed_point
from engines.methods.gaussian.fixed_point import Fit
from engines.methods.gaussian.sites import LARGEST_LOSS
from engines.methods.gaussian.sweep import approximated_terms
from engines.model.gridded import Gridded
from engines.model.mesh import MeshPlan
from engines.model.problem import Problem
from engines.model.terms import RunningLoss
from engines.normal_approximation import Spread, cautions, estimates
from engines.numerics import newton
from engines.settings import setting

_TOLERANCE = 1e-6
_SETTLING_STEPS = 300
_SHORT_SERIES = 2000  # Up to this many rows, every gap gets a node inside it, for drawing.


class State(NamedTuple):
    fit: Fit
    search: newton.Search
    spread: Spread
    is_learning: Bool[Array, ""]


@dataclass(frozen=True, kw_only=True)
class GaussianMethod(Method):
    is_fast = True

    steps: int = setting("integer", "The time steps to begin with.", 256, low=1, high=10**6, expert=True, compiled=False)
    accuracy: float = setting(
        "number",
        "Halve the time steps until the answer moves by less than this, in sd and in log evidence. 0: never.",
        0.005,
        low=0,
        expert=True,
        compiled=False,
    )

    @property
    def first_share(self) -> float:
        return 1.0

    def plan(self, problem: Problem) -> MeshPlan:
        is_short = sum(map(len, problem.tables)) <= _SHORT_SERIES
        is_exact = not problem.model.losses and not problem.diffusion.uses_time
        return MeshPlan(self.steps, 2 if is_short else 1, self.accuracy or None, is_exact)

    def init(self, gridded: Gridded, key: PRNGKeyArray) -> State:
        search = newton.begin(gridded.start(), jnp.asarray(gridded.model.space.bounded))
        spread = Spread.of(search.curvature, gridded.learned)
        return State(fixed_point.begin(gridded, self.first_share), search, spread, jnp.zeros((), bool))

    def step(self, gridded: Gridded, state: State, key: PRNGKeyArray) -> tuple[State, Report]:
        if gridded.learns:
            state, status = jax.lax.cond(state.is_learning, partial(_learn, gridded), partial(_settle, gridded), state)
        else:
            state, status = _settle(gridded, state)
        fit, point = state.fit, state.search.point
        diagnostics = {"change": fit.change, "damping": fit.share} if fit.sites else {}
        objective = fit.sweep.log_evidence.sum() + gridded.log_prior(point)
        return state, Report(status, objective, gridded.natural(point), diagnostics)

    def summarise(self, gridded: Gridded, state: State, key: PRNGKeyArray) -> Summary:
        point, sweep = state.search.point, state.fit.sweep
        path, signals = gaussian_bands(gridded, gridded.parameters(point), sweep.marginals)
        return Summary(path, signals, estimates(gridded, point, state.spread, key), sweep.log_evidence.sum())

    def resume(self, gridded: Gridded, fresh: State, old: State, nodes: Int[np.ndarray, "series nodes"]) -> State:
        def at_new_nodes(values: Any) -> Any:
            return values[np.arange(len(nodes))[:, None], nodes]

        sites = tuple(
            jax.tree.map(at_new_nodes, site) if isinstance(term, RunningLoss) else site
            for term, site in zip(approximated_terms(gridded.model), old.fit.sites, strict=True)
        )
        search = fresh.search._replace(scale=old.search.scale)
        return fresh._replace(fit=fresh.fit._replace(sites=sites), search=search, spread=old.spread)

    def review(self, problem: Problem, gridded: Gridded, state: State, status: Status) -> Review:
        if status == Status.FAILED:
            return Review(failure=_failure(problem, gridded, state))
        return Review(cautions(gridded, state.spread) if np.isfinite(state.search.value) else [])


def _status(*cases: tuple[Any, Status]) -> Int[Array, ""]:
    """That of the first case that holds."""
    return jnp.select([holds for holds, _ in cases], [jnp.int32(status) for _, status in cases], jnp.int32(Status.RUNNING))


def _settle(gridded: Gridded, state: State) -> tuple[State, Int[Array, ""]]:
    fit = fixed_point.settle(gridded, gridded.parameters(state.search.point), state.fit, 1, _TOLERANCE)
    is_settled = _is_settled(fit)
    is_learning = is_settled & jnp.any(gridded.learned)
    status = _status(
        (fit.is_fresh, Status.FAILED),
        (is_learning, Status.NEW_PHASE),
        (is_settled, Status.CONVERGED),
        (fit.is_stuck | (fit.change <= _TOLERANCE), Status.STALLED),
    )
    return state._replace(fit=fit, is_learning=is_learning), status


def _is_settled(fit: Fit) -> Bool[Array, ""]:
    return ~fit.is_fresh & (fit.change <= _TOLERANCE) & (fit.sweep.log_evidence.sum() > -jnp.sqrt(LARGEST_LOSS))


def _learn(gridded: Gridded, state: State) -> tuple[State, Int[Array, ""]]:
    def objective(point: Array, fit: Fit) -> Array:
        return fixed_point.log_evidence(gridded, gridded.parameters(point), fit.sites) + gridded.log_prior(point)

    def evaluate(point: Array, fit: Fit) -> tuple[Array, Array, Fit]:
        if fit.sites:
            stale = fit._replace(is_fresh=jnp.ones((), bool))
            fit = fixed_point.settle(gridded, gridded.parameters(point), stale, _SETTLING_STEPS, _TOLERANCE)
        value, gradient = jax.value_and_grad(objective)(point, fit)
        return jnp.where(_is_settled(fit), value, jnp.nan), gradient, fit

    bounded = jnp.asarray(gridded.model.space.bounded)
    search, fit = newton.iterate(state.search, state.fit, evaluate, gridded.learned, bounded)
    if not fit.sites:  # The evidence needed the filter alone.
        fit = fixed_point.settle(gridded, gridded.parameters(search.point), fit, 1, _TOLERANCE)
    status = _status(
        (~jnp.isfinite(search.value), Status.FAILED), (search.has_converged, Status.CONVERGED), (search.is_stuck, Status.STALLED)
    )
    return State(fit, search, Spread.of(search.curvature, gridded.learned), state.is_learning), status


def _failure(problem: Problem, gridded: Gridded, state: State) -> str:
    faults = np.asarray(state.fit.sweep.faults)
    if not (faults >= 0).any():
        if state.is_learning:
            return "The evidence has no finite gradient at the starting values of the parameters. Start them elsewhere."
        return "The likelihood overflows under the prior. Bring the prior, or the starting values, nearer the data."
    part, series = np.argwhere(faults.T >= 0)[0]
    place = problem.describe(int(series), float(gridded.series.time[series, faults[series, part]]))
    if part == 0:
        return (
            f"The Gaussian model broke down {place}: the path overflows there, a formula is undefined, or a loss rewards "
            "large values without limit. Check the drift for explosive growth, and the sign of each loss."
        )
    term = approximated_terms(gridded.model)[part - 1]
    formula = term.formulas[0].text
    if isinstance(term, RunningLoss):
        return f"{formula} is undefined within the band of the state {place}. Write it so that it holds for any state."
    return (
        f"No state that the prior allows can explain the observation {place}, through {formula}. "
        "Check that value, or widen the prior."
    )
