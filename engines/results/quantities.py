"""The quantities that are functions of the parameters alone, worked out from the parameters' draws on the host."""

from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from engines.inference.summary import Summary
from engines.model.expressions.formula import Formula, Scope
from engines.model.problem import Problem

_FEWEST_DRAWS = 10
_DENSITY_DRAWS = 4000  # A density is made from at most so many.


def with_quantities(problem: Problem, groups: Mapping[str, xr.Dataset], is_mean: bool) -> dict[str, xr.Dataset]:
    """The groups `parameters` and `posterior` with the quantities added, or nothing if there are none.

    Args:
        is_mean: Whether the parameters' estimates are posterior means. A quantity's is then the mean of its draws.
            Otherwise it is its value at the estimates.
    """
    formulas = problem.derived.of_parameters
    if not formulas or "parameters" not in groups:
        return {}
    parameters, posterior = groups["parameters"], groups["posterior"].copy()
    series_shape, points = parameters["estimate"].shape[:-1], parameters.sizes["point"]
    fixed = problem.dataset.values
    at_estimates = {**fixed, **dict(zip(problem.learned, parameters["estimate"].values.T, strict=False))}
    at_draws = {**fixed, **{name: posterior[name].values for name in problem.learned}}

    shape = (*series_shape, len(formulas))
    estimate, sd = np.zeros(shape), np.zeros(shape)
    value, density = np.full((2, *shape, points), np.nan)
    for index, (name, formula) in enumerate(formulas.items()):
        estimate[..., index] = formula.on_host(at_estimates)
        if not problem.learned:
            continue
        like = posterior[problem.learned[0]]
        draws, is_drawn = _draws(formula, at_draws, like.shape)
        posterior[name] = (like.dims, draws)
        if not set(formula.names) & set(problem.learned):
            continue
        for series in np.ndindex(series_shape):
            place, own = (*series, index), draws[..., *series][is_drawn[..., *series]]
            if len(own) < _FEWEST_DRAWS or not np.isfinite(own).all():
                sd[place] = np.nan
                continue
            sd[place] = own.std()
            value[place], density[place] = _density(own, points)
            if is_mean:
                estimate[place] = own.mean()

    added = {"estimate": estimate, "sd": sd, "value": value, "density": density}
    variables = {
        key: (parameters[key].dims, np.concatenate([parameters[key].values, each], axis=len(series_shape)))
        for key, each in added.items()
    }
    expressions = [""] * len(problem.learned) + [formula.text for formula in formulas.values()]
    variables["expression"] = (("parameter",), np.array(expressions, str))
    joined = parameters.drop_dims("parameter").assign(variables)
    joined = joined.assign_coords(parameter=np.array([*problem.learned, *formulas], str))
    return {"parameters": joined, "posterior": posterior}


def without_quantities(parameters: xr.Dataset) -> xr.Dataset:
    """A result's group `parameters`, for the learned parameters alone."""
    if "expression" not in parameters:
        return parameters
    return parameters.isel(parameter=parameters["expression"].values == "").drop_vars("expression")


def quantity_warnings(problem: Problem, summary: Summary) -> Iterator[str]:
    """A warning for each quantity that has no interval, with the cause."""
    if summary.parameters is None or not problem.derived.of_parameters:
        return
    every = np.moveaxis(np.asarray(summary.parameters.draws), -1, 0)
    scope = {**problem.dataset.values}
    scope |= {name: each for name, each in zip(problem.parameters, every, strict=True) if name in problem.learned}
    for name, formula in problem.derived.of_parameters.items():
        draws, is_drawn = _draws(formula, scope, every.shape[1:])
        if not set(formula.names) & set(problem.learned):
            if not np.isfinite(formula.on_host(scope)):
                yield f"The quantity {name} is undefined or overflows at the fixed values of its parameters."
        elif not is_drawn.any():
            yield f"The quantity {name} has no interval, since a parameter in it has no draws."
        elif share := np.mean(~np.isfinite(draws[is_drawn])):
            yield (
                f"The quantity {name} is undefined or overflows in {100 * share:.3g}% of the parameters' draws, so it "
                "has no interval. Give its parameters ranges within which it is defined."
            )


def _draws(
    formula: Formula, scope: Scope, shape: tuple[int, ...]
) -> tuple[Float[np.ndarray, "*draws"], Bool[np.ndarray, "*draws"]]:
    """The draws of a quantity, and where its parameters have draws. Elsewhere it is NaN, whatever the formula."""
    is_drawn = np.ones(shape, bool)
    for name in formula.names:
        is_drawn &= ~np.isnan(scope[name])
    return np.where(is_drawn, formula.on_host(scope), np.nan), is_drawn


def _density(
    draws: Float[np.ndarray, " draws"], points: int
) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, " points"]]:
    """Values, and a Gaussian kernel density at them. It is made on the log scale if all the draws are positive."""
    is_positive = bool(draws.min() > 0)
    centres = (np.log(draws) if is_positive else draws)[:: -(-len(draws) // _DENSITY_DRAWS)]
    low, first, third, high = np.quantile(centres, [0.002, 0.25, 0.75, 0.998])
    width = 1.06 * min(centres.std(), (third - first) / 1.34) * len(centres) ** -0.2
    if not width > 0:
        return np.full(points, np.nan), np.full(points, np.nan)
    axis = np.linspace(low - 2 * width, high + 2 * width, points)
    density = np.exp(-0.5 * ((axis[:, None] - centres) / width) ** 2).mean(axis=1) / (width * np.sqrt(2 * np.pi))
    return (np.exp(axis), density / np.exp(axis)) if is_positive else (axis, density)
