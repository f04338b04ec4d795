"""The reference path of a guide: the most probable noise, by the Gauss-Newton method with a line search.

Gates have no gradient, so they enter by the sites of expectation propagation. None of this changes what is sampled.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from engines.inference.gaussian.factors import Sites, flat
from engines.inference.gaussian.sites import update_point
from engines.inference.sampling.guide import Guide, Reference, build_guide, covariances, follow
from engines.inference.sampling.moves import initial_law, noise_width
from engines.inference.sampling.weights import gates, log_weights
from engines.model.discretisation.discretised import Discretised, Series
from engines.model.expressions.formula import Scope
from engines.model.problem import Model
from engines.numerics.pytrees import tree_where
from engines.numerics.smoother import Moments

_SHARES = (1.0, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-4, 1e-6, 1e-9, 0.0)
_ROUNDS = 80
_TOLERANCE = 1e-7  # In sd of the noise.
_DAMPING = 0.5


class Laplace(NamedTuple):
    """`guide` is built on `reference`, and `log_evidence` is Laplace's approximation for each series."""

    reference: Reference
    guide: Guide
    log_evidence: Float[Array, "*series"]


def begin(discretised: Discretised) -> Laplace:
    """A path that stays where the prior starts. Only `settle` fills in the rest."""
    model, parameters = discretised.model, discretised.parameters(discretised.start())

    def blank(series: Series) -> Laplace:
        path = jnp.tile(initial_law(model.diffusion, series, parameters)[0], (discretised.capacity, 1))
        sites = tuple(flat(len(factor.node), path.shape[1]) for factor in gates(model, series))
        reference = Reference(path, jnp.zeros((len(path), noise_width(model.diffusion))), sites)
        shapes = jax.eval_shape(partial(build_guide, model), parameters, series, reference)
        return Laplace(reference, jax.tree.map(lambda each: jnp.zeros(each.shape), shapes), jnp.zeros(()))

    return jax.vmap(blank)(discretised.series)


def _match_gates(
    model: Model, parameters: Scope, series: Series, marginals: Moments, sites: Sites
) -> tuple[Sites, Float[Array, ""]]:
    """The sites after a damped update, and what the gates add to the log evidence beyond them."""
    updated, total = [], jnp.zeros(())
    for factor, site in zip(gates(model, series), sites, strict=True):
        target, excess = factor.each_row(update_point, parameters, factor.pick(marginals), site)
        moved = jax.tree.map(lambda old, new: old + _DAMPING * (new - old), site, target)
        updated.append(jax.vmap(tree_where)(jnp.isfinite(excess + target.shift.sum(axis=1)), moved, site))
        total += excess.sum()
    return tuple(updated), total


def improve(model: Model, parameters: Scope, series: Series, reference: Reference) -> tuple[Laplace, Reference]:
    """The approximation about `reference`, and a better reference."""
    guide = build_guide(model, parameters, series, reference)

    def attempt(share: Array) -> tuple[Array, Array, Array]:
        aim = reference.noise + share * (guide.aim - reference.noise)
        path, noise = follow(model, parameters, reference, guide, aim)
        merit = log_weights(model, series, parameters, path, reference.sites).sum() - jnp.sum(noise**2) / 2
        return jnp.where(jnp.isfinite(merit), merit, -jnp.inf), path, noise

    merits, paths, noises = jax.vmap(attempt)(jnp.array(_SHARES))
    best = jnp.argmax(merits >= merits.max() - 1e-11 * (1 + jnp.abs(merits.max())))  # Ties go to the longest.
    better = tree_where(
        jnp.isfinite(paths[best]).all(), Reference(paths[best], noises[best], reference.sites), reference
    )
    log_evidence = merits[best] + guide.log_jacobian.sum()
    if reference.sites:
        sites, excess = _match_gates(model, parameters, series, Moments(better.path, covariances(guide)), better.sites)
        better, log_evidence = better._replace(sites=sites), log_evidence + excess
    return Laplace(reference, guide, log_evidence), better


def settle(discretised: Discretised, parameters: Scope, laplace: Laplace) -> Laplace:
    """The approximation at these parameters, starting from one at any others."""

    def one_round(carry: tuple[Laplace, Reference, Array, Array]) -> tuple[Laplace, Reference, Array, Array]:
        last, reference, rounds, _ = carry
        found, better = jax.vmap(partial(improve, discretised.model, parameters))(discretised.series, reference)
        moved = jnp.abs(better.noise - reference.noise) / jnp.linalg.norm(found.guide.noise_factor, axis=-1)
        gained = jnp.abs(found.log_evidence - last.log_evidence) / (1 + 1e-4 * jnp.abs(found.log_evidence))
        return found, better, rounds + 1, (rounds == 0) | (moved.max() > _TOLERANCE) | (gained.max() > _TOLERANCE)

    def goes_on(carry: tuple[Laplace, Reference, Array, Array]) -> Array:
        _, _, rounds, is_moving = carry
        return is_moving & (rounds < _ROUNDS)

    start = laplace, laplace.reference, jnp.zeros((), int), jnp.ones((), bool)
    return jax.lax.while_loop(goes_on, one_round, start)[0]
