"""The Gaussian model with counts in bins: a chain whose state has, after x, the running sum of each term's predictor.

At a node, a sum holds the sides of the open bin up to the one before that node. The sites of a bin have precisions of
both signs, and only the backward pass meets them in an order that keeps every step proper.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from engines.inference.gaussian.binned import BinFactor, BinMoments, BinSite
from engines.inference.gaussian.factors import Sites, split_sites
from engines.inference.gaussian.sites import about
from engines.inference.gaussian.smoothing import (
    Exact,
    Passes,
    centred,
    centred_sites,
    condition_from,
    information_form,
    is_diffuse,
)
from engines.model.discretisation.discretised import Series
from engines.model.problem import Model
from engines.numerics.information import Conditioned
from engines.numerics.matrices import apply, product, sandwich
from engines.numerics.smoother import Moments, Potential
from engines.numerics.transitions import Transition


class Summed(NamedTuple):
    """The posterior chain of the distances of x and of the sums from their values along `origin`."""

    chain: Conditioned
    origin: Float[Array, "nodes d"]
    weights: list[Float[Array, "2 nodes"]]  # Of each term's predictors.
    predictors: list[Float[Array, " bins"]]  # Of each term, along `origin`.


def summed_chain(
    model: Model,
    series: Series,
    exact: Exact,
    bins: list[BinFactor],
    sites: Sites,
    origin: Float[Array, "nodes d"],
    passes: Passes,
) -> Summed:
    """The posterior of the Gaussian model with `sites`, each scaled to be 1 along `origin`."""
    size, extra = model.diffusion.dimension, len(bins)
    of_terms, of_bins = split_sites(model, sites)
    exact = centred(exact, origin)
    on_states, constants = information_form(model, series, exact, centred_sites(model, series, of_terms, origin))
    every_weights, predictors, on_sums = [], [], []
    for factor, site in zip(bins, of_bins, strict=True):
        weights, predictor = factor.predictor(site, origin)
        every_weights.append(weights)
        predictors.append(predictor)
        on_states = jax.tree.map(jnp.add, on_states, about(site.nodes, origin))
        on_sums.append(_at_closing_nodes(factor, site, predictor))

    sum_precisions, sum_shifts = (jnp.stack(each, axis=1) for each in zip(*on_sums, strict=True))
    precision = jnp.pad(on_states.precision, ((0, 0), (0, extra), (0, extra)))
    precision += _on_diagonal(sum_precisions, size)
    potentials = Potential(precision, jnp.concatenate([on_states.shift, sum_shifts], axis=1))

    loadings = [weights[..., None] * factor.slope for weights, factor in zip(every_weights, bins, strict=True)]
    before, after = jnp.stack(loadings, axis=2)
    closes = jnp.stack([factor.binned.closes for factor in bins], axis=1)
    transitions = jax.vmap(_with_sums)(exact.transitions, closes, after, jnp.roll(before, -1, axis=0))
    bridges = jnp.stack([_bridge_variances(factor, exact.transitions) for factor in bins], axis=1)
    transitions = transitions._replace(covariance=transitions.covariance + _on_diagonal(bridges, size))
    initial = Moments(*(jnp.pad(each, (0, extra)) for each in exact.initial))
    chain = condition_from(initial, np.pad(is_diffuse(model), (0, extra)), transitions, potentials, passes)
    return Summed(chain._replace(shares=chain.shares + constants), origin, every_weights, predictors)


def summed_moments(summed: Summed, bins: list[BinFactor], passes: Passes) -> tuple[Moments, tuple[BinMoments, ...]]:
    """The marginals of x, and the moments of each term's predictors."""
    size = summed.origin.shape[1]
    (mean, covariance), _ = passes.filter(summed.chain.initial, summed.chain.transitions, None, None)
    marginals = Moments(summed.origin + mean[:, :size], covariance[:, :size, :size])
    found = []
    for index, (factor, weights, predictor) in enumerate(
        zip(bins, summed.weights, summed.predictors, strict=True), size
    ):
        ends, regressions = factor.binned.ends, _regressions(summed.chain.transitions, factor, index)
        cross = jnp.sum(covariance[:, :size] * regressions[:, :, None, :], axis=-1)
        variance = covariance[ends, index, index]
        within = jnp.maximum(factor.summed(weights * factor.linear_variance(marginals)) - variance, 0)
        found.append(BinMoments(predictor + mean[ends, index], variance, cross, within))
    return marginals, tuple(found)


def _on_diagonal(values: Float[Array, "nodes terms"], size: int) -> Float[Array, "nodes width width"]:
    """Matrices with `values` in the sums' places, after the `size` states."""
    padded = jnp.pad(values, ((0, 0), (size, 0)))
    return padded[:, :, None] * jnp.eye(padded.shape[1])


def _bridge_variances(factor: BinFactor, prior: Transition) -> Float[Array, " nodes"]:
    """What the trapezoid rule misses of a sum's variance in each step, so that a few steps serve for a bin.

    The average of a Brownian bridge has a twelfth of the variance of the step.
    """
    before, after = factor.softmax(factor.log_weight)[0][..., None] * factor.slope
    loading = after + jnp.roll(before, -1, axis=0)
    return jnp.sum(loading[:, :, None] * prior.covariance * loading[:, None, :], axis=(1, 2)) / 12


def _at_closing_nodes(factor: BinFactor, site: BinSite, predictor: Float[Array, " bins"]) -> tuple[Array, Array]:
    """The precision and the shift, at each node, of the sites on a sum's distance from `predictor`."""
    precision, shift = about(jax.tree.map(jnp.add, site.count, site.curvature), predictor[:, None])
    place = jnp.zeros(len(factor.binned.closes)).at[factor.binned.ends]
    return place.add(factor.is_live * precision[:, 0, 0]), place.add(factor.is_live * shift[:, 0])


def _with_sums(
    step: Transition, closes: Array, leaving: Float[Array, "terms d"], arriving: Float[Array, "terms d"]
) -> Transition:
    """One step, in which each sum gains `leaving` times the old state and `arriving` times the new one."""
    size = len(step.offset)
    lift = jnp.concatenate([jnp.eye(size), arriving])
    from_states = product(lift, step.matrix) + jnp.pad(leaving, ((size, 0), (0, 0)))
    from_sums = jnp.pad(jnp.diag(jnp.where(closes, 0.0, 1.0)), ((size, 0), (0, 0)))
    matrix = jnp.concatenate([from_states, from_sums], axis=1)
    return Transition(matrix, apply(lift, step.offset), sandwich(lift, step.covariance))


def _regressions(posterior: Transition, factor: BinFactor, index: int) -> Float[Array, "2 nodes width"]:
    """For each side of a node, the slope in that node's state of the expected final sum of the side's bin."""
    own = jnp.eye(posterior.offset.shape[1])[index]

    def visit(later: Array, node: tuple[Array, Array]) -> tuple[Array, Array]:
        after = apply(node[0].T, later)
        return jnp.where(node[1], own, after), after

    _, after = jax.lax.scan(visit, 0 * own, (posterior.matrix, factor.binned.closes), reverse=True)
    return jnp.stack([jnp.where(factor.binned.closes[:, None], own, after), after])
