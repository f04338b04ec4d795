"""The objective that the Gaussian methods maximise, in the form that the optimiser takes.

With a few parameters the optimiser takes differences of the objective, which compiles soonest. That costs p (p + 1)
evaluations an iteration, so with more it takes differences of the gradient, which costs p.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from engines.inference.gaussian.binned import bin_factors
from engines.inference.gaussian.factors import Sites, approximated, has_peaked_sites, has_sites, split_sites
from engines.inference.gaussian.fixed_point import Fit
from engines.inference.gaussian.smoothing import (
    Passes,
    centred,
    centred_sites,
    exact_log_evidences,
    exact_part,
    log_normaliser,
)
from engines.inference.gaussian.summed import summed_chain
from engines.inference.gaussian.sweep import Sweep
from engines.model.discretisation.discretised import Discretised, Series
from engines.model.expressions.functions import is_opaque
from engines.model.problem import Model
from engines.numerics import newton
from engines.numerics.mapping import over_series
from engines.numerics.pytrees import tree_where

_FEW_PARAMETERS = 4
_FEW_WITH_SITES = 6  # The gradient then goes through the quadrature too, and takes longer to compile.
_REACH = 0.003  # In sd. These gradients are precise enough for short probes.
_PROBE = 1e-5  # For a difference that stands in for an undefined slope, relative to the parameter's size.

Objective = Callable[[Float[Array, " p"]], Float[Array, ""]]


def needs_only_the_filter(model: Model) -> bool:
    """Whether the evidence is the forward filter's, with no sites to settle and nothing to smooth."""
    return not has_sites(model) and all(term.is_bounded for term in model.points)


def uses_gradients(discretised: Discretised) -> bool:
    """Whether the filter has a gradient to rely on, and there are parameters enough for it to be worth compiling.

    A Python function may have no reverse derivative, and the edges of a gate are found by a search that has none.
    Sites that are kept from negative precisions do not make the evidence stationary, as the gradient needs.
    """
    model = discretised.model
    formulas = [*model.diffusion.formulas(), *(each for term in model.terms for each in term.formulas)]
    if any(is_opaque(each.tree) for each in formulas) or any(term.gate or not term.is_bounded for term in model.points):
        return False
    if has_peaked_sites(model):
        return False
    return len(discretised.free) > (_FEW_WITH_SITES if has_sites(model) else _FEW_PARAMETERS)


def exact_objective(discretised: Discretised, passes: Passes, point: Float[Array, " p"]) -> Float[Array, ""]:
    """The log evidence plus the log prior at `point`, for a model that `needs_only_the_filter`."""
    return exact_log_evidences(discretised, discretised.parameters(point), passes).sum() + discretised.log_prior(point)


def objective_with_sites_held(
    discretised: Discretised, passes: Passes, fit: Fit, point: Float[Array, " p"]
) -> Float[Array, ""]:
    """The objective at `point`, with the sites and the marginals of `fit`.

    At the fixed point the evidence is stationary in both, so there this has the true objective's gradient.
    """
    model, parameters = discretised.model, discretised.parameters(point)

    def of_series(series: Series, sites: Sites, found: Sweep) -> Array:
        marginals, origin = found.marginals, found.marginals.mean
        exact, bins = exact_part(model, parameters, series), bin_factors(model, parameters, series)
        of_terms, of_bins = split_sites(model, sites)
        if bins:
            total = summed_chain(model, series, exact, bins, sites, origin, passes).chain.shares.sum()
        else:
            near = centred_sites(model, series, sites, origin)
            total = log_normaliser(model, series, centred(exact, origin), near, passes)
        for factor, site in zip(approximated(model, series), of_terms, strict=True):
            total += jnp.sum(factor.weight * factor.update(parameters, marginals, site, origin)[1])
        for bin_factor, site, moments in zip(bins, of_bins, found.predictors, strict=True):
            total += bin_factor.update(site, marginals, moments, origin)[1].sum()
        return total

    evidences = over_series(of_series, discretised.series, fit.sites, fit.sweep)
    return evidences.sum() + discretised.log_prior(point)


def iterate_on_the_filter(
    discretised: Discretised,
    passes: Passes,
    is_learning: Bool[Array, ""],
    optimiser: newton.NewtonState,
    free: Bool[Array, " p"],
) -> newton.NewtonState:
    """One iteration of the optimiser on an evidence that needs no smoothing, with its gradient if that pays."""
    objective = partial(exact_objective, discretised, passes)
    has_gradient = uses_gradients(discretised)

    def evaluate(point: Array, gradient: Array) -> tuple[Array, Array]:
        value, gradient = value_and_gradient(objective, point, free) if has_gradient else (objective(point), gradient)
        return jnp.where(is_learning, value, 0.0), gradient

    bounded = jnp.asarray(discretised.model.space.bounded)
    gradient_at, reach = ((lambda point, gradient: gradient), _REACH) if has_gradient else (None, None)
    return newton.iterate(optimiser, jnp.zeros(len(free)), evaluate, free, bounded, gradient_at, reach=reach)[0]


def iterate_with_sites(
    discretised: Discretised,
    passes: Passes,
    optimiser: newton.NewtonState,
    fit: Fit,
    settle: Callable[[Array, Fit], tuple[Array, Fit]],
    free: Bool[Array, " p"],
) -> tuple[newton.NewtonState, Fit]:
    """One iteration of the optimiser with gradients. `settle` gives the objective at a point, and the sites there."""

    def evaluate(point: Array, inner: tuple[Fit, Array]) -> tuple[Array, tuple[Fit, Array]]:
        value, fit = settle(point, inner[0])
        held, gradient = jax.lax.cond(
            free.any() & jnp.isfinite(value),
            lambda: value_and_gradient(partial(objective_with_sites_held, discretised, passes, fit), point, free),
            lambda: (value, jnp.zeros(len(free))),
        )
        return jnp.where(jnp.isfinite(held), value, jnp.nan), (fit, gradient)

    bounded, start = jnp.asarray(discretised.model.space.bounded), (fit, jnp.zeros(len(free)))
    moved, (fit, _) = newton.iterate(optimiser, start, evaluate, free, bounded, lambda _, inner: inner[1], reach=_REACH)
    return moved, fit


class _Evaluations(NamedTuple):
    """Between the two sides of a difference, its entry of `gradient` holds the value on the upper side."""

    done: Int[Array, ""]
    value: Float[Array, ""]
    gradient: Float[Array, " p"]
    is_undefined: Bool[Array, " p"]


def value_and_gradient(
    objective: Objective, point: Float[Array, " p"], free: Bool[Array, " p"]
) -> tuple[Float[Array, ""], Float[Array, " p"]]:
    """Both at `point`. Where a formula has no slope, as a square root at zero, a central difference stands in.

    One loop makes the first evaluation and any for those differences, so that the objective is compiled once.
    """
    steps = _PROBE * jnp.where(point == 0, 1.0, jnp.abs(point))

    def evaluate(so_far: _Evaluations) -> _Evaluations:
        is_first, is_above = so_far.done == 0, so_far.done % 2 == 1
        index = jnp.argmax(so_far.is_undefined)
        shift = jnp.where(is_first, 0.0, jnp.where(is_above, steps[index], -steps[index]))
        value, gradient = jax.value_and_grad(objective)(point.at[index].add(shift))
        first = _Evaluations(so_far.done + 1, value, gradient, free & ~jnp.isfinite(gradient) & jnp.isfinite(value))
        slope = jnp.where(is_above, value, (so_far.gradient[index] - value) / (2 * steps[index]))
        later = _Evaluations(
            done=so_far.done + 1,
            value=so_far.value,
            gradient=so_far.gradient.at[index].set(slope),
            is_undefined=so_far.is_undefined.at[index].set(is_above),
        )
        return tree_where(is_first, first, later)

    start = _Evaluations(jnp.zeros((), int), jnp.zeros(()), jnp.zeros_like(point), jnp.ones(len(point), bool))
    end = jax.lax.while_loop(lambda so_far: so_far.is_undefined.any(), evaluate, start)
    gradient = jnp.where(free, end.gradient, 0.0)
    return jnp.where(jnp.isfinite(gradient).all(), end.value, jnp.nan), gradient
