"""A study's log likelihood, as a function."""

from engines.log_likelihood import LogLikelihood
from explorer.builders.study import Study


def log_likelihood(study: Study) -> LogLikelihood:
    """A function `f(values, seed=0)` of the learned parameters, with `f.with_score(values, seed=0)` beside it.

    It is exact under `kalman`, and one run of the filter under `particle`. Later edits to the study do not reach it.
    """
    return LogLikelihood(study.prepare()[0], study.method.build())
