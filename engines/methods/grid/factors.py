"""The initial law and the likelihoods, on the cells of a frame."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, logsumexp
from jax.scipy.stats import norm
from jaxtyping import Array, Float, Int

from engines.methods.grid.frames import REACH, Frame, Lattice
from engines.model.formula import Scope
from engines.model.gridded import Series, scope_at
from engines.model.problem import Model
from engines.model.terms import VALUE, PointTerm

_SHARPEST = 0.7  # A measurement's least sd, in cells. A peak between two centres is then not lost, but zoomed in on.


def initial_frame(lattice: Lattice, mean: Float[Array, " d"], sd: Float[Array, " d"]) -> Frame:
    level = jnp.where(np.array(lattice.positive), jnp.maximum(jnp.maximum(mean, sd), 1e-130), 1.0)
    return Frame(jnp.where(np.array(lattice.positive), jnp.log(level), mean), jnp.diag(REACH * sd / level))


def initial_mass(lattice: Lattice, mean: Array, sd: Array, frame: Frame) -> tuple[Frame, Float[Array, " cells"]]:
    """A state that is known exactly pins the frame, with no width, to its value."""
    positive, is_free = np.array(lattice.positive), sd > 0
    frame = Frame(jnp.where(is_free, frame.centre, lattice.working(mean)), frame.scale * jnp.outer(is_free, is_free))
    points, sd = lattice.points(frame), jnp.where(is_free, sd, 1.0)
    free = norm.logpdf(lattice.natural(points), mean, sd) + jnp.log(jnp.diagonal(frame.scale) * 2 / lattice.side)
    free += jnp.where(positive, points - log_ndtr(mean / sd), 0.0)
    pinned = -((REACH * lattice.standard) ** 2) / 2  # Any shape would do, and this one never looks cramped or loose.
    pinned -= logsumexp(pinned, axis=0) - (lattice.dimension - 1) * np.log(lattice.side)
    return frame, jnp.exp(jnp.where(is_free, free, pinned).sum(axis=1))


def _point_term(term: PointTerm, lattice: Lattice, states: Float[Array, "cells d"], scope: Scope) -> Array:
    def over_cells(function: object) -> Array:
        assert callable(function)
        return jax.vmap(lambda state: function(state, scope))(states)

    if term.gate:
        of, low, high = term.gate
        values = over_cells(of)
        width = lattice.widths(values)
        below_high = jnp.where(width > 0, (over_cells(high) - values) / width, jnp.inf) if high else jnp.inf
        below_low = jnp.where(width > 0, (over_cells(low) - values) / width, -jnp.inf) if low else -jnp.inf
        share = jnp.clip(below_high, -0.5, 0.5) - jnp.clip(below_low, -0.5, 0.5)
        return jnp.where(width > 0, jnp.log(share), over_cells(term.log_density))
    if term.measurement:
        mean, sd = map(over_cells, term.measurement)
        least = _SHARPEST * lattice.widths(mean)
        return jnp.where((sd > 0) & (sd < least), norm.logpdf(scope[VALUE], mean, least), over_cells(term.log_density))
    return over_cells(term.log_density)


def log_factor(
    model: Model, lattice: Lattice, series: Series, parameters: Scope, frame: Frame, nodes: Int[Array, " 2"]
) -> Float[Array, " cells"]:
    """All that the likelihoods multiply by over a range of tied nodes. It is NaN where a formula is undefined."""
    states = lattice.natural(lattice.points(frame))

    def add(node: Array, total: Array) -> Array:
        for term, rows in zip(model.points, series.points, strict=True):
            row = rows.at_node[node]
            total += jnp.where(row >= 0, _point_term(term, lattice, states, scope_at(rows.data, row, parameters)), 0.0)
        for loss, (weight, data) in zip(model.losses, series.losses, strict=True):
            values = jax.vmap(loss, (0, None))(states, scope_at(data, node, parameters))
            total -= jnp.where(weight[node] > 0, weight[node] * values, 0.0)
        return total

    return jax.lax.fori_loop(nodes[0], nodes[1], add, jnp.zeros(lattice.size))
