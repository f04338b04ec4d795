"""The size and the correlation of the states' noises, for a prior in which they share a Wiener process."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from engines.model.expressions.algebra import ZERO
from engines.model.problem import Problem


def noise_group(problem: Problem, estimate: Float[np.ndarray, "*series p"]) -> dict[str, xr.Dataset]:
    """At the initial mean and the shared parameters. With estimates for each series, it is at their mean."""
    diffusion = problem.written
    inner = {state for each in diffusion.components for state in each.inner}
    rows = [row for state, row in zip(diffusion.states, diffusion.noise_rows, strict=True) if state not in inner]
    if not any(sum(entry.tree != ZERO for entry in column) > 1 for column in zip(*rows, strict=True)):
        return {}
    variables = _at(problem, dict(zip(problem.parameters, np.atleast_2d(estimate).mean(axis=0), strict=True)), "")
    if problem.truth is not None:
        variables |= _at(problem, problem.truth.values, "true_")
    return {"noise": xr.Dataset(variables, dict.fromkeys(("state", "other_state"), np.array(diffusion.states, str)))}


def _at(problem: Problem, values: Mapping[str, float], prefix: str) -> dict[str, Any]:
    diffusion = problem.written
    scope = problem.opening_scope() | dict(values)
    scope |= {state: mean.on_host(scope) for state, mean in zip(diffusion.states, diffusion.initial_means, strict=True)}
    noise = np.array([[entry.on_host(scope) for entry in row] for row in diffusion.noise_rows])
    size = np.linalg.norm(noise, axis=1)
    unit = noise / np.where(size > 0, size, 1.0)[:, None]
    return {f"{prefix}size": ("state", size), f"{prefix}correlation": (("state", "other_state"), unit @ unit.T)}
