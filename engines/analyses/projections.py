"""Projection plots: the objective along each parameter, with the others held at their estimates."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Array, Bool, Float

from engines.analyses.analysis import Analysis
from engines.analyses.residuals.exact import is_exact
from engines.errors import InputError, suggest
from engines.fitting.driver import Fit
from engines.fitting.stepping import Stepper
from engines.inference.gaussian.smoothing import exact_log_evidences
from engines.inference.method import Status
from engines.inference.summary import Summary
from engines.limits import check_count
from engines.model.discretisation.discretised import Discretised
from engines.model.expressions.arrays import array_of
from engines.model.parameters import Domain, Space
from engines.model.problem import Problem
from engines.runtime import Program
from engines.settings import setting

_MOST_PARAMETERS = 12
_FEW_STATES = 4


@dataclass(frozen=True, kw_only=True)
class Projections(Analysis):
    """The objective along each parameter, with the others held."""

    section = "projections"
    order = 1  # They take many fits, and nothing else waits for them.
    title = "Projections"

    points: int = setting("integer", "The values tried for each parameter.", 21, low=3, high=1001)
    common_random_numbers: bool = setting("boolean", "Give a random method the same numbers at every point.", True)
    of: list[str] | None = setting("names", "The parameters; by default the first twelve.", None)

    def validate(self, fit: Fit) -> None:
        names = list(fit.problem.parameters)
        known = {*names, *map(array_of, names)}
        if unknown := [name for name in self.of or () if name not in known]:
            raise InputError(f"{unknown[0]!r} is not a parameter.{suggest(unknown[0], known)}", ("projections", "of"))
        wanted = set(self.of or ())
        count = sum(not wanted.isdisjoint((name, array_of(name))) for name in names)
        check_count("fits for projections", count * self.points, "projections", "of")

    def run(self, fit: Fit) -> Iterator[xr.Dataset]:
        """There are none if each series has parameters of its own."""
        if fit.has_answer and fit.latest.summary and isinstance(fit.stepper, Stepper):
            yield from _project(fit.problem, fit.stepper, fit.latest.summary, self)


@Program
def _log_prior(space: Space, values: Float[Array, " p"], learned: Bool[Array, " p"]) -> Float[Array, ""]:
    return space.log_prior(space.unconstrain(values, learned), learned)


@Program
def _exact(_: None, discretised: Discretised) -> Float[Array, ""]:
    return exact_log_evidences(discretised, discretised.named(discretised.values)).sum()


def _project(problem: Problem, fitted: Stepper, summary: Summary, settings: Projections) -> Iterator[xr.Dataset]:
    """Each point is a fit with every parameter fixed, so any method with an evidence has projections.

    They fill in from the estimate outwards. `objective` is NaN at a point not yet `tried`, or where the fit failed.
    A parameter that only sets a time has none, since it would move the grid.
    """
    estimates, space, learned = summary.parameters, problem.model.space, fitted.discretised.learned
    wanted = [name for name in space.names if settings.of is None or {name, array_of(name)} & set(settings.of)]
    wanted = [name for name in wanted if name in problem.named_in_formulas]
    shown = [space.names.index(name) for name in (wanted if settings.of else wanted[:_MOST_PARAMETERS])]
    if estimates is None or summary.log_evidence is None or not shown:
        return
    centre = np.where(learned, estimates.estimate, fitted.discretised.values)
    steps = np.linspace(-1, 1, settings.points)
    axes = np.stack(
        [
            _around_estimate(np.asarray(estimates.axis[index]), steps)
            if learned[index]
            else _around(domain, centre[index], steps)
            for index, domain in enumerate(space.domains)
        ]
    )
    objective, error, tried = np.full(axes.shape, np.nan), np.zeros(axes.shape), np.zeros(axes.shape, np.int8)
    has_exact = fitted.method.evidence.kind == "estimate" and fitted.discretised.model.is_gaussian
    exact = {"exact": np.full(axes.shape, np.nan)} if has_exact else {}
    # Smoothing and drawing many states costs far more than compiling the filter, which alone gives the evidence.
    model = fitted.discretised.model
    is_filtered = fitted.method.evidence.kind == "exact" and model.diffusion.dimension > _FEW_STATES and is_exact(model)
    neighbours: dict[tuple[int, bool], Stepper] = {}
    for point in np.argsort(np.abs(steps), kind="stable"):
        for index in shown:
            values = np.where(np.arange(len(centre)) == index, axes[index, point], centre)
            side = (index, bool(steps[point] < 0))
            seed = fitted.seed if settings.common_random_numbers else (fitted.seed + 1 + int(tried.sum())) % 2**63
            log_prior = _log_prior(space, values, learned)
            if has_exact or is_filtered:
                fixed = fitted.discretised.with_values(values, np.zeros(len(values), bool))
                filtered = np.asarray(_exact(None, fixed)) + np.asarray(log_prior)
            if has_exact:
                exact["exact"][index, point] = filtered
            if is_filtered:
                objective[index, point] = filtered if np.isfinite(filtered) else np.nan
            elif (held := _fit_held(fitted, values, neighbours.get(side, fitted), seed)).status == Status.CONVERGED:
                neighbours[side] = held
                found = held.summary()
                objective[index, point] = np.asarray(found.log_evidence) + np.asarray(log_prior)
                error[index, point] = 0.0 if found.evidence_error is None else found.evidence_error
            tried[index, point] = 1
            variables: dict[str, Any] = {"value": axes, "objective": objective, "error": error, "tried": tried, **exact}
            variables = {name: (("parameter", "point"), array.copy()) for name, array in variables.items()}
            variables |= {"estimate": ("parameter", centre), "learned": ("parameter", np.asarray(learned, np.int8))}
            yield xr.Dataset(variables, {"parameter": np.array(space.names, str)}).isel(parameter=shown)


def _fit_held(fitted: Stepper, values: Float[np.ndarray, " p"], neighbour: Stepper, seed: int) -> Stepper:
    none_learned = np.zeros(len(values), bool)
    discretised = fitted.discretised.with_values(values, none_learned)
    stepper = Stepper(fitted.method, discretised, seed)
    stepper.start(neighbour)
    while not stepper.is_done:
        stepper.advance()
    return stepper


def _around_estimate(
    axis: Float[np.ndarray, " n"], steps: Float[np.ndarray, " points"]
) -> Float[np.ndarray, " points"]:
    """The middle three quarters of the axis of a density: three sd each way."""
    return np.interp(0.75 * steps, np.linspace(-1, 1, len(axis)), axis)


def _around(domain: Domain, value: float, steps: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
    """From half a fixed value to twice it, which keeps its sign, or one unit each way from zero."""
    axis = value * 2.0 ** (steps * np.sign(value)) if value else steps
    low, high = max(axis[0], min(domain.low, value)), min(axis[-1], max(domain.high, value))
    return axis if (low, high) == (axis[0], axis[-1]) else np.linspace(low, high, len(steps))
