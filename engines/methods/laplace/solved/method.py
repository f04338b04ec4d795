"""The method `laplace` for a prior with no noise.

The path is then a function of the parameters and the initial states, and is found by solving the ODE. With a known
start the likelihood is exact. Uncertain initial states are integrated out, in each series alone, by Laplace's method.
"""

from dataclasses import dataclass
from typing import Any

import jax
from jaxtyping import Array, Float, PRNGKeyArray

from engines.inference.capabilities import resolved
from engines.inference.method import Diagnostics, Evidence, Method, Plan, Status, StepInfo, Takes
from engines.inference.normal_approximation import estimates, laplace_warnings
from engines.inference.registry import METHODS
from engines.inference.summary import Summary
from engines.methods.laplace.settings import LaplaceSettings
from engines.methods.laplace.solved import diagnostics, learning
from engines.methods.laplace.solved.learning import State
from engines.methods.laplace.solved.readout import Readout, read_out, rule_size
from engines.methods.laplace.solved.starts import Mode, StartPosterior, uncertain_states
from engines.model.discretisation.discretised import Discretised, Series
from engines.model.discretisation.mesh import MeshPlan
from engines.model.expressions.syntax import Tree
from engines.model.problem import Problem

_LEAST_SD = 0.2  # Of a state's range. A band with no width is then drawn to within a pixel or so.
_DRAWING_STEPS = 200


@dataclass(frozen=True, kw_only=True)
class Solved(LaplaceSettings):
    """With no noise in the prior, the path is the solution of an ODE. It is solved with adaptive steps, which become
    implicit if the system is stiff. Uncertain initial states are integrated out by Laplace's method, and quadrature
    about their mode gives the bands.

    Parameters are learned by climbing the evidence with Newton's method. The bands leave out the uncertainty in
    those, and so have no width if the start is known, unless "parameters" is set to integrated.
    """

    title = "Laplace (solved ODE)"
    takes = Takes(discrete_time=False, diffuse_start=True, bins=True)
    is_fast = True
    settles_first = True
    merit = "the prior has no noise, so the path is solved as an ODE, and only its start is integrated over"

    def resolve(self, problem: Problem) -> tuple[Method, str]:
        """A variation of the problem may have noise, and so `laplace` chooses among its classes again."""
        return (
            (for_ode(self, problem), "")
            if is_ode(problem)
            else resolved(METHODS[self.kind](**self.as_keywords()), problem)
        )

    def declines(self, problem: Problem) -> str | None:
        if any(term.gate for term in problem.model.points):
            return "a hard gate has no slope to follow (write it as a soft box, a steep loss such as (2*x)^8)"
        if any(term.is_exact for term in problem.model.points):
            return "with no noise in the prior, a value with an sd of 0 has no density (give it a small sd)"
        if problem.model.process and problem.model.process.jump_sds:
            return "the jumps are random"
        return None

    def plan(self, problem: Problem) -> Plan:
        size, rank = problem.diffusion.dimension, len(uncertain_states(problem.diffusion))
        mesh = MeshPlan(
            max(self.steps, _DRAWING_STEPS),
            accuracy=self.accuracy or None,
            is_exact=not problem.model.losses and not problem.bins,
            skips_nodes=True,
            numbers_per_node=size * rank * (rank + 1) ** 2,
            least_sd=_LEAST_SD,
        )

        def memory(nodes: int) -> dict[str, float]:
            samples = problem.dataset.series_count * size * self.paths
            return {
                "": 4 * nodes * rule_size(rank, problem.dataset.series_count) * (size + len(problem.signals)),
                "paths": 2 * nodes * samples,
            }

        return Plan(mesh, memory)

    def init(self, discretised: Discretised, key: PRNGKeyArray) -> State:
        return learning.begin(discretised)

    def step(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> tuple[State, StepInfo]:
        state, status = learning.step(discretised, state)
        optimiser = state.best.optimiser
        return state, StepInfo(status, optimiser.value, discretised.natural(optimiser.point), {})

    def objective_at(self, discretised: Discretised, state: State, point: Float[Array, " p"]) -> Float[Array, ""]:
        """The log evidence plus the log prior at `point`, with the initial states found from those of `state`."""
        return learning.scan(discretised, state, point)

    def resume(self, discretised: Discretised, fresh: State, old: State, nodes: Any) -> State:
        """The `fresh` state with the old initial states, scales, covariance and tolerance."""
        optimiser = fresh.best.optimiser._replace(scale=old.best.optimiser.scale)
        return fresh._replace(
            best=old.best._replace(optimiser=optimiser),
            covariance=old.covariance,
            tolerance=old.tolerance,
            must_grow=old.must_grow & False,
            has_failed_to_confirm=old.has_failed_to_confirm,
        )

    def summarise(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> Summary:
        point = state.best.optimiser.point
        parameters = discretised.parameters(point)
        effort = learning.effort(discretised, state.tolerance / learning.TIGHTENING)

        def of_series(own: tuple[Series, Mode]) -> Readout:
            posterior = StartPosterior(discretised.model, own[0], parameters, effort)
            return read_out(discretised, posterior, own[1], self.paths, jax.random.fold_in(key, own[0].number))

        found = jax.lax.map(of_series, (discretised.series, state.best.starts.modes))
        return Summary(
            path=found.path,
            signals=found.signals,
            parameters=estimates(discretised, point, state.covariance, key),
            log_evidence=found.log_evidence.sum(),
            samples=found.samples if self.paths else None,
            extras=found.misfit,
        )

    def diagnose(
        self, problem: Problem, discretised: Discretised, state: State, status: Status, summary: Summary | None
    ) -> Diagnostics:
        if summary is None:
            return Diagnostics(failure=diagnostics.failure(problem, discretised, state))
        has_climbed = state.best.optimiser.curvature.any() or state.best.optimiser.has_converged
        warnings = laplace_warnings(discretised, state.covariance) if has_climbed else []
        return Diagnostics([*warnings, *diagnostics.doubts(problem, discretised, state, summary.extras)])


@dataclass(frozen=True, kw_only=True)
class SolvedFromKnownStart(Solved):
    """With no noise in the prior and a known start, the path is the solution of an ODE, and the likelihood is exact.
    The ODE is solved with adaptive steps, which become implicit if the system is stiff.

    Parameters are learned by climbing the likelihood with Newton's method. The bands are for the estimates, and so
    have no width, unless "parameters" is set to integrated.
    """

    evidence = Evidence(kind="exact")
    merit = "the prior has no noise and a known start, so the path is solved as an ODE, and the likelihood is exact"


def is_ode(problem: Problem) -> bool:
    """Whether the prior has states in continuous time and no noise, or only a noise whose size is held at zero."""
    diffusion = problem.diffusion
    zeros = {name for name, each in problem.parameters.items() if not each.learn and each.start == 0}
    is_still = not diffusion.has_noise or all(
        _vanishes(each.tree, zeros) for row in diffusion.noise_rows for each in row
    )
    return bool(diffusion.states) and not diffusion.is_discrete and is_still


def _vanishes(tree: Tree, zeros: set[str]) -> bool:
    """Whether an expression is zero whenever those names are."""
    match tree:
        case ("number", value):
            return bool(value == 0)
        case ("name", name):
            return name in zeros
        case ("*", left, right):
            return _vanishes(left, zeros) or _vanishes(right, zeros)
        case ("/", operand, _) | ("sqrt" | "neg" | "abs", operand):
            return _vanishes(operand, zeros)
    return False


def for_ode(settings: LaplaceSettings, problem: Problem) -> Solved:
    """The method that fits an ODE with these `settings`."""
    kind = Solved if uncertain_states(problem.diffusion) else SolvedFromKnownStart
    return kind(**settings.as_keywords())
