"""The method behind `kalman` and `ep`: settle the sites, and then climb the evidence with the sites kept settled."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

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

    steps: int = setting(
        "integer", "The time steps to begin with.", 256, low=1, high=10**6, expert=True, compiled=False
    )
    accuracy: float = setting(
        "number",
        "Refine the time steps until their error is under this, in sd and in log evidence. 0: never.",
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
        def evaluate(point: Array, fit: Fit) -> tuple[Array, Fit]:
            fit = fit._replace(is_fresh=fit.is_fresh | state.is_learning)
            steps = jnp.where(state.is_learning, _SETTLING_STEPS, 1)
            fit = fixed_point.settle(gridded, gridded.parameters(point), fit, steps, _TOLERANCE)
            value = jnp.where(_is_settled(fit), _objective(gridded, point, fit), jnp.nan)
            return jnp.where(state.is_learning, value, 0.0), fit

        search, spread = state.search, state.spread
        if gridded.learns:
            # Until the sites settle no parameter is free, and a search is one evaluation: so that is compiled once.
            free, bounded = gridded.learned & state.is_learning, jnp.asarray(gridded.model.space.bounded)
            moved, fit = newton.iterate(search, state.fit, evaluate, free, bounded)
            moved_spread = Spread.of(moved.curvature, gridded.learned)
            search, spread = newton.choose(state.is_learning, (moved, moved_spread), (search, spread))
        else:
            _, fit = evaluate(search.point, state.fit)
        starts_learning = ~state.is_learning & _is_settled(fit) & jnp.any(gridded.learned)
        status = _first_of(
            (state.is_learning & search.has_converged, Status.CONVERGED),
            (state.is_learning & search.is_stuck, Status.STALLED),
            (state.is_learning, Status.RUNNING),
            (fit.is_fresh, Status.FAILED),
            (starts_learning, Status.NEW_PHASE),
            (_is_settled(fit), Status.CONVERGED),
            (fit.is_stuck | (fit.change <= _TOLERANCE), Status.STALLED),
        )
        diagnostics = {"change": fit.change, "damping": fit.share} if fit.sites else {}
        report = Report(status, _objective(gridded, search.point, fit), gridded.natural(search.point), diagnostics)
        return State(fit, search, spread, state.is_learning | starts_learning), report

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


def _first_of(*cases: tuple[Any, Status]) -> Int[Array, ""]:
    return jnp.select(
        [holds for holds, _ in cases], [np.int32(status) for _, status in cases], np.int32(Status.RUNNING)
    )


def _is_settled(fit: Fit) -> Bool[Array, ""]:
    return ~fit.is_fresh & (fit.change <= _TOLERANCE) & (fit.sweep.log_evidence.sum() > -(LARGEST_LOSS**0.5))


def _objective(gridded: Gridded, point: Float[Array, " p"], fit: Fit) -> Float[Array, ""]:
    return fit.sweep.log_evidence.sum() + gridded.log_prior(point)


def _failure(problem: Problem, gridded: Gridded, state: State) -> str:
    faults = np.asarray(state.fit.sweep.faults)
    if not (faults >= 0).any():
        return "The likelihood overflows under the prior. Bring the prior, or the starting values, nearer the data."
    part, series = np.argwhere(faults.T >= 0)[0]
    place = gridded.describe(problem, series, faults[series, part])
    if part == 0:
        return (
            f"The Gaussian model broke down {place}: the path overflows there, a formula is undefined, or a loss "
            "rewards large values without limit. Check the drift for explosive growth, and the sign of each loss."
        )
    term = approximated_terms(gridded.model)[part - 1]
    formula = term.formulas[0].text
    if isinstance(term, RunningLoss):
        return f"{formula} is undefined within the band of the state {place}. Write it so that it holds for any state."
    return (
        f"No state that the prior allows can explain the observation {place}, through {formula}. "
        "Check that value, or widen the prior."
    )
