"""Newton's method for a maximum over a few parameters, one iteration at a time.

The curvature comes from central differences of the exact gradient. So the search does not depend on the
parameters' units, the objective may hold an inner fixed point, and every iteration has a normal approximation.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

_PROBE = 0.02  # In units of `scale`.
_GAIN_TOLERANCE = 1e-8
_ROUND_OFF_GAIN = 1e-3  # A search that cannot collect a gain under this has met the objective's own noise.
_LONGEST_MOVE = 1.5  # Along a log or logit scale.
_BACKTRACKS = 16
_IDLE_ITERATIONS = 25

Evaluate = Callable[[Array, Any], tuple[Array, Array, Any]]
"""From a point and some inner state to the value, the gradient and the new inner state."""


class Search(NamedTuple):
    point: Float[Array, " p"]
    value: Float[Array, ""]
    curvature: Float[Array, "p p"]  # Minus the Hessian.
    scale: Float[Array, " p"]  # About one sd, with the others held.
    move: Float[Array, " p"]
    gain: Float[Array, ""]  # What `move` promises.
    idle: Int[Array, ""]
    has_converged: Bool[Array, ""]
    is_stuck: Bool[Array, ""]


def choose(condition: Bool[Array, ""], if_so: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), if_so, otherwise)


def begin(point: Float[Array, " p"], bounded: Bool[Array, " p"]) -> Search:
    scale = jnp.where(bounded | (point == 0), 1.0, 0.1 * jnp.abs(point))
    size, no, lowest = len(point), jnp.zeros((), bool), jnp.full((), -jnp.inf, float)
    return Search(point, lowest, jnp.zeros((size, size)), scale, jnp.zeros(size), -lowest, jnp.zeros((), int), no, no)


class _Round(NamedTuple):
    probes_done: Int[Array, ""]  # -1 until a point has been accepted.
    backtracks: Int[Array, ""]
    point: Float[Array, " p"]
    value: Float[Array, ""]
    gradient: Float[Array, " p"]
    inner: Any
    probes: Float[Array, "p 2 p"]


def iterate(
    search: Search, inner: Any, evaluate: Evaluate, free: Bool[Array, " p"], bounded: Bool[Array, " p"]
) -> tuple[Search, Any]:
    """Backtrack along the last move to a better point, and probe the curvature there.

    One loop does both, so that `evaluate` is compiled once. `free` picks the parameters at run time.
    """
    size, order = len(free), jnp.argsort(~free, stable=True)
    backtracks = jnp.where(search.gain < _ROUND_OFF_GAIN, 3, _BACKTRACKS)

    def visit(now: _Round) -> _Round:
        is_trial, axis, side = now.probes_done < 0, order[now.probes_done // 2], now.probes_done % 2
        probe = (jnp.arange(size) == axis) * (2 * side - 1) * _PROBE * search.scale
        point = now.point + jnp.where(is_trial, search.move * 0.25**now.backtracks, probe)
        value, gradient, settled = evaluate(point, now.inner)
        gradient = jnp.where(free, gradient, 0.0)
        is_finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
        accepts = is_trial & is_finite & (value >= search.value - 1e-13 * jnp.abs(search.value))
        kept = choose(accepts, (point, value, gradient, settled), (now.point, now.value, now.gradient, now.inner))
        probes = jnp.where(is_trial, now.probes, now.probes.at[axis, side].set(jnp.where(is_finite, gradient, jnp.nan)))
        rejects = is_trial & ~accepts
        tries = jnp.where(jnp.isfinite(search.value), 1, _BACKTRACKS)
        return _Round(now.probes_done + ~rejects, now.backtracks + rejects * tries, *kept, probes)

    zero = jnp.zeros((), int)
    start = _Round(zero - 1, zero, search.point, search.value, jnp.zeros(size), inner, jnp.zeros((size, 2, size)))
    end = jax.lax.while_loop(lambda now: (now.probes_done < 2 * free.sum()) & (now.backtracks < backtracks), visit, start)
    at_limit = search.gain < _ROUND_OFF_GAIN
    stopped = search._replace(has_converged=at_limit, is_stuck=~at_limit)
    return choose(end.probes_done < 0, stopped, _plan(search, end, free, bounded)), end.inner


def normalised(curvature: Float[Array, "p p"], free: Bool[Array, " p"]) -> tuple[Array, Array, Array]:
    """The eigenvalues and eigenvectors of the curvature scaled to a unit diagonal, and the scales that did it."""
    diagonal = jnp.abs(jnp.diagonal(curvature))
    scales = jnp.where(free & (diagonal > 0), 1 / jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1.0)), 1.0)
    scaled = jnp.where(jnp.outer(free, free), curvature * jnp.outer(scales, scales), jnp.eye(len(free)))
    return *jnp.linalg.eigh(scaled), scales


def _plan(search: Search, end: _Round, free: Bool[Array, " p"], bounded: Bool[Array, " p"]) -> Search:
    overshot = jnp.any(jnp.isnan(end.probes), axis=(1, 2))
    probes = jnp.where(jnp.isnan(end.probes), end.gradient, end.probes)
    curvature = (probes[:, 0] - probes[:, 1]) / (2 * _PROBE * search.scale[:, None])
    curvature = (curvature + curvature.T) / 2
    widest = jnp.where(bounded, 1.0, jnp.maximum(search.scale, 1e3 * jnp.maximum(jnp.abs(end.point), 1.0)))
    scale = jnp.minimum(1 / jnp.sqrt(jnp.abs(jnp.diagonal(curvature))), widest)
    scale = jnp.where(free, jnp.where(overshot, search.scale / 30, scale), search.scale)

    # Away from a maximum the curvature is made positive, and a push leaves a saddle whose gradient is zero.
    values, vectors, scales = normalised(curvature, free)
    positive = (vectors * jnp.maximum(jnp.abs(values), 1e-9)) @ vectors.T
    is_saddle, slope = values[0] < -1e-2, end.gradient * scales
    push = is_saddle * (slope @ vectors[:, 0] == 0) * vectors[:, 0] * scale * free

    def damped(damping: Array) -> Array:
        return scales * jnp.linalg.solve(positive + jnp.diag(damping * (scales / scale) ** 2), slope) * free

    moves = jax.vmap(damped)(jnp.append(0.0, 2.0 ** jnp.arange(-30, 60)))
    is_short = jnp.all(~bounded | (jnp.abs(moves) <= _LONGEST_MOVE), axis=1).at[-1].set(True)
    move = moves[jnp.argmax(is_short)]
    gain = end.gradient @ move / 2
    idle = jnp.where(end.value - search.value < 10 * _GAIN_TOLERANCE, search.idle + 1, 0)
    was_probed_well = jnp.all(scale > search.scale / 5)
    has_converged = ((gain < _GAIN_TOLERANCE) & was_probed_well & ~is_saddle) | (
        (idle > _IDLE_ITERATIONS) & (gain < _ROUND_OFF_GAIN)
    )
    is_stuck = ~has_converged & (idle > _IDLE_ITERATIONS)
    return Search(end.point, end.value, curvature, scale, move + push, gain, idle, has_converged, is_stuck)
