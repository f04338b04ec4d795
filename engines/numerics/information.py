"""A Gaussian Markov chain conditioned by one pass backwards, in information form.

The result is again a chain that runs forwards. This works whenever the posterior is proper, even if a forward
filter would not be on the way.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from engines.numerics.matrices import apply, product, solve, symmetric
from engines.numerics.smoother import Moments, Potential, absorb, backward_kernels
from engines.numerics.transitions import Transition


class Conditioned(NamedTuple):
    """`future` is the backward message: at each node, all that the later nodes say of it."""

    initial: Moments
    transitions: Transition
    future: Potential
    shares: Float[Array, " nodes"]  # Of the log normaliser.


def pull_back(transition: Transition, later: Potential) -> tuple[Transition, Potential, Float[Array, ""]]:
    """A step given a potential on its end; what that says of its start; and a share of the log normaliser."""
    (matrix, offset, covariance), identity = transition, jnp.eye(len(later.shift))
    inverse, _ = solve(identity + product(covariance, later.precision), identity)
    pulled = product(inverse, matrix)
    noise, share = absorb(Moments(offset, covariance), later)
    precision = symmetric(product(matrix.T, product(later.precision, pulled)))
    future = Potential(precision, apply(pulled.T, later.shift - apply(later.precision, offset)))
    return Transition(pulled, *noise), future, share


def started(initial: Moments, whole: Potential, steps: Transition, future: Potential, shares: Array) -> Conditioned:
    """The conditioned chain, with its initial law updated by `whole`: what all the nodes say of the first."""
    start, share = absorb(initial, whole)
    return Conditioned(start, steps, future, shares.at[0].add(share))


def condition(initial: Moments, transitions: Transition, potentials: Potential) -> Conditioned:
    """The chain that starts from `initial`, conditioned on a potential at each node."""

    def visit(later: Potential, node: tuple[Transition, Potential]) -> tuple[Potential, tuple]:
        step, future, share = pull_back(node[0], later)
        return jax.tree.map(jnp.add, future, node[1]), (step, future, share)

    nothing = Potential(jnp.zeros(initial.covariance.shape), jnp.zeros(initial.mean.shape))
    whole, steps = jax.lax.scan(visit, nothing, (transitions, potentials), reverse=True)
    return started(initial, whole, *steps)


def covariances_with(marginals: Moments, transitions: Transition, node: Int[Array, ""]) -> Float[Array, "nodes d d"]:
    """The covariance of each node with one of them, in time linear in the nodes."""
    index, own = jnp.arange(len(marginals.mean)), marginals.covariance[node]

    def propagate(matrices: Array, reverse: bool) -> Array:
        def visit(covariance: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            covariance = jnp.where(step[1] == node, own, product(step[0], covariance))
            return covariance, covariance

        return jax.lax.scan(visit, 0 * own, (matrices, index), reverse=reverse)[1]

    earlier = propagate(backward_kernels(marginals, transitions).matrix, reverse=True)
    later = propagate(jnp.roll(transitions.matrix, 1, axis=0), reverse=False)
    return jnp.where((index < node)[:, None, None], earlier, later)
