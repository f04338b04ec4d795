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

_NARROWEST = 0.95  # The least sd that is sampled, in target cells.
_SOURCE_SHARE = 0.75  # The least sd that is sampled, in source cells.
_WINDOW = 13  # In two dimensions, a source reaches this many targets along each axis.
_WIDEST = 1.5  # Those targets are spaced so that the sd of the source's law is at most this many spacings.


class _CellLaw(NamedTuple):
    """A law in units of target cells, along its principal axes."""

    mean: Float[Array, " d"]
    whitener: Float[Array, "d d"]
    covariance: Float[Array, "d d"]  # As widened.
    height: Float[Array, ""]
    excess: Float[Array, " d"]  # The share of the variance along each axis that widening added.
    skew: Float[Array, "d d d"] | None


def is_defined(move: Move) -> Bool[Array, " cells"]:
    """Whether the step from each cell has a finite mean and covariance."""
    return jnp.isfinite(move.mean).all(axis=1) & jnp.isfinite(move.covariance).all(axis=(1, 2))


class Kernel:
    """The transition by `move` from the cells of one frame (the sources) to those of `target`.

    Mass that leaves the frame is lost, as is that of a source whose law is undefined.

    In one dimension every source reaches every target, and the mass may have a further axis. In two dimensions a source
    reaches a window of targets. Each turn of a loop then finds one weight for every source, which keeps XLA from
    repeating a source's work for each of its targets.
    """

    def __init__(self, lattice: Lattice, move: Move, target: Frame) -> None:
        to_cells = invert(target.scale) * lattice.side / 2
        mean = product(move.mean - target.centre, to_cells.T) + (lattice.side - 1) / 2
        law = jax.vmap(partial(_in_cells, to_cells), out_axes=-1)(move._replace(mean=mean), lattice.differences(mean))
        is_near = is_defined(move) & jnp.all(jnp.abs(mean) < 1e20, axis=1)
        self._lattice = lattice
        self._law = jax.tree.map(lambda leaf: jnp.where(is_near, leaf, 0.0), law)

    def forward(self, mass: Float[Array, " cells"]) -> Float[Array, " cells"]:
        """The mass on the targets, given that on the sources."""

        def deposit(total: Array, targets: Array, weights: Array, is_rim: Any) -> Array:
            return total.at[targets].add(mass * weights, mode="promise_in_bounds", wrap_negative_indices=False)

        return self._matrix() @ mass if self._lattice.dimension == 1 else self._fold(deposit, jnp.zeros_like(mass))

    def backward(self, values: Float[Array, " cells"]) -> tuple[Float[Array, " cells"], Float[Array, " cells"]]:
        """The expectation of `values` from each source, and the part of it that comes from the rim of the window."""

        def collect(totals: tuple[Array, Array], targets: Array, weights: Array, is_rim: Any) -> tuple[Array, Array]:
            part = weights * values.at[targets].get(mode="promise_in_bounds", wrap_negative_indices=False)
            return totals[0] + part, totals[1] + jnp.where(is_rim, part, 0.0)

        zeros = jnp.zeros_like(values)
        if self._lattice.dimension == 1:
            return (values.T @ self._matrix()).T, zeros
        return self._fold(collect, (zeros, zeros))

    def _matrix(self) -> Float[Array, "targets cells"]:
        return _weights(self._law, [jnp.arange(self._lattice.side, dtype=float)[:, None]])

    def _fold(self, visit: Callable[..., Any], start: Any) -> Any:
        """Accumulate `visit(total, targets, weights, is_rim)` over the places in a window, for all sources at once.

        Each row of a window is centred on the conditional mean of the second state given the first.
        """
        law, side, sources = self._law, self._lattice.side, self._lattice.indices
        (variance, shared), (_, other) = law.covariance
        slope = shared / jnp.maximum(variance, _NARROWEST**2)
        first_row, row_stride = _window(side, law.mean[0], variance, sources[:, 0])

        def along_row(row: Array, total: Any) -> Any:
            rows = first_row + row * row_stride
            centre = law.mean[1] + slope * (rows - law.mean[0])
            first, stride = _window(side, centre, other - slope * shared, sources[:, 1])
            area = jnp.where(rows < side, row_stride * stride, 0.0)
            corner, leap = (rows * side + first).astype(jnp.int32), stride.astype(jnp.int32)

            def at_column(column: Array, total: Any) -> Any:
                columns = first + column * stride
                weights = jnp.where(columns < side, area * _weights(law, [rows, columns]), 0.0)
                targets = jnp.minimum(corner + column.astype(jnp.int32) * leap, side**2 - 1)
                return visit(total, targets, weights, (row % (_WINDOW - 1) == 0) | (column % (_WINDOW - 1) == 0))

            return jax.lax.fori_loop(0, _WINDOW, at_column, total)

        return jax.lax.fori_loop(0, _WINDOW, along_row, start)


def _window(side: int, centre: Array, variance: Array, source: Array) -> tuple[Array, Array]:
    """The first target of a window about `centre`, and the spacing of its targets.

    When the spacing is more than one cell, neighbouring sources start at different offsets, so no target is missed.
    """
    stride = jnp.clip(jnp.nan_to_num(jnp.ceil(jnp.sqrt(variance) / _WIDEST), nan=1), 1, -(-side // _WINDOW))
    phase = source - stride * jnp.floor(source / stride)
    last = jnp.maximum(jnp.floor((side - 1 - phase) / stride) - _WINDOW + 1, 0)
    first = jnp.clip(jnp.round((jnp.nan_to_num(centre) - phase) / stride) - _WINDOW // 2, 0, last)
    return phase + stride * first, stride


def _in_cells(to_cells: Float[Array, "d d"], move: Move, spacing: Float[Array, "d d"]) -> _CellLaw:
    """One source's law in units of target cells, widened where it is too narrow to be sampled."""
    covariance = sandwich(to_cells, move.covariance)
    axes = jnp.ones((1, 1))
    if len(covariance) == 2:
        angle = jnp.arctan2(2 * covariance[0, 1], covariance[0, 0] - covariance[1, 1]) / 2
        axes = jnp.array([[jnp.cos(angle), jnp.sin(angle)], [-jnp.sin(angle), jnp.cos(angle)]])
    variance = jnp.maximum(jnp.diagonal(sandwich(axes, covariance)), 0)
    least = jnp.maximum(_NARROWEST**2, _SOURCE_SHARE**2 * jnp.sum(product(axes, spacing) ** 2, axis=1))
    widened = jnp.maximum(variance, least)
    whitener = axes / jnp.sqrt(widened)[:, None]
    skew = move.third
    if skew is not None:
        turn = product(whitener, to_cells)
        for _ in range(3):
            skew = jax.vmap(jax.vmap(lambda fibre: apply(turn, fibre)))(skew).transpose(2, 0, 1)
    height = jnp.prod(2 * np.pi * widened) ** -0.5
    return _CellLaw(
        mean=move.mean,
        whitener=whitener,
        covariance=sandwich(axes.T, jnp.diag(widened)),
        height=height,
        excess=1 - variance / widened,
        skew=skew,
    )


def _weights(law: _CellLaw, targets: list[Any]) -> Array:
    """The density of `law` at `targets`: a Gaussian, times the Hermite terms for its excess variance and its skew."""
    axes = range(len(targets))
    offsets = [targets[axis] - law.mean[axis] for axis in axes]
    standard = [sum(law.whitener[axis, each] * offsets[each] for each in axes) for axis in axes]
    series: Any = 1.0
    for value, excess in zip(standard, law.excess, strict=True):
        square = value**2
        series *= 1 - excess * (square - 1) / 2 + excess**2 * ((square - 6) * square + 3) / 8
    if law.skew is not None:
        edgeworth = sum(
            standard[i]
            * (sum(law.skew[i, j, k] * (standard[j] * standard[k] - (3 if j == k else 0)) for j in axes for k in axes))
            for i in axes
        )
        series += jnp.maximum(edgeworth / 6, -1)
    return law.height * series * jnp.exp(-sum(value**2 for value in standard) / 2)
