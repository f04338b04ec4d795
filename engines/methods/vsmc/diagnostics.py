"""What `vsmc` says of a run, from NumPy arrays."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool

from engines.errors import Notice, some
from engines.inference.method import Curves, Diagnostics, Status
from engines.inference.sampling.diagnosis import supplied_priors
from engines.inference.sampling.target import WeakPrior
from engines.methods.vsmc.contours import contours
from engines.methods.vsmc.law import Law
from engines.methods.vsmc.settings import VariationalSettings
from engines.model.discretisation.discretised import Discretised
from engines.model.problem import Problem
from engines.runtime import Program

_LOOSE = 3.0  # An sd of the bound between runs. For a log-normal estimate, the bound is then 4.5 under the evidence.


@Program
def _priors(_: None, discretised: Discretised, law: Law) -> tuple[WeakPrior, Array]:
    return WeakPrior.of(discretised), law.centre(discretised)


def diagnose(
    method: VariationalSettings,
    problem: Problem,
    discretised: Discretised,
    state: Any,
    status: Status,
    is_travelling: Bool[Array, " p"],
) -> Diagnostics:
    """The failure, or else the warnings, the ESS and any contours. `is_travelling` marks the unsettled parameters."""
    if status == Status.FAILED:
        return Diagnostics(failure=_failure(problem, discretised, state))
    count = len(state.fault)
    ess = Curves({"ess": ((), state.pool.ess / state.pool.runs)}, {"particles": ((), np.full(count, method.particles))})
    groups = {"contours": contours(method, problem, discretised, state)} if method.contours else {}
    return Diagnostics(
        list(_warnings(method, discretised, state, is_travelling)), curves={"filter": ess}, groups=groups
    )


def _failure(problem: Problem, discretised: Discretised, state: Any) -> str:
    if (state.fault >= 0).any():
        series = int(np.argmax(state.fault >= 0))
        place = discretised.describe(problem, series, state.fault[series])
        return (
            f"Every particle overflowed or had zero weight {place}. "
            "Check the data there, and give each parameter the range in which the model is defined."
        )
    return (
        'The gradient of the bound is not finite. Check the parameters\' ranges, or lower "learning rate" under Method.'
    )


def _warnings(method: VariationalSettings, discretised: Discretised, state: Any, is_travelling: Any) -> Iterator[str]:
    space, pool = discretised.model.space, state.pool
    if names := [space.names[index] for index in np.flatnonzero(is_travelling)]:
        steps = method.training(discretised)
        yield Notice(
            f"When training ended, {some(names)} had not settled. "
            'Under Method, raise "training steps"; or start nearer.',
            method.raising(("method", "training_steps"), steps, max(3 * steps, 1000)),
        )
    if state.failed_runs:
        yield f"In {state.failed_runs} runs no particle kept any weight. They are left out, so the bound is too high."
    if 20 * state.skipped[1] > method.training(discretised):
        yield f"{state.skipped[1]} steps were skipped, since their gradient was not finite."
    if pool.runs > 1 and (sd := np.sqrt(pool.scatter / (pool.runs - 1))) > _LOOSE:
        yield f"The bound varies by {sd:.2g} from run to run, so it is loose, and the bands are rough."
    if discretised.learned.any() and method.family == "em":
        yield "em gives points: the parameters have no sd or draws, and their priors are not used."
    elif discretised.learned.any():
        yield from supplied_priors(discretised, *jax.device_get(_priors(None, discretised, state.learned.law)))
