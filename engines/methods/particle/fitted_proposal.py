"""The particle filter with a fitted proposal: fit another method, and then propose from its posterior SDE.

The importance weights correct for that method's approximation, so the result is exact as the particles grow in number.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from engines.inference.capabilities import Proposes, iteration_limit, resolved, restated, training_set
from engines.inference.method import Diagnostics, Method, Plan, Status, StepInfo, first_status
from engines.inference.registry import METHODS
from engines.inference.smc.feynman_kac import Bootstrap
from engines.inference.smc.summing import Summing
from engines.inference.suitability import mismatch
from engines.inference.summary import SAMPLES, Summary
from engines.methods.particle.filter import ParticleFilter
from engines.methods.particle.filter import State as FilterState
from engines.methods.particle.settings import FITTED_PROPOSALS, ParticleSettings
from engines.model.discretisation.discretised import Discretised, Series
from engines.model.expressions.formula import Scope
from engines.model.problem import Model, Problem

_TRAINING_STEPS = 200  # A proposal need be less good than an answer.


class State(NamedTuple):
    """The states of the proposer and of the filter."""

    proposer: Any
    proposer_steps: Int[Array, ""]
    proposer_status: Int[Array, ""]
    values: Float[Array, " p"]  # The proposer's estimates of the parameters, on their natural scale.
    filter: FilterState

    @property
    def has_runs(self) -> Bool[Array, ""]:
        """Whether the filter has completed a run."""
        return self.filter.tally.runs > 0


@dataclass(frozen=True, kw_only=True)
class _Filter(ParticleFilter):
    """The filter on Feynman-Kac models that it is given. It holds traced arrays, so it is made for each use."""

    guide_bonus = 0.5  # Three pilots are noisy, and a proposal that has missed one peak of two still loses by 0.7.

    model_of_series: Callable[[Series, Any], Bootstrap] = field(compare=False)  # Given also the guide's strength.

    def is_guided(self, model: Model) -> bool:
        return True

    def feynman_kac(
        self, model: Model, series: Series, parameters: Scope, strength: Any, holds_path: bool = False
    ) -> Bootstrap | Summing:
        fk = self.model_of_series(series, strength)
        return Summing(fk) if model.bins else fk


@dataclass(frozen=True, kw_only=True)
class FilterWithFittedProposal(ParticleSettings):
    """Another method, the proposer, is fitted first. Its posterior SDE is then the proposal of a particle filter.

    The proposer learns the parameters, and the filter holds them fixed. As with any guide, pilot runs may weaken it.
    """

    proposer: Any = field(init=False, default=None)  # A `Method` that `Proposes`. It follows from the settings.

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.proposal in FITTED_PROPOSALS:
            proposer = METHODS[self.proposal](device=self.device, **self._proposer_settings())
            assert isinstance(proposer, Proposes)
            object.__setattr__(self, "proposer", proposer)

    def resolve(self, problem: Problem) -> tuple[Method, str]:
        """Itself, unless a variation of the study has replaced `proposal` with one that needs no fit."""
        if self.proposer is None:
            return ParticleFilter(**self.as_keywords()), ""
        return self, ""

    def _proposer_settings(self) -> dict[str, Any]:
        """Where the proposer departs from its defaults: it skips the work that only its own result would need."""
        if self.proposal in ("ep", "laplace"):
            return {"paths": 0}
        if self.proposal == "moments":
            return {"check_paths": 0}
        steps = 0 if self.network else _TRAINING_STEPS
        return {"network": self.network, "trained": self.trained, "held_out": 0, "training_steps": steps}

    def is_guided(self, model: Model) -> bool:
        return True

    @property
    def most_iterations(self) -> int:
        """The proposer's steps and the filter's together."""
        return iteration_limit(self.proposer) + self.iterations

    def declines(self, problem: Problem) -> str | None:
        if reason := mismatch(self.proposer, problem):
            return f"{self.proposal} cannot lead it, as {reason}"
        if problem.diffusion.has_noise and not isinstance(resolved(self.proposer, problem)[0], Proposes):
            return f"{self.proposal} cannot lead it, as its fit of this model is no single Gaussian path"
        return None

    def restate(self, problem: Problem) -> Problem:
        return restated(self.proposer, problem)

    def plan(self, problem: Problem) -> Plan:
        own = super().plan(problem)
        if self.proposer is None:
            return own
        mesh = replace(own.mesh, is_graded=self.proposer.plan(problem).mesh.is_graded)
        return own._replace(mesh=mesh, parts=[self.proposer])

    def training_set(self, problem: Problem, seed: int) -> Problem | None:
        return training_set(self.proposer, problem, seed)

    def _filter(self, discretised: Discretised, proposer_state: Any) -> ParticleFilter:
        """The filter whose proposal is the fit in `proposer_state`."""

        def model_of_series(series: Series, strength: Any) -> Bootstrap:
            index = jnp.argmax(discretised.series.number == series.number)
            return self.proposer.fitted_proposal(discretised, proposer_state, index, self.scheme, strength)

        return _Filter(**self.as_keywords(), model_of_series=model_of_series)

    def init(self, discretised: Discretised, key: PRNGKeyArray) -> State:
        proposer = self.proposer.init(discretised, key)
        return State(
            proposer=proposer,
            proposer_steps=jnp.zeros((), int),
            proposer_status=jnp.array(Status.RUNNING, int),
            values=jnp.asarray(discretised.values),
            filter=self._filter(discretised, proposer).init(_fixed_at(discretised, discretised.values), key),
        )

    def adopt(self, discretised: Discretised, state: State) -> State:
        return state._replace(proposer=self.proposer.adopt(discretised, state.proposer))

    def resume(self, discretised: Discretised, fresh: State, old: State, nodes: Any) -> State:
        proposer = self.proposer.resume(discretised, fresh.proposer, old.proposer, nodes)
        resumed = self._filter(discretised, proposer).resume(discretised, fresh.filter, old.filter, nodes)
        return fresh._replace(proposer=proposer, filter=resumed)

    def step(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> tuple[State, StepInfo]:
        """A step of the proposer until its fit has ended, and from then on a step of the filter."""
        return jax.lax.cond(
            state.proposer_status >= Status.CONVERGED,
            lambda: self._step_filter(discretised, state, key),
            lambda: self._step_proposer(discretised, state, key),
        )

    def _step_proposer(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> tuple[State, StepInfo]:
        proposer, info = self.proposer.step(discretised, state.proposer, key)
        steps = state.proposer_steps + 1
        is_out_of_steps = (steps >= iteration_limit(self.proposer)) & (info.status < Status.CONVERGED)
        own_status = jnp.where(is_out_of_steps, Status.STALLED, info.status).astype(int)
        status = first_status(
            (own_status == Status.FAILED, Status.FAILED), (own_status != Status.RUNNING, Status.NEW_PHASE)
        )
        diagnostics = {"phase": jnp.zeros(()), "lowest_ess": jnp.full((), jnp.nan)}
        later = state._replace(proposer=proposer, proposer_steps=steps, proposer_status=own_status, values=info.values)
        return later, info._replace(status=status, diagnostics=diagnostics)

    def _step_filter(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> tuple[State, StepInfo]:
        fixed = _fixed_at(discretised, state.values)
        pooled, info = self._filter(discretised, state.proposer).step(fixed, state.filter, key)
        # A proposer that has not converged costs only variance, unless it also learned the parameters.
        has_poor_estimates = (state.proposer_status != Status.CONVERGED) & discretised.learned.any()
        is_stalled = (info.status == Status.CONVERGED) & has_poor_estimates
        point = discretised.model.space.unconstrain(state.values, discretised.learned)
        return state._replace(filter=pooled), info._replace(
            status=jnp.where(is_stalled, jnp.int32(Status.STALLED), info.status),
            objective=info.objective + discretised.log_prior(point),
        )

    def summarise(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> Summary:
        """The parameters are always the proposer's. So is everything else, until the filter has completed a run."""
        approximate = self.proposer.summarise(discretised, state.proposer, key)

        def by_filter() -> Summary:
            fixed = _fixed_at(discretised, state.values)
            found = self._filter(discretised, state.proposer).summarise(fixed, state.filter, key)
            return found._replace(parameters=None)

        def by_proposer() -> Summary:
            return Summary(
                path=approximate.path,
                signals=approximate.signals,
                log_evidence=approximate.log_evidence,
                evidence_error=jnp.zeros(()),
                samples=jnp.repeat(approximate.path.mean[..., None], SAMPLES, axis=-1),
            )

        return jax.lax.cond(state.has_runs, by_filter, by_proposer)._replace(parameters=approximate.parameters)

    def densities(
        self, discretised: Discretised, state: State, series: Array, node: Array, values: Array
    ) -> dict[str, Array]:
        return self._filter(discretised, state.proposer).densities(discretised, state.filter, series, node, values)

    def diagnose(
        self, problem: Problem, discretised: Discretised, state: State, status: Status, summary: Summary | None
    ) -> Diagnostics:
        kind = self.proposer.kind
        proposer_status = Status(int(state.proposer_status))
        if proposer_status == Status.FAILED:
            failure = self.proposer.diagnose(problem, discretised, state.proposer, Status.FAILED, None).failure
            return Diagnostics(failure=f"{kind}, which was to lead the filter, failed. {failure}")
        if not state.has_runs and status != Status.FAILED:
            return Diagnostics([f"The filter had not begun, so the bands and the evidence are those of {kind}."])
        warnings: list[str] = []
        if discretised.learned.any():
            if proposer_status == Status.STALLED:
                warnings.append(f"{kind} did not finish learning the parameters.")
                if status == Status.STALLED:  # The filter is not to blame.
                    status = Status.CONVERGED
            of_proposer = self.proposer.diagnose(problem, discretised, state.proposer, proposer_status, None)
            # `str` drops their remedies, since the study has no settings for the proposer.
            warnings += map(str, of_proposer.warnings)
        fixed = _fixed_at(discretised, state.values)
        of_filter = self._filter(discretised, state.proposer).diagnose(problem, fixed, state.filter, status, None)
        # The twisting function blurs each observation's share of the evidence, so the group `shares` is left out.
        return of_filter._replace(warnings=[*warnings, *of_filter.warnings], groups={})


def _fixed_at(discretised: Discretised, values: Any) -> Discretised:
    """The problem with its parameters fixed at `values`."""
    return replace(discretised, free=(), values=values, learned=discretised.learned & False, training=None)
