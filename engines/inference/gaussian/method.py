"""The method behind `kalman` and `ep` (Cseke, Opper and Sanguinetti, sections 2 and 3.3).

Each term that is not Gaussian is replaced by a Gaussian factor, its site. The sites are first updated until they settle
at a fixed point. The evidence is then maximised over the parameters, with the sites settled anew at each point tried. A
model with only Gaussian terms has no sites, and one sweep is exact.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from engines.devices import find_device
from engines.inference.bands import gaussian_bands
from engines.inference.capabilities import Climbs
from engines.inference.gaussian import fixed_point, learning, posterior
from engines.inference.gaussian.binned import carried_over
from engines.inference.gaussian.factors import Sites, approximated_terms, has_peaked_sites, split_sites
from engines.inference.gaussian.failure import first_sweep_failure
from engines.inference.gaussian.fixed_point import Fit
from engines.inference.gaussian.maximisation import maximise
from engines.inference.gaussian.sites import LARGEST_LOSS
from engines.inference.gaussian.smoothing import PARALLEL, SEQUENTIAL, Passes
from engines.inference.method import Diagnostics, Method, Plan, Status, StepInfo, Takes, first_status
from engines.inference.normal_approximation import LaplaceCovariance, estimates, laplace_warnings
from engines.inference.summary import Summary
from engines.limits import MOST_ITERATIONS
from engines.model.discretisation.discretised import Discretised, Series
from engines.model.discretisation.mesh import MeshPlan
from engines.model.problem import Problem
from engines.model.terms import RunningLoss, has_exact_values
from engines.numerics import newton
from engines.numerics.mapping import over_series
from engines.numerics.pytrees import tree_where
from engines.settings import setting

_TOLERANCE = 1e-6
_EM_TOLERANCE = 1e-6
_SETTLING_STEPS = 300
_SCANNING_STEPS, _SCANNING_TOLERANCE = 40, 1e-2  # The evidence is stationary in the sites, so rough ones serve a scan.
_SHORT_SERIES = 2000  # Up to this many rows, every gap gets a node inside it, for drawing.


class State(NamedTuple):
    """The sites with their sweep, the optimiser of the parameters, and which phase the fit is in."""

    fit: Fit
    optimiser: newton.NewtonState
    covariance: LaplaceCovariance
    is_learning: Bool[Array, ""]  # False until the sites have settled at the starting values.
    em_steps_left: Int[Array, ""]

    @property
    def is_em(self) -> Bool[Array, ""]:
        """Whether the next step is one of variational EM."""
        return self.is_learning & (self.em_steps_left > 0)

    @property
    def is_newton(self) -> Bool[Array, ""]:
        """Whether the next step is one of Newton's method."""
        return self.is_learning & ~self.is_em


@dataclass(frozen=True, kw_only=True)
class GaussianMethod(Climbs):
    """The base of the methods whose posterior is a Gaussian Markov chain. A subclass says which problems it takes."""

    takes = Takes(diffuse_start=True, exact_values=True)
    is_fast = True
    settles_first = True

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
        """The loops over time that the setting `sweep` and the device call for."""
        is_parallel = self.sweep == "parallel" or (self.sweep == "auto" and find_device(self.device).platform != "cpu")
        return PARALLEL if is_parallel else SEQUENTIAL

    def resolve(self, problem: Problem) -> tuple[Method, str]:
        """Itself, but exact values need the sequential filter, and make an M step return its own parameters."""
        if has_exact_values(problem.model.points) and (self.em_steps or self.passes is PARALLEL):
            reason = "Some values are exact, so the sweep is sequential and there are no steps of EM."
            return replace(self, sweep="sequential", em_steps=0), reason
        if problem.bins and self.em_steps:
            return replace(self, em_steps=0), "The counts are in bins, so there are no steps of EM."
        return self, ""

    def why_not_exact_values(self, problem: Problem) -> str | None:
        """Why it cannot take the measurements that have no noise, as a clause; None if it can."""
        points = problem.model.points
        for term in points:
            if term.is_exact and not term.is_linear_measurement:
                return f"{term.formulas[0].text} is seen exactly, and is not linear in the state"
        if has_exact_values(points) and problem.bins:
            return "it cannot join exact values with counts in bins"
        if has_exact_values(points) and not all(term.is_bounded for term in points):
            return "it cannot join exact values with a term that grows without bound"
        return None

    @property
    def first_share(self) -> float:
        """The share of the first update of the sites that is taken."""
        return 1.0

    def plan(self, problem: Problem) -> Plan:
        is_short = sum(map(len, problem.tables)) <= _SHORT_SERIES
        is_exact = not (problem.model.losses or problem.bins or problem.diffusion.uses_time)
        per_gap = 2 if is_short else 1
        mesh = MeshPlan(self.steps, per_gap, self.accuracy or None, is_exact=is_exact)

        def memory(nodes: int) -> dict[str, float]:
            size, all_nodes = problem.diffusion.dimension + len(problem.bins), problem.dataset.series_count * nodes
            return {"": 12 * all_nodes * size * (size + 1), "paths": 2 * all_nodes * size * self.paths}

        return Plan(mesh, memory)

    def init(self, discretised: Discretised, key: PRNGKeyArray) -> State:
        optimiser = newton.begin(discretised.start(), jnp.asarray(discretised.model.space.bounded))
        return State(
            fit=fixed_point.begin(discretised, self.first_share),
            optimiser=optimiser,
            covariance=LaplaceCovariance.of(optimiser.curvature, discretised.learned),
            is_learning=jnp.zeros((), bool),
            em_steps_left=jnp.full((), self.em_steps, int),
        )

    def step(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> tuple[State, StepInfo]:
        """One iteration of the present phase. The phases come in this order.

        1. Settling: each step updates the sites once, at the starting values. With nothing to learn, the fit ends here.
        2. Variational EM, for at most `em_steps`: each step tries the M step's parameters and settles the sites there.
        3. Newton's method on the evidence, with the sites settled at every point that it tries.
        """
        if discretised.learns:
            updated = _update_parameters(discretised, state, self.passes, has_em=self.em_steps > 0)
        else:
            _, fit = _evaluate(discretised, self.passes, state.is_learning, state.optimiser.point, state.fit)
            updated = state._replace(fit=fit)

        fit, point = updated.fit, updated.optimiser.point
        starts_learning = ~state.is_learning & _is_settled(fit) & jnp.any(discretised.learned)
        diagnostics = {"change": fit.change, "damping": fit.share} if fit.sites else {}
        if self.em_steps:
            diagnostics["em"] = state.is_em.astype(float)
        info = StepInfo(
            status=jnp.where(
                state.is_learning, _learning_status(updated.optimiser), _settling_status(fit, starts_learning)
            ),
            objective=_objective(discretised, point, fit),
            values=discretised.natural(point),
            diagnostics=diagnostics,
        )
        return updated._replace(is_learning=state.is_learning | starts_learning), info

    def objective_at(self, discretised: Discretised, state: State, point: Float[Array, " p"]) -> Float[Array, ""]:
        """The log evidence plus the log prior at `point`. Any sites are settled roughly, from those of `state`."""
        if learning.needs_only_the_filter(discretised.model):
            return learning.exact_objective(discretised, self.passes, point)
        fit = state.fit._replace(
            is_fresh=jnp.ones((), bool), retries=jnp.zeros((), int), leeway=fixed_point.first_leeway(discretised)
        )
        steps = jnp.full((), _SCANNING_STEPS * (2 if has_peaked_sites(discretised.model) else 1))
        fit = fixed_point.settle(
            discretised, discretised.parameters(point), fit, steps, _SCANNING_TOLERANCE, self.passes
        )
        is_settled = ~fit.is_fresh & (fit.change <= _SCANNING_TOLERANCE)
        return jnp.where(is_settled, _objective(discretised, point, fit), jnp.nan)

    def summarise(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> Summary:
        point, sweep = state.optimiser.point, state.fit.sweep
        model, parameters = discretised.model, discretised.parameters(point)
        path, signals = gaussian_bands(discretised, parameters, sweep.marginals)
        summary = Summary(path, signals, estimates(discretised, point, state.covariance, key), sweep.log_evidence.sum())

        def sde(series: Series, sites: Sites, mean: Float[Array, "nodes d"]) -> tuple[Array, Any]:
            own_key = jax.random.fold_in(key, series.number)
            if has_exact_values(model.points):  # The SDE's drift is infinite at each of them, so it is not reported.
                return posterior.paths_through_exact_values(model, parameters, series, sites, own_key, self.paths), None
            if model.bins:  # The state alone obeys no SDE.
                return posterior.paths_through_bins(model, parameters, series, sites, mean, own_key, self.paths), None
            chain = posterior.posterior_chain(model, parameters, series, sites)
            paths = posterior.sample_paths(chain, own_key, self.paths)
            return paths, (posterior.coefficients(model, parameters, series, chain), chain.initial)

        if not self.paths:
            return summary
        samples, extras = over_series(sde, discretised.series, state.fit.sites, sweep.marginals.mean)
        return summary._replace(samples=samples, extras=extras)

    def densities(
        self,
        discretised: Discretised,
        state: State,
        series: Int[Array, ""],
        node: Int[Array, ""],
        values: Float[Array, "d points"],
    ) -> dict[str, Float[Array, "d points"]]:
        """The Gaussian marginal of each state at one node and, if there are sites, its correction (section 2.2.5)."""
        own, sites, marginals = jax.tree.map(
            lambda each: each[series], (discretised.series, state.fit.sites, state.fit.sweep.marginals)
        )
        log_gaussian = jax.scipy.stats.norm.logpdf(
            values, marginals.mean[node, :, None], marginals.variance[node, :, None] ** 0.5
        )
        if not sites or discretised.model.bins:
            return {"Gaussian": jnp.exp(log_gaussian)}
        parameters = discretised.parameters(state.optimiser.point)
        corrections = posterior.log_corrections(discretised.model, parameters, own, sites, marginals, node, values)
        corrected = jax.nn.softmax(log_gaussian + corrections, axis=1) / (values[:, 1:2] - values[:, :1])
        return {"Gaussian": jnp.exp(log_gaussian), "corrected": corrected}

    def resume(
        self, discretised: Discretised, fresh: State, old: State, nodes: Int[np.ndarray, "series nodes"]
    ) -> State:
        """The `fresh` state with the old sites, scales and covariance. A warm start skips EM."""

        def at_new_nodes(values: Any) -> Any:
            return values[np.arange(len(nodes))[:, None], nodes]

        (of_terms, of_bins), (_, blank) = (split_sites(discretised.model, each.fit.sites) for each in (old, fresh))
        sites = tuple(
            jax.tree.map(at_new_nodes, site) if isinstance(term, RunningLoss) else site
            for term, site in zip(approximated_terms(discretised.model), of_terms, strict=True)
        ) + tuple(map(carried_over, blank, of_bins))
        optimiser = fresh.optimiser._replace(scale=old.optimiser.scale)
        return fresh._replace(
            fit=fresh.fit._replace(sites=sites),
            optimiser=optimiser,
            covariance=old.covariance,
            em_steps_left=0 * old.em_steps_left,
        )

    def diagnose(
        self, problem: Problem, discretised: Discretised, state: State, status: Status, summary: Summary | None
    ) -> Diagnostics:
        if status == Status.FAILED:
            return Diagnostics(failure=first_sweep_failure(problem, discretised, state.fit))
        warnings = laplace_warnings(discretised, state.covariance) if np.isfinite(state.optimiser.value) else []
        return Diagnostics(warnings, curves={} if summary is None else posterior.sde_curves(problem, summary))


def _evaluate(
    discretised: Discretised, passes: Passes, is_learning: Bool[Array, ""], point: Float[Array, " p"], fit: Fit
) -> tuple[Float[Array, ""], Fit]:
    """The objective at `point` and the fit there, for the optimiser.

    While learning, the sites are settled in full, and the objective is NaN if they do not settle. Before that they are
    updated once, and the objective is 0, so that the optimiser always accepts the update.
    """
    fit = fit._replace(is_fresh=fit.is_fresh | is_learning)
    steps = jnp.where(is_learning, _SETTLING_STEPS, 1)
    fit = fixed_point.settle(discretised, discretised.parameters(point), fit, steps, _TOLERANCE, passes)
    value = jnp.where(_is_settled(fit), _objective(discretised, point, fit), jnp.nan)
    return jnp.where(is_learning, value, 0.0), fit


def _update_parameters(discretised: Discretised, state: State, passes: Passes, has_em: bool) -> State:
    """One iteration of a fit that learns parameters.

    All three phases go through one call of the optimiser, so that the sweep is compiled once. Before Newton's phase
    no parameter is free, so the optimiser only tries its move: none while the sites settle, and the M step's in EM.
    """
    before = _objective(discretised, state.optimiser.point, state.fit)
    optimiser = _propose_em_move(discretised, state, before) if has_em else state.optimiser
    free, bounded = discretised.learned & state.is_newton, jnp.asarray(discretised.model.space.bounded)
    evaluate = partial(_evaluate, discretised, passes, state.is_learning)
    if learning.needs_only_the_filter(discretised.model):
        moved = learning.iterate_on_the_filter(discretised, passes, state.is_learning, optimiser, free)
        _, fit = evaluate(moved.point, state.fit)
    elif learning.uses_gradients(discretised):
        moved, fit = learning.iterate_with_sites(discretised, passes, optimiser, state.fit, evaluate, free)
    else:
        moved, fit = newton.iterate(optimiser, state.fit, evaluate, free, bounded)
    return state._replace(
        fit=fit,
        optimiser=tree_where(state.is_newton, moved, state.optimiser._replace(point=moved.point)),
        covariance=tree_where(
            state.is_newton, LaplaceCovariance.of(moved.curvature, discretised.learned), state.covariance
        ),
        em_steps_left=_em_steps_left(state, gain=moved.value - before),
    )


def _propose_em_move(discretised: Discretised, state: State, objective: Float[Array, ""]) -> newton.NewtonState:
    """The optimiser. During EM, it is set to try the M step's parameters and to keep them if they match `objective`."""
    optimiser, point = state.optimiser, state.optimiser.point
    target = jax.lax.cond(state.is_em, lambda: maximise(discretised, point, state.fit), lambda: point)
    return tree_where(state.is_em, optimiser._replace(move=target - point, value=objective), optimiser)


def _em_steps_left(state: State, gain: Float[Array, ""]) -> Int[Array, ""]:
    """The count after this step. EM ends early once a step gains next to nothing."""
    after_em_step = jnp.where(gain > _EM_TOLERANCE, state.em_steps_left - 1, 0)
    return jnp.where(state.is_em, after_em_step, state.em_steps_left)


def _settling_status(fit: Fit, starts_learning: Bool[Array, ""]) -> Int[Array, ""]:
    return first_status(
        (fit.is_fresh, Status.FAILED),  # Not even one sweep has succeeded.
        (starts_learning, Status.NEW_PHASE),
        (_is_settled(fit), Status.CONVERGED),
        (fit.is_stuck | (fit.change <= _TOLERANCE), Status.STALLED),
    )


def _learning_status(optimiser: newton.NewtonState) -> Int[Array, ""]:
    return first_status((optimiser.has_converged, Status.CONVERGED), (optimiser.is_stuck, Status.STALLED))


def _is_settled(fit: Fit) -> Bool[Array, ""]:
    """Whether the sites are at their fixed point, with an evidence that no capped loss dominates."""
    return ~fit.is_fresh & (fit.change <= _TOLERANCE) & (fit.sweep.log_evidence.sum() > -(LARGEST_LOSS**0.5))


def _objective(discretised: Discretised, point: Float[Array, " p"], fit: Fit) -> Float[Array, ""]:
    return fit.sweep.log_evidence.sum() + discretised.log_prior(point)
