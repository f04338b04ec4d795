"""What a fit says of a Hawkes process's excitation, and the warnings that go with it."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array, Float

from engines.errors import Notice
from engines.inference.intensity import own_baseline, step_integrals
from engines.inference.summary import Summary
from engines.model.discretisation.discretised import Discretised, Series
from engines.model.discretisation.mesh import steps_for_decay
from engines.model.hawkes.excitation import Process
from engines.model.problem import Problem
from engines.runtime import Program

_ROUGH_INTEGRAL = 0.1


def _values(problem: Problem, summary: Summary) -> dict[str, float]:
    """With estimates for each series, their mean."""
    if summary.parameters is None:
        return dict(problem.dataset.values)
    return dict(zip(problem.parameters, np.atleast_2d(summary.parameters.estimate).mean(axis=0), strict=True))


def excitation_group(problem: Problem, summary: Summary) -> dict[str, xr.Dataset]:
    """The group `excitation`: the kernel at the estimates, and at the truth if that is known. Or nothing."""
    if problem.events is None:
        return {}
    process = problem.events.process
    variables = _at(problem, _values(problem, summary), "")
    if problem.truth is not None:
        variables |= _at(problem, problem.truth.values, "true_")
    return {"excitation": xr.Dataset(variables, {"type": process.labels, "source": process.labels})}


def _at(problem: Problem, values: Mapping[str, float], prefix: str) -> dict[str, Any]:
    events, axes = problem.events, ("type", "source", "rate")
    assert events
    process = events.process
    found: dict[str, Any] = {
        "branching": (axes, events.branching(values)),
        "ratio": ((), events.branching_ratio(values)),
    }
    if process.power:
        found["offset"], found["exponent"] = (((), float(each.on_host(values))) for each in process.timing)
        found["window"] = (), problem.clock.length
        found["branching_in_window"] = axes, events.branching(values, problem.clock.length)
        found["ratio_in_window"] = (), events.branching_ratio(values, problem.clock.length)
    else:
        found["decay"] = "rate", [float(each.on_host(values)) for each in process.decays]
    if process.productivity:
        found["productivity"] = axes[:2], events.mean_productivity(values)
    if process.jump_sds:
        found["jump_sd"] = axes, np.reshape([each.on_host(values) for each in process.jump_sds], process.shape)
    return {prefix + name: entry for name, entry in found.items()}


@Program
def _integral(process: Process, discretised: Discretised, values: Float[Array, " p"]) -> Float[Array, ""]:
    parameters = discretised.named(values)

    def of_series(series: Series) -> Array:
        assert series.events
        kernel = process.kernel(parameters)
        after = process.around(parameters, series.time, series.events)[1]
        return step_integrals(process, kernel, series, own_baseline(process, series, parameters), after).sum()

    return jax.lax.map(of_series, discretised.series).sum()


def excitation_warnings(
    problem: Problem, discretised: Discretised, summary: Summary, is_refined: bool
) -> Iterator[str]:
    """Whether the process is explosive, or its integral is rough. `is_refined` says if the time grid was refined."""
    if (events := problem.events) is None:
        return
    process, values = events.process, _values(problem, summary)
    ratio, within_window = events.branching_ratio(values), events.branching_ratio(values, problem.clock.length)
    if process.power and ratio >= 1:
        size = f"{ratio:.3g}" if np.isfinite(ratio) else "infinite, since the exponent is at most 1"
        outcome = "forecasts may run away" if within_window >= 1 else "only in the long run could the process explode"
        yield (
            f"The branching ratio is {size}. "
            f"Over lags up to the window's length it is {within_window:.3g}, so {outcome}."
        )
    elif ratio >= 1:
        can = "may be" if process.softplus else "is"
        yield f"The branching ratio is {ratio:.3g}. At 1 or more the process {can} explosive, so forecasts run away."
    if problem.diffusion.states:
        if not is_refined and steps_for_decay(problem, values) > 2 * discretised.capacity:
            yield "The time steps are too long for the fastest decay, so the integral of the softplus is rough. Use ep."
    elif process.softplus or any("t" in each.names for each in process.baselines):
        finer, at = replace(process, quadrature=3 * process.quadrature), np.array(list(values.values()), float)
        ours, better = (float(np.asarray(_integral(each, discretised, at))) for each in (process, finer))
        if abs(ours - better) > _ROUGH_INTEGRAL:
            index, hawkes = next(pair for pair in enumerate(problem.likelihoods) if "quadrature" in pair[1].specs())
            yield Notice(
                f"The integral of the intensity is off by about {abs(ours - better):.2g}. "
                'Under Likelihoods, raise "quadrature".',
                hawkes.raising(("likelihood", index, "quadrature"), process.quadrature, finer.quadrature),
            )
