"""The settings of `particle`, and what they come to for a given model."""

from dataclasses import dataclass, fields
from functools import partial
from typing import Any

from engines.inference.capabilities import LoadsNetwork
from engines.inference.method import Evidence, Method, Plan, Takes
from engines.inference.smc.bridge import Bridge
from engines.inference.smc.feynman_kac import Bootstrap
from engines.inference.smc.filter import ESTIMATORS
from engines.inference.smc.guided import Guided
from engines.inference.smc.summing import Summing
from engines.limits import MOST_ITERATIONS
from engines.model.discretisation.discretised import Series
from engines.model.discretisation.mesh import STEPS_IN_BIN, MeshPlan, steps_for_drift
from engines.model.discretisation.steps import SCHEMES
from engines.model.expressions.algebra import is_continuous
from engines.model.expressions.formula import Scope
from engines.model.problem import Model, Problem
from engines.settings import revised, setting

FITTED_PROPOSALS = ("ep", "laplace", "moments", "neural")
_STEPS = 400
_FEW_FOR_A_CORE = 50_000
_FEW_MARGINAL_PARTICLES, _MOST_MARGINAL_PARTICLES = 200, 5000


@dataclass(frozen=True, kw_only=True)
class ParticleSettings(LoadsNetwork):
    """The settings of the particle filter, and the counts, time grid and proposal that follow from them."""

    kind = "particle"
    title = "Particle filter"
    evidence = Evidence(kind="estimate")
    takes = Takes(bins=True)

    iterations: int = revised(Method, "iterations", default=3000, doc="The most runs of the filter.")
    particles: int | None = setting(
        "integer", "In each run for the bands: by default 500 if guided, and else 2,000.", None, low=2, high=10**7
    )
    proposal: str = setting(
        "text",
        "How particles move: as the prior does; towards the next measurement, or all the later ones; or as the "
        "posterior SDE of a fit by ep, laplace, moments or neural does.",
        "guided",
        choices=("bootstrap", "bridge", "guided", *FITTED_PROPOSALS),
    )
    network: str | None = setting(
        "network",
        "For the neural proposal: the result file of an earlier fit, whose trained network is used.",
        None,
        expert=True,
        compiled=False,
    )
    resolution: int | None = setting(
        "integer",
        "Steps between observations. By default, enough for the drift.",
        None,
        low=1,
        high=10**5,
        compiled=False,
    )
    scheme: str = setting("text", "How a nonlinear prior is stepped.", SCHEMES[0], choices=SCHEMES, expert=True)
    resampling: str = setting(
        "text",
        "Systematic when the ESS falls under half; or multinomial, then and at every observation.",
        "systematic",
        choices=("systematic", "multinomial"),
        expert=True,
    )
    runs: int = setting("integer", "The fewest independent runs that are pooled.", 8, low=2, high=64, expert=True)
    estimator: str = setting("text", "How the score is estimated.", ESTIMATORS[0], choices=ESTIMATORS, expert=True)
    hold: str = setting(
        "text",
        "What the accumulator holds fixed. auto: the noise, unless a likelihood jumps.",
        "auto",
        choices=("auto", "noise", "path"),
        expert=True,
    )
    information: str = setting(
        "text",
        "From the slope of the score, or from the estimator's own second derivatives.",
        "slope",
        choices=("slope", "direct"),
        expert=True,
    )
    score_particles: int | None = setting(
        "integer",
        "In each run for the score: by default 64 if guided, and else 400.",
        None,
        low=2,
        high=10**7,
        expert=True,
    )
    adam_steps: int = setting(
        "integer", "Steps of Adam, before Newton steps finish.", 120, low=0, high=MOST_ITERATIONS, expert=True
    )
    learning_rate: float = setting("number", "Adam's first rate.", 0.06, low=1e-6, high=10, expert=True)
    score_trials: int = setting(
        "integer",
        "First compare the three estimators over this many runs, at the starting values.",
        0,
        low=0,
        high=1000,
        expert=True,
    )

    @property
    def loads(self) -> str | None:
        return self.network if self.proposal == "neural" else None

    @property
    def divides_work(self) -> bool:
        """Whether a run is large enough to gain from several cores."""
        return max(self.particles or 0, self.score_particles or 0) > _FEW_FOR_A_CORE or self.estimator == "marginal"

    def as_keywords(self) -> dict[str, Any]:
        """The keyword arguments that give another kind of filter the same settings."""
        return {each.name: getattr(self, each.name) for each in fields(ParticleSettings)}

    def is_guided(self, model: Model) -> bool:
        """Whether the particles follow a guide whose strength pilot runs choose."""
        return self.proposal == "guided" and _has_target(model)

    def count(self, model: Model) -> int:
        """The particles in a run for the bands."""
        return self.particles or (500 if self.is_guided(model) else 2000)

    def score_count(self, model: Model, estimator: str) -> int:
        """The particles in a run for the score.

        The marginal estimator's cost is quadratic in them, so it has fewer unless the user chose both it and their
        number.
        """
        count = self.score_particles or (64 if self.is_guided(model) else 400)
        is_chosen = self.score_particles and estimator == self.estimator
        return min(count, _FEW_MARGINAL_PARTICLES) if estimator == "marginal" and not is_chosen else count

    def holds_path(self, model: Model, estimator: str) -> bool:
        """Whether `estimator` differentiates with the particles held fixed, and not their noise."""
        if estimator != "accumulator":
            return estimator == "marginal"
        return self.hold == "path" or (
            self.hold == "auto" and _has_jumps(model) and model.diffusion.has_noise_everywhere
        )

    def feynman_kac(
        self, model: Model, series: Series, parameters: Scope, strength: Any, holds_path: bool = False
    ) -> Bootstrap | Summing:
        """The Feynman-Kac model of one series. With no Gaussian measurement to head for, its proposal is the prior.

        Args:
            model: The prior and the terms of the likelihood.
            series: The data on their time grid.
            parameters: Their values by name.
            strength: That of the guide, from 0 for none to 1.
            holds_path: Whether derivatives hold the particles fixed.
        """
        fk: Bootstrap
        if self.is_guided(model):
            fk = Guided(model, series, parameters, self.scheme, holds_path, strength)
        else:
            is_bridge = self.proposal == "bridge" and _has_target(model)
            fk = (Bridge if is_bridge else Bootstrap)(model, series, parameters, self.scheme, holds_path)
        return Summing(fk) if model.bins else fk

    def _memory(self, problem: Problem, nodes: int) -> dict[str, float]:
        model, width = problem.model, problem.diffusion.dimension + len(problem.bins) + 3
        count = self.score_count(model, self.estimator) if problem.learned else 0
        pairs = count**2 if self.estimator == "marginal" else 0
        return {
            "particles": 2 * nodes * self.count(model) * width,
            "score_particles": 4 * (count * width + pairs) * (1 + len(problem.learned)),
        }

    def plan(self, problem: Problem) -> Plan:
        return Plan(self._mesh(problem), partial(self._memory, problem))

    def _mesh(self, problem: Problem) -> MeshPlan:
        if self.resolution:
            return MeshPlan(1, self.resolution)
        rows = sum(map(len, problem.tables)) / problem.dataset.series_count
        per_gap = 4 if rows <= 1000 else 2 if rows <= 10_000 else 1
        if problem.bins:
            per_gap = max(per_gap, STEPS_IN_BIN)
        return MeshPlan(steps_for_drift(problem, _STEPS), per_gap)

    def declines(self, problem: Problem) -> str | None:
        model = problem.model
        if model.bins and problem.learned and (self.estimator == "marginal" or self.score_trials):
            return "the marginal estimator forgets the path, which a count in a bin depends on; use the accumulator"
        if (
            problem.learned
            and (self.holds_path(model, self.estimator) or self.score_trials)
            and not model.diffusion.has_noise_everywhere
        ):
            return "a score with the path held needs noise in every direction; use the accumulator with the noise held"
        if problem.learned and _has_jumps(model) and not self.holds_path(model, self.estimator):
            return "across a gate or a jump the score needs the path held, and noise in every direction"
        for term in model.points:
            if term.gate and (
                moved := [name for each in term.formulas for name in each.names if name in problem.learned]
            ):
                return f"{moved[0]} moves a gate, where the filter has no score"
        if self.estimator == "marginal" and (self.score_particles or 0) > _MOST_MARGINAL_PARTICLES:
            return (
                f"the marginal estimator is quadratic in the particles, and takes at most {_MOST_MARGINAL_PARTICLES:,}"
            )
        return None


def _has_target(model: Model) -> bool:
    return any(term.measurement and term.measurement[0].uses_state for term in model.points)


def _has_jumps(model: Model) -> bool:
    formulas = [*model.diffusion.dynamics(), *(formula for term in model.terms for formula in term.formulas)]
    formulas += [term.rate for term in model.bins]
    return any(term.gate for term in model.points) or not all(
        is_continuous(each.tree, each.states) for each in formulas
    )
