"""The filter, the smoother and the backward pass as associative scans (Sarkka and Garcia-Fernandez, 2021).

They take a number of rounds that is logarithmic in the nodes, for some three times the arithmetic. That suits an
accelerator. Each gives what its namesake in `smoother` or `information` does, up to round-off.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from engines.numerics.information import Conditioned, pull_back, started
from engines.numerics.matrices import apply, inner, product, solve, symmetric
from engines.numerics.smoother import Moments, Potential, Readings, backward_kernels, read, update
from engines.numerics.transitions import Transition


class _Stretch(NamedTuple):
    """Some steps with their factors: the law of their end given their start, and what they say of that start."""

    transition: Transition
    message: Potential

    @classmethod
    def of(cls, transition: Transition, readings: Readings | None, potential: Potential | None) -> "_Stretch":
        """One step, and the factors at the node that it leads to."""
        stretch = cls(transition, Potential(0 * transition.matrix, 0 * transition.offset))
        if readings is not None:
            stretch = jax.lax.scan(lambda so_far, reading: (so_far._read(reading), None), stretch, readings)[0]
        return stretch if potential is None else stretch._absorb(potential)

    def _read(self, reading: Readings) -> "_Stretch":
        (matrix, offset, covariance), (row, target, precision) = self.transition, reading
        reach, seen = apply(covariance, row), apply(matrix.T, row)
        weight = precision / (1 + precision * inner(row, reach))
        message = Potential(weight * jnp.outer(seen, seen), weight * (target - inner(row, offset)) * seen)
        moved = Transition(matrix - weight * jnp.outer(reach, seen), *read(Moments(offset, covariance), reading)[0])
        return _Stretch(moved, jax.tree.map(jnp.add, self.message, message))

    def _absorb(self, potential: Potential) -> "_Stretch":
        moved, message, _ = pull_back(self.transition, potential)
        return _Stretch(moved, jax.tree.map(jnp.add, self.message, message))

    def then(self, later: "_Stretch") -> "_Stretch":
        (first, second), (precision, shift) = (self.transition, later.transition), later.message
        identity = jnp.eye(len(shift))
        inverse, _ = solve(identity + product(first.covariance, precision), identity)
        pulled, gradient = product(inverse, first.matrix), shift - apply(precision, first.offset)
        narrowed = symmetric(product(inverse, first.covariance))
        moved = Transition(pulled, first.offset + apply(narrowed, gradient), narrowed).then(second)
        message = Potential(symmetric(product(first.matrix.T, product(precision, pulled))), apply(pulled.T, gradient))
        return _Stretch(moved, jax.tree.map(jnp.add, self.message, message))


def _arriving(initial: Moments, transitions: Transition) -> Transition:
    """The step that leads to each node; for the first, the initial law."""
    first = Transition(0 * initial.covariance, *initial)
    return jax.tree.map(lambda head, rest: jnp.concatenate([head[None], rest[:-1]]), first, transitions)


def kalman_filter(
    initial: Moments, transitions: Transition, readings: Readings | None, potentials: Potential | None
) -> tuple[Moments, Float[Array, " nodes"]]:
    """The filtered moments and each node's share of the log normaliser, as `smoother.kalman_filter` gives them."""
    stretches = jax.vmap(_Stretch.of)(_arriving(initial, transitions), readings, potentials)
    _, mean, covariance = jax.lax.associative_scan(jax.vmap(_Stretch.then), stretches).transition
    ahead = jax.vmap(Transition.push)(transitions, mean, covariance)
    predicted = _arriving(initial, transitions._replace(offset=ahead[0], covariance=ahead[1]))
    return jax.vmap(update)(Moments(predicted.offset, predicted.covariance), readings, potentials)


def smooth(filtered: Moments, transitions: Transition) -> Moments:
    """The marginals given all the data, as `smoother.smooth` gives them."""
    kernels = backward_kernels(filtered, transitions)
    return Moments(*jax.lax.associative_scan(jax.vmap(Transition.then), kernels, reverse=True)[1:])


def condition(initial: Moments, transitions: Transition, potentials: Potential) -> Conditioned:
    """The chain conditioned on a potential at each node, as `information.condition` gives it."""

    def following(each: Array) -> Array:
        return jnp.concatenate([each[1:], 0 * each[:1]])

    stretches = jax.vmap(_Stretch.of)(transitions, None, jax.tree.map(following, potentials))
    joined = jax.vmap(lambda later, earlier: earlier.then(later))
    whole = jax.tree.map(jnp.add, jax.lax.associative_scan(joined, stretches, reverse=True).message, potentials)
    steps = jax.vmap(pull_back)(transitions, jax.tree.map(following, whole))
    return started(initial, jax.tree.map(lambda each: each[0], whole), *steps)
