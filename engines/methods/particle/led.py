"""The particle filter led by another method: fit that one, and then propose from its posterior SDE."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from engines.method import Method, Report, Review, Status, Summary, first_status
from engines.methods.ep import ExpectationPropagation
from engines.methods.moments.method import Moments
from engines.methods.neural.method import Neural
from engines.methods.particle.flow import Bootstrap
from engines.methods.particle.method import Particle
from engines.methods.particle.summing import Summing
from engines.model.formula import Scope
from engines.model.gridded import Gridded, Series
from engines.model.mesh import MeshPlan
from engines.model.problem import Model, Problem

_SAMPLES = 8
_TRAINING_STEPS = 200  # A proposal need be less good than an answer.


class State(NamedTuple):
    leader: Any
    taken: Int[Array, ""]  # By the leader.
    ending: Int[Array, ""]  # The leader's status.
    values: Any
    filter: Any

    @property
    def has_runs(self) -> Bool[Array, ""]:
        return self.filter.tally.runs > 0


@dataclass(frozen=True, kw_only=True)
class _Filter(Particle):
    """The plain method, on a flow that is made for it. It exists only while code is being compiled."""

    loyalty = 0.5  # Three pilots are noisy, and a leader that has missed one peak of two still loses by 0.7.

    make: Callable[[Series, Scope, Any], Bootstrap] = field(compare=False, default=None)  # type: ignore[assignment]

    def is_guided(self, model: Model) -> bool:
        return True

    def flow(
        self, model: Model, series: Series, parameters: Scope, strength: Any, holds_path: bool = False
    ) -> Bootstrap | Summing:
        flow = self.make(series, parameters, strength)
        return Summing(flow) if model.bins else flow


@dataclass(frozen=True, kw_only=True)
class Led(Particle):
    """The leader learns the parameters, and the filter then holds them. As with any guide, pilot runs may weaken it."""

    leader: Any = None

    def is_guided(self, model: Model) -> bool:
        return True

    def check_size(self, problem: Problem) -> None:
        self.leader.check_size(problem)
        super().check_size(problem)

    @property
    def most_iterations(self) -> int:
        return self.leader.most_iterations + self.iterations

    def restate(self, problem: Problem) -> Problem:
        return self.leader.restate(problem)

    def plan(self, problem: Problem) -> MeshPlan:
        return replace(super().plan(problem), is_graded=self.leader.plan(problem).is_graded)

    def rehearsal(self, problem: Problem, seed: int) -> Problem | None:
        return self.leader.rehearsal(problem, seed)

    def _filter(self, gridded: Gridded, leader: Any, values: Any) -> tuple[Particle, Gridded]:
        def make(series: Series, parameters: Scope, strength: Any) -> Bootstrap:
            index = jnp.argmax(gridded.series.number == series.number)
            return self.leader.proposal(gridded, leader, index, self.scheme, strength)

        settings = {each.name: getattr(self, each.name) for each in fields(Particle)}
        held = replace(gridded, free=(), values=values, learned=gridded.learned & False, training=None)
        return _Filter(**settings, make=make), held

    def init(self, gridded: Gridded, key: PRNGKeyArray) -> State:  # type: ignore[override]
        leader, zero = self.leader.init(gridded, key), jnp.zeros((), int)
        plain, held = self._filter(gridded, leader, gridded.values)
        return State(leader, zero, zero, jnp.asarray(gridded.values), plain.init(held, key))

    def adopt(self, gridded: Gridded, state: State) -> State:
        return state._replace(leader=self.leader.adopt(gridded, state.leader))

    def resume(self, gridded: Gridded, fresh: State, old: State, nodes: Any) -> State:  # type: ignore[override]
        leader = self.leader.resume(gridded, fresh.leader, old.leader, nodes)
        return fresh._replace(leader=leader, filter=super().resume(gridded, fresh.filter, old.filter, nodes))

    def step(self, gridded: Gridded, state: State, key: PRNGKeyArray) -> tuple[State, Report]:  # type: ignore[override]
        def lead() -> tuple[State, Report]:
            leader, report = self.leader.step(gridded, state.leader, key)
            is_out = (state.taken + 1 >= self.leader.most_iterations) & (report.status < Status.CONVERGED)
            ending = jnp.where(is_out, Status.STALLED, report.status).astype(int)
            status = first_status(
                (ending == Status.FAILED, Status.FAILED), (ending != Status.RUNNING, Status.NEW_PHASE)
            )
            diagnostics = {"phase": jnp.zeros(()), "lowest_ess": jnp.full((), jnp.nan)}
            later = State(leader, state.taken + 1, ending, report.values, state.filter)
            return later, report._replace(status=status, diagnostics=diagnostics)

        def pool() -> tuple[State, Report]:
            plain, held = self._filter(gridded, state.leader, state.values)
            pooled, report = plain.step(held, state.filter, key)
            # A poor leader costs only variance, unless the parameters are its own.
            is_doubtful = (
                (report.status == Status.CONVERGED) & (state.ending != Status.CONVERGED) & gridded.learned.any()
            )
            objective = report.objective + gridded.log_prior(
                gridded.model.space.unconstrain(state.values, gridded.learned)
            )
            status = jnp.where(is_doubtful, jnp.int32(Status.STALLED), report.status)
            return state._replace(filter=pooled), report._replace(status=status, objective=objective)

        return jax.lax.cond(state.ending >= Status.CONVERGED, pool, lead)

    def summarise(self, gridded: Gridded, state: State, key: PRNGKeyArray) -> Summary:  # type: ignore[override]
        """Until the filter has run, the leader's."""
        plain, held = self._filter(gridded, state.leader, state.values)
        rough = self.leader.summarise(gridded, state.leader, key)

        def leaders() -> Summary:
            samples = jnp.repeat(rough.path.mean[..., None], _SAMPLES, axis=-1)
            return Summary(rough.path, rough.signals, None, rough.log_evidence, jnp.zeros(()), samples)

        found = jax.lax.cond(
            state.has_runs, lambda: plain.summarise(held, state.filter, key)._replace(parameters=None), leaders
        )
        return found._replace(parameters=rough.parameters)

    def densities(self, gridded: Gridded, state: State, series: Array, node: Array, values: Array) -> dict[str, Array]:  # type: ignore[override]
        return super().densities(gridded, state.filter, series, node, values)

    def review(self, problem: Problem, gridded: Gridded, state: State, status: Status) -> Review:  # type: ignore[override]
        kind = self.leader.kind
        if state.ending == Status.FAILED:
            failure = self.leader.review(problem, gridded, state.leader, Status.FAILED).failure
            return Review(failure=f"{kind}, which was to lead the filter, failed. {failure}")
        if not state.has_runs and status != Status.FAILED:
            return Review([f"The filter had not begun, so the bands and the evidence are those of {kind}."])
        plain, held = self._filter(gridded, state.leader, state.values)
        is_leaders_fault = state.ending == Status.STALLED and gridded.learned.any()
        review = plain.review(
            problem, held, state.filter, Status.CONVERGED if is_leaders_fault and status == Status.STALLED else status
        )
        warnings = [f"{kind} did not finish learning the parameters."] * bool(is_leaders_fault)
        if gridded.learned.any():
            warnings += self.leader.review(problem, gridded, state.leader, Status(int(state.ending))).warnings
        # The leader's guess at what is to come blurs each observation's share of the evidence, so they are left out.
        return review._replace(warnings=[*warnings, *review.warnings], groups={})


def led(method: Particle) -> Led:
    leader: Method
    if method.proposal == "neural":
        steps = 0 if method.network else _TRAINING_STEPS
        leader = Neural(network=method.network, trained=method.trained, held_out=0, training_steps=steps)
    else:
        leader = ExpectationPropagation(paths=0) if method.proposal == "ep" else Moments(check_paths=0)
    return Led(
        **{each.name: getattr(method, each.name) for each in fields(Particle)},
        leader=replace(leader, device=method.device),
    )
