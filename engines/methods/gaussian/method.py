"""The method behind `kalman` and `ep`: settle the sites, and then climb the evidence with the sites kept settled."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from engines.bands import gaussian_bands
from engines.devices import find_device
from engines.limits import MOST_ITERATIONS
from engines.method import Curves, Method, Report, Review, Status, Summary, first_status
from engines.methods.gaussian import fixed_point, posterior
from engines.methods.gaussian.fixed_point import Fit
from engines.methods.gaussian.maximisation import maximise
from engines.methods.gaussian.sites import LARGEST_LOSS
from engines.methods.gaussian.sweep import PARALLEL, SEQUENTIAL, Passes, Sites, approximated_terms
from engines.model.gridded import Gridded, Series
from engines.model.mesh import MeshPlan
from engines.model.problem import Problem
from engines.model.terms import RunningLoss
from engines.normal_approximation import Spread, cautions, estimates
from engines.numerics import newton
from engines.numerics.mapping import over_series
from engines.settings import setting

_TOLERANCE = 1e-6
_EM_TOLERANCE = 1e-6
_SETTLING_STEPS = 300
_SHORT_SERIES = 2000  # Up to this many rows, every gap gets a node inside it, for drawing.


class State(NamedTuple):
    fit: Fit
    search: newton.Search
    spread: Spread
    is_learning: Bool[Array, ""]
    em_steps_left: Int[Array, ""]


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

    paths: int = setting(
        "integer", "How many sample paths to draw from the posterior SDE.", 8, low=0, high=10**4, expert=True
    )
    em_steps: int = setting(
        "integer",
        "Begin learning with up to this many steps of variational EM. Newton's method finishes.",
        0,
        low=0,
        high=MOST_ITERATIONS,
        expert=True,
    )

    sweep: str = setting(
        "text",
        "Through time node by node, or by an associative scan. auto: the scan on an accelerator.",
        "auto",
        choices=("auto", "sequential", "parallel"),
        expert=True,
    )

    @property
    def passes(self) -> Passes:
        is_parallel = self.sweep == "parallel" or (self.sweep == "auto" and find_device(self.device).platform != "cpu")
        return PARALLEL if is_parallel else SEQUENTIAL

    @property
    def first_share(self) -> float:
        return 1.0

    def footprint(self, problem: Problem, nodes: int) -> dict[str, float]:
        size, every = problem.diffusion.dimension, problem.dataset.series_count * nodes
        return {"": 12 * every * size * (size + 1), "paths": 2 * every * size * self.paths}

    def plan(self, problem: Problem) -> MeshPlan:
        is_short = sum(map(len, problem.tables)) <= _SHORT_SERIES
        is_exact = not problem.model.losses and not problem.diffusion.uses_time
        return MeshPlan(self.steps, 2 if is_short else 1, self.accuracy or None, is_exact=is_exact)

    def init(self, gridded: Gridded, key: PRNGKeyArray) -> State:
        search = newton.begin(gridded.start(), jnp.asarray(gridded.model.space.bounded))
        spread = Spread.of(search.curvature, gridded.learned)
        fit = fixed_point.begin(gridded, self.first_share)
        return State(fit, search, spread, jnp.zeros((), bool), jnp.full((), self.em_steps, int))

    def step(self, gridded: Gridded, state: State, key: PRNGKeyArray) -> tuple[State, Report]:
        is_learning, is_em = state.is_learning, state.is_learning & (state.em_steps_left > 0)

        def evaluate(point: Array, fit: Fit) -> tuple[Array, Fit]:
            fit = fit._replace(is_fresh=fit.is_fresh | is_learning)
            steps = jnp.where(is_learning, _SETTLING_STEPS, 1)
            fit = fixed_point.settle(gridded, gridded.parameters(point), fit, steps, _TOLERANCE, self.passes)
            value = jnp.where(_is_settled(fit), _objective(gridded, point, fit), jnp.nan)
            return jnp.where(is_learning, value, 0.0), fit

        if gridded.learns:
            state = _search(gridded, state, evaluate, self.em_steps > 0)
        else:
            state = state._replace(fit=evaluate(state.search.point, state.fit)[1])
        fit, search = state.fit, state.search
        starts_learning = ~is_learning & _is_settled(fit) & jnp.any(gridded.learned)
        status = first_status(
            (is_learning & search.has_converged, Status.CONVERGED),
            (is_learning & search.is_stuck, Status.STALLED),
            (is_learning, Status.RUNNING),
            (fit.is_fresh, Status.FAILED),
            (starts_learning, Status.NEW_PHASE),
            (_is_settled(fit), Status.CONVERGED),
            (fit.is_stuck | (fit.change <= _TOLERANCE), Status.STALLED),
        )
        diagnostics = {"change": fit.change, "damping": fit.share} if fit.sites else {}
        diagnostics |= {"em": 1.0 * is_em} if self.em_steps else {}
        report = Report(status, _objective(gridded, search.point, fit), gridded.natural(search.point), diagnostics)
        return state._replace(is_learning=is_learning | starts_learning), report

    def summarise(self, gridded: Gridded, state: State, key: PRNGKeyArray) -> Summary:
        point, sweep = state.search.point, state.fit.sweep
        model, parameters = gridded.model, gridded.parameters(point)
        path, signals = gaussian_bands(gridded, parameters, sweep.marginals)
        summary = Summary(path, signals, estimates(gridded, point, state.spread, key), sweep.log_evidence.sum())

        def sde(series: Series, sites: Sites) -> tuple[Array, Any]:
            chain = posterior.posterior_chain(model, parameters, series, sites)
            paths = posterior.sample_paths(chain, jax.random.fold_in(key, series.number), self.paths)
            return paths, (posterior.coefficients(model, parameters, series, chain), chain.initial)

        samples, extras = over_series(sde, gridded.series, state.fit.sites) if self.paths else (None, None)
        return summary._replace(samples=samples, extras=extras)

    def curves(self, problem: Problem, summary: Summary) -> dict[str, Curves]:
        if summary.extras is None or problem.diffusion.is_discrete:
            return {}
        (matrix, offset, diffusion), (mean, covariance) = summary.extras
        vector, square, states = ("state",), ("state", "other_state"), list(problem.diffusion.states)
        over_time = {"matrix": (square, matrix), "offset": (vector, offset), "diffusion": (square, diffusion)}
        initial = {"initial_mean": (vector, mean), "initial_covariance": (square, covariance)}
        return {"posterior_sde": Curves(over_time, initial, dict.fromkeys(square, states))}

    def densities(
        self,
        gridded: Gridded,
        state: State,
        series: Int[Array, ""],
        node: Int[Array, ""],
        values: Float[Array, "d points"],
    ) -> dict[str, Float[Array, "d points"]]:
        own, sites, marginals = jax.tree.map(
            lambda each: each[series], (gridded.series, state.fit.sites, state.fit.sweep.marginals)
        )
        log_gaussian = jax.scipy.stats.norm.logpdf(
            values, marginals.mean[node, :, None], marginals.variance[node, :, None] ** 0.5
        )
        if not sites:
            return {"Gaussian": jnp.exp(log_gaussian)}
        parameters = gridded.parameters(state.search.point)
        corrections = posterior.log_corrections(gridded.model, parameters, own, sites, marginals, node, values)
        corrected = jax.nn.softmax(log_gaussian + corrections, axis=1) / (values[:, 1:2] - values[:, :1])
        return {"Gaussian": jnp.exp(log_gaussian), "corrected": corrected}

    def resume(self, gridded: Gridded, fresh: State, old: State, nodes: Int[np.ndarray, "series nodes"]) -> State:
        def at_new_nodes(values: Any) -> Any:
            return values[np.arange(len(nodes))[:, None], nodes]

        sites = tuple(
            jax.tree.map(at_new_nodes, site) if isinstance(term, RunningLoss) else site
            for term, site in zip(approximated_terms(gridded.model), old.fit.sites, strict=True)
        )
        search = fresh.search._replace(scale=old.search.scale)
        return fresh._replace(
            fit=fresh.fit._replace(sites=sites), search=search, spread=old.spread, em_steps_left=0 * old.em_steps_left
        )

    def review(self, problem: Problem, gridded: Gridded, state: State, status: Status) -> Review:
        if status == Status.FAILED:
            return Review(failure=_failure(problem, gridded, state))
        return Review(cautions(gridded, state.spread) if np.isfinite(state.search.value) else [])


def _search(gridded: Gridded, state: State, evaluate: newton.Evaluate, has_em: bool) -> State:
    """One iteration of whichever phase it is. All go through one search, so that the sweep is compiled once.

    Until the sites settle, no parameter is free and the search is one evaluation. In EM it tries the M step's move.
    """
    search, bounded = state.search, jnp.asarray(gridded.model.space.bounded)
    is_em = state.is_learning & (state.em_steps_left > 0)
    is_newton, before = state.is_learning & ~is_em, _objective(gridded, search.point, state.fit)
    if has_em:
        target = jax.lax.cond(is_em, lambda: maximise(gridded, search.point, state.fit), lambda: search.point)
        search = newton.choose(is_em, search._replace(move=target - search.point, value=before), search)
    moved, fit = newton.iterate(search, state.fit, evaluate, gridded.learned & is_newton, bounded)
    found = moved, Spread.of(moved.curvature, gridded.learned)
    search, spread = newton.choose(is_newton, found, (state.search._replace(point=moved.point), state.spread))
    left = jnp.where(is_em, (state.em_steps_left - 1) * (moved.value - before > _EM_TOLERANCE), state.em_steps_left)
    return State(fit, search, spread, state.is_learning, left)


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
