"""The settings of `vsmc`, and the proposal that they come to for a given model."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from engines.errors import within
from engines.inference.method import Evidence, Method, Plan, Takes
from engines.limits import MOST_ITERATIONS, check_count
from engines.methods.vsmc.jumps import Jumps
from engines.methods.vsmc.law import FAMILIES, Law
from engines.methods.vsmc.steered import Affine
from engines.methods.vsmc.twisted import KNOTS, Centre, Twisted
from engines.model.discretisation.discretised import Discretised, Series
from engines.model.discretisation.mesh import MeshPlan, steps_for_drift
from engines.model.discretisation.steps import SCHEMES
from engines.model.expressions.formula import Scope
from engines.model.problem import Model, Problem
from engines.model.terms import VALUE
from engines.settings import revised, setting

_MANY_PARAMETERS = 30


class Learned(NamedTuple):
    """All that Adam moves: the parameters' law, and the proposal's numbers for all the series and for each."""

    law: Law
    shared: Any
    own: Float[Array, "series ..."] | None


@dataclass(frozen=True, kw_only=True)
class VariationalSettings(Method):
    """The settings of variational SMC, and the counts, time grid and proposal that follow from them."""

    kind = "vsmc"
    title = "Variational SMC"
    takes = Takes(no_state=True)
    merit = "it learns many parameters at once, with their uncertainty, through a particle filter"

    iterations: int = revised(Method, "iterations", default=10**6, doc="Stop after this many steps, come what may.")
    family: str = setting(
        "text",
        "The law of the parameters: independent Gaussians, correlated ones, or em for points with no prior.",
        FAMILIES[0],
        choices=FAMILIES,
    )
    particles: int = setting("integer", "In each run. More tighten the bound.", 32, low=1, high=10**5)
    proposal: str = setting(
        "text",
        "Towards all the later data; or in discrete time the paper's, linear in the next data or blind to them.",
        "guided",
        choices=("guided", "linear", "blind"),
    )
    training_steps: int | None = setting(
        "integer", "Steps of Adam: by default 1,000, or 300 with no parameter to learn.", None, low=0, high=10**6
    )
    learning_rate: float = setting("number", "Adam's highest rate.", 0.05, low=1e-6, high=10, expert=True)
    batch: int = setting("integer", "The series in each step.", 8, low=1, high=10**4, expert=True)
    held_out: int = setting(
        "integer", "How many of the first series it is not trained on.", 0, low=0, high=MOST_ITERATIONS, expert=True
    )
    resampling: str = setting(
        "text",
        "Multinomial: when the ESS falls under half, or also at every observation.",
        "adaptive",
        choices=("adaptive", "always"),
        expert=True,
    )
    gradient: str = setting(
        "text",
        "The paper's; or a steadier one that follows the particles' ancestry, and still learns with many particles.",
        "ancestral",
        choices=("ancestral", "paper"),
        expert=True,
    )
    runs: int | None = setting(
        "integer",
        "After training, for the bound and the bands: by default 128, or 32 with no prior.",
        None,
        low=2,
        high=10**5,
        expert=True,
    )
    steps: int = setting("integer", "The fewest time steps.", 400, low=1, high=10**6, expert=True, compiled=False)
    stretch: int = setting(
        "integer", "With no prior: the events of a series in each step.", 256, low=16, high=10**7, expert=True
    )
    contours: list[Any] | None = setting(
        "times", "Times at which to find the variational density of the state.", None, expert=True, compiled=False
    )

    @property
    def evidence(self) -> Evidence:  # type: ignore[override]
        """A bound, in which the parameters are integrated out unless their law is a point."""
        parameters = "maximised" if self.family == "em" else "integrated"
        return Evidence(kind="bound", objective="bound", parameters=parameters, uses_priors=False)

    @property
    def resampler(self) -> str:
        """The filter's name for the setting `resampling`."""
        return "multinomial" if self.resampling == "always" else "adaptive"

    @property
    def estimator(self) -> str:
        """The filter's name for the setting `gradient`."""
        return "accumulator" if self.gradient == "ancestral" else "autodiff"

    def training(self, discretised: Discretised) -> int:
        """How many steps Adam takes."""
        return (1000 if discretised.learns else 300) if self.training_steps is None else self.training_steps

    def run_count(self, model: Model) -> int:
        """How many runs are pooled after training."""
        return self.runs or (128 if model.diffusion.states else 32)

    def preference(self, problem: Problem) -> int:
        return 110 if problem.diffusion.states and len(problem.learned) > _MANY_PARAMETERS else 15

    def declines(self, problem: Problem) -> str | None:
        diffusion = problem.diffusion
        if any(term.gate for term in problem.model.points):
            return "a hard gate makes the bound minus infinity; use a soft box, which is a running loss"
        if self.proposal != "guided" and not (diffusion.is_discrete and diffusion.has_noise_everywhere):
            return f"the {self.proposal} proposal needs a prior in discrete time, with noise in every direction"
        if self.held_out >= (1 if self.per_series else problem.dataset.series_count):
            return "no series is left to train on"
        if self.contours and not (diffusion.states and diffusion.has_noise_everywhere and problem.clock.length):
            return "contours need a hidden state with noise in every direction"
        with within("method", "contours"):
            check_count("times for densities", len(self.contours or []))
            problem.dataset.elapsed(self.contours or [])
        return None

    def _memory(self, problem: Problem, nodes: int) -> dict[str, float]:
        size, series = problem.diffusion.dimension, problem.dataset.series_count
        if not size:  # It trains on a stretch of the events at a time.
            has_random_jumps = problem.events and problem.events.process.jump_sds
            return {"particles": 4 * nodes * self.particles if has_random_jumps else 0}
        return {"particles": 4 * nodes * self.particles * (size + 2) * min(self.batch, series)}

    def plan(self, problem: Problem) -> Plan:
        return Plan(self._mesh(problem), partial(self._memory, problem))

    def _mesh(self, problem: Problem) -> MeshPlan:
        """A linear prior with no loss is exact on any grid, and needs nodes only to be drawn."""
        if not problem.diffusion.states:
            return MeshPlan(256 if "t" in problem.named_in_formulas else 1)
        rows = sum(map(len, problem.tables)) / problem.dataset.series_count
        is_exact = not problem.diffusion.why_not_gaussian()
        return MeshPlan(steps_for_drift(problem, self.steps), 1 if rows > (200 if is_exact else 2000) else 4)

    def is_twisted(self, model: Model) -> bool:
        """Whether the proposal is `Twisted`."""
        return bool(model.diffusion.states) and self.proposal == "guided"

    def first_numbers(self, discretised: Discretised) -> Learned:
        """The law and the proposal before any training."""
        model = discretised.model
        size = model.diffusion.dimension
        law = Law.begin(discretised, self.family)
        if self.is_twisted(model):
            return Learned(
                law, shared=jnp.zeros((2, size)), own=jnp.zeros((len(discretised.series.time), KNOTS, 2, size))
            )
        if model.process and not size:
            return Learned(law, shared=Jumps.begin(model.process), own=None)
        return Learned(law, shared=Affine.begin(size, len(model.points)), own=None)

    def feynman_kac(
        self,
        discretised: Discretised,
        parameters: Scope,
        learned: Learned,
        centres: Centre | None,
        index: Array,
        **more: Any,
    ) -> Any:
        """The Feynman-Kac model of one series, with the learned proposal.

        Args:
            discretised: The problem on its time grid.
            parameters: Their values by name.
            learned: The proposal's numbers.
            centres: What each series' proposal is linearised about, if it is twisted.
            index: That of the series.
            **more: Further fields of the model, such as the `stretch` of `Jumps`.
        """
        model = discretised.model
        more["omits_score"] = self.gradient == "ancestral"
        series: Series = _pick(discretised.series, index)
        if model.process and not model.diffusion.states:
            return Jumps(model.process, series, parameters, learned.shared, **more)
        common = model, series, parameters, SCHEMES[0]
        if learned.own is not None:
            return Twisted(
                *common, centre=_pick(centres, index), corrections=learned.shared + learned.own[index], **more
            )
        return Affine(
            *common, learned=learned.shared, sizes=_sizes(discretised), sees_data=self.proposal == "linear", **more
        )


def _pick(tree: Any, index: Array) -> Any:
    return jax.tree.map(lambda each: each[index], tree)


def _sizes(discretised: Discretised) -> Float[Array, " channels"]:
    """The root mean square of each column of data."""
    sizes = [
        jnp.mean(rows.data.get(VALUE, 1.0 * rows.live) ** 2, where=rows.live) for rows in discretised.series.points
    ]
    return jnp.where(jnp.array(sizes, float) > 0, jnp.array(sizes, float), 1.0) ** 0.5
