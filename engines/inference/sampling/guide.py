"""Coordinates in which the posterior of the path is close to white noise.

The prior turns standard normal noise into a path. A guide writes the noise of each step as

    noise = aim - feedback @ (where the step is heading - the reference path) + noise_factor @ white

which is its law, given the past and all the data, in the model linearised about a reference path: the backward
information filter. The map from `white` to the noise is triangular, so its Jacobian is the product of the
determinants of `noise_factor`, and the target is exact however poor the linearisation. With no data the coordinates
are the non-centred ones; with sharp data they are centred; in a linear Gaussian model they are exactly white.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from engines.inference.gaussian.factors import Sites
from engines.inference.sampling.moves import Move, moves
from engines.inference.sampling.weights import expansion, log_weights
from engines.model.discretisation.discretised import Series
from engines.model.expressions.formula import Scope
from engines.model.problem import Model
from engines.numerics.matrices import apply, factorise, product, sandwich, solve
from engines.numerics.smoother import Potential


class Reference(NamedTuple):
    """A path on the free scale, the noise that drove it, and a Gaussian site for each gate."""

    path: Float[Array, "*series nodes d"]
    noise: Float[Array, "*series nodes width"]
    sites: Sites


class Guide(NamedTuple):
    """For the step into each node. `matrix` and `loadings` are its derivatives in the state and in the noise."""

    move: Move
    matrix: Float[Array, "*series nodes d d"]
    loadings: Float[Array, "*series nodes d width"]
    aim: Float[Array, "*series nodes width"]
    feedback: Float[Array, "*series nodes width d"]
    noise_factor: Float[Array, "*series nodes width width"]
    log_jacobian: Float[Array, "*series nodes"]


def build_guide(model: Model, parameters: Scope, series: Series, reference: Reference) -> Guide:
    """The guide of one series, by the backward information filter in the model linearised about `reference`."""
    diffusion, size = model.diffusion, model.diffusion.dimension

    def linearise(move: Move, before: Array, noise: Array) -> tuple[Array, tuple[Array, Array]]:
        def after(state: Array) -> tuple[Array, tuple[Array, Array]]:
            mean, loadings = move.law(diffusion, parameters, state)
            return mean + apply(loadings, noise), (mean, loadings)

        return jax.jacfwd(after, has_aux=True)(before)

    def backward_step(future: Potential, node: tuple[Potential, Array, Array, Array]) -> tuple[Potential, Potential]:
        own, matrix, offset, covariance = node
        precision, shift = future.precision + own.precision, future.shift + own.shift
        both = jnp.column_stack([precision, shift - apply(precision, offset)])
        blurred, _ = solve(jnp.eye(size) + product(precision, covariance), both)
        earlier = Potential(sandwich(matrix.T, blurred[:, :size]), apply(matrix.T, blurred[:, size]))
        return earlier, Potential(precision, shift)

    def noise_law(future: Potential, loadings: Array, noise: Array) -> tuple[Array, Array, Array, Array]:
        _, whitener = factorise(jnp.eye(len(noise)) + sandwich(loadings.T, future.precision))
        gain = product(whitener.T, product(whitener, loadings.T))
        feedback = product(gain, future.precision)
        aim = apply(gain, future.shift) + apply(feedback, apply(loadings, noise))
        return aim, feedback, whitener.T, jnp.log(jnp.diagonal(whitener)).sum()

    move = moves(diffusion, series, parameters)
    path = reference.path
    matrix, (mean, loadings) = jax.vmap(linearise)(move, jnp.concatenate([path[:1], path[:-1]]), reference.noise)
    own = expansion(model, series, parameters, path, reference.sites)
    nodes = own, matrix, mean - path, jax.vmap(lambda each: product(each, each.T))(loadings)
    _, futures = jax.lax.scan(backward_step, Potential(jnp.zeros((size, size)), jnp.zeros(size)), nodes, reverse=True)
    return Guide(move, matrix, loadings, *jax.vmap(noise_law)(futures, loadings, reference.noise))


def follow(
    model: Model, parameters: Scope, reference: Reference, guide: Guide, aim: Float[Array, "nodes width"]
) -> tuple[Float[Array, "nodes d"], Float[Array, "nodes width"]]:
    """The path and its noise, when each step's noise is `aim` less the guide's feedback."""

    def visit(before: Array, node: tuple[Move, Array, Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        move, feedback, aim, usual_state, usual_noise = node
        mean, loadings = move.law(model.diffusion, parameters, before)
        noise = aim - apply(feedback, mean - usual_state + apply(loadings, usual_noise))
        state = mean + apply(loadings, noise)
        return state, (state, noise)

    return jax.lax.scan(visit, reference.path[0], (guide.move, guide.feedback, aim, reference.path, reference.noise))[1]


def path_log_density(
    model: Model,
    parameters: Scope,
    series: Series,
    reference: Reference,
    guide: Guide,
    white: Float[Array, "nodes width"],
) -> tuple[Float[Array, " nodes"], Float[Array, "nodes d"]]:
    """Each node's share of the log density of `white`, and the path that it stands for, on the free scale."""
    path, noise = follow(model, parameters, reference, guide, guide.aim + jax.vmap(apply)(guide.noise_factor, white))
    return log_weights(model, series, parameters, path) + guide.log_jacobian - jnp.sum(noise**2, axis=1) / 2, path


def covariances(guide: Guide) -> Float[Array, "nodes d d"]:
    """The posterior covariance of the state at each node, in the linearised model."""

    def visit(before: Array, step: Guide) -> tuple[Array, Array]:
        steered = step.matrix - product(product(step.loadings, step.feedback), step.matrix)
        shock = product(step.loadings, step.noise_factor)
        covariance = sandwich(steered, before) + product(shock, shock.T)
        return covariance, covariance

    return jax.lax.scan(visit, jnp.zeros_like(guide.matrix[0]), guide)[1]
