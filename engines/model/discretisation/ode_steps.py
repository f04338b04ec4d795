"""Single steps of an ODE, each with an estimate of its own error.

Both are from Hairer, Norsett and Wanner, "Solving Ordinary Differential Equations": the explicit pair of Dormand and
Prince (I, II.5), and the extrapolation of the linearly implicit Euler step for stiff systems (II, IV.9).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from engines.numerics.matrices import apply

Slope = Callable[[Float[Array, ""], Float[Array, " m"]], Float[Array, " m"]]
"""The right-hand side, as a function of the time and the point."""

# A row for each stage after the first. The last row gives the solution, at which the last slope is taken.
_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
_COLUMNS = 5  # Of the extrapolation, so that both estimates of the error fall as the fifth power of the step.
ERROR_ORDER = 5


class Trial(NamedTuple):
    """Where a step ends. `stiffness` is its length times the system's fastest rate, where that was measured."""

    point: Float[Array, " m"]
    error: Float[Array, " m"]
    stiffness: Float[Array, ""]


def _combined(weights: tuple[float, ...], slopes: list[Array]) -> Array:
    return sum((weight * slope for weight, slope in zip(weights, slopes, strict=True) if weight), jnp.zeros(()))


def explicit_step(slope: Slope, time: Array, point: Float[Array, " m"], length: Array) -> Trial:
    """A step of order five. It is stable up to a `stiffness` of about 3.3."""
    points, slopes = [point], [slope(time, point)]
    for row in _STAGES:
        points.append(point + length * _combined(row, slopes))
        slopes.append(slope(time + sum(row) * length, points[-1]))
    # The last two stages are at the same time, so their slopes differ by the Jacobian alone.
    apart = jnp.sum(jnp.abs(points[-1] - points[-2]))
    rate = jnp.sum(jnp.abs(slopes[-1] - slopes[-2])) / jnp.where(apart > 0, apart, 1.0)
    return Trial(points[-1], length * _combined(_ERROR, slopes), length * rate)


def _extrapolation_weights(first: int) -> Float[np.ndarray, " columns"]:
    """Lagrange's weights at a step of zero, for the results of `first` substeps and more."""
    counts = range(first, _COLUMNS + 1)
    weights = [math.prod(own / (own - other) for other in counts if other != own) for own in counts]
    return np.array([0.0] * (first - 1) + weights)


def _inverse(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """Gauss-Jordan elimination as a loop. A call of LAPACK would keep the solver from compiling to one kernel."""
    size = len(matrix)
    rows = jnp.arange(size)

    def eliminate(column: Array, work: Array) -> Array:
        chosen = jnp.argmax(jnp.where(rows >= column, jnp.abs(work[:, column]), -1.0))
        pivot_row = work[chosen] / work[chosen, column]
        work = jnp.where(rows[:, None] == chosen, work[column], work)
        return jnp.where(rows[:, None] == column, pivot_row, work - work[:, column, None] * pivot_row)

    return jax.lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, jnp.eye(size)], axis=1))[:, size:]


def stiff_step(slope: Slope, time: Array, point: Float[Array, " m"], length: Array) -> Trial:
    """A step of order five that damps every fast mode, however long it is."""
    jacobian = jax.jacfwd(slope, 1)(time, point)
    best, rough = _extrapolation_weights(1), _extrapolation_weights(2)
    weights = jnp.asarray(np.stack([best, best - rough], axis=1))

    def add_column(count: Array, sums: Array) -> Array:
        substep = length / count
        gain = substep * _inverse(jnp.eye(len(point)) - substep * jacobian)

        def euler(number: Array, rise: Array) -> Array:
            return rise + apply(gain, slope(time + (number + 1) * substep, point + rise))

        return sums + weights[count - 1, :, None] * jax.lax.fori_loop(0, count, euler, jnp.zeros_like(point))

    rise, error = jax.lax.fori_loop(1, _COLUMNS + 1, add_column, jnp.zeros((2, len(point))))
    return Trial(point + rise, error, jnp.zeros(()))
