"""A Newton step on the parameters' natural scale, within their ranges.

Where the objective is concave on that scale, this needs far fewer steps than one on a log scale does, above all to
reach the end of a range.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Bool, Float

_NEAREST = 0.99  # The share of the way to the end of its range that a parameter may go in one step.
_ROUNDS = 4

Vector = Float[Array, " p"]


def box_step(
    point: Vector,
    gradient: Vector,
    curvature: Float[Array, "p p"],
    free: Bool[Array, " p"],
    natural: Callable[[Vector], Vector],
    ends: Float[Array, "2 p"],
) -> Vector:
    """The natural values to go to, from derivatives on the unconstrained scale. NaN if the objective is not concave."""

    def with_slope(at: Vector) -> tuple[Vector, Vector]:
        return jax.jvp(natural, (at,), (jnp.ones_like(at),))

    (value, slope), (_, second_derivative) = jax.jvp(with_slope, (point,), (jnp.ones_like(point),))
    slope = jnp.where(free, slope, 1.0)
    identity = jnp.eye(len(point))
    # A step is measured in units of `slope`, so that it agrees to first order with one on the unconstrained scale.
    curvature = curvature + jnp.diag(gradient * second_derivative / slope)
    gradient = jnp.where(free, gradient, 0.0)
    low, high = jnp.where(free, jnp.sort(_NEAREST * (ends - value) / slope, axis=0), 0.0)

    def improve(_: Array, step: Vector) -> Vector:
        """With those held that press against a limit."""
        pull = gradient - curvature @ step
        moves = free & ~((step <= low) & (pull < 0)) & ~((step >= high) & (pull > 0))
        matrix = jnp.where(jnp.outer(moves, moves), curvature, identity)
        return jnp.clip(step + cho_solve(cho_factor(matrix), jnp.where(moves, pull, 0.0)), low, high)

    return value + slope * jax.lax.fori_loop(0, _ROUNDS, improve, jnp.zeros_like(point))
