"""Maximum likelihood for a Hawkes process with no hidden state.

The log likelihood is the sum of the log intensities at the events, less the integral of the intensity over the window.
Every kernel is a sum of exponentials, so one recursion over the events gives both. Newton's method maximises it, with
any priors of the parameters added, and the curvature at the maximum gives their Laplace covariance.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from engines.inference.capabilities import Climbs
from engines.inference.intensity import at_parameters, own_baseline, stateless_summary, step_integrals
from engines.inference.linear_excitation import Design, fixed_kernel, has_fixed_decays, is_linear, weights
from engines.inference.method import Diagnostics, Evidence, Plan, Status, StepInfo, Takes, first_status
from engines.inference.normal_approximation import LaplaceCovariance, estimates, laplace_warnings
from engines.inference.summary import Summary
from engines.model.discretisation.discretised import Discretised, Series
from engines.model.discretisation.mesh import MeshPlan
from engines.model.expressions.formula import Scope
from engines.model.hawkes.excitation import Process
from engines.model.problem import Problem
from engines.numerics import newton
from engines.numerics.box_step import box_step
from engines.runtime import Program


class State(NamedTuple):
    """The optimiser, with the objective's gradient and the Laplace covariance at its point."""

    optimiser: newton.NewtonState
    gradient: Float[Array, " p"]
    covariance: LaplaceCovariance


def shares(
    process: Process, parameters: Scope, series: Series, traces: Float[Array, "nodes sources decays"] | None = None
) -> Float[Array, " nodes"]:
    """Each node's share of the log likelihood: that of its events, less the intensity's integral over its step.

    `traces` are the decayed sums of past events. They may be passed in if no learned parameter changes them.
    """
    assert series.events
    kernel = process.kernel(parameters)
    baseline = own_baseline(process, series, parameters)
    counts = series.events.counts
    if traces is None:
        before, after = process.around(parameters, series.time, series.events)
    else:
        before, after = kernel.excited(traces), kernel.excited(traces + counts[..., None])
    own = jax.vmap(baseline, (0, None))(jnp.arange(len(counts)), jnp.zeros(1))[:, 0]
    logs = kernel.log_link(jnp.where(counts > 0, own + before.sum(axis=-1), 1.0))
    integrals = step_integrals(process, kernel, series, baseline, after)
    is_valid = (own >= 0) | (kernel.softplus is not None)
    return jnp.sum(jnp.where(is_valid, counts * logs - integrals, jnp.nan), axis=1)


@dataclass(frozen=True, kw_only=True)
class MaximumLikelihood(Climbs):
    """Maximum likelihood, for a Hawkes process with no hidden state. Given the parameters, the intensity is a known
    function of the past events, so the likelihood is exact, at a cost in proportion to the events.

    Newton's method climbs it, and its curvature gives a normal approximation on the unconstrained scale. The band of
    the intensity shows the uncertainty in the parameters, and has no width if they are all fixed.
    """

    kind = "mle"
    title = "Maximum likelihood"
    is_fast = True
    evidence = Evidence(kind="exact", objective="log likelihood")
    takes = Takes(no_state=True)
    merit = "with no hidden state, the likelihood of the events is exact"

    def preference(self, problem: Problem) -> int:
        return 0 if problem.diffusion.states else 100

    def declines(self, problem: Problem) -> str | None:
        if problem.diffusion.states or problem.model.process is None:
            return "it is for a Hawkes process with no prior"
        return "the jumps are random" if problem.model.process.jump_sds else None

    def plan(self, problem: Problem) -> Plan:
        def memory(nodes: int) -> dict[str, float]:
            assert problem.events
            process = problem.events.process
            copies = 16 if process.productivity else 4
            return {"": copies * problem.dataset.series_count * nodes * math.prod(process.shape[1:])}

        return Plan(MeshPlan(), memory)

    def derives(self, discretised: Discretised) -> bool:
        """Whether the intensity is linear in its weights, so that their features can be computed once."""
        return discretised.learns and is_linear(discretised)

    def derive(self, discretised: Discretised) -> Design:
        """Those features."""
        return Design.of(discretised)

    def init(self, discretised: Discretised, key: PRNGKeyArray) -> State:
        optimiser = newton.begin(discretised.start(), jnp.asarray(discretised.model.space.bounded))
        return State(
            optimiser=optimiser,
            gradient=jnp.zeros_like(optimiser.point),
            covariance=LaplaceCovariance.of(optimiser.curvature, discretised.learned),
        )

    def resume(self, discretised: Discretised, fresh: State, old: State, nodes: Any) -> State:
        """The `fresh` state, with the parameters' scales that the earlier fit found."""
        return fresh._replace(optimiser=fresh.optimiser._replace(scale=old.optimiser.scale))

    def step(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> tuple[State, StepInfo]:
        if not discretised.learns:
            state = state._replace(
                optimiser=state.optimiser._replace(value=_objective(discretised)(state.optimiser.point))
            )
        else:
            newton_step = _newton_step if discretised.derived is None else _linear_newton_step
            optimiser, gradient = newton_step(discretised, state)
            state = State(
                optimiser=optimiser,
                gradient=gradient,
                covariance=LaplaceCovariance.of(optimiser.curvature, discretised.learned),
            )
        status = first_status(
            (~jnp.isfinite(state.optimiser.value), Status.FAILED),
            (state.optimiser.has_converged | ~jnp.any(discretised.learned), Status.CONVERGED),
            (state.optimiser.is_stuck, Status.STALLED),
        )
        return state, StepInfo(status, state.optimiser.value, discretised.natural(state.optimiser.point), {})

    def objective_at(self, discretised: Discretised, state: State, point: Float[Array, " p"]) -> Float[Array, ""]:
        """The log likelihood plus the log prior at `point`."""
        if (design := discretised.derived) is None:
            return _objective(discretised)(point)
        own = weights(discretised, point)
        return design.log_likelihood(own, design.rates(own)) + discretised.log_prior(point)

    def summarise(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> Summary:
        point, factor = state.optimiser.point, jnp.where(discretised.learned[:, None], state.covariance.factor, 0.0)
        return stateless_summary(
            discretised,
            at_parameters(discretised, point, factor if discretised.learns else factor[:, :0]),
            parameters=estimates(discretised, point, state.covariance, key),
            log_evidence=state.optimiser.value - discretised.log_prior(point),
        )

    def diagnose(
        self, problem: Problem, discretised: Discretised, state: State, status: Status, summary: Summary | None
    ) -> Diagnostics:
        if status == Status.FAILED:
            return Diagnostics(failure=failure(problem, discretised))
        return Diagnostics(laplace_warnings(discretised, state.covariance))


def _objective(discretised: Discretised) -> Callable[[Float[Array, " p"]], Float[Array, ""]]:
    process, traces = discretised.model.process, None
    assert process and discretised.series.events
    if has_fixed_decays(discretised):
        traces = jax.vmap(fixed_kernel(discretised).traces)(discretised.series.time, discretised.series.events.counts)

    def objective(point: Array) -> Array:
        each = jax.vmap(lambda *own: shares(process, discretised.parameters(point), *own))(discretised.series, traces)
        return each.sum() + discretised.log_prior(point)

    return objective


def _newton_step(discretised: Discretised, state: State) -> tuple[newton.NewtonState, Float[Array, " p"]]:
    """The optimiser and the gradient after one iteration, with the curvature from differences of the gradient."""
    with_gradient, bounded = jax.value_and_grad(_objective(discretised)), jnp.asarray(discretised.model.space.bounded)
    return newton.iterate(
        state.optimiser,
        state.gradient,
        lambda at, _: with_gradient(at),
        discretised.learned,
        bounded,
        lambda _, gradient: gradient,
    )


def _linear_newton_step(discretised: Discretised, state: State) -> tuple[newton.NewtonState, Float[Array, " p"]]:
    """The same for an intensity that is linear in its weights, with exact derivatives and a box step."""
    design: Design = discretised.derived
    gradients = []  # `derivatives` is traced once, and leaves its gradient here for the box step.

    def evaluate(point: Array, _: Array) -> tuple[Array, Array]:
        rates = design.rates(own := weights(discretised, point))
        return design.log_likelihood(own, rates) + discretised.log_prior(point), rates

    def derivatives(point: Array, rates: Array) -> tuple[Array, Array]:
        """Those of the likelihood's expansion in the weights, which is cheap."""
        weight_gradient, weight_curvature = design.derivatives(centre := weights(discretised, point), rates)

        def expansion(at: Array) -> Array:
            away = weights(discretised, at) - centre
            return jnp.sum(
                away * (weight_gradient - jnp.einsum("ijk,ik->ij", weight_curvature, away) / 2)
            ) + discretised.log_prior(at)

        hessian, gradient = jax.jacfwd(lambda at: (jax.grad(expansion)(at),) * 2, has_aux=True)(point)
        gradients.append(gradient)
        return gradient, -(hessian + hessian.T) / 2

    space, learned, bounded = discretised.model.space, discretised.learned, jnp.asarray(discretised.model.space.bounded)
    optimiser, _ = newton.iterate(state.optimiser, design.counts, evaluate, learned, bounded, None, derivatives)
    ends = jnp.array([(domain.low, domain.high) for domain in space.domains]).T
    target = box_step(optimiser.point, gradients[0], optimiser.curvature, learned, discretised.natural, ends)
    move = jnp.where(learned, space.unconstrain(target, learned) - optimiser.point, 0.0)
    is_ascent = jnp.isfinite(move).all() & (gradients[0] @ move > 0)
    return optimiser._replace(move=jnp.where(is_ascent, move, optimiser.move)), gradients[0]


def failure(problem: Problem, discretised: Discretised) -> str:
    """The message that says where the likelihood is zero or undefined, at the starting values."""
    is_faulty = ~np.isfinite(jax.device_get(_shares(None, discretised)))
    place = " " + discretised.describe(problem, *map(int, np.argwhere(is_faulty)[0])) if is_faulty.any() else ""
    return f"The intensity is zero, negative or undefined{place}. Give the baseline a positive value there."


@Program
def _shares(_: None, discretised: Discretised) -> Float[Array, "series nodes"]:
    process = discretised.model.process
    assert process
    return jax.vmap(lambda series: shares(process, discretised.named(discretised.values), series))(discretised.series)
