"""The Gaussian model of one series, made of its prior, its Gaussian terms and any sites, and the passes over it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from engines.inference.gaussian.factors import (
    Sites,
    approximated,
    factors,
    flat,
    has_peaked_sites,
    needs_site,
)
from engines.inference.gaussian.sites import about, expand, log_factor
from engines.inference.gaussian.streamed import readings_at
from engines.model.discretisation.discretised import Discretised, Series
from engines.model.discretisation.dynamics import shared_linear_chain
from engines.model.expressions.formula import Scope
from engines.model.problem import Model
from engines.model.terms import VALUE, PointTerm, RunningLoss, has_exact_values
from engines.numerics import parallel
from engines.numerics.information import Conditioned, condition
from engines.numerics.mapping import over_series
from engines.numerics.smoother import ExactReadings, Moments, Potential, Readings, absorb, kalman_filter, smooth
from engines.numerics.transitions import Transition
from engines.numerics.wide_start import Augmented, augmented_filter, augmented_smoother, flat_posterior

_SHARPEST = 1e9


class Passes(NamedTuple):
    """The loops over time."""

    filter: Callable[..., tuple[Moments, Array]]
    smooth: Callable[[Moments, Transition], Moments]
    condition: Callable[..., Conditioned]


SEQUENTIAL = Passes(kalman_filter, smooth, condition)
PARALLEL = Passes(parallel.kalman_filter, parallel.smooth, parallel.condition)


class Exact(NamedTuple):
    """The prior of one series and its Gaussian terms, at given parameters."""

    initial: Moments
    transitions: Transition
    readings: Readings | None
    potentials: Potential | None
    constants: Float[Array, " nodes"]


def _quadratic(dimension: int, term: PointTerm | RunningLoss, scope: Scope) -> tuple[Potential, Float[Array, ""]]:
    return expand(partial(log_factor, term, scope), dimension)


def exact_part(model: Model, parameters: Scope, series: Series) -> Exact:
    """The prior's transitions in `series`, and every term that needs no site, summed at each node."""
    nodes, dimension = len(series.time), model.diffusion.dimension
    channels, constants = jax.vmap(partial(readings_at, model, parameters, series))(jnp.arange(nodes))
    potentials = None
    for factor in factors(model, series):
        is_reading = isinstance(factor.term, PointTerm) and factor.term.is_linear_measurement
        if not is_reading and not needs_site(model, factor.term):
            potential, constant = factor.each_row(partial(_quadratic, dimension), parameters)
            potentials = factor.add_to(potentials or flat(nodes, dimension), potential)
            constants = factor.add_to(constants, constant)
    readings = jax.tree.map(lambda *each: jnp.stack(each, axis=1), *channels) if channels else None
    if readings is not None and has_exact_values(model.points):
        readings = ExactReadings(*readings)
    return Exact(*shared_linear_chain(model.diffusion, series, parameters), readings, potentials, constants)


def all_potentials(model: Model, series: Series, exact: Exact, sites: Sites) -> Potential | None:
    """The exact potentials plus the sites, at each node; None if there are neither."""
    potentials = exact.potentials
    for factor, site in zip(approximated(model, series), sites, strict=True):
        potentials = factor.add_to(potentials or flat(len(series.time), model.diffusion.dimension), site)
    return potentials


def is_diffuse(model: Model) -> Bool[np.ndarray, " d"]:
    """Which states start flat."""
    return np.array(model.diffusion.diffuse or [False] * model.diffusion.dimension)


def _may_start_wide(model: Model) -> bool:
    """With one state, the ordinary filter keeps its digits under any finite initial variance."""
    return model.diffusion.dimension > 1 or bool(model.diffusion.diffuse)


def augmented(model: Model, exact: Exact, potentials: Potential | None, passes: Passes = SEQUENTIAL) -> Augmented:
    """The forward filter that takes a wide or flat start."""
    scans = None if passes is SEQUENTIAL else passes.filter
    blocks = model.diffusion.blocks if len(exact.initial.mean) == model.diffusion.dimension else ()
    return augmented_filter(
        exact.initial, is_diffuse(model), exact.transitions, exact.readings, potentials, scans, blocks
    )


def with_provisional_start(model: Model, series: Series, exact: Exact, sites: Sites) -> Exact:
    """Sites that are all zero say nothing of a flat start. For that first sweep, each such state gets an sd of 1.

    A term with long tails would take every value far beyond that for an outlier, so the sd then covers its values.
    """
    if not (model.diffusion.diffuse and sites):
        return exact
    is_first = jnp.all(jnp.stack([jnp.all(part == 0) for part in jax.tree.leaves(sites)]))
    pairs = zip(model.points, series.points, strict=True)
    sizes = [jnp.abs(rows.data[VALUE]).max() for term, rows in pairs if term.may_be_peaked and VALUE in rows.data]
    precision = jnp.diag(jnp.where(is_first & is_diffuse(model), (1 + 10 * sum(sizes)) ** -2.0, 0.0))
    standing = exact.potentials or flat(*exact.transitions.offset.shape)
    added = Potential(precision, precision @ exact.initial.mean)
    return exact._replace(potentials=jax.tree.map(lambda total, first: total.at[0].add(first), standing, added))


def exact_log_evidences(
    discretised: Discretised, parameters: Scope, passes: Passes = SEQUENTIAL
) -> Float[Array, " series"]:
    """The log evidence of each series, for a model that `is_gaussian`. It can be differentiated."""
    model = discretised.model

    def of_series(series: Series) -> Array:
        return log_normaliser(model, series, exact_part(model, parameters, series), (), passes)

    return over_series(of_series, discretised.series)


def log_normaliser(model: Model, series: Series, exact: Exact, sites: Sites, passes: Passes) -> Float[Array, ""]:
    """The log of the mass of the Gaussian model with `sites`, by the forward filter alone."""
    potentials = all_potentials(model, series, exact, sites) if sites else exact.potentials
    if _may_start_wide(model):
        shares = augmented(model, exact, potentials, passes).shares
    else:
        _, shares = passes.filter(exact.initial, exact.transitions, exact.readings, potentials)
    return jnp.sum(shares + exact.constants)


def information_form(model: Model, series: Series, exact: Exact, sites: Sites) -> tuple[Potential, Array]:
    """Each node's potential and constant, with the measurements among them."""
    potentials = all_potentials(model, series, exact, sites) or flat(len(series.time), model.diffusion.dimension)
    constants = exact.constants
    if exact.readings is not None:
        row, target, precision = exact.readings
        # In information form a far sharper measurement would cancel every digit of the noise of a step.
        noise = jnp.einsum("kci,ij,kcj->kc", row, exact.transitions.covariance.mean(axis=0), row)
        precision = jnp.minimum(precision, _SHARPEST / jnp.maximum(noise, 1e-250))
        weighted = precision[..., None] * row
        measured = Potential(
            jnp.sum(weighted[..., None] * row[:, :, None], axis=1), jnp.sum(weighted * target[..., None], axis=1)
        )
        potentials = jax.tree.map(jnp.add, potentials, measured)
        constants -= jnp.sum(precision * target**2, axis=1) / 2
    return potentials, constants


def conditioned(model: Model, series: Series, exact: Exact, sites: Sites, passes: Passes = SEQUENTIAL) -> Conditioned:
    """The posterior of the Gaussian model with `sites`, as a Markov chain, by one backward pass."""
    potentials, constants = information_form(model, series, exact, sites)
    chain = condition_from(exact.initial, is_diffuse(model), exact.transitions, potentials, passes)
    return chain._replace(shares=chain.shares + constants)


def condition_from(
    initial: Moments, is_flat: Bool[np.ndarray, " d"], transitions: Transition, potentials: Potential, passes: Passes
) -> Conditioned:
    """`passes.condition`, for a chain of which some states may start flat."""
    chain = passes.condition(initial, transitions, potentials)
    if not is_flat.any():
        return chain
    whole = jax.tree.map(lambda later, own: later[0] + own[0], chain.future, potentials)
    start, share = flat_posterior(initial, is_flat, whole)
    return chain._replace(initial=start, shares=chain.shares.at[0].add(share - absorb(initial, whole)[1]))


def smoothed(
    model: Model, series: Series, exact: Exact, sites: Sites, passes: Passes = SEQUENTIAL
) -> tuple[Moments, Array, Array]:
    """The marginals, the nodes' shares of the evidence, and a number for each that is finite if all is well.

    The forward filter is the more precise, but a term that grows without bound can leave it improper. So can the
    negative precision of an outlier's site.
    """
    exact = with_provisional_start(model, series, exact, sites)
    may_be_improper = has_peaked_sites(model) and not has_exact_values(model.points)
    if all(term.is_bounded for term in model.points) and not may_be_improper:
        potentials = all_potentials(model, series, exact, sites)
        if _may_start_wide(model):
            found = augmented(model, exact, potentials, passes)
            marginals = augmented_smoother(found, exact.transitions, passes.smooth)
            return marginals, found.shares + exact.constants, found.check + exact.constants
        forward, shares = passes.filter(exact.initial, exact.transitions, exact.readings, potentials)
        shares += exact.constants
        return passes.smooth(forward, exact.transitions), shares, shares + row_totals(forward)
    chain = conditioned(model, series, exact, sites, passes)
    marginals, _ = passes.filter(chain.initial, chain.transitions, None, None)
    return marginals, chain.shares, chain.shares + row_totals(marginals)


def exact_marginals(model: Model, parameters: Scope, series: Series) -> Moments:
    """The posterior's mean and covariance at each node, for a model that `is_gaussian`."""
    return smoothed(model, series, exact_part(model, parameters, series), ())[0]


def centred(exact: Exact, origin: Float[Array, "nodes d"]) -> Exact:
    """The same Gaussian model, for the distance of the state from `origin` at each node."""
    initial, steps, readings, potentials = exact.initial, exact.transitions, exact.readings, exact.potentials
    moved = jnp.sum(steps.matrix * origin[:, None, :], axis=-1) - jnp.concatenate([origin[1:], origin[-1:]])
    exact = exact._replace(
        initial=initial._replace(mean=initial.mean - origin[0]), transitions=steps._replace(offset=steps.offset + moved)
    )
    if readings is not None:
        target = readings.target - jnp.sum(readings.row * origin[:, None, :], axis=-1)
        exact = exact._replace(readings=readings._replace(target=target))
    if potentials is not None:
        constants = exact.constants + jax.vmap(Potential.log_at)(potentials, origin)
        exact = exact._replace(potentials=about(potentials, origin), constants=constants)
    return exact


def centred_sites(model: Model, series: Series, sites: Sites, origin: Float[Array, "nodes d"]) -> Sites:
    """The same sites, for the distance of the state from `origin`, and scaled to be 1 there."""
    pairs = zip(approximated(model, series), sites, strict=True)
    return tuple(about(site, origin[factor.node]) for factor, site in pairs)


def row_totals(pair: tuple[Array, Array]) -> Float[Array, " rows"]:
    """The sum of all the entries for each row, which is finite only if they all are."""
    return sum((each.reshape(len(each), -1).sum(axis=1) for each in pair), jnp.zeros(()))
