"""The transition from the cells of one frame to those of the next, and its transpose.

Each source spreads by its own law, sampled at the centres of the targets. A law narrower than a cell cannot be
sampled, so it is widened, and Hermite terms take the added variance back out up to the fifth moment. The cells then
add no diffusion of their own, however short the step, at the price of small negative weights.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from engines.methods.grid.frames import Frame, Lattice, invert
from engines.methods.grid.moves import Move
from engines.numerics.matrices import apply, product, sandwich

_NARROWEST = 0.95  # The least sd that is sampled, in target cells,
_SOURCE_SHARE = 0.75  # and in source cells.
_WINDOW = 13  # In two dimensions a source reaches this many targets along each axis,
_WIDEST = 1.5  # which are spaced so that its sd is at most this many of them.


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


class Kernel:
    """Mass that leaves the frame is lost, as is that of a source whose law is undefined.

    In one dimension every source reaches every target, and the mass may have a further axis. In two it reaches a
    window of them, and each turn of a loop finds one weight for every source, which keeps XLA from repeating a
    source's work for each of its targets.
    """

    def __init__(self, lattice: Lattice, move: Move, target: Frame) -> None:
        to_cells = invert(target.scale) * lattice.side / 2
        mean = product(move.mean - target.centre, to_cells.T) + (lattice.side - 1) / 2
        shape = jax.vmap(partial(_shape, to_cells), out_axes=-1)(move._replace(mean=mean), lattice.slopes(mean))
        is_near = is_defined(move) & jnp.all(jnp.abs(mean) < 1e20, axis=1)
        self._lattice, self._shape = lattice, jax.tree.map(lambda leaf: jnp.where(is_near, leaf, 0.0), shape)

    def forward(self, mass: Float[Array, " cells"]) -> Float[Array, " cells"]:
        def deposit(total: Array, targets: Array, weights: Array, is_rim: Any) -> Array:
            return total.at[targets].add(mass * weights, mode="promise_in_bounds", wrap_negative_indices=False)

        return self._matrix() @ mass if self._lattice.dimension == 1 else self._fold(deposit, jnp.zeros_like(mass))

    def backward(self, values: Float[Array, " cells"]) -> tuple[Float[Array, " cells"], Float[Array, " cells"]]:
        """The expectation of `values` from each source, and the part of it that comes from the rim of the window."""

        def collect(totals: tuple[Array, Array], targets: Array, weights: Array, is_rim: Any) -> tuple[Array, Array]:
            part = weights * values.at[targets].get(mode="promise_in_bounds", wrap_negative_indices=False)
            return totals[0] + part, totals[1] + is_rim * part

        zeros = jnp.zeros_like(values)
        return (
            ((values.T @ self._matrix()).T, zeros)
            if self._lattice.dimension == 1
            else self._fold(collect, (zeros, zeros))
        )

    def _matrix(self) -> Float[Array, "targets cells"]:
        return _weights(self._shape, [jnp.arange(self._lattice.side, dtype=float)[:, None]])

    def _fold(self, visit: Callable[..., Any], start: Any) -> Any:
        """Over the window of each source, which leans with its law."""
        shape, side, sources = self._shape, self._lattice.side, self._lattice.indices
        (variance, shared), (_, other) = shape.covariance
        slope = shared / jnp.maximum(variance, _NARROWEST**2)
        first_row, row_stride = _window(side, shape.mean[0], variance, sources[:, 0])

        def along_row(row: Array, total: Any) -> Any:
            rows = first_row + row * row_stride
            centre = shape.mean[1] + slope * (rows - shape.mean[0])
            first, stride = _window(side, centre, other - slope * shared, sources[:, 1])
            area = jnp.where(rows < side, row_stride * stride, 0.0)
            corner, leap = (rows * side + first).astype(jnp.int32), stride.astype(jnp.int32)

            def at_column(column: Array, total: Any) -> Any:
                columns = first + column * stride
                weights = jnp.where(columns < side, area * _weights(shape, [rows, columns]), 0.0)
                targets = jnp.minimum(corner + column.astype(jnp.int32) * leap, side**2 - 1)
                return visit(total, targets, weights, (row % (_WINDOW - 1) == 0) | (column % (_WINDOW - 1) == 0))

            return jax.lax.fori_loop(0, _WINDOW, at_column, total)

        return jax.lax.fori_loop(0, _WINDOW, along_row, start)


def _window(side: int, centre: Array, variance: Array, source: Array) -> tuple[Array, Array]:
    """The first target about `centre`, and their spacing. Neighbouring sources take turns, so none is missed."""
    stride = jnp.clip(jnp.nan_to_num(jnp.ceil(jnp.sqrt(variance) / _WIDEST), nan=1), 1, -(-side // _WINDOW))
    phase = source - stride * jnp.floor(source / stride)
    last = jnp.maximum(jnp.floor((side - 1 - phase) / stride) - _WINDOW + 1, 0)
    first = jnp.clip(jnp.round((jnp.nan_to_num(centre) - phase) / stride) - _WINDOW // 2, 0, last)
    return phase + stride * first, stride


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
    standard = [sum(shape.whitener[axis, each] * offsets[each] for each in axes) for axis in axes]
    series: Any = 1.0
    for value, excess in zip(standard, shape.excess, strict=True):
        square = value**2
        series *= 1 - excess * (square - 1) / 2 + excess**2 * ((square - 6) * square + 3) / 8
    if shape.skew is not None:
        edgeworth = sum(
            standard[i]
            * (sum(shape.skew[i, j, k] * (standard[j] * standard[k] - 3 * (j == k)) for j in axes for k in axes))
            for i in axes
        )
        series += jnp.maximum(edgeworth / 6, -1)
    return shape.height * series * jnp.exp(-sum(value**2 for value in standard) / 2)
