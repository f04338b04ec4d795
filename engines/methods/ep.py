"""Expectation propagation in continuous time (Cseke, Opper and Sanguinetti, section 2.2).

It approximates the posterior by a Gaussian Markov process. Each term that is not Gaussian has a Gaussian site, which is
updated by matching moments (eq. 5) or, for a running loss, variationally (eq. 14). The work is in
`engines.inference.gaussian`.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from engines.errors import Notice, listing
from engines.inference.gaussian.binned import why_no_bin_site
from engines.inference.gaussian.factors import approximated, has_peaked_sites, split_sites
from engines.inference.gaussian.fixed_point import release
from engines.inference.gaussian.method import GaussianMethod, State
from engines.inference.gaussian.proposal import SiteProposal
from engines.inference.gaussian.sites import why_no_site
from engines.inference.method import Diagnostics, Evidence, Plan, Status, Takes
from engines.inference.suitability import alternatives
from engines.inference.summary import Summary
from engines.model.discretisation.discretised import Discretised
from engines.model.discretisation.mesh import STEPS_IN_BIN
from engines.model.girsanov import why_not_gradient, with_drift_as_loss
from engines.model.problem import Problem
from engines.settings import setting

_SETTLED = 1e-3  # In sd. The evidence is stationary in the sites, so its error is of the order of the square of this.
_CONVEX = 0.01  # A site's negative precision that counts, as a share of the marginal's precision.
_LEAST_LEEWAY = 0.5  # With less, the sites keep some bands much narrower than their terms would.
_MOST_WITHIN = 1.5  # Of the log rate's variance within a bin, times the count's excess over its mean if that is over 1.
_MANY_BINS = 500  # Among more, the worst bin's site errs by over ten times the default accuracy.


@dataclass(frozen=True, kw_only=True)
class ExpectationPropagation(GaussianMethod):
    """Expectation propagation in continuous time, by Cseke, Opper and Sanguinetti. Each likelihood term is stood
    in for by a Gaussian factor, and the Kalman smoother runs on those. A factor at a point is then set to match the
    mean and variance that the true term would give; a running loss gets the variational update that the same rule
    becomes as the time step shrinks. This repeats until nothing moves. A drift that is the gradient of a
    potential, as in a double well, is first rewritten as such a loss.

    The bands are Gaussian in the state. They are very close to the truth for counts, events and convex losses, and
    can mislead where the posterior has two peaks. Parameters are learned by climbing the approximate evidence, and
    the bands leave out the uncertainty in them, unless "parameters" is set to integrated.
    """

    kind = "ep"
    title = "Expectation propagation"
    takes = Takes(diffuse_start=True, exact_values=True, bins=True)
    evidence = Evidence(kind="approximate")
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
        restated = self.restate(problem)
        reasons = [self.why_not_exact_values(restated), *map(why_no_site, restated.model.terms)]
        reasons += map(why_no_bin_site, restated.model.bins)
        return next(filter(None, reasons), None)

    def plan(self, problem: Problem) -> Plan:
        """With counts in bins, the time grid need be no more accurate than their sites are."""
        plan = super().plan(problem)
        if not problem.bins:
            return plan
        if not self.accuracy:
            return plan._replace(mesh=replace(plan.mesh, per_gap=STEPS_IN_BIN))
        slack = 10 if sum(len(each.count) for each in problem.bins) > _MANY_BINS else 1
        mesh = replace(plan.mesh, per_gap=2 * plan.mesh.per_gap, accuracy=slack * self.accuracy, evidence_stretch=slack)
        return plan._replace(mesh=mesh)

    def restate(self, problem: Problem) -> Problem:
        """The problem with any nonlinear drift rewritten as a running loss, by Girsanov's theorem."""
        return problem if problem.diffusion.has_linear_drift else with_drift_as_loss(problem)

    def _released(self, discretised: Discretised, state: State) -> State:
        """The state whose sites are reported. Those of terms with long tails may then have negative precisions."""
        if not has_peaked_sites(discretised.model):
            return state
        parameters = discretised.parameters(state.optimiser.point)
        return state._replace(fit=release(discretised, parameters, state.fit, self.passes))

    def summarise(self, discretised: Discretised, state: State, key: PRNGKeyArray) -> Summary:
        """The formula for the evidence holds only at the sites' fixed point. Elsewhere it can come to anything."""
        state = self._released(discretised, state)
        summary = super().summarise(discretised, state, key)
        assert summary.log_evidence is not None
        log_evidence = jnp.where(state.fit.change <= _SETTLED, summary.log_evidence, jnp.nan)
        return summary._replace(log_evidence=log_evidence, extras=(summary.extras, state.fit.leeway))

    def densities(self, discretised: Discretised, state: State, *place: Any) -> dict[str, Array]:  # type: ignore[override]
        return super().densities(discretised, self._released(discretised, state), *place)

    def diagnose(
        self, problem: Problem, discretised: Discretised, state: State, status: Status, summary: Summary | None
    ) -> Diagnostics:
        sde, leeway = summary.extras if summary and summary.extras else (None, 1.0)
        found = super().diagnose(problem, discretised, state, status, summary and summary._replace(extras=sde))
        if status == Status.FAILED:
            return found
        if not state.fit.change <= _SETTLED:
            return found._replace(warnings=[_no_evidence(problem, discretised, state), *found.warnings])
        doubts = _bursts(problem, discretised, state)
        if leeway < _LEAST_LEEWAY:
            doubts.append(_rival_readings(problem))
        return found._replace(warnings=[*doubts, *found.warnings])

    def fitted_proposal(
        self, discretised: Discretised, state: State, index: Int[Array, ""], scheme: str, strength: Any
    ) -> SiteProposal:
        """The posterior SDE of one series, as a proposal for the particle filter."""
        fit = state.fit
        parameters = discretised.parameters(state.optimiser.point)
        series, sites, found = jax.tree.map(lambda each: each[index], (discretised.series, fit.sites, fit.sweep))
        return SiteProposal(discretised.model, series, parameters, scheme, False, strength, sites=sites, sweep=found)


def _bursts(problem: Problem, discretised: Discretised, state: State) -> list[Notice]:
    """A warning for each term with a bin whose events may have come in one burst, at a time that is not known."""
    _, targets = split_sites(discretised.model, state.fit.sweep.targets)
    warnings = []
    for term, binned, site, moments in zip(
        discretised.model.bins, discretised.series.bins, targets, state.fit.sweep.predictors, strict=True
    ):
        counts = np.take_along_axis(np.asarray(binned.count), np.asarray(binned.ends), axis=1)
        precision, shift = (np.asarray(each).reshape(counts.shape) for each in site.curvature)
        surprise = precision * np.asarray(moments.mean) - shift
        spread = np.where(counts > 0, np.asarray(moments.within) * np.maximum(surprise, 1), 0.0)
        if spread.max() > _MOST_WITHIN:
            series, worst = np.unravel_index(spread.argmax(), spread.shape)
            place = discretised.describe(problem, int(series), int(binned.ends[series, worst]))
            text = (
                f"The rate {term.rate.text} may rise in a burst within the bin that ends {place}, at a time that its "
                "count does not tell. Gaussian bands are rough there."
            )
            warnings.append(Notice(text, alternatives(problem, ExpectationPropagation.kind).remedy))
    return warnings


def _rival_readings(problem: Problem) -> Notice:
    """The warning for sites that settle only if they are kept from negative precisions."""
    return Notice(
        "The data can be read in more than one way in places, as when either of two neighbours may be the outlier. "
        "The bands follow one reading, and are too narrow there.",
        alternatives(problem, ExpectationPropagation.kind).remedy,
    )


def _no_evidence(problem: Problem, discretised: Discretised, state: State) -> Notice:
    """The warning for sites that have not settled, with the term that is likely to be the cause."""
    text = "The Gaussian sites have not settled, so there is no evidence, and the bands are not to be trusted."
    if not (cause := _least_concave(problem, discretised, state) or _ambiguous(problem)):
        return Notice(text)
    return Notice(
        f"{text} {cause}, so the posterior may have several peaks, which no Gaussian can match.",
        alternatives(problem, ExpectationPropagation.kind).remedy,
    )


def _ambiguous(problem: Problem) -> str:
    """A clause on a mean or a rate that may turn back on itself. Near any one of its peaks, its term looks concave."""
    for term in problem.model.points:
        formula = term.measurement[0] if term.measurement else term.counted
        if formula and formula.degree > 1 and term.directions.rank == 1 and not formula.is_monotone:
            return f"Different states may give the same {formula.text}, and then its term is not log-concave"
    return ""


def _least_concave(problem: Problem, discretised: Discretised, state: State) -> str:
    """A clause on the term whose site should have the most negative precision, and where; or nothing."""
    found = state.fit.sweep
    worst, cause = -_CONVEX, ""
    for index in range(len(found.log_evidence)):
        series, targets, marginals = jax.tree.map(
            lambda each, at=index: np.asarray(each)[at], (discretised.series, found.targets, found.marginals)
        )
        of_terms, _ = split_sites(discretised.model, targets)
        for factor, target in zip(approximated(discretised.model, series), of_terms, strict=True):
            node, weight = np.asarray(factor.node), np.asarray(factor.weight)
            weight = (weight > 0) * weight.sum() if factor.is_loss else weight
            relative = np.nan_to_num(weight[:, None, None] * target.precision @ marginals.covariance[node])
            curvatures = np.linalg.eigvals(relative).real.min(axis=1)
            if curvatures.min(initial=0) < worst:
                worst, place = curvatures.min(), discretised.describe(problem, index, int(node[curvatures.argmin()]))
                formulas = [each.text for each in factor.term.formulas if each.uses_state]
                cause = f"The term with {listing(formulas)} is not log-concave {place}"
    return cause
