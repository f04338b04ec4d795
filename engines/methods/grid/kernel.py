"""The transition from the cells of one frame to those of the next, and its transpose.

Each source spreads by its own law, sampled at the centres of the targets. A law narrower than a cell cannot be
sampled, so it is widened, and Hermite terms take the added variance back out up to the fifth moment. The cells then
add no diffusion of their own, however short the step, at the price of small negative weights.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from engines.methods.grid.frames import Frame, Lattice, invert
from engines.methods.grid.moves import Move
from engines.numerics.matrices import apply, product, sandwich

_NARROWEST = 0.95  # The least sd that is sampled, in target cells,
_SOURCE_SHARE = 0.75  # and in source cells.
_WINDOW = 13  # In two dimensions a source reaches this many targets along each axis,
_WIDEST = 1.5  # which are spaced so that its sd is at most this many of them.


class Kernel(NamedTuple):
    """In one dimension every source reaches every target, so there are no `targets` and no `is_rim`."""

    weights: Float[Array, "cells reached"]
    targets: Int[Array, "cells reached"] | None
    is_rim: Bool[Array, "cells reached"] | None

    def forward(self, mass: Float[Array, " cells"]) -> Float[Array, " cells"]:
        if self.targets is None:
            return mass @ self.weights
        return jnp.zeros_like(mass).at[self.targets].add(mass[:, None] * self.weights, mode="promise_in_bounds")

    def backward(self, values: Float[Array, " cells"]) -> tuple[Float[Array, " cells"], Float[Array, " cells"]]:
        """The expectation of `values` from each source, and the part of it that comes from the rim of the window."""
        if self.targets is None:
            return self.weights @ values, jnp.zeros_like(values)
        parts = self.weights * values.at[self.targets].get(mode="promise_in_bounds")
        return parts.sum(axis=1), (parts * self.is_rim).sum(axis=1)


class _Shape(NamedTuple):
    """A law in units of target cells, along its principal axes."""

    mean: Float[Array, " d"]
    whitener: Float[Array, "d d"]
    covariance: Float[Array, "d d"]  # As widened.
    height: Float[Array, ""]
    excess: Float[Array, " d"]  # The share of the variance along each axis that widening added.
    skew: Float[Array, "d d d"] | None


def is_defined(move: Move) -> Bool[Array, " cells"]:
    return jnp.isfinite(move.mean).all(axis=1) & jnp.isfinite(move.covariance).all(axis=(1, 2))


def kernel(lattice: Lattice, move: Move, target: Frame) -> Kernel:
    """Mass that leaves the frame is lost, as is that of a source whose law is undefined."""
    to_cells, defined = invert(target.scale) * lattice.side / 2, is_defined(move)
    mean = product(move.mean - target.centre, to_cells.T) + (lattice.side - 1) / 2
    shapes = jax.vmap(lambda *each: _shape(to_cells, *each))(move._replace(mean=mean), lattice.slopes(mean))
    if lattice.dimension == 1:
        weights = jax.vmap(lambda shape: _weights(shape, [np.arange(lattice.side)]))(shapes)
        return Kernel(jnp.where(defined[:, None], weights, 0.0), None, None)

    def reach(shape: _Shape, source: Array) -> Kernel:
        (variance, shared), (_, other) = shape.covariance
        slope, rim = shared / variance, np.abs(np.arange(width) - (width - 1) / 2) > width / 2 - 1
        rows, row_stride = _window(lattice.side, shape.mean[0], variance, source[0])
        centres = shape.mean[1] + slope * (rows - shape.mean[0])
        columns, stride = _window(lattice.side, centres[:, None], other - slope * shared, source[1])
        rows = rows[:, None]
        weights = row_stride * stride * _weights(shape, [rows, columns])
        is_inside = (rows < lattice.side) & (columns < lattice.side)
        targets = jnp.where(is_inside, rows * lattice.side + columns, 0).astype(jnp.int32)
        return Kernel(jnp.where(is_inside, weights, 0.0).ravel(), targets.ravel(), (rim[:, None] | rim).ravel())

    width = _WINDOW
    found = jax.vmap(reach)(shapes, lattice.indices)
    return found._replace(weights=jnp.where(defined[:, None], found.weights, 0.0))


def _window(side: int, centre: Array, variance: Array, source: Array) -> tuple[Array, Array]:
    """Evenly spaced targets about `centre`. Neighbouring sources take turns, so that every target is reached."""
    stride = jnp.clip(jnp.nan_to_num(jnp.ceil(jnp.sqrt(variance) / _WIDEST), nan=1), 1, -(-side // _WINDOW))
    phase = source - stride * jnp.floor(source / stride)
    last = jnp.maximum(jnp.floor((side - 1 - phase) / stride) - _WINDOW + 1, 0)
    first = jnp.clip(jnp.round((jnp.nan_to_num(centre) - phase) / stride) - _WINDOW // 2, 0, last)
    return phase + stride * (first + np.arange(_WINDOW)), stride


def _shape(to_cells: Float[Array, "d d"], move: Move, spacing: Float[Array, "d d"]) -> _Shape:
    covariance, axes = sandwich(to_cells, move.covariance), jnp.ones((1, 1))
    if len(covariance) == 2:
        angle = jnp.arctan2(2 * covariance[0, 1], covariance[0, 0] - covariance[1, 1]) / 2
        axes = jnp.array([[jnp.cos(angle), jnp.sin(angle)], [-jnp.sin(angle), jnp.cos(angle)]])
    variance = jnp.maximum(jnp.diagonal(sandwich(axes, covariance)), 0)
    least = jnp.maximum(_NARROWEST**2, _SOURCE_SHARE**2 * jnp.sum(product(axes, spacing) ** 2, axis=1))
    widened = jnp.maximum(variance, least)
    whitener, skew = axes / jnp.sqrt(widened)[:, None], move.third
    if skew is not None:
        turn = product(whitener, to_cells)
        for _ in range(3):
            skew = jax.vmap(jax.vmap(lambda fibre: apply(turn, fibre)))(skew).transpose(2, 0, 1)
    height = jnp.prod(2 * np.pi * widened) ** -0.5
    return _Shape(move.mean, whitener, sandwich(axes.T, jnp.diag(widened)), height, 1 - variance / widened, skew)


def _weights(shape: _Shape, targets: list[Any]) -> Array:
    axes = range(len(targets))
    offsets = [targets[axis] - shape.mean[axis] for axis in axes]
    standard = [jnp.clip(sum(shape.whitener[axis, each] * offsets[each] for each in axes), -50, 50) for axis in axes]
    series: Any = 1.0
    for value, excess in zip(standard, shape.excess, strict=True):
        square = value**2
        series *= 1 - excess * (square - 1) / 2 + excess**2 * ((square - 6) * square + 3) / 8
    if shape.skew is not None:
        edgeworth = sum(
            standard[i] * (sum(shape.skew[i, j, k] * (standard[j] * standard[k] - 3 * (j == k)) for j in axes for k in axes))
            for i in axes
        )
        series += jnp.maximum(edgeworth / 6, -1)
    return shape.height * series * jnp.exp(-sum(value**2 for value in standard) / 2)
