"""What is said of a fit that failed or did not converge, and what is kept of one that is given up."""

from collections.abc import Sequence

import numpy as np

from engines.errors import InputError, Notice, reworded
from engines.fitting.search.findings import naming_the_start
from engines.inference.capabilities import Answer, Searches
from engines.inference.method import Method, Status
from engines.inference.suitability import alternatives
from engines.inference.training_set import with_values
from engines.model.problem import Problem
from engines.results.causes import known_causes
from engines.results.snapshot import Snapshot

_OVERFLOW = "The path overflowed. Check the model for explosive growth, and its scale."


def on_ending(fit: Snapshot, status: Status, taken: int, failure: str, may_blame_start: bool) -> tuple[str, list[str]]:
    """The cause of any failure, and the warnings that go before all others.

    Args:
        status: How the method ended, after `taken` steps.
        failure: What the method itself says of a failure.
        may_blame_start: Whether a climb that came to nothing may have begun badly. Its notice then says where.
    """
    problem, method = fit.problem, fit.method

    def with_start(notice: str, has_failed: bool) -> str:
        if may_blame_start and problem.learned and isinstance(method, Searches):
            return naming_the_start(problem, notice, fit.has_searched, has_failed)
        return notice

    causes = known_causes(fit)  # Where there is one, neither the start nor the method is to blame.
    if status == Status.FAILED and causes:
        return reworded(causes[0], f"{causes[0]} {failure}".strip()), causes[1:]
    if status == Status.FAILED:
        return with_start(failure or _OVERFLOW, has_failed=True), []
    if status == Status.STALLED and causes and taken < method.iterations:
        return "", [f"{method.kind} did not converge in {taken} iterations.", *causes]
    if status == Status.STALLED:
        return "", [*causes, with_start(_unconverged(problem, method, taken), has_failed=False)]
    return "", causes


def _unconverged(problem: Problem, method: Method, taken: int) -> Notice:
    """More iterations help only a fit that used them all. One that gave up sooner needs another method."""
    text = f"{method.kind} did not converge in {taken} iterations."
    others = alternatives(problem, method.kind)
    if taken < method.iterations:
        return Notice(f"{text}{others}", others.remedy)
    wanted = max(4 * method.iterations, method.specs()["iterations"].default)
    remedy = method.raising(("method", "iterations"), method.iterations, wanted)
    return Notice(f'{text} Under Method, raise "iterations".{others}', remedy)


def what_went_wrong(method: Method, failure: str, ending: str) -> str:
    """One sentence on a fit that has not converged. The advice in a `failure` is left out, since another follows."""
    if ending == "unconverged":
        return f"{method.kind} did not converge."
    return f"{method.kind} failed. {(failure or _OVERFLOW).partition('. ')[0].removesuffix('.')}."


def at_estimates(problem: Problem, answers: Sequence[Answer]) -> Problem:
    """`problem`, with its parameters started at the estimates of `answers`, or at their median over the series."""
    estimates = [each.summary.parameters.estimate for each in answers if each.summary.parameters is not None]
    if not estimates:
        return problem
    starts = np.array([each.start for each in problem.parameters.values()], float)
    is_learned = np.array([each.learn for each in problem.parameters.values()], bool)
    try:
        return with_values(problem, np.where(is_learned, np.median(estimates, axis=0), starts), held=False)
    except InputError:  # An estimate has been rounded to an end of its range.
        return problem
