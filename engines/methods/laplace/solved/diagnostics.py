"""What a fit to an ODE says in words: why it failed, and where Laplace's approximation is in doubt."""

import jax
import numpy as np
from jaxtyping import Array, Float

from engines.errors import Notice, some
from engines.inference.suitability import alternatives
from engines.methods.laplace.solved.learning import State, effort
from engines.methods.laplace.solved.likelihood import Solution, solution
from engines.methods.laplace.solved.starts import StartPosterior
from engines.model.discretisation.discretised import Discretised, Series
from engines.model.discretisation.flow import MOST_STEPS
from engines.model.problem import Problem
from engines.runtime import Program, on_host

_RIVAL_MARGIN = 3.0  # In log mass.
_MOST_MISFIT = 0.25
_UNCONFIRMED = (
    "The evidence still changes with the solver's tolerance at its tightest, so it cannot be relied on. The solution "
    "may be chaotic over this window. Shorten the window, or give the prior some noise."
)


@Program
def _solutions(_: None, discretised: Discretised, state: State) -> Solution:
    parameters = discretised.parameters(state.best.optimiser.point)

    def solve(own: tuple[Series, Array]) -> Solution:
        posterior = StartPosterior(discretised.model, own[0], parameters, effort(discretised, state.tolerance))
        return solution(discretised.model, posterior.flow(own[1]))

    return jax.lax.map(solve, (discretised.series, state.best.starts.modes.point))


def _with_alternatives(problem: Problem, text: str) -> Notice:
    others = alternatives(problem, "laplace")
    return Notice(f"{text}{others}", others.remedy)


def failure(problem: Problem, discretised: Discretised, state: State) -> str:
    """The time and the cause of a failure, and what to do."""
    path, shares, steps = on_host(_solutions(None, discretised, state))
    is_unsolved = ~np.isfinite(path).all(axis=-1)
    is_faulty = is_unsolved | ~np.isfinite(shares)
    if not is_faulty.any():
        return _with_alternatives(
            problem, "The posterior of the initial states has no smooth peak that could be found."
        )
    series, node = map(int, np.argwhere(is_faulty)[0])
    place = discretised.describe(problem, series, node)
    if is_unsolved[series, node] and steps[series] >= MOST_STEPS:
        return (
            f"The ODE has no solution {place} after {MOST_STEPS:,} steps. Its drift is too fast for the window, or "
            "jumps back and forth. Check the rates, and smooth any jump, as with tanh in place of step."
        )
    if is_unsolved[series, node]:
        return (
            f"The ODE has no solution {place}: by then it has overflowed or become undefined, or a positive state has "
            "reached zero. Check the drift and the starting values."
        )
    text = (
        f"The data {place} are impossible or undefined on the solution of the ODE. Check that rates and sds are "
        "positive there, and the starting values."
    )
    return _with_alternatives(problem, text) if state.best.starts.modes.point.size else text


def doubts(problem: Problem, discretised: Discretised, state: State, misfit: Float[np.ndarray, " series"]) -> list[str]:
    """Warnings of a posterior that one normal law cannot stand for, and of a solution that is not accurate."""

    def where(is_concerned: np.ndarray) -> str:
        if problem.dataset.series_count == 1:
            return ""
        numbers = np.asarray(discretised.series.number)[is_concerned]
        return f" in series {some([str(problem.dataset.labels[number]) for number in numbers])}"

    found: list[str] = [_UNCONFIRMED] if state.has_failed_to_confirm else []
    modes, rivals = state.best.starts
    has_rival = np.asarray(rivals > modes.log_mass - _RIVAL_MARGIN)
    if has_rival.any():
        text = f"The initial states have more than one peak{where(has_rival)}, and the bands show only the highest."
        found.append(_with_alternatives(problem, text))
    if (is_uneven := (misfit > _MOST_MISFIT) & ~has_rival).any():
        text = f"The initial states are far from normal{where(is_uneven)}, so the bands and the evidence are rough."
        found.append(_with_alternatives(problem, text))
    return found
