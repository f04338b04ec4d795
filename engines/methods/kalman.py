"""Exact smoothing in linear Gaussian models (Cseke, Opper and Sanguinetti, section 2.1).

The Kalman filter and the Rauch-Tung-Striebel smoother give the posterior's mean and covariance at every node, and the
log evidence. The work is in `engines.inference.gaussian`, of which this is the case with no sites.
"""

from dataclasses import dataclass

from engines.inference.gaussian.method import GaussianMethod
from engines.inference.method import Evidence
from engines.model.problem import Problem
from engines.settings import revised


@dataclass(frozen=True, kw_only=True)
class Kalman(GaussianMethod):
    """The Kalman smoother. With a linear prior, Gaussian measurements and quadratic running losses (the
    Kalman-Bucy problem), the posterior of the path is Gaussian, and one pass forward and one back give it exactly,
    with the evidence.

    Parameters are learned by climbing that evidence with Newton's method. Their densities are a normal
    approximation on the unconstrained scale. The bands are for the estimated parameters, and leave out the
    uncertainty in those, unless "parameters" is set to integrated.
    """

    kind = "kalman"
    title = "Kalman smoother"
    evidence = Evidence(kind="exact")
    merit = "the prior is linear and every likelihood is Gaussian, so its answer is exact"

    accuracy: float = revised(GaussianMethod, "accuracy", default=0.0003)

    def preference(self, problem: Problem) -> int:
        return 100

    def declines(self, problem: Problem) -> str | None:
        if reason := problem.diffusion.why_not_gaussian() or self.why_not_exact_values(problem):
            return reason
        if any(term.degree > 2 for term in problem.model.points):
            return "an observation is not Gaussian in the state"
        if any(loss.degree > 2 for loss in problem.model.losses):
            return "a running loss or an intensity is not quadratic in the state"
        return None
