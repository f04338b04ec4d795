"""Fewer rows for drawing, chosen so that a plot looks the same and loses no peak."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from explorer.plots.chart import Columns, Limits

_STRETCHES = 500  # Of the x axis: each is a pixel or two wide.
_FEW = 4  # So many rows in a stretch need no thinning.
_WILD = 0.1  # A swing within one stretch, as a share of the band's whole height.
_MOST_MARKS = 4000


def _drawable(x: Shaped[np.ndarray, " n"], *ys: Float[np.ndarray, " n"]) -> Columns:
    """The rows with no NaN, in the order of `x`."""
    is_kept = np.all([np.isfinite(x), *(~np.isnan(y) for y in ys)], axis=0)
    if is_kept.all() and (x[:-1] <= x[1:]).all():
        return [x, *ys]
    rows = np.flatnonzero(is_kept)[np.argsort(x[is_kept], kind="stable")]
    return [column[rows] for column in (x, *ys)]


def _stretches(x: Shaped[np.ndarray, " n"], count: int) -> tuple[Int[np.ndarray, " k"], Int[np.ndarray, " k"]]:
    """The first row of each even stretch of `x` that has any, and how many it has."""
    starts = np.unique(np.searchsorted(x, x[0] + (x[-1] - x[0]) * (np.arange(count) / count)))
    return starts, np.diff(starts, append=len(x))


def _outstanding(
    starts: Int[np.ndarray, " k"], sizes: Int[np.ndarray, " k"], y: Float[np.ndarray, " n"]
) -> Int[np.ndarray, "5 k"]:
    """The rows of each stretch's ends and extremes, and the foot of its peak, so that a jump stays upright."""
    hits = (np.flatnonzero(y == np.repeat(pick.reduceat(y, starts), sizes)) for pick in (np.minimum, np.maximum))
    lows, highs = (each[np.searchsorted(each, starts)] for each in hits)
    return np.array([starts, starts + sizes - 1, lows, highs, np.maximum(highs - 1, starts)])


def thin(x: Shaped[np.ndarray, " n"], y: Float[np.ndarray, " n"], stretches: int = _STRETCHES) -> Columns:
    """A line. No spike of a long one is lost or widened."""
    x, y = _drawable(x, y)
    if len(x) <= _FEW * stretches:
        return [x, y]
    rows = np.unique(_outstanding(*_stretches(x, stretches), y))
    return [x[rows], y[rows]]


def thin_band(x: Shaped[np.ndarray, " n"], low: Float[np.ndarray, " n"], high: Float[np.ndarray, " n"]) -> Columns:
    """A stretch where it swings wildly becomes its outline, since a canvas is very slow to fill a zigzag."""
    x, low, high = _drawable(x, low, high)
    if len(x) <= _FEW * _STRETCHES:
        return [x, low, high]
    starts, sizes = _stretches(x, _STRETCHES)
    swings = np.maximum.reduceat(high, starts) - np.minimum.reduceat(high, starts)
    is_wild = (sizes > _FEW) & (swings > _WILD * (high.max() - low.min()))
    kept = np.concatenate([_outstanding(starts, sizes, each) for each in (low, high)])
    rows = np.union1d(kept[:2], kept[:, ~is_wild])
    own = np.searchsorted(starts, rows, "right") - 1
    edges = (np.minimum, low), (np.maximum, high)
    return [x[rows], *(np.where(is_wild[own], pick.reduceat(y, starts)[own], y[rows]) for pick, y in edges)]


def sparse(x: Shaped[np.ndarray, " n"], *ys: Float[np.ndarray, " n"]) -> Columns:
    """Marks, in any order. Of more than can be told apart: an even choice, and the extremes in each stretch of `x`.

    So no spike is lost, nor a lone event in a lull.
    """
    rows = np.flatnonzero(np.all([np.isfinite(column) for column in (x, *ys)], axis=0))
    if len(rows) > _MOST_MARKS:
        lags = (x[rows] - x[rows].min()).astype(float)
        groups = pd.Series(ys[0][rows] if ys else lags, rows).groupby((lags / (lags.max() or 1) * _STRETCHES) // 1)
        rows = np.unique(np.concatenate([rows[:: 1 + len(rows) // _MOST_MARKS], groups.idxmin(), groups.idxmax()]))
    return [column[rows] for column in (x, *ys)]


def focused(
    thinning: Callable[..., Columns], focus: Limits | None, x: Shaped[np.ndarray, " n"], *ys: Float[np.ndarray, " n"]
) -> Columns:
    """With as much detail between the limits of `focus` as a whole plot has."""
    if focus is None:
        return thinning(x, *ys)
    # The nearest row on each side comes along, or the outline of the next stretch would reach into view.
    low, high = x[x < focus[0]], x[x > focus[1]]
    is_before, is_after = x < (low.max() if len(low) else focus[0]), x > (high.min() if len(high) else focus[1])
    sides = is_before, ~is_before & ~is_after, is_after
    parts = (thinning(*(column[side] for column in (x, *ys))) for side in sides)
    return [np.concatenate(column) for column in zip(*parts, strict=True)]
