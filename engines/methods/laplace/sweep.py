"""One Newton step for the most likely noise, with the steps of the chain as constraints.

A pass backwards (a Riccati recursion) integrates out each step's noise from the second-order expansion of the
Lagrangian, and a pass forwards gives the step. No covariance is inverted, so the noise may be singular. At the mode
the pass backwards also gives Laplace's approximation to the evidence.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from engines.methods.laplace.chain import Chain, Node, Path, Point, increment_derivatives
from engines.methods.laplace.terms import Expansion, Posterior, expand
from engines.numerics.matrices import apply, factorise, inner, product, solve


class Forces(NamedTuple):
    """What is added to the gradients of the Lagrangian at each node, to find how the mode would respond."""

    point: Float[Array, "*nodes size"]
    middle: Float[Array, "*nodes size"]
    noise: Float[Array, "*nodes noises"]
    defect: Float[Array, "*nodes size"]


class Policy(NamedTuple):
    """The changes in the next point and in the noise, and the new multiplier, end to end in one vector.

    It is `gain @ change + offset` for a change in this point. Under the Gaussian approximation, `spread` times a
    standard normal vector is added to that.
    """

    gain: Float[Array, "*nodes outputs size"]
    offset: Float[Array, "*nodes outputs"]
    spread: Float[Array, "*nodes outputs noises"] | None


class Sweep(NamedTuple):
    """What the pass backwards finds. `log_evidence` is not finite if the expansion has no maximum."""

    policy: Policy
    first_change: Point
    first_root: Float[Array, "size size"]  # Of the covariance of the first point.
    log_evidence: Float[Array, ""]
    fault: Int[Array, ""]  # The first node at which the model is not finite, or -1.

    @classmethod
    def blank(cls, chain: Chain, with_spread: bool) -> "Sweep":
        """One of the right shapes, with nothing in it."""
        size, outputs = chain.size, (chain.capacity, 2 * chain.size + chain.noises)
        spread = jnp.zeros((*outputs, chain.noises)) if with_spread else None
        return cls(
            policy=Policy(jnp.zeros((*outputs, size)), jnp.zeros(outputs), spread),
            first_change=jnp.zeros(size),
            first_root=jnp.zeros((size, size)),
            log_evidence=jnp.zeros(()),
            fault=jnp.full((), -1, int),
        )


def split(chain: Chain, outputs: Any) -> tuple[Any, Any, Any]:
    """The three parts of a policy's vector, along the first axis."""
    return outputs[: chain.size], outputs[chain.size : -chain.size], outputs[-chain.size :]


def _whitened(precision: Float[Array, "k k"]) -> tuple[Float[Array, "k k"], Float[Array, ""]]:
    """A root of the inverse, and the log of its determinant, which is -inf unless `precision` is positive definite."""
    _, whitener = factorise(precision)
    return whitener.T, jnp.log(jnp.prod(jnp.diagonal(whitener)))


def _step_back(
    chain: Chain, path: Path, node: Node, later: Expansion, is_concave: Any, forces: Forces | None
) -> tuple[Expansion, Policy, Array]:
    """From what the later nodes say of the next point to what they say of this one, and whether the step is finite."""
    size, noises = chain.size, chain.noises
    point, following, noise = path.points[node], path.points[node + 1], path.noise[node]
    multiplier = jnp.where(is_concave, 0.0, path.multipliers[node])
    identity = jnp.eye(size)

    # The step, linearised and solved for the next point: change' = matrix change + loadings noise change + offset.
    increment = increment_derivatives(chain, node, (point + following) / 2, noise, multiplier)
    defect = chain.carried(node, point) + increment.value - following + (forces.defect if forces else 0.0)
    implicit = identity if chain.is_linear else solve(identity - increment.slope / 2, identity)[0]
    if chain.is_linear or chain.model.bins:
        matrix = product(implicit, jax.jacfwd(chain.carried, 1)(node, point) + increment.slope / 2)
    else:
        matrix = 2 * implicit - identity
    loadings, offset = product(implicit, increment.loadings), apply(implicit, defect)
    curvature, cross = increment.curvature, increment.cross
    on_middle, on_noise = (forces.middle, forces.noise - noise) if forces else (jnp.zeros(size), -noise)

    def pulls(change: Array, noise_change: Array, next_change: Array) -> tuple[Array, Array]:
        """How the gradients in the middle and in the next point respond to columns of changes."""
        middle = product(curvature, (change + next_change) / 2) + product(cross.T, noise_change)
        return middle, middle / 2 - product(later.precision, next_change)

    def noise_pull(change: Array, noise_change: Array, next_change: Array) -> Array:
        on_next = pulls(change, noise_change, next_change)[1]
        return product(loadings.T, on_next) + product(cross, (change + next_change) / 2) - noise_change

    # The best noise, as an affine function of the change in this point. Its constant is the last column.
    root, log_determinant = _whitened(-noise_pull(jnp.zeros((size, noises)), jnp.eye(noises), loadings))
    change, is_constant = jnp.eye(size, size + 1), jnp.arange(size + 1) == size
    unsteered = jnp.concatenate([matrix, offset[:, None]], axis=1)
    on_next = later.gradient + on_middle / 2
    pull = noise_pull(change, jnp.zeros((noises, size + 1)), unsteered)
    pull += (apply(loadings.T, on_next) + on_noise)[:, None] * is_constant
    noise_change = product(root, product(root.T, pull))
    next_change = unsteered + product(loadings, noise_change)

    # The expansion along that choice. In this form an error in the choice enters squared, as a sharp `later` requires.
    middle_pull, next_pull = pulls(change, noise_change, next_change)
    second = product(next_change.T, next_pull) + product(change.T, middle_pull) / 2
    second += product(noise_change.T, product(cross, (change + next_change) / 2) - noise_change)
    second = (second + second.T) / 2
    first = apply(next_change.T, on_next) + apply(change.T, on_middle) / 2 + apply(noise_change.T, on_noise)
    earlier = Expansion(
        value=later.value - inner(noise, noise) / 2 + first[size] + second[size, size] / 2 + log_determinant,
        gradient=first[:size] + second[:size, size],
        precision=-second[:size, :size],
    )
    if chain.model.bins:
        bend = expand(lambda at: inner(multiplier, chain.carried(node, at)), point).precision
        earlier = earlier._replace(precision=earlier.precision + bend)

    multipliers = product(implicit.T, next_pull + on_next[:, None] * is_constant)
    outputs = jnp.concatenate([next_change, noise_change, multipliers])
    moved = product(loadings, root)
    spread = jnp.concatenate([moved, root, product(implicit.T, pulls(jnp.zeros_like(moved), root, moved)[1])])
    return earlier, Policy(outputs[:, :size], outputs[:, size], spread), jnp.isfinite(unsteered.sum() + loadings.sum())


def backward(
    posterior: Posterior, path: Path, is_concave: Any, forces: Forces | None = None, with_spread: bool = False
) -> Sweep:
    """The pass backwards. With `is_concave` it is that of Gauss and Newton, whose expansion always has a maximum."""
    chain, initial, likelihood = posterior
    size = chain.size

    def visit(count: Array, carry: tuple[Expansion, Policy, Array]) -> tuple[Expansion, Policy, Array]:
        later, policies, fault = carry
        node = chain.last - count
        here = jax.tree.map(lambda each: each[node], forces)
        earlier, policy, is_finite = _step_back(chain, path, node, later, is_concave, here)
        own = likelihood.expansion(node, path.points[node], is_concave)
        own = own._replace(value=own.value - likelihood.log_tilt(node, path.points[node]))
        if here:
            own = own._replace(gradient=own.gradient + here.point)
        policy = policy if with_spread else policy._replace(spread=None)
        return (
            jax.tree.map(jnp.add, earlier, own),
            jax.tree.map(lambda every, one: every.at[node].set(one), policies, policy),
            jnp.where(is_finite & jnp.isfinite(own.value), fault, node),
        )

    nothing = Expansion(jnp.zeros(()), jnp.zeros(size), jnp.zeros((size, size)))
    blank = Sweep.blank(chain, with_spread)
    whole, policy, fault = jax.lax.fori_loop(0, chain.last + 1, visit, (nothing, blank.policy, blank.fault))

    value, gradient, precision = jax.tree.map(jnp.add, whole, initial.expansion(path.points[0], is_concave))
    is_free = ~initial.is_known
    forced = jnp.where(is_free, 0.0, initial.centre - path.points[0])
    root, log_determinant = _whitened(jnp.where(jnp.outer(is_free, is_free), precision, jnp.eye(size)))
    root = jnp.where(is_free[:, None], root, 0.0)
    change = forced + apply(root, apply(root.T, gradient - apply(precision, forced)))
    value += inner(gradient - apply(precision, change) / 2, change)
    log_evidence = value + log_determinant + is_free.sum() * math.log(2 * math.pi) / 2
    return Sweep(policy=policy, first_change=change, first_root=root, log_evidence=log_evidence, fault=fault)


def forward(chain: Chain, path: Path, sweep: Sweep) -> Path:
    """The Newton step from `path`, as a change in each of its parts. It is zero in the padding."""

    def visit(node: Array, carry: tuple[Point, Array]) -> tuple[Point, Array]:
        outputs = apply(sweep.policy.gain[node], carry[0]) + sweep.policy.offset[node]
        return outputs[: chain.size], carry[1].at[node].set(outputs)

    _, outputs = jax.lax.fori_loop(0, chain.last + 1, visit, (sweep.first_change, jnp.zeros_like(sweep.policy.offset)))
    points, noise, multipliers = (each.T for each in split(chain, outputs.T))
    return Path(jnp.concatenate([sweep.first_change[None], points]), noise, multipliers - path.multipliers)
