"""What `laplace` cannot take, why a fit failed, and when its answer is in doubt."""

import numpy as np
from jaxtyping import Float

from engines.errors import Notice
from engines.inference.suitability import alternatives
from engines.methods.laplace.mode import Mode
from engines.model.discretisation.discretised import Discretised
from engines.model.expressions import algebra
from engines.model.expressions.formula import Formula
from engines.model.expressions.syntax import Tree, operands
from engines.model.problem import Problem

_SKEWED = 1.0  # In sd: a mean so far from the mode earns a warning.


def _jumps(tree: Tree, formula: Formula) -> bool:
    """A Python function is taken to be smooth, which `algebra.is_continuous` would not do."""
    is_jump = tree[0] in ("step", "mod") and algebra.degree(tree, formula.states) > 0
    return is_jump or any(_jumps(each, formula) for each in operands(tree))


def why_not_smooth(problem: Problem) -> str | None:
    """Why the posterior has no expansion about a mode, as a clause; None if it has."""
    model = problem.model
    if any(term.gate for term in model.points):
        return "a hard limit on the state is not smooth"
    if not model.diffusion.has_one_path and (cornered := [term for term in model.points if term.has_corner]):
        return f"{cornered[0].formulas[0].text} has a corner, at which there is no curvature to measure"
    terms = (*model.terms, *model.bins)
    for formula in (*model.diffusion.dynamics(), *(each for term in terms for each in term.formulas)):
        if _jumps(formula.tree, formula):
            return f"{formula.text} jumps as the state changes"
    return None


def with_others(problem: Problem, text: str) -> Notice:
    """`text`, followed by the other methods that take the problem."""
    others = alternatives(problem, "laplace")
    return Notice(f"{text}{others}", others.remedy)


def failure(problem: Problem, discretised: Discretised, modes: Mode) -> Notice:
    """Why the first series that has no mode has none. The arrays are NumPy's."""
    series = int(np.argmax(~modes.is_settled | (modes.fault >= 0)))
    node = int(modes.fault[series])
    if modes.is_settled[series]:
        return Notice(
            f"No noise can bring the path to the exact value {discretised.describe(problem, series, node)}. "
            "Check that value and the initial law, or give the measurement an sd."
        )
    if node >= 0:
        return with_others(
            problem,
            f"The model is undefined or overflows {discretised.describe(problem, series, node)}, or the data there are "
            'impossible on the paths that laplace tried. If a state must stay above zero, list it under "positive".',
        )
    if (states := problem.diffusion.diffuse_states) and np.isnan(modes.log_evidence[series]):
        return Notice(
            f"The data do not determine the flat start of {' or '.join(states)}. "
            "Under Prior, give a finite initial sd to any state that the data say nothing of."
        )
    return with_others(
        problem,
        "laplace found no most likely path with a peak about it. The posterior may be flat, have a corner or lie "
        "against zero, or the model may be far from the data.",
    )


def skew_warnings(problem: Problem, discretised: Discretised, skew: Float[np.ndarray, "series nodes d"]) -> list[str]:
    """A warning if the posterior is too skewed for a correction of second order."""
    series, node, state = np.unravel_index(np.argmax(np.abs(skew)), skew.shape)
    if not abs(skew[series, node, state]) > _SKEWED:
        return []
    name, place = problem.diffusion.states[state], discretised.describe(problem, int(series), int(node))
    text = f"The posterior of {name} is far from Gaussian {place}, so the bands and the evidence of laplace are rough."
    return [with_others(problem, text)]
