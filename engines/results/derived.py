"""What follows from a summary by the model alone, whatever the method.

This is the driver's one way to the intensity of a Hawkes process, the time-rescaling check, and their warnings.
"""

from collections.abc import Iterator

import numpy as np

from engines.inference.intensity import over_baseline
from engines.inference.method import Diagnostics
from engines.inference.summary import Summary
from engines.model.discretisation.discretised import Discretised
from engines.model.problem import Problem
from engines.results.excitation import excitation_warnings
from engines.results.quantities import quantity_warnings
from engines.results.rescaling import rescaled_intervals


def completed(discretised: Discretised, summary: Summary) -> Summary:
    """A method's `summary`, with the intensity of any Hawkes process that it left out. It runs in compiled code."""
    if discretised.model.process is None or summary.intensity is not None:
        return summary
    values = discretised.values if summary.parameters is None else summary.parameters.estimate
    return summary._replace(intensity=over_baseline(discretised, values, discretised.series.time, summary.signals))


def is_finite(summary: Summary) -> bool:
    """Whether the main bands are finite: those of the states or, if there are none, of the intensity."""
    bands = summary.path
    if not bands.mean.size and summary.intensity is not None:
        bands = summary.intensity.bands
    return bool(np.isfinite(bands.mean).all() and np.isfinite(bands.sd).all())


def model_diagnostics(
    problem: Problem, discretised: Discretised, summary: Summary, has_failed: bool, is_refined: bool
) -> Diagnostics:
    """The warnings and the groups that the model adds to a fit that has ended.

    Args:
        has_failed: If so, `summary` is only the last good one, and the model is not judged by it.
        is_refined: Whether the time grid was refined to an accuracy.
    """
    warnings = list(_band_warnings(problem, summary))
    if has_failed:
        return Diagnostics(warnings)
    groups = rescaled_intervals(problem, np.asarray(discretised.series.time), summary)
    warnings += excitation_warnings(problem, discretised, summary, is_refined)
    warnings += quantity_warnings(problem, summary)
    return Diagnostics(warnings, groups=groups)


def _band_warnings(problem: Problem, summary: Summary) -> Iterator[str]:
    for index, signal in enumerate(problem.signals):
        if not np.isfinite(summary.signals.mean[..., index]).all():
            name = f"quantity {signal.name}" if signal.role == "quantity" else signal.name
            yield f"The {name} is undefined or overflows within the band of the state, so its own band has gaps."
        elif signal.role in ("intensity", "rate", "sd") and (summary.signals.quantiles[..., index, 0] < 0).any():
            yield f"The band of the {signal.name} reaches below zero. Use a link such as exp or softplus."
    if summary.intensity is None:
        return
    bands = summary.intensity.bands
    lowest = bands.mean if bands.quantiles is None else bands.quantiles[..., 0]
    if (lowest < 0).any():
        yield 'The band of the intensity reaches below zero. Use a link such as exp in the baseline, or set "softplus".'
