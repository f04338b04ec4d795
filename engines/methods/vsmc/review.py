"""What `vsmc` says of a run, from NumPy arrays."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool

from engines.errors import some
from engines.method import Curves, Review, Status
from engines.methods.sampling.review import supplied_priors
from engines.methods.sampling.target import WeakPrior
from engines.methods.vsmc.contours import contours
from engines.methods.vsmc.law import Law
from engines.methods.vsmc.settings import VariationalSettings
from engines.model.gridded import Gridded
from engines.model.problem import Problem
from engines.runtime import Program

_LOOSE = 3.0  # An sd of the bound between runs. For a log-normal estimate, the bound is then 4.5 under the evidence.


@Program
def _priors(_: None, gridded: Gridded, law: Law) -> tuple[WeakPrior, Array]:
    return WeakPrior.of(gridded), law.centre(gridded)


def review(
    method: VariationalSettings,
    problem: Problem,
    gridded: Gridded,
    state: Any,
    status: Status,
    is_travelling: Bool[Array, " p"],
) -> Review:
    if status == Status.FAILED:
        return Review(failure=_failure(problem, gridded, state))
    count = len(state.fault)
    ess = Curves({"ess": ((), state.pool.ess / state.pool.runs)}, {"particles": ((), np.full(count, method.particles))})
    groups = {"contours": contours(method, problem, gridded, state)} if method.contours else {}
    return Review(list(_warnings(method, gridded, state, is_travelling)), curves={"filter": ess}, groups=groups)


def _failure(problem: Problem, gridded: Gridded, state: Any) -> str:
    if (state.fault >= 0).any():
        series = int(np.argmax(state.fault >= 0))
        return (
            f"Every particle overflowed or had zero weight {gridded.describe(problem, series, state.fault[series])}. "
            "Check the data there, and give each parameter the `range` in which the model is defined."
        )
    return "The gradient of the bound is not finite. Check the parameters' ranges, or lower `learning_rate`."


def _warnings(method: VariationalSettings, gridded: Gridded, state: Any, is_travelling: Any) -> Iterator[str]:
    space, pool = gridded.model.space, state.pool
    if names := [space.names[index] for index in np.flatnonzero(is_travelling)]:
        yield f"When training ended, {some(names)} had not settled. Raise `training_steps`, or start nearer."
    if state.failed_runs:
        yield f"In {state.failed_runs} runs no particle kept any weight. They are left out, so the bound is too high."
    if 20 * state.refusals[1] > method.training(gridded):
        yield f"{state.refusals[1]} steps were skipped, since their gradient was not finite."
    if pool.runs > 1 and (sd := np.sqrt(pool.scatter / (pool.runs - 1))) > _LOOSE:
        yield f"The bound varies by {sd:.2g} from run to run, so it is loose, and the bands are rough."
    if gridded.learned.any() and method.family == "em":
        yield "em gives points: the parameters have no sd or draws, and their priors are not used."
    elif gridded.learned.any():
        yield from supplied_priors(gridded, *jax.device_get(_priors(None, gridded, state.learned.law)))
