"""A study's log likelihood, as a function."""

from engines.devices import kept_on
from engines.fitting.log_likelihood import LogLikelihood
from explorer.builders.study import Study


def log_likelihood(study: Study) -> LogLikelihood:
    """The log likelihood as a function of the learned parameters, for a sampler or an optimiser of your own.

    Args:
        study: A study whose method is `kalman`, where the value is exact, or `particle`, where it is one run of the
            filter. Later edits to the study do not reach the function.

    Returns:
        A function `f(values, seed=0)`. `f.with_score(values, seed=0)` gives the gradient too.

    Example:
        f = explorer.log_likelihood(explorer.Study.example("nile"))
        value, score = f.with_score({"tau": 120})
    """
    with kept_on(study.method.device):
        return LogLikelihood(study.prepare()[0], study.method.build())
