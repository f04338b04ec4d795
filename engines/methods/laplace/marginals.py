"""The Gaussian approximation about the mode, moved to the posterior mean, and its bands and sample paths.

Under the posterior, the gradient of the log density has mean zero. Its mean under the Gaussian about the mode is not
zero if the posterior is skewed, and one Newton step with that mean as the gradient moves the mode to the posterior
mean, to second order (Tierney and Kadane, 1986).
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from engines.inference.bands import gaussian_bands
from engines.inference.summary import Bands
from engines.methods.laplace.chain import Node, Path, Point
from engines.methods.laplace.exact import seen_values
from engines.methods.laplace.sweep import Forces, Sweep, backward, forward, split
from engines.methods.laplace.terms import Posterior
from engines.model.discretisation.discretised import Discretised
from engines.model.expressions.formula import Scope
from engines.model.expressions.syntax import substituted
from engines.numerics.matrices import apply, factorise, inner, product, sandwich
from engines.numerics.smoother import Moments

_WIDE_LOG_VARIANCE = 0.3
_PROBE = 0.05  # In sd: the step of the second differences.


class Marginals(NamedTuple):
    """Of one series, on the working scale. `skew` is how far each mean is from the mode, in its sd or a typical one."""

    moments: Moments
    samples: Float[Array, "nodes d paths"] | None
    skew: Float[Array, "nodes d"]


def _gradients(posterior: Posterior, node: Node, point: Point, outputs: Array) -> Forces:
    """Those of the Lagrangian's nonlinear parts, given a point and the next point, noise and multiplier."""
    chain, initial, likelihood = posterior
    following, noise, multiplier = split(chain, outputs)
    middle = (point + following) / 2

    def of_point(at: Point) -> Array:
        return likelihood.value(node, at, exact=False) + inner(multiplier, chain.carried(node, at))

    return Forces(
        point=jax.jacfwd(of_point)(point) + jnp.where(node == 0, initial.expansion(point, False).gradient, 0.0),
        middle=apply(jax.jacfwd(chain.increment, 1)(node, middle, noise).T, multiplier),
        noise=apply(chain.coefficients(node, middle)[1].T, multiplier),
        defect=chain.defect(node, point, following, noise),
    )


def _blank(path: Path) -> tuple[Array, Forces]:
    """A covariance and forces of zero at each node."""
    vectors = jnp.zeros_like(path.multipliers)
    forces = Forces(point=vectors, middle=vectors, noise=jnp.zeros_like(path.noise), defect=vectors)
    return jnp.zeros((*vectors.shape, vectors.shape[1])), forces


def _covariances_and_forces(posterior: Posterior, path: Path, sweep: Sweep) -> tuple[Array, Forces]:
    """The covariance at each node, and how far the mean of each gradient is from its value at the mode."""
    chain, (gains, _, spreads) = posterior.chain, sweep.policy
    assert spreads is not None
    columns = chain.size + chain.noises
    sides = _PROBE * np.concatenate([np.zeros((1, columns)), np.eye(columns), -np.eye(columns)])
    weights = np.array([-2.0 * columns, *np.ones(2 * columns)]) / (2 * _PROBE**2)

    def visit(node: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        covariance, found = carry
        root = factorise(covariance)[0]
        outputs_root = jnp.concatenate([product(gains[node], root), spreads[node]], axis=1)
        outputs = jnp.concatenate([path.points[node + 1], path.noise[node], path.multipliers[node]])

        def add(index: Array, total: Forces) -> Forces:
            side = jnp.asarray(sides)[index]
            point = path.points[node] + apply(root, side[: chain.size])
            there = _gradients(posterior, node, point, outputs + jnp.sum(outputs_root * side, axis=1))
            return jax.tree.map(lambda so_far, each: so_far + jnp.asarray(weights)[index] * each, total, there)

        forces = jax.lax.fori_loop(0, len(sides), add, jax.tree.map(lambda each: jnp.zeros_like(each[0]), found[1]))
        untilting = -jax.jacfwd(posterior.likelihood.log_tilt, 1)(node, path.points[node])
        forces = forces._replace(point=forces.point + untilting)
        forces = jax.tree.map(lambda each: jnp.where(jnp.isfinite(each), each, 0.0), forces)
        following = sandwich(gains[node, : chain.size], covariance)
        following += product(spreads[node, : chain.size], spreads[node, : chain.size].T)
        return following, jax.tree.map(lambda every, one: every.at[node].set(one), found, (covariance, forces))

    return jax.lax.fori_loop(0, chain.last + 1, visit, (product(sweep.first_root, sweep.first_root.T), _blank(path)))[1]


def _departures(posterior: Posterior, sweep: Sweep, key: PRNGKeyArray, count: int) -> Float[Array, "nodes size count"]:
    """Draws of the path less its mean."""
    chain, (gains, _, spreads) = posterior.chain, sweep.policy
    assert spreads is not None
    draws = jax.random.normal(key, (chain.capacity + 1, max(chain.size, chain.noises), count))

    def visit(departure: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        gain, spread, draw = step
        return product(gain, departure) + product(spread, draw), departure

    steps = gains[:, : chain.size], spreads[:, : chain.size], draws[1:, : chain.noises]
    return jax.lax.scan(visit, product(sweep.first_root, draws[0, : chain.size]), steps)[1]


def marginals(posterior: Posterior, path: Path, is_settled: Any, key: PRNGKeyArray, paths: int) -> Marginals:
    """Until the path `is_settled`, they are those of Gauss and Newton about it, with no correction."""
    chain, states = posterior.chain, posterior.chain.states

    # The first round finds the forces, and the second the response to them. A loop compiles the sweep once.
    def one_round(number: Array, carry: tuple[Any, Sweep]) -> tuple[Any, Sweep]:
        sweep = backward(posterior, path, ~is_settled, carry[0][1], with_spread=True)
        return jax.lax.cond(
            number == 0, lambda: _covariances_and_forces(posterior, path, sweep), lambda: carry[0]
        ), sweep

    (covariance, _), sweep = jax.lax.fori_loop(0, 2, one_round, (_blank(path), Sweep.blank(chain, with_spread=True)))

    nodes = jnp.minimum(jnp.arange(chain.capacity), chain.last)
    seen = seen_values(chain)[nodes]
    is_free = jnp.isnan(seen)
    covariance = covariance[nodes, :states, :states] * is_free[:, :, None] * is_free[:, None, :]
    shift = jnp.where(is_settled & is_free, forward(chain, path, sweep).points[nodes, :states], 0.0)
    mean = jnp.where(is_free, path.points[nodes, :states] + shift, seen)

    # At the turning point of a cycle the variance can vanish to first order. What is left is that of a squared normal
    # whose mean is the shift. Added in quadrature, it changes nothing elsewhere.
    variance = jnp.maximum(jnp.diagonal(covariance, axis1=1, axis2=2), 0.0)
    moments = Moments(mean, covariance + jax.vmap(jnp.diag)(jnp.hypot(variance, 2 * shift**2) - variance))
    typical = jnp.sum(variance * (jnp.arange(chain.capacity) <= chain.last)[:, None], axis=0) / (chain.last + 1)
    skew = shift / (jnp.sqrt(jnp.maximum(variance, typical)) + 1e-8 * jnp.abs(mean).max(axis=0) + 1e-300)
    # A skew on the log scale matters more where that scale is wide, since the exponential magnifies the tail.
    skew *= jnp.where(chain.is_logarithm[:states], jnp.maximum(1.0, variance / _WIDE_LOG_VARIANCE), 1.0)
    if not paths:
        return Marginals(moments, None, skew)
    departures = _departures(posterior, sweep, key, paths)[nodes, :states]
    return Marginals(moments, mean[..., None] + departures * is_free[..., None], skew)


def bands(discretised: Discretised, parameters: Scope, moments: Moments) -> tuple[Bands, Bands]:
    """Those of the states and of the signals, from `moments` on the working scale. A positive state is log-normal."""
    model, diffusion = discretised.model, discretised.model.diffusion
    is_positive = np.array(diffusion.positive)
    logged = {state: ("exp", ("name", state)) for state in np.array(diffusion.states)[is_positive].tolist()}
    signals = tuple(replace(each, tree=substituted(each.tree, logged)) for each in model.signals)
    path, of_signals = gaussian_bands(replace(discretised, model=replace(model, signals=signals)), parameters, moments)
    if not logged:
        return path, of_signals
    mean = jnp.exp(path.mean + path.sd**2 / 2)
    return Bands(
        mean=jnp.where(is_positive, mean, path.mean),
        sd=jnp.where(is_positive, mean * jnp.sqrt(jnp.expm1(path.sd**2)), path.sd),
        quantiles=jnp.where(is_positive[:, None], jnp.exp(path.quantiles), path.quantiles),
    ), of_signals
