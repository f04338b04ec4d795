"""Newton's method for a maximum over a few parameters, one iteration at a time.

The gradient and the curvature come from central differences, a small share of an sd wide. So the search does not depend
on the parameters' units, the objective may hold an inner fixed point, and every iteration has a normal approximation.
It costs p (p + 1) evaluations, but compiles in a third of the time that differentiation does. Where the objective gives
its own gradient, differences of that give the curvature, for p evaluations.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from engines.numerics.pytrees import tree_where

_PROBE, _GRADIENT_PROBE = 0.01, 0.03  # In units of `scale`.
_LEAST_DIFFERENCE = 1e-11  # Of the objective's size: a probe whose second difference is less would measure round-off.
_GAIN_TOLERANCE = 1e-7
_ROUND_OFF_GAIN = 1e-3  # A search that cannot collect a gain under this has met the objective's own noise.
_LONGEST_MOVE = 1.5  # Along a log or logit scale.
_BACKTRACKS = 16
_DAMPINGS = 90  # Powers of two.
_IDLE_ITERATIONS = 25

Evaluate = Callable[[Array, Any], tuple[Array, Any]]
"""From a point and some inner state to the value and the new inner state."""


class NewtonState(NamedTuple):
    """The best point so far, what is known of the objective there, and the move to try next."""

    point: Float[Array, " p"]
    value: Float[Array, ""]
    curvature: Float[Array, "p p"]  # Minus the Hessian.
    scale: Float[Array, " p"]  # About one sd, with the others held.
    move: Float[Array, " p"]  # The step that the next iteration tries.
    gain: Float[Array, ""]  # The rise in the objective that `move` promises.
    idle: Int[Array, ""]  # Successive iterations that gained next to nothing.
    has_converged: Bool[Array, ""]
    is_stuck: Bool[Array, ""]


def begin(point: Float[Array, " p"], bounded: Bool[Array, " p"]) -> NewtonState:
    """The state at `point`, before any evaluation. `bounded` marks the parameters on a log or logit scale."""
    size = len(point)
    return NewtonState(
        point=point,
        value=jnp.full((), -jnp.inf, float),
        curvature=jnp.zeros((size, size)),
        scale=jnp.where(bounded | (point == 0), 1.0, 0.1 * jnp.abs(point)),
        move=jnp.zeros(size),
        gain=jnp.full((), jnp.inf, float),
        idle=jnp.zeros((), int),
        has_converged=jnp.zeros((), bool),
        is_stuck=jnp.zeros((), bool),
    )


class _Round(NamedTuple):
    """The state of the loop within one iteration, which first backtracks and then probes."""

    probes_done: Int[Array, ""]  # -1 until a point has been accepted.
    backtracks: Int[Array, ""]
    point: Float[Array, " p"]
    value: Float[Array, ""]
    inner: Any
    rises: Float[Array, "2 p p"]  # A step forward, and one back, along one axis (the diagonal) or two.
    gradients: Float[Array, "p p"]  # The gradient after a step forward along each axis.


def iterate(
    optimiser: NewtonState,
    inner: Any,
    evaluate: Evaluate,
    free: Bool[Array, " p"],
    bounded: Bool[Array, " p"],
    gradient_at: Callable[[Array, Any], Array] | None = None,
    derivatives: Callable[[Array, Any], tuple[Array, Array]] | None = None,
    reach: float | None = None,
    rises_at: Callable[[Array, Array, Any, Array], Array] | None = None,
) -> tuple[NewtonState, Any]:
    """One iteration: backtrack along the last move to a better point, probe around it, and plan the next move.

    One loop does both the backtracking and the probing, so that `evaluate` is compiled once.

    Args:
        optimiser: The state from `begin`, or from the last iteration.
        inner: Any state of the objective's own, such as a fixed point to start from.
        evaluate: The objective. A value that is not finite rules a point out.
        free: Which parameters are probed and moved. It may change from one call to the next without compiling.
        bounded: Which parameters are on a log or logit scale, where moves are kept short.
        gradient_at: Gives the gradient from a point and the inner state there, which saves most of the probes.
        derivatives: Gives the gradient and the curvature from the same, so that nothing is probed.
        reach: The length of a probe, in sd. The curvature from a gradient errs by about a third of it.
        rises_at: Makes all the probes in a quicker way of its own. From a point, the value and the inner state there,
            and the length of a probe along each axis, it gives the `rises` of a `_Round`.

    Returns:
        The next state, and the inner state at its point.
    """
    size = len(free)
    sides = 1 if gradient_at else 2
    reach = reach or (_GRADIENT_PROBE if gradient_at else _PROBE)
    pairs = jnp.asarray(np.transpose(np.diag_indices(size) if gradient_at else np.tril_indices(size)))
    is_probed = free[pairs].all(axis=1) & (derivatives is None and rises_at is None)
    pairs = pairs[jnp.argsort(~is_probed, stable=True)]
    at_limit = optimiser.gain < _ROUND_OFF_GAIN
    backtracks = jnp.where(jnp.isfinite(optimiser.value), jnp.where(at_limit, 3, _BACKTRACKS), 1)

    def steps(value: Float[Array, ""]) -> Float[Array, " p"]:
        wanted = jnp.maximum(reach, jnp.sqrt(_LEAST_DIFFERENCE * jnp.abs(value))) * optimiser.scale
        return jnp.where(bounded, jnp.minimum(wanted, reach * jnp.maximum(optimiser.scale, 1)), wanted)

    def visit(now: _Round) -> _Round:
        is_trial = now.probes_done < 0
        pair = pairs[now.probes_done // sides]
        side = now.probes_done % sides
        is_in_pair = jnp.any(jnp.arange(size) == pair[:, None], axis=0)
        probe = jnp.where(is_in_pair, (1 - 2 * side) * steps(now.value), 0.0)
        point = now.point + jnp.where(is_trial, optimiser.move * 0.25**now.backtracks, probe)
        value, settled = evaluate(point, now.inner)
        gradients = now.gradients.at[pair[0]].set(gradient_at(point, settled)) if gradient_at else now.gradients
        accepts = is_trial & jnp.isfinite(value) & (value >= optimiser.value - 1e-13 * jnp.abs(optimiser.value))
        point, best, settled = tree_where(accepts, (point, value, settled), (now.point, now.value, now.inner))
        rises = now.rises.at[side, pair[0], pair[1]].set(jnp.where(is_trial, 0.0, value - now.value))
        rejects = is_trial & ~accepts
        return _Round(
            probes_done=now.probes_done + ~rejects,
            backtracks=now.backtracks + rejects,
            point=point,
            value=best,
            inner=settled,
            rises=rises,
            gradients=gradients,
        )

    def goes_on(now: _Round) -> Array:
        return (now.probes_done < sides * is_probed.sum()) & (now.backtracks < backtracks)

    zero = jnp.zeros((), int)
    start = _Round(
        probes_done=zero - 1,
        backtracks=zero,
        point=optimiser.point,
        value=optimiser.value,
        inner=inner,
        rises=jnp.zeros((2, size, size)),
        gradients=jnp.zeros((size, size)),
    )
    end = jax.lax.while_loop(goes_on, visit, start)
    if rises_at:
        end = end._replace(rises=rises_at(end.point, end.value, end.inner, steps(end.value)))
    stopped = optimiser._replace(has_converged=at_limit, is_stuck=~at_limit)
    is_finite = jnp.isfinite(end.rises)
    overshot = ~(is_finite.all(axis=(0, 1)) & is_finite.all(axis=(0, 2)))
    if derivatives:
        gradient, curvature = derivatives(end.point, end.inner)
    elif gradient_at:
        gradient = gradient_at(end.point, end.inner)
        changes = jnp.where(overshot[:, None], 0.0, (gradient - end.gradients) / steps(end.value)[:, None])
        curvature = (changes + changes.T) / 2
    else:
        rises = jnp.where(is_finite & jnp.outer(free, free), end.rises, 0.0)
        gradient, curvature = _differences(rises, steps(end.value), 1e-14 * (jnp.abs(end.value) + 10))
    curvature = jnp.where(jnp.outer(free, free), curvature, 0.0)
    planned = _next_move(optimiser, end, jnp.where(free, gradient, 0.0), curvature, overshot, free, bounded)
    return tree_where(end.probes_done < 0, stopped, planned), end.inner


def _differences(
    rises: Float[Array, "2 p p"], steps: Float[Array, " p"], noise: Float[Array, ""]
) -> tuple[Array, Array]:
    """The gradient and the curvature. A parameter whose probes are lost in the `noise` has neither."""
    is_felt = jnp.any(jnp.abs(jnp.diagonal(rises, axis1=1, axis2=2)) > noise, axis=0)
    second_differences = rises[0] + rises[1]
    own = jnp.diagonal(second_differences)
    mixed = jnp.tril(second_differences - own - own[:, None], -1) / 2
    per_step = jnp.where(is_felt, 1 / steps, 0.0)
    curvature = -(mixed + mixed.T + jnp.diag(own)) * jnp.outer(per_step, per_step)
    return jnp.where(is_felt, jnp.diagonal(rises[0] - rises[1]), 0.0) / (2 * steps), curvature


def normalised(curvature: Float[Array, "p p"], free: Bool[Array, " p"]) -> tuple[Array, Array, Array]:
    """The eigenvalues and eigenvectors of the curvature scaled to a unit diagonal, and the scales that did it."""
    diagonal = jnp.abs(jnp.diagonal(curvature))
    scales = jnp.where(free & (diagonal > 0), 1 / jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1.0)), 1.0)
    scaled = jnp.where(jnp.outer(free, free), curvature * jnp.outer(scales, scales), jnp.eye(len(free)))
    if len(free) == 1:  # LAPACK would have to be loaded, which takes longer than a small fit.
        return scaled[0], jnp.ones((1, 1)), scales
    values, vectors = jnp.linalg.eigh(scaled)
    return values, vectors, scales


def _next_move(
    optimiser: NewtonState,
    end: _Round,
    gradient: Float[Array, " p"],
    curvature: Float[Array, "p p"],
    overshot: Bool[Array, " p"],
    free: Bool[Array, " p"],
    bounded: Bool[Array, " p"],
) -> NewtonState:
    """The state at the point where a round ended, with a damped Newton move and a verdict on convergence."""
    widest = jnp.where(bounded, 1.0, jnp.maximum(optimiser.scale, 1e3 * jnp.maximum(jnp.abs(end.point), 1.0)))
    scale = jnp.minimum(1 / jnp.sqrt(jnp.abs(jnp.diagonal(curvature))), widest)
    scale = jnp.where(free, jnp.where(overshot, optimiser.scale / 30, scale), optimiser.scale)

    # Away from a maximum the curvature is made positive, and a push leaves a saddle whose gradient is zero.
    values, vectors, scales = normalised(curvature, free)
    positive = (vectors * jnp.maximum(jnp.abs(values), 1e-9)) @ vectors.T
    is_saddle = values[0] < -1e-2
    scaled_gradient = gradient * scales
    needs_push = is_saddle & (scaled_gradient @ vectors[:, 0] == 0)
    push = jnp.where(needs_push & free, vectors[:, 0] * scale, 0.0)

    def damped(damping: Array) -> Array:
        matrix = positive + jnp.diag(damping * (scales / scale) ** 2)
        solution = scaled_gradient / matrix[0] if len(free) == 1 else jnp.linalg.solve(matrix, scaled_gradient)
        return jnp.where(free, scales * solution, 0.0)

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
    idle = jnp.where(end.value - optimiser.value < 10 * _GAIN_TOLERANCE, optimiser.idle + 1, 0)
    was_probed_well = jnp.all((scale > optimiser.scale / 3) & (scale < optimiser.scale * 30))
    has_converged = ((gain < _GAIN_TOLERANCE) & was_probed_well & ~is_saddle) | (
        (idle > _IDLE_ITERATIONS) & (gain < _ROUND_OFF_GAIN)
    )
    is_stuck = ~has_converged & (idle > _IDLE_ITERATIONS)
    return NewtonState(
        point=end.point,
        value=end.value,
        curvature=curvature,
        scale=scale,
        move=move + push,
        gain=gain,
        idle=idle,
        has_converged=has_converged,
        is_stuck=is_stuck,
    )
