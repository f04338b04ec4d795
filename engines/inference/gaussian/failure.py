"""Why a Gaussian method could not make even one sweep."""

import numpy as np

from engines.inference.gaussian.factors import approximated_terms
from engines.inference.gaussian.fixed_point import Fit
from engines.model.discretisation.discretised import Discretised
from engines.model.problem import Problem
from engines.model.terms import RunningLoss


def first_sweep_failure(problem: Problem, discretised: Discretised, fit: Fit) -> str:
    """The message for a fit whose first sweep failed: where, in which term, and what to try."""
    faults = np.asarray(fit.sweep.faults)
    if not (faults >= 0).any():
        return "The likelihood overflows under the prior. Bring the prior, or the starting values, nearer the data."
    part, series = np.argwhere(faults.T >= 0)[0]
    place = discretised.describe(problem, series, faults[series, part])
    if (
        part == 0
        and _has_exact_value(discretised, series, faults[series, part])
        and np.isneginf(fit.sweep.log_evidence[series])
    ):
        return (
            f"The exact value {place} is impossible: the initial law or the other exact values already fix what it "
            "measures at another value, and no noise comes between. Give the measurement a positive sd, or the state "
            "some noise or a flat start (sd = inf)."
        )
    if part == 0 and faults[series, part] == 0 and (states := problem.diffusion.diffuse_states):
        return (
            f"The data do not determine the flat start of {' or '.join(states)}, or a formula is undefined {place}. "
            "Under Prior, give a finite initial sd to any state that the data say nothing of."
        )
    if part == 0:
        return (
            f"The Gaussian model broke down {place}: the path overflows there, a formula is undefined, or a loss "
            "rewards large values without limit. Check the drift for explosive growth, and the sign of each loss."
        )
    term = [*approximated_terms(discretised.model), *discretised.model.bins][part - 1]
    formula = term.formulas[0].text
    if isinstance(term, RunningLoss):
        return f"{formula} is undefined within the band of the state {place}. Write it so that it holds for any state."
    return (
        f"No state that the prior allows can explain the observation {place}, through {formula}. "
        "Check that value, or widen the prior."
    )


def _has_exact_value(discretised: Discretised, series: int, node: int) -> bool:
    pairs = zip(discretised.model.points, discretised.series.points, strict=True)
    return any(term.is_exact and rows.at_node[series, node] >= 0 for term, rows in pairs)
