"""Exact inference in a Gaussian Markov chain: the Kalman filter and the Rauch-Tung-Striebel smoother.

Covariances may be singular. Updates are in Joseph's form, so they survive measurements with almost no noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from engines.numerics.mapping import over_nodes
from engines.numerics.matrices import apply, factorise, inner, product, sandwich, solve, symmetric
from engines.numerics.pytrees import tree_where
from engines.numerics.transitions import Transition

_NO_VARIANCE = 1e-12  # Less than this share of the variances that it was computed from is round-off.
_NO_ERROR = 1e-9  # The same, for the error in predicting a value that is known.


class Moments(NamedTuple):
    """The mean and the covariance of a Gaussian."""

    mean: Float[Array, "*batch d"]
    covariance: Float[Array, "*batch d d"]

    @property
    def variance(self) -> Float[Array, "*batch d"]:
        """The diagonal of the covariance."""
        return jnp.diagonal(self.covariance, axis1=-2, axis2=-1)


class Readings(NamedTuple):
    """Factors exp(-precision (row . x - target)^2 / 2), some at each node. Zero precision is a missing value."""

    row: Float[Array, "*batch channels d"]
    target: Float[Array, "*batch channels"]
    precision: Float[Array, "*batch channels"]


class ExactReadings(Readings):
    """Readings whose precision may be infinite. Such a factor is Dirac's delta, which needs no constant.

    They are a type of their own so that other models pay nothing for them. Only the sequential filters take them.
    """


class Potential(NamedTuple):
    """The factor exp(shift . x - x . precision x / 2). The precision need not be positive."""

    precision: Float[Array, "*batch d d"]
    shift: Float[Array, "*batch d"]

    def __neg__(self) -> "Potential":
        return Potential(-self.precision, -self.shift)

    def log_at(self, point: Float[Array, " d"]) -> Float[Array, ""]:
        """The log of the factor at `point`."""
        return inner(self.shift - apply(self.precision, point) / 2, point)

    def expected_log(self, moments: Moments) -> Float[Array, ""]:
        """The mean of the log of the factor, under a law with these `moments`."""
        second = moments.covariance + jnp.outer(moments.mean, moments.mean)
        return inner(self.shift, moments.mean) - jnp.sum(self.precision * second) / 2


def absorb(moments: Moments, potential: Potential) -> tuple[Moments, Float[Array, ""]]:
    """A Gaussian times a potential, normalised, and the log normaliser: NaN if the product has no finite mass."""
    mean, covariance = moments
    identity = jnp.eye(len(mean))
    inverse, log_determinant = solve(identity + product(covariance, potential.precision), identity)
    updated = symmetric(product(inverse, covariance))
    gradient = potential.shift - apply(potential.precision, mean)
    pull = apply(inverse.T, gradient)
    if len(mean) > 1:  # A potential that is sharp along a mixture of states needs a step of iterative refinement.
        pull += apply(inverse.T, gradient - apply(potential.precision, apply(covariance, pull)) - pull)
    move = apply(covariance, pull)
    # Stationary in `pull`, so that the round-off in solving against a sharp potential enters only squared.
    log_normaliser = potential.log_at(mean + move) - (inner(pull, move) + log_determinant) / 2
    is_proper = jnp.all(jnp.diagonal(updated) >= -1e-9 * jnp.abs(jnp.diagonal(covariance)) - 1e-200)
    return Moments(mean + move, updated), jnp.where(is_proper, log_normaliser, jnp.nan)


class Gain(NamedTuple):
    """The part of the update by one reading that is free of the mean and the target."""

    vector: Float[Array, " d"]
    weight: Float[Array, ""]
    log_inflation: Float[Array, ""]

    @classmethod
    def of(cls, covariance: Float[Array, "d d"], reading: Readings) -> tuple["Gain", Float[Array, "d d"]]:
        """The gain for `reading` at a state with this `covariance`, and the covariance afterwards."""
        if isinstance(reading, ExactReadings):
            row, target, precision = reading
            is_exact = jnp.isinf(precision)
            noisy = cls.of(covariance, Readings(row, target, jnp.where(is_exact, 0.0, precision)))
            return tree_where(is_exact, cls._of_exact(covariance, row), noisy)
        row, _, precision = reading
        reach = apply(covariance, row)
        inflation = 1 + precision * inner(row, reach)
        gain = cls(reach * (precision / inflation), precision / inflation, jnp.log(inflation))
        keep = jnp.eye(len(row)) - jnp.outer(gain.vector, row)
        return gain, sandwich(keep, covariance) + jnp.outer(gain.vector, reach / inflation)

    @classmethod
    def _of_exact(cls, covariance: Float[Array, "d d"], row: Float[Array, " d"]) -> tuple["Gain", Float[Array, "d d"]]:
        """If `row . x` is known already, the reading changes nothing and has no weight."""
        reach, before = apply(covariance, row), jnp.diagonal(covariance)
        is_known = inner(row, reach) <= _NO_VARIANCE * inner(row**2, before)
        variance = jnp.where(is_known, 1.0, inner(row, reach))
        weight = jnp.where(is_known, 0.0, 1 / variance)
        gain = cls(reach * weight, weight, jnp.where(is_known, 0.0, jnp.log(2 * jnp.pi * variance)))
        after = sandwich(jnp.eye(len(row)) - jnp.outer(gain.vector, row), covariance)
        # A later reading would take the round-off that is left of a variance for uncertainty.
        is_fixed = jnp.diagonal(after) <= _NO_VARIANCE * before
        return gain, jnp.where(is_fixed[:, None] | is_fixed, 0.0, after)

    def contradicts(self, mean: Float[Array, " d"], reading: Readings) -> Bool[Array, ""]:
        """Whether an exact `reading` is of something that is known to have another value."""
        error = reading.target - inner(reading.row, mean)
        size = jnp.abs(reading.target) + inner(jnp.abs(reading.row), jnp.abs(mean))
        return jnp.isinf(reading.precision) & (self.weight == 0) & (jnp.abs(error) > _NO_ERROR * size)

    def applied(self, mean: Float[Array, " d"], reading: Readings) -> tuple[Float[Array, " d"], Float[Array, ""]]:
        """The mean afterwards, and the log normaliser."""
        error = reading.target - inner(reading.row, mean)
        share = -(self.log_inflation + error**2 * self.weight) / 2
        if isinstance(reading, ExactReadings):
            share = jnp.where(self.contradicts(mean, reading), -jnp.inf, share)
        return mean + self.vector * error, share


def read(moments: Moments, reading: Readings) -> tuple[Moments, Float[Array, ""]]:
    """The moments after one scalar `reading`, and its share of the log normaliser."""
    gain, covariance = Gain.of(moments.covariance, reading)
    mean, share = gain.applied(moments.mean, reading)
    return Moments(mean, covariance), share


def update(
    moments: Moments, readings: Readings | None, potential: Potential | None
) -> tuple[Moments, Float[Array, ""]]:
    """The moments after all the factors at one node, and their share of the log normaliser."""
    share = jnp.zeros(())
    if readings is not None:
        moments, shares = jax.lax.scan(read, moments, readings, unroll=len(readings.target) <= 4)
        share += shares.sum()
    if potential is not None:
        moments, log_normaliser = absorb(moments, potential)
        share += log_normaliser
    return moments, share


def kalman_filter(
    initial: Moments, transitions: Transition, readings: Readings | None, potentials: Potential | None
) -> tuple[Moments, Float[Array, " nodes"]]:
    """The filtered moments and each node's share of the log normaliser. `transitions[k]` leads from node k."""

    def visit(moments: Moments, node: tuple[Transition, Readings | None, Potential | None]) -> tuple[Moments, tuple]:
        moments, share = update(moments, *node[1:])
        return Moments(*node[0].push(*moments)), (moments, share)

    return jax.lax.scan(visit, initial, (transitions, readings, potentials))[1]


def backward_kernel(moments: Moments, transition: Transition, is_last: Array) -> Transition:
    """The law of a node given the next, from its filtered `moments`. For the last node, it is the marginal."""
    identity = jnp.eye(len(moments.mean))
    mean, covariance = transition.push(*moments)
    _, whitener = factorise(covariance)
    gain = product(product(product(moments.covariance, transition.matrix.T), whitener.T), whitener)
    is_still = jnp.all(transition.matrix == identity) & jnp.all(transition.covariance == 0)
    # Over a step of no length the gain is set exactly, so that padding gathers no round-off.
    gain = jnp.where(is_last, 0.0, gain + jax.lax.stop_gradient(jnp.where(is_still, identity - gain, 0.0)))
    keep = identity - product(gain, transition.matrix)
    residual = sandwich(keep, moments.covariance) + sandwich(gain, transition.covariance)
    return Transition(gain, moments.mean - apply(gain, mean), residual)


def backward_kernels(filtered: Moments, transitions: Transition) -> Transition:
    """The law of each node given the next one and all the data. The last node's is its marginal."""
    nodes, size = filtered.mean.shape
    return over_nodes(backward_kernel, size, filtered, transitions, jnp.arange(nodes) == nodes - 1)


def smooth(filtered: Moments, transitions: Transition) -> Moments:
    """The marginals given all the data, from the `filtered` moments."""

    def visit(later: Moments, kernel: Transition) -> tuple[Moments, Moments]:
        moments = Moments(*kernel.push(*later))
        return moments, moments

    last = Moments(filtered.mean[-1], filtered.covariance[-1])
    return jax.lax.scan(visit, last, backward_kernels(filtered, transitions), reverse=True)[1]


def sample_chain(
    start: Float[Array, "d *count"], transitions: Transition, key: PRNGKeyArray, count: int, reverse: bool = False
) -> Float[Array, "nodes d count"]:
    """The state after each of `transitions`, on `count` independent paths."""

    def visit(states: Array, node: tuple[Transition, Array, Array]) -> tuple[Array, Array]:
        transition, factor, noise = node
        states = product(transition.matrix, states) + transition.offset[:, None] + product(factor, noise)
        return states, states

    noise = jax.random.normal(key, (*transitions.offset.shape, count))
    factors, _ = jax.vmap(factorise)(transitions.covariance)
    return jax.lax.scan(
        visit,
        jnp.broadcast_to(start.reshape(len(start), -1), noise.shape[1:]),
        (transitions, factors, noise),
        reverse=reverse,
    )[1]
