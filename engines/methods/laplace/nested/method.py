"""The method `laplace` with random effects that scale a noise or multiply a state.

The evidence of a series is an integral over those effects, of the evidence of its path given them. The outer integral
is taken by quadrature, and the inner one by the Kalman filter or by Laplace's method.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from engines.errors import Notice, listing
from engines.inference.capabilities import resolved
from engines.inference.method import Diagnostics, Method, Plan, Status, StepInfo, Takes, first_status
from engines.inference.normal_approximation import LaplaceCovariance, estimates, laplace_warnings
from engines.inference.registry import METHODS
from engines.inference.summary import Summary
from engines.methods.laplace import diagnostics, exact
from engines.methods.laplace.chain import sizes
from engines.methods.laplace.effects import why_too_many
from engines.methods.laplace.nested.inner import Inner
from engines.methods.laplace.nested.readout import Readout, read_out
from engines.methods.laplace.nested.rule import Effort, Rule, adapted
from engines.methods.laplace.settings import LaplaceSettings
from engines.model.discretisation.discretised import Discretised, Series
from engines.model.problem import Problem
from engines.numerics import newton
from engines.numerics.mapping import series_in_turn
from engines.numerics.pytrees import tree_where

_FIRST = Effort(rounds=100, tolerance=0.1, steps=300, is_thorough=True)
_TRIAL = Effort(rounds=30, tolerance=0.1, steps=60, is_thorough=True)
# Moving a rule changes the evidence a little, which near the maximum would hide the gain of a step.
_LAST_TRIALS = Effort(rounds=30, tolerance=0.5, steps=60, is_thorough=False)
_PROBE = Effort(rounds=1, tolerance=0.1, steps=60, is_thorough=False)
_SCAN = Effort(rounds=12, tolerance=0.3, steps=25, is_thorough=False)
_NEAR_GAIN = 0.1
_POLISHED_GAIN = 1e-4  # On a refined grid, a move that promises less is not made.
_MISFIT = 0.3
_INTERPOLATION_ERROR = 0.02  # In sd. Each node that is added for drawing costs a whole rule.
_FILTER_COST = 20  # Of a Kalman filter at one node and one point of the rule, in the units that limit the search.


class State(NamedTuple):
    """The rule of each series, the optimiser of the parameters, and which phase the fit is in."""

    rules: Rule
    time: Float[Array, "series nodes"]
    optimiser: newton.NewtonState
    covariance: LaplaceCovariance
    is_learning: Bool[Array, ""]  # False until the rules have been found at the starting values.
    is_refined: Bool[Array, ""]  # Whether it began from the maximum on a coarser grid.


def _rules_at(discretised: Discretised, point: Float[Array, " p"], rules: Rule, effort: Effort) -> Rule:
    model, parameters = Inner(discretised.model), discretised.parameters(point)
    return series_in_turn(
        lambda series, rule: adapted(model, series, parameters, rule, effort), discretised.series, rules
    )


def _objective(discretised: Discretised, point: Float[Array, " p"], rules: Rule) -> Float[Array, ""]:
    return rules.log_evidence.sum() + discretised.log_prior(point)


@dataclass(frozen=True, kw_only=True)
class Nested(LaplaceSettings):
    """Random effects that scale a noise or multiply a state are integrated out in each series by adaptive
    Gauss-Hermite quadrature. At each point of that rule the path is found by the Kalman smoother if the model is then
    linear and Gaussian, and otherwise by Laplace's approximation. The bands are those of the mixture.

    Parameters are learned by climbing the evidence with Newton's method. The bands leave out the uncertainty in
    those, unless "parameters" is set to integrated.
    """

    title = "Laplace (quadrature over the random effects)"
    takes = Takes(diffuse_start=True, bins=True, exact_values=True)
    merit = (
        "quadrature integrates out the random effects, with a Gaussian path at each of their values "
        "(particles do not test this, since they cannot renew a series' effects)"
    )
    is_fast = True
    settles_first = True
    is_provisional = True

    def resolve(self, problem: Problem) -> tuple[Method, str]:
        """A variation of the problem may have no such effects, and so `laplace` chooses among its classes again."""
        return resolved(METHODS[self.kind](**self.as_keywords()), problem)

    def declines(self, problem: Problem) -> str | None:
        given = Inner(problem.model).model
        return why_too_many(problem) or diagnostics.why_not_smooth(problem) or exact.why_not_taken(problem, given)

    def plan(self, problem: Problem) -> Plan:
        inner = Inner(problem.model)
        mesh, points, (size, noises) = self.path_mesh(problem, inner.model), len(inner.weights), sizes(inner.model)
        kept = 0 if inner.is_gaussian else points * (2 * size + noises)
        cost = _FILTER_COST * size**2 if inner.is_gaussian else mesh.cost_per_node
        mesh = replace(
            mesh,
            numbers_per_node=mesh.numbers_per_node + 2 * kept,
            search_cost=points * cost,
            interpolation_error=_INTERPOLATION_ERROR,
        )

        def memory(nodes: int) -> dict[str, float]:
            all_nodes = problem.dataset.series_count * nodes
            return {
                "": 8 * kept * all_nodes + nodes * points * (8 * size**2 + 30),
                "paths": 3 * size * self.paths * (all_nodes + points * nodes),
            }

        return Plan(mesh, memory)

    def init(self, discretised: Discretised, key: PRNGKeyArray) -> State:
        optimiser = newton.begin(discretised.start(), jnp.asarray(discretised.model.space.bounded))
        model = Inner(discretised.model)
        return State(
            rules=jax.vmap(lambda _: Rule.blank(model, discretised.capacity))(discretised.series.number),
            time=jnp.asarray(discretised.series.time),
            optimiser=optimiser,
            covariance=LaplaceCovariance.of(optimiser.curvature, discretised.learned),
            is_learning=jnp.zeros((), bool),
            is_refined=jnp.zeros((), bool),
        )

    def step(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> tuple[State, StepInfo]:
        """The first iteration finds the rules at the starting values. Each later one is of Newton's method."""
        optimiser, covariance = state.optimiser, state.covariance
        is_near = (optimiser.gain < _NEAR_GAIN) | ~jnp.isfinite(optimiser.gain)
        trial = tree_where(state.is_learning, tree_where(is_near, _LAST_TRIALS, _TRIAL), _FIRST)

        def evaluate(point: Array, found: tuple[Rule, Array]) -> tuple[Array, tuple[Rule, Array]]:
            """Once the optimiser has accepted a point, it only probes. Before learning, it accepts any."""
            rules, is_accepted = found
            rules = _rules_at(discretised, point, rules, tree_where(is_accepted, _PROBE, trial))
            value = jnp.where(state.is_learning, _objective(discretised, point, rules), 0.0)
            return value, (rules, jnp.ones((), bool))

        start = state.rules, jnp.zeros((), bool)
        if discretised.learns:
            free, bounded = discretised.learned & state.is_learning, jnp.asarray(discretised.model.space.bounded)
            moved, (rules, _) = newton.iterate(optimiser, start, evaluate, free, bounded)
            optimiser, covariance = tree_where(
                state.is_learning,
                (moved, LaplaceCovariance.of(moved.curvature, discretised.learned)),
                (optimiser, covariance),
            )
        else:
            _, (rules, _) = evaluate(optimiser.point, start)

        has_rules = jnp.isfinite(rules.log_evidence).all()
        starts_learning = has_rules & ~state.is_learning & jnp.any(discretised.learned)
        status = first_status(
            (~has_rules, Status.FAILED),
            (starts_learning, Status.NEW_PHASE),
            (~state.is_learning | optimiser.has_converged, Status.CONVERGED),
            (state.is_refined & (optimiser.gain < _POLISHED_GAIN), Status.CONVERGED),
            (optimiser.is_stuck, Status.STALLED),
        )
        objective = _objective(discretised, optimiser.point, rules)
        return state._replace(
            rules=rules, optimiser=optimiser, covariance=covariance, is_learning=state.is_learning | starts_learning
        ), StepInfo(status, objective, discretised.natural(optimiser.point), {})

    def objective_at(self, discretised: Discretised, state: State, point: Float[Array, " p"]) -> Float[Array, ""]:
        """The log evidence plus the log prior at `point`, with the rules found from those of `state`."""
        # With nothing learned the caller is weighing a point near the fit, and wants it in full.
        effort = tree_where(discretised.learned.any(), _SCAN, _TRIAL._replace(is_thorough=False))
        return _objective(discretised, point, _rules_at(discretised, point, state.rules, effort))

    def summarise(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> Summary:
        model, point = Inner(discretised.model), state.optimiser.point
        parameters = discretised.parameters(point)

        def of_series(series: Series, rule: Rule) -> Readout:
            return read_out(model, series, parameters, rule, self.paths, jax.random.fold_in(key, series.number))

        found = series_in_turn(of_series, discretised.series, state.rules)
        return Summary(
            path=found.path,
            signals=found.signals,
            parameters=estimates(discretised, point, state.covariance, key),
            log_evidence=state.rules.log_evidence.sum(),
            samples=found.samples,
            extras=found.doubts,
        )

    def resume(self, discretised: Discretised, fresh: State, old: State, nodes: Any) -> State:
        """The `fresh` state with the old rules, scales and covariance, and on the same grid with the old paths."""
        is_finer = not np.array_equal(old.time, discretised.series.time)
        is_refined: Any = np.bool_(is_finer and old.optimiser.curvature.any())
        return fresh._replace(
            rules=old.rules._replace(modes=fresh.rules.modes) if is_finer else old.rules,
            optimiser=fresh.optimiser._replace(scale=old.optimiser.scale),
            covariance=old.covariance,
            is_refined=is_refined,
        )

    def diagnose(
        self, problem: Problem, discretised: Discretised, state: State, status: Status, summary: Summary | None
    ) -> Diagnostics:
        if summary is None:
            return Diagnostics(failure=_failure(problem, discretised, state.rules))
        warnings = laplace_warnings(discretised, state.covariance) if np.isfinite(state.optimiser.value) else []
        warnings += diagnostics.skew_warnings(problem, discretised, summary.extras.skew)
        if summary.extras.misfit.max() > _MISFIT:
            place = _place(problem, discretised, int(summary.extras.misfit.argmax()))
            warnings.append(
                f"The posterior of {place} is far from Gaussian, so its bands and its evidence are rough. "
                "Check them with nuts."
            )
        return Diagnostics(warnings)


def _place(problem: Problem, discretised: Discretised, series: int) -> str:
    """The outer effects of one series, in words."""
    outer, labels = Inner(problem.model).outer, problem.dataset.labels
    names = listing([effect.name for effect in problem.effects.effects if effect.state in outer])
    return f"{names} in series {labels[int(discretised.series.number[series])]}" if labels else names


def _failure(problem: Problem, discretised: Discretised, rules: Rule) -> Notice:
    """Why the first series that has no evidence has none. The arrays are NumPy's."""
    series = int(np.argmax(~np.isfinite(rules.log_evidence)))
    is_lost = ~np.isfinite(rules.log_weights)
    if rules.modes is not None and is_lost[series].all():
        points = np.arange(len(is_lost)), np.where(is_lost.all(axis=1), 0, np.argmin(is_lost, axis=1))
        return diagnostics.failure(problem, discretised, jax.tree.map(lambda each: each[points], rules.modes))
    return diagnostics.with_others(
        problem,
        f"laplace found no path for some likely values of {_place(problem, discretised, series)}. The model may be "
        "undefined there, or the data impossible. Give a range to a parameter that needs one, or a smaller spread.",
    )
