"""The method `particle`, after Subramani, A Particle Filter Method of Inference for SDEs (2022).

It estimates the evidence by sequential Monte Carlo, draws paths from the smoothing law by backward sampling, and
maximises the parameters' posterior with the filter's score. `filter.py` has those steps, and `fitted_proposal.py` the
variant in which another method is fitted first to supply the proposal. This module chooses between the two.
"""

from dataclasses import dataclass

from engines.inference.method import Method
from engines.methods.particle.filter import ParticleFilter
from engines.methods.particle.fitted_proposal import FilterWithFittedProposal
from engines.methods.particle.settings import FITTED_PROPOSALS
from engines.model.problem import Problem


@dataclass(frozen=True, kw_only=True)
class Particle(ParticleFilter):
    """A particle filter, after Subramani's thesis. Many simulated paths are weighted by the data and resampled, so
    it takes any prior and any likelihood, and becomes exact as the particles grow in number. Paths drawn backwards
    through the particles give the bands. Independent runs are pooled, and their spread is the Monte Carlo error.

    With Gaussian measurements the particles are steered towards the data, by a bridge to the next measurement or a
    guide to all the later ones; with any likelihood they can follow the posterior SDE of ep, laplace, moments or
    neural, which is fitted first. The weights correct for either. The Filter tab shows where the effective sample size
    (ESS) drops.

    Parameters are learned by Adam on the filter's score, and finished by Newton steps that give a normal
    approximation. The bands are for the estimates, and leave out the uncertainty in them.
    """

    merit = "it takes any prior and likelihood, and is exact but for its Monte Carlo error and its time steps"

    def preference(self, problem: Problem) -> int:
        return 40

    def resolve(self, problem: Problem) -> tuple[Method, str]:
        if self.proposal in FITTED_PROPOSALS:
            return FilterWithFittedProposal(**self.as_keywords()), ""
        return self, ""

    def declines(self, problem: Problem) -> str | None:
        if self.proposal in FITTED_PROPOSALS:
            return FilterWithFittedProposal(**self.as_keywords()).declines(problem)
        return super().declines(problem)
