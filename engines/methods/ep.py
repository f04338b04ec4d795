"""Expectation propagation in continuous time (Cseke, Opper and Sanguinetti, section 2.2)."""

from dataclasses import dataclass
from typing import Any

import jax
from jaxtyping import Array, Int

from engines.methods.gaussian.method import GaussianMethod, State
from engines.methods.gaussian.proposal import Sited
from engines.methods.gaussian.sites import why_no_site
from engines.model.girsanov import why_not_gradient, with_drift_as_loss
from engines.model.gridded import Gridded
from engines.model.problem import Problem
from engines.settings import setting


@dataclass(frozen=True, kw_only=True)
class ExpectationPropagation(GaussianMethod):
    """Expectation propagation in continuous time, by Cseke, Opper and Sanguinetti. Each likelihood term is stood
    in for by a Gaussian factor, and the Kalman smoother runs on those. A factor at a point is then set to match the
    mean and variance that the true term would give; a running loss gets the variational update that the same rule
    becomes as the time step shrinks. This repeats until nothing moves. A drift that is the gradient of a
    potential, as in a double well, is first rewritten as such a loss.

    The bands are Gaussian in the state. They are very close to the truth for counts, events and convex losses, and
    can mislead where the posterior has two peaks. Parameters are learned by climbing the approximate evidence, and
    the bands leave out the uncertainty in them.
    """

    kind = "ep"
    title = "Expectation propagation"
    evidence_kind = "approximate"
    merit = "its likelihood terms can be matched by Gaussian ones over a linear prior, which is fast"

    damping: float = setting(
        "number",
        "The share of the first update that is taken. Later shares adapt.",
        0.5,
        low=0.001,
        high=1,
        expert=True,
    )

    @property
    def first_share(self) -> float:
        return self.damping

    def preference(self, problem: Problem) -> int:
        return 80 if problem.diffusion.has_linear_drift else 30

    def declines(self, problem: Problem) -> str | None:
        diffusion = problem.diffusion
        if reason := diffusion.why_not_gaussian() if diffusion.has_linear_drift else why_not_gradient(problem):
            return reason
        return next(filter(None, map(why_no_site, self.restate(problem).model.terms)), None)

    def restate(self, problem: Problem) -> Problem:
        return problem if problem.diffusion.has_linear_drift else with_drift_as_loss(problem)

    def proposal(self, gridded: Gridded, state: State, index: Int[Array, ""], scheme: str, strength: Any) -> Sited:
        fit, parameters = state.fit, gridded.parameters(state.search.point)
        series, sites, mean = jax.tree.map(
            lambda each: each[index], (gridded.series, fit.sites, fit.sweep.marginals.mean)
        )
        return Sited(gridded.model, series, parameters, scheme, False, strength, sites, mean)
