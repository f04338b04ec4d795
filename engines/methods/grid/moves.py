"""The law of one time step from each cell, in working coordinates, to weak order two."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from engines.methods.grid.frames import Lattice
from engines.model.diffusion import Diffusion
from engines.model.discretisation.dynamics import linear_transition
from engines.model.expressions.formula import Scope
from engines.numerics.matrices import apply, factorise, product, sandwich, solve

_LARGEST_SKEW = 0.6  # An Edgeworth series is of no use past this, so the third cumulant fades out.


class Move(NamedTuple):
    """The first three cumulants of a step. `third` is None where it is too small to affect the order of the error."""

    mean: Float[Array, "*cells d"]
    covariance: Float[Array, "*cells d d"]
    third: Float[Array, "*cells d d d"] | None


def moves(diffusion: Diffusion, lattice: Lattice, scope: Scope, points: Float[Array, "cells d"], step: Array) -> Move:
    """The law of a step of length `step` from each of `points`. It is exact for a linear SDE."""
    if diffusion.why_not_gaussian():
        return jax.vmap(lambda point: _nonlinear(diffusion, lattice, scope, point, step))(points)
    matrix, offset, covariance = linear_transition(diffusion, scope, step)
    return Move(product(points, matrix.T) + offset, jnp.broadcast_to(covariance, (len(points), *matrix.shape)), None)


def _linearised(jacobian: Array, drift: Array, variance: Array, step: Array) -> tuple[Array, Array]:
    """The shift and covariance of a linear SDE by the (2, 2) Padé form, which keeps any stationary law exactly."""
    scaled, identity = step * jacobian, jnp.eye(len(drift))
    inverse, _ = solve(identity - scaled / 2 + product(scaled, scaled) / 12, identity)
    return step * apply(inverse, drift), step * sandwich(inverse, variance + sandwich(scaled, variance) / 12)


def _nonlinear(diffusion: Diffusion, lattice: Lattice, scope: Scope, point: Array, step: Array) -> Move:
    """The step from one point, by linearising halfway through it. The coefficients are averaged over the law there."""
    scope = {**scope, "t": scope["t"] + step / 2}
    positive, size = np.array(lattice.positive), lattice.dimension
    state = lattice.natural(point)

    @jax.jit  # Traced once for its several uses.
    def coefficients(state: Array) -> tuple[Array, Array]:
        noise = diffusion.noise(state, scope)
        return diffusion.drift(state, scope), product(noise, noise.T)

    def jacobian(state: Array) -> Array:
        return jnp.nan_to_num(jax.jacfwd(diffusion.drift)(state, scope), nan=0, posinf=0, neginf=0)

    def shifted(shift: Array) -> Array:
        return jnp.where(positive, jnp.maximum(state + shift, 1e-3 * state), state + shift)

    drift, variance = coefficients(state)
    shift, covariance = _linearised(jacobian(state), drift, variance, step / 2)
    middle = shifted(shift)

    # The average is over sigma points about the middle. They are drawn in so that positive states stay positive, and
    # the differences that they give are scaled back up.
    offsets = np.sqrt(size) * factorise(covariance)[0].T
    shortening = jnp.maximum(1, jnp.max(jnp.where(positive, 2 * jnp.abs(offsets) / middle, 0)))
    around = jax.vmap(coefficients)(middle + jnp.concatenate([jnp.zeros((1, size)), offsets, -offsets]) / shortening)
    drift, variance = (each[0] + jnp.minimum(shortening**2, 1e6) * (each[1:] - each[0]).mean(axis=0) for each in around)

    jacobian_at_middle = jacobian(middle)
    shift, covariance = _linearised(
        jacobian_at_middle, drift + apply(jacobian_at_middle, state - middle), variance, step
    )
    mean = shifted(shift)
    if any(positive):  # Take the log-normal law with these moments, which stays valid close to zero.
        level = jnp.where(positive, mean, 1.0)
        relative = covariance / level / level[:, None]
        covariance = jnp.where(np.outer(positive, positive), jnp.log1p(jnp.maximum(relative, -0.99)), relative)
        mean = lattice.working(mean) - jnp.where(positive, jnp.diagonal(covariance), 0.0) / 2
    if diffusion.has_constant_noise and not any(positive):
        return Move(mean, covariance, None)

    def working_variance(point: Array) -> Array:
        level = jnp.where(positive, lattice.natural(point), 1.0)
        return coefficients(lattice.natural(point))[1] / level / level[:, None]

    leading = jnp.sum(jax.jacfwd(working_variance)(point)[..., None] * covariance, axis=2) * step / 2
    return _skewed(mean, covariance, leading + leading.transpose(1, 2, 0) + leading.transpose(2, 0, 1), positive)


def _skewed(mean: Array, covariance: Array, third: Array, positive: np.ndarray) -> Move:
    """Add a third cumulant, leaving the first two moments of the natural state as they are."""
    sd = jnp.sqrt(jnp.maximum(jnp.diagonal(covariance), 1e-200))
    skew = jnp.abs(third / sd / sd[:, None] / sd[:, None, None]).max()
    third = jnp.nan_to_num(third / (1 + (skew / _LARGEST_SKEW) ** 4 + jnp.sum(jnp.where(positive, sd**4, 0.0))), nan=0)
    paired = jnp.where(positive[:, None], jnp.diagonal(third).T, 0.0) / 2
    correction = paired + paired.T
    return Move(mean + jnp.diagonal(correction) / 2 - jnp.diagonal(paired) / 3, covariance - correction, third)
