"""The cells at one time, and how they are moved to where the mass is.

A frame gives the limits of the grid at one time, and a lattice divides any frame into cells. The cells are evenly
spaced in working coordinates, which are the logarithm of a positive state, and any other state itself.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from engines.numerics.matrices import apply, factorise, product

REACH = 7.0  # The half-width of a first guess at a frame, in sd.
_FINEST = 1e-9  # The least half-width, as a share of the centre.
# The next three are by the number of states.
_NEGLIGIBLE = {1: 1e-10, 2: 1e-7}  # A cell with this share of the fullest one's mass may be left out of a frame.
EDGE_MASS = {1: 1e-7, 2: 3e-5}  # A frame is widened when this much mass lies near its edge.
_MARGIN = {1: 1.1, 2: 1.04}  # A fitted frame is this many times wider than the cells that it must keep.
_TOO_WIDE = 1.5  # A frame is tightened when it is this many times wider than it need be.


class Frame(NamedTuple):
    """The parallelogram `centre + scale @ z`, for z within -1 and 1. `scale` is lower triangular."""

    centre: Float[Array, "*times d"]
    scale: Float[Array, "*times d d"]

    @property
    def least(self) -> Float[Array, "*times d"]:
        """The half-widths below which float64 cannot tell cells apart."""
        return _FINEST * abs(self.centre) + 1e-6 * abs(self.scale).sum(axis=-1) + 1e-60

    def floored(self) -> "Frame":
        """The same frame, widened where need be to the `least` half-widths."""
        return self._replace(scale=self.scale + jnp.diag(jnp.maximum(self.least - jnp.diagonal(self.scale), 0)))

    @property
    def is_flat(self) -> Bool[Array, "*times"]:
        """Whether the law has no width in some direction, so that there is nothing to resolve."""
        return (self.scale.diagonal(axis1=-2, axis2=-1) < 4 * self.least).any(axis=-1)


def invert(lower: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The inverse of a lower triangular matrix of size one or two."""
    inverse = jnp.diag(1 / jnp.diagonal(lower))
    return inverse - product(product(inverse, jnp.tril(lower, -1)), inverse)


def mean_and_covariance(points: Float[Array, "cells d"], mass: Float[Array, " cells"]) -> tuple[Array, Array]:
    """The mean and the covariance of `points`, whose probabilities are `mass`."""
    mean = jnp.sum(mass[:, None] * points, axis=0)
    offsets = points - mean
    return mean, jnp.sum(mass[:, None, None] * offsets[:, :, None] * offsets[:, None, :], axis=0)


@dataclass(frozen=True)
class Lattice:
    """A division of any frame into `side` cells along each axis. Arrays list the cells along a single axis.

    `positive` says which states have their logarithm as their working coordinate.
    """

    side: int
    positive: tuple[bool, ...]

    @property
    def dimension(self) -> int:
        """The number of states."""
        return len(self.positive)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of cells along each axis."""
        return (self.side,) * self.dimension

    @property
    def size(self) -> int:
        """The number of cells in all."""
        return self.side**self.dimension

    @property
    def indices(self) -> Any:
        """The position of each cell along each axis, as an array over cells and axes."""
        return np.indices(self.shape).reshape(self.dimension, -1).T

    @property
    def standard(self) -> Any:
        """The centres of the cells, between -1 and 1."""
        return (2 * self.indices + 1) / self.side - 1

    def points(self, frame: Frame) -> Float[Array, "cells d"]:
        """The centres of the cells of `frame`, in working coordinates."""
        return frame.centre + product(self.standard, frame.scale.T)

    def natural(self, points: Float[Array, "... d"]) -> Float[Array, "... d"]:
        """The states that `points` in working coordinates stand for."""
        if not any(self.positive):
            return points
        return jnp.where(np.array(self.positive), jnp.exp(jnp.clip(points, -300, 300)), points)

    def working(self, states: Float[Array, "... d"]) -> Float[Array, "... d"]:
        """The working coordinates of `states`."""
        return jnp.where(np.array(self.positive), jnp.log(jnp.maximum(states, 1e-130)), states)

    def differences(self, values: Float[Array, "cells ..."]) -> Float[Array, "cells ... d"]:
        """The change in `values` across each cell, along each axis."""
        laid = values.reshape(self.shape + values.shape[1:])
        changes: list[Any] = [jnp.gradient(laid, axis=axis) for axis in range(self.dimension)]
        return jnp.nan_to_num(jnp.stack(changes, axis=-1).reshape(*values.shape, -1), nan=0, posinf=0, neginf=0)

    def widths(self, values: Float[Array, " cells"]) -> Float[Array, " cells"]:
        """How much `values` change across each cell, in the direction in which they change most."""
        return jnp.linalg.norm(self.differences(values), axis=-1)

    def edge_mass(self, mass: Float[Array, " cells"]) -> Float[Array, ""]:
        """The mass in the cells near the edge of the frame."""
        return jnp.sum(jnp.where(self._is_outer, mass, 0.0))

    @property
    def _is_outer(self) -> Any:
        return np.abs(self.standard).max(axis=1) > min(0.9, 1 - 2 / self.side)

    def refit(self, frame: Frame, mass: Float[Array, " cells"]) -> tuple[Frame, Bool[Array, ""]]:
        """Fit a frame to `mass`, which lies on the cells of `frame`.

        Returns:
            The fitted frame, and whether the old one will do because it is neither too narrow nor too wide.
        """
        dimension, cell = self.dimension, 2 / self.side
        mean, covariance = mean_and_covariance(self.standard, mass)
        factor, whitener = factorise(covariance + np.eye(dimension) * cell**2 / 4)

        # Where mass reaches the edge, the new frame must go beyond it.
        is_too_narrow = self.edge_mass(mass) > EDGE_MASS[dimension]
        is_at_edge = is_too_narrow & self._is_outer & (mass > EDGE_MASS[dimension] / self._is_outer.sum())
        stretch = 1 + jnp.where(is_at_edge, jnp.where(self.edge_mass(mass) > 1e-3, 1.0, 0.3), 0.0)

        # The new frame is a box, in whitened coordinates, around the cells that matter and their stretched copies.
        whitened = product(jnp.concatenate([self.standard, stretch[:, None] * self.standard]) - mean, whitener.T)
        is_kept = jnp.tile((mass > _NEGLIGIBLE[dimension] * mass.max()) | is_at_edge, 2)[:, None]
        low, high = whitened.min(axis=0, where=is_kept, initial=0), whitened.max(axis=0, where=is_kept, initial=0)
        relative = factor * (_MARGIN[dimension] * (high - low) / 2 + cell * jnp.linalg.norm(whitener, axis=1))
        centre = frame.centre + apply(frame.scale, mean + apply(factor, (low + high) / 2))
        fitted = Frame(centre, product(frame.scale, relative)).floored()
        is_too_wide = jnp.linalg.norm(invert(relative), axis=1).max() > _TOO_WIDE
        return fitted, ~is_too_narrow & (~is_too_wide | frame.is_flat)
