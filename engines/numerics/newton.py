"""Newton's method for a maximum over a few parameters, one iteration at a time.

The slope and the curvature come from central differences, a small share of an sd wide. So the search does not
depend on the parameters' units, the objective may hold an inner fixed point, and every iteration has a normal
approximation. It costs p (p + 1) evaluations, but compiles in a third of the time that differentiation does.
Where the objective gives its own slope, differences of that give the curvature, for p evaluations.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

_PROBE, _SLOPE_PROBE = 0.01, 0.03  # In units of `scale`.
_LEAST_BEND = 1e-11  # Of the objective's size: a probe that bends it less would measure round-off.
_GAIN_TOLERANCE = 1e-7
_ROUND_OFF_GAIN = 1e-3  # A search that cannot collect a gain under this has met the objective's own noise.
_LONGEST_MOVE = 1.5  # Along a log or logit scale.
_BACKTRACKS = 16
_DAMPINGS = 90  # Powers of two.
_IDLE_ITERATIONS = 25

Evaluate = Callable[[Array, Any], tuple[Array, Any]]
"""From a point and some inner state to the value and the new inner state."""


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
    inner: Any
    rises: Float[Array, "2 p p"]  # A step forward, and one back, along one axis (the diagonal) or two.
    slopes: Float[Array, "p p"]  # A step forward along each axis.


def iterate(
    search: Search,
    inner: Any,
    evaluate: Evaluate,
    free: Bool[Array, " p"],
    bounded: Bool[Array, " p"],
    slope: Callable[[Array, Any], Array] | None = None,
    derivatives: Callable[[Array, Any], tuple[Array, Array]] | None = None,
) -> tuple[Search, Any]:
    """Backtrack along the last move to a better point, and probe around it.

    One loop does both, so that `evaluate` is compiled once. `free` picks the parameters at run time. `slope` reads
    the gradient at a point from the inner state there. `derivatives` adds the curvature, so nothing is probed.
    """
    size, sides, reach = len(free), 1 if slope else 2, _SLOPE_PROBE if slope else _PROBE
    pairs = jnp.asarray(np.transpose(np.diag_indices(size) if slope else np.tril_indices(size)))
    is_probed = free[pairs].all(axis=1) & (derivatives is None)
    pairs = pairs[jnp.argsort(~is_probed, stable=True)]
    at_limit = search.gain < _ROUND_OFF_GAIN
    backtracks = jnp.where(jnp.isfinite(search.value), jnp.where(at_limit, 3, _BACKTRACKS), 1)

    def steps(value: Float[Array, ""]) -> Float[Array, " p"]:
        wanted = jnp.maximum(reach, jnp.sqrt(_LEAST_BEND * jnp.abs(value))) * search.scale
        return jnp.where(bounded, jnp.minimum(wanted, reach * jnp.maximum(search.scale, 1)), wanted)

    def visit(now: _Round) -> _Round:
        is_trial, pair, side = now.probes_done < 0, pairs[now.probes_done // sides], now.probes_done % sides
        probe = jnp.any(jnp.arange(size) == pair[:, None], axis=0) * (1 - 2 * side) * steps(now.value)
        point = now.point + jnp.where(is_trial, search.move * 0.25**now.backtracks, probe)
        value, settled = evaluate(point, now.inner)
        slopes = now.slopes.at[pair[0]].set(slope(point, settled)) if slope else now.slopes
        accepts = is_trial & jnp.isfinite(value) & (value >= search.value - 1e-13 * jnp.abs(search.value))
        point, best, settled = choose(accepts, (point, value, settled), (now.point, now.value, now.inner))
        rises = now.rises.at[side, pair[0], pair[1]].set(jnp.where(is_trial, 0.0, value - now.value))
        rejects = is_trial & ~accepts
        return _Round(now.probes_done + ~rejects, now.backtracks + rejects, point, best, settled, rises, slopes)

    def goes_on(now: _Round) -> Array:
        return (now.probes_done < sides * is_probed.sum()) & (now.backtracks < backtracks)

    zero = jnp.zeros((), int)
    start = _Round(
        zero - 1, zero, search.point, search.value, inner, jnp.zeros((2, size, size)), jnp.zeros((size, size))
    )
    end = jax.lax.while_loop(goes_on, visit, start)
    stopped = search._replace(has_converged=at_limit, is_stuck=~at_limit)
    is_finite = jnp.isfinite(end.rises)
    overshot = ~(is_finite.all(axis=(0, 1)) & is_finite.all(axis=(0, 2)))
    if derivatives:
        gradient, curvature = derivatives(end.point, end.inner)
    elif slope:
        gradient = slope(end.point, end.inner)
        changes = jnp.where(overshot[:, None], 0.0, (gradient - end.slopes) / steps(end.value)[:, None])
        curvature = (changes + changes.T) / 2
    else:
        rises = jnp.where(is_finite & jnp.outer(free, free), end.rises, 0.0)
        gradient, curvature = _differences(rises, steps(end.value), 1e-14 * (jnp.abs(end.value) + 10))
    curvature = jnp.where(jnp.outer(free, free), curvature, 0.0)
    planned = _plan(search, end, jnp.where(free, gradient, 0.0), curvature, overshot, free, bounded)
    return choose(end.probes_done < 0, stopped, planned), end.inner


def _differences(
    rises: Float[Array, "2 p p"], steps: Float[Array, " p"], noise: Float[Array, ""]
) -> tuple[Array, Array]:
    """The gradient and the curvature. A parameter whose probes are lost in the `noise` has neither."""
    is_felt = jnp.any(jnp.abs(jnp.diagonal(rises, axis1=1, axis2=2)) > noise, axis=0)
    bends = rises[0] + rises[1]
    own = jnp.diagonal(bends)
    mixed = jnp.tril(bends - own - own[:, None], -1) / 2
    curvature = -(mixed + mixed.T + jnp.diag(own)) * jnp.outer(is_felt / steps, is_felt / steps)
    return is_felt * jnp.diagonal(rises[0] - rises[1]) / (2 * steps), curvature


def normalised(curvature: Float[Array, "p p"], free: Bool[Array, " p"]) -> tuple[Array, Array, Array]:
    """The eigenvalues and eigenvectors of the curvature scaled to a unit diagonal, and the scales that did it."""
    diagonal = jnp.abs(jnp.diagonal(curvature))
    scales = jnp.where(free & (diagonal > 0), 1 / jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1.0)), 1.0)
    scaled = jnp.where(jnp.outer(free, free), curvature * jnp.outer(scales, scales), jnp.eye(len(free)))
    values, vectors = jnp.linalg.eigh(scaled)
    return values, vectors, scales


def _plan(
    search: Search,
    end: _Round,
    gradient: Float[Array, " p"],
    curvature: Float[Array, "p p"],
    overshot: Bool[Array, " p"],
    free: Bool[Array, " p"],
    bounded: Bool[Array, " p"],
) -> Search:
    widest = jnp.where(bounded, 1.0, jnp.maximum(search.scale, 1e3 * jnp.maximum(jnp.abs(end.point), 1.0)))
    scale = jnp.minimum(1 / jnp.sqrt(jnp.abs(jnp.diagonal(curvature))), widest)
    scale = jnp.where(free, jnp.where(overshot, search.scale / 30, scale), search.scale)

    # Away from a maximum the curvature is made positive, and a push leaves a saddle whose gradient is zero.
    values, vectors, scales = normalised(curvature, free)
    positive = (vectors * jnp.maximum(jnp.abs(values), 1e-9)) @ vectors.T
    is_saddle, slope = values[0] < -1e-2, gradient * scales
    push = is_saddle * (slope @ vectors[:, 0] == 0) * vectors[:, 0] * scale * free

    def damped(damping: Array) -> Array:
        return scales * jnp.linalg.solve(positive + jnp.diag(damping * (scales / scale) ** 2), slope) * free

    def narrow(bracket: tuple[Array, ...]) -> tuple[Array, ...]:
        """Bisection for the least damping that makes the move short. It tries none at all first."""
        too_little, enough, tried, move = bracket
        found = damped(jnp.where(tried > 0, 2.0 ** (tried - 31.0), 0.0))
        is_short = jnp.all(~bounded | (jnp.abs(found) <= _LONGEST_MOVE)) | (tried == _DAMPINGS)
        too_little, enough = jnp.where(is_short, too_little, tried), jnp.where(is_short, tried, enough)
        return too_little, enough, (too_little + enough) // 2, jnp.where(is_short, found, move)

    bracket = *jnp.array([-1, _DAMPINGS + 1, 0]), push
    *_, move = jax.lax.while_loop(lambda each: each[1] > each[0] + 1, narrow, bracket)
    gain = gradient @ move / 2
    idle = jnp.where(end.value - search.value < 10 * _GAIN_TOLERANCE, search.idle + 1, 0)
    was_probed_well = jnp.all((scale > search.scale / 3) & (scale < search.scale * 30))
    has_converged = ((gain < _GAIN_TOLERANCE) & was_probed_well & ~is_saddle) | (
        (idle > _IDLE_ITERATIONS) & (gain < _ROUND_OFF_GAIN)
    )
    is_stuck = ~has_converged & (idle > _IDLE_ITERATIONS)
    return Search(end.point, end.value, curvature, scale, move + push, gain, idle, has_converged, is_stuck)
