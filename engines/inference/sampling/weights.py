"""What the likelihoods multiply the prior by along a whole path, and its expansion about a path."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from engines.inference.gaussian.factors import Factor, Sites, factors, flat
from engines.inference.gaussian.sites import why_no_site
from engines.inference.sampling.moves import initial_excess
from engines.model.discretisation.bins import Binned, along_path, log_poisson, shares
from engines.model.discretisation.discretised import Series
from engines.model.discretisation.steps import natural
from engines.model.expressions.formula import Scope
from engines.model.hawkes.excitation import EXCITATION
from engines.model.problem import Model
from engines.model.terms import BinTerm, PointTerm, RunningLoss
from engines.numerics.matrices import factorise, product
from engines.numerics.pytrees import tree_where
from engines.numerics.smoother import Potential


def is_gate(term: PointTerm | RunningLoss) -> bool:
    """Whether `term` is a hard gate, whose density is zero outside its limits."""
    return isinstance(term, PointTerm) and term.gate is not None


def gates(model: Model, series: Series) -> list[Factor]:
    """The gates that a Gaussian site can stand in for."""
    return [factor for factor in factors(model, series) if is_gate(factor.term) and not why_no_site(factor.term)]


def log_term(term: PointTerm | RunningLoss, state: Float[Array, " d"], scope: Scope) -> Float[Array, ""]:
    """The log of a point term's factor, or minus a loss."""
    return -term(state, scope) if isinstance(term, RunningLoss) else term.log_density(state, scope)


def _each_term(
    model: Model, series: Series, parameters: Scope, states: Array, sites: Sites | None, read: Callable[..., Any]
) -> Iterator[tuple[Factor, Any]]:
    """`read(log_factor, state)` at each row of each term. Given `sites`, they take the place of the gates."""

    def at_row(term: PointTerm | RunningLoss, weight: Array, data: Scope, state: Array) -> Any:
        # A term may be undefined where it has no weight, and that must not reach the gradient.
        scalars = {name: value for name, value in parameters.items() if name != EXCITATION}
        state, named = tree_where(weight > 0, (state, scalars), jax.lax.stop_gradient((state, scalars)))
        found = read(lambda state: log_term(term, state, {**data, **parameters, **named}), state)
        return jax.tree.map(lambda value: jnp.where(weight > 0, value, 0.0), found)

    for factor in factors(model, series):
        if sites is None or not is_gate(factor.term):
            at_rows = states if factor.is_loss else states[factor.node]
            yield factor, jax.vmap(partial(at_row, factor.term))(factor.weight, factor.data, at_rows)
    for factor, site in zip(gates(model, series), sites or (), strict=False):
        yield factor, jax.vmap(lambda site, state: read(site.log_at, state))(site, states[factor.node])


def log_weights(
    model: Model, series: Series, parameters: Scope, path: Float[Array, "nodes d"], sites: Sites | None = None
) -> Float[Array, " nodes"]:
    """The log of the likelihood terms at each node, along a `path` on the free scale.

    If `sites` are given, they take the place of the gates.
    """
    totals = jnp.zeros(len(path)).at[0].set(initial_excess(model.diffusion, series, parameters, path[0]))
    states = natural(model.diffusion, path)
    for factor, values in _each_term(model, series, parameters, states, sites, lambda function, at: function(at)):
        totals = factor.add_to(totals, values)
    return totals + _log_counts(model, series, parameters, states) if model.bins else totals


def _log_counts(
    model: Model, series: Series, parameters: Scope, states: Float[Array, "nodes d"]
) -> Float[Array, " nodes"]:
    """The log probability of the counts in the bins that close at each node."""
    pairs = zip(model.bins, series.bins, strict=True)
    return jnp.sum(
        jnp.stack([log_poisson(own.count, along_path(term, own, parameters, states)) for term, own in pairs]), axis=0
    )


def _bin_potential(model: Model, series: Series, parameters: Scope, states: Float[Array, "nodes d"]) -> Potential:
    """The expansion of the bins' terms, with their true gradient.

    The true curvature couples the nodes of a bin, so each node gets only that of its own share of the count.
    """
    precision, nodes = flat(*states.shape).precision, jnp.arange(len(states))
    for term, binned in zip(model.bins, series.bins, strict=True):

        def share(node: Array, state: Array, term: BinTerm = term, binned: Binned = binned) -> Array:
            return jnp.add(*shares(term, binned, parameters, node, state))

        mean, gradient = jax.vmap(jax.value_and_grad(share, 1))(nodes, states)
        precision += gradient[:, :, None] * gradient[:, None, :] / jnp.where(mean > 0, mean, jnp.inf)[:, None, None]
    shift = jax.grad(lambda at: _log_counts(model, series, parameters, at).sum())(states)
    return Potential(*(jnp.where(jnp.isfinite(each), each, 0.0) for each in (precision, shift)))


def _taylor(log_factor: Callable[[Array], Array], state: Float[Array, " d"]) -> Potential:
    hessian, gradient = jax.jacfwd(lambda at: (jax.grad(log_factor)(at),) * 2, has_aux=True)(state)
    return Potential(*(jnp.where(jnp.isfinite(each), each, 0.0) for each in (-hessian, gradient)))


def _positive_part(precision: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The matrix itself if it is positive semidefinite, and otherwise one of its size that is."""
    diagonal = jnp.diagonal(precision)
    plain = jnp.diag(jnp.maximum(diagonal, 0))
    if len(precision) == 1:
        return plain
    factor, _ = factorise(precision)
    kept = product(factor, factor.T)
    return jnp.where(jnp.all(jnp.diagonal(kept) <= 4 * jnp.abs(diagonal)), kept, plain)


def expansion(
    model: Model, series: Series, parameters: Scope, path: Float[Array, "nodes d"], sites: Sites
) -> Potential:
    """`log_weights` to second order in the departure from `path`, less any curvature of the wrong sign."""
    diffusion = model.diffusion
    states, totals = natural(diffusion, path), flat(*path.shape)
    for factor, values in _each_term(model, series, parameters, states, sites, _taylor):
        totals = factor.add_to(totals, values)
    if model.bins:
        totals = jax.tree.map(jnp.add, totals, _bin_potential(model, series, parameters, states))
    stretch = jnp.where(np.array([diffusion.positive]), states, 1.0)
    first = jax.grad(partial(initial_excess, diffusion, series, parameters))(path[0])
    precision = jax.vmap(_positive_part)(totals.precision) * stretch[:, :, None] * stretch[:, None, :]
    return Potential(precision, (totals.shift * stretch).at[0].add(first))
