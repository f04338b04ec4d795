"""Paths from which Newton's method can start, when there is no earlier fit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from engines.methods.laplace.chain import Chain, Node, Path, Point
from engines.methods.laplace.terms import Posterior
from engines.numerics.matrices import apply, factorise, inner, product, sandwich, solve
from engines.numerics.pytrees import tree_where
from engines.numerics.smoother import Moments

LONGEST_LOG_STEP = 2.0
_UPDATES, _SETTLED = 30, 1e-2  # The most tries at one node, and the squared step in sd that ends them.
_MIDPOINT_ITERATIONS = 3
_WIDE = 1e3  # What stands in for a flat start, relative to the size of the state.


def _without_noise(chain: Chain, points: Float[Array, "nodes+1 size"]) -> Path:
    return Path(points, jnp.zeros((chain.capacity, chain.noises)), jnp.zeros((chain.capacity, chain.size)))


def level_path(posterior: Posterior) -> Path:
    """The path that stays where it starts. Its running sums are 1, at which any count is possible."""
    chain = posterior.chain
    point = posterior.initial.centre.at[chain.states :].set(1.0)
    return _without_noise(chain, jnp.broadcast_to(point, (chain.capacity + 1, chain.size)))


class _Update(NamedTuple):
    """The search for the mode at one node, in the standard normal coordinates of the prediction."""

    best: Float[Array, " size"]
    height: Float[Array, ""]
    step: Float[Array, " size"]
    root: Float[Array, "size size"]
    length: Float[Array, ""]  # Of the step, squared, in the sds of the result.
    tries: Int[Array, ""]


def _updated(posterior: Posterior, node: Node, predicted: Moments) -> Moments:
    """The normal approximation to the prediction times the terms at `node`, by damped Gauss-Newton steps."""
    factor, identity = factorise(predicted.covariance)[0], jnp.eye(len(predicted.mean))

    def attempt(now: _Update) -> _Update:
        trial = now.best + now.step
        found = posterior.likelihood.expansion(node, predicted.mean + apply(factor, trial), True)
        root = factorise(identity + sandwich(factor.T, found.precision))[1].T
        pull = apply(root.T, apply(factor.T, found.gradient) - trial)
        height, length = found.value - inner(trial, trial) / 2, inner(pull, pull)
        better = _Update(trial, height, apply(root, pull), root, length, now.tries + 1)
        shorter = now._replace(step=now.step / 4, length=now.length / 16, tries=now.tries + 1)
        return tree_where((height > now.height) & jnp.isfinite(length), better, shorter)

    def goes_on(now: _Update) -> Array:
        return (now.tries == 0) | ((now.length > _SETTLED) & (now.tries < _UPDATES))

    zero = jnp.zeros_like(predicted.mean)
    start = _Update(zero, jnp.full((), -jnp.inf), zero, identity, jnp.zeros(()), jnp.zeros((), int))
    end = jax.lax.while_loop(goes_on, attempt, start)
    root = product(factor, end.root)
    best = end.best + jnp.where(end.length > _SETTLED, 0.0, end.step)
    return Moments(predicted.mean + apply(factor, best), product(root, root.T))


def _predicted(chain: Chain, node: Node, moments: Moments) -> Moments:
    """The moments after the linearised step from `node`; or as they were, if that is not finite."""
    point, identity = moments.mean, jnp.eye(chain.size)
    carried, carried_slope = chain.carried(node, point), jax.jacfwd(chain.carried, 1)(node, point)

    def improve(_: Array, carry: tuple[Point, Array]) -> tuple[Point, Array]:
        following = carry[0]
        slope, (drift, loadings) = jax.jacfwd(
            lambda middle: ((both := chain.coefficients(node, middle))[0], both), has_aux=True
        )((point + following) / 2)
        implicit, _ = solve(identity - slope / 2, identity)
        change = apply(implicit, carried + drift - following)
        change = jnp.where(chain.is_logarithm, jnp.clip(change, -LONGEST_LOG_STEP, LONGEST_LOG_STEP), change)
        spread = sandwich(carried_slope + slope / 2, moments.covariance) + product(loadings, loadings.T)
        return following + change, sandwich(implicit, spread)

    mean, covariance = jax.lax.fori_loop(0, _MIDPOINT_ITERATIONS, improve, (carried, moments.covariance))
    return tree_where(jnp.isfinite(mean.sum() + covariance.sum()), Moments(mean, covariance), moments)


def filtered_path(posterior: Posterior) -> Path:
    """The means of an iterated extended Kalman filter. It follows the data, so it is on their cycle."""
    chain, initial, _ = posterior

    def visit(node: Array, carry: tuple[Moments, Array]) -> tuple[Moments, Array]:
        moments = _updated(posterior, node, carry[0])
        return _predicted(chain, node, moments), carry[1].at[node].set(moments.mean)

    scale = jnp.where(initial.is_flat, _WIDE * (1 + jnp.abs(initial.centre)), initial.scale)
    start = Moments(initial.centre, jnp.diag(scale**2)), level_path(posterior).points
    end, points = jax.lax.fori_loop(0, chain.last + 1, visit, start)
    return _without_noise(chain, points.at[chain.last + 1].set(end.mean))
