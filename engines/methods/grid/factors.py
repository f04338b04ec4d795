"""The initial law and the likelihoods, on the cells of a frame."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, logsumexp
from jax.scipy.stats import norm
from jaxtyping import Array, Float, Int

from engines.methods.grid.frames import REACH, Frame, Lattice
from engines.model.discretisation.discretised import Series, scope_at
from engines.model.expressions.formula import Scope
from engines.model.problem import Model
from engines.model.terms import VALUE, PointTerm

# The least sd of a measurement, in cells. A sharper peak could fall between two centres and be lost. Once widened it
# is seen, and the next frame closes in on it.
_SHARPEST = 0.7


def initial_frame(lattice: Lattice, mean: Float[Array, " d"], sd: Float[Array, " d"]) -> Frame:
    """A first guess at the frame for an initial law with this mean and sd."""
    level = jnp.where(np.array(lattice.positive), jnp.maximum(jnp.maximum(mean, sd), 1e-130), 1.0)
    return Frame(jnp.where(np.array(lattice.positive), jnp.log(level), mean), jnp.diag(REACH * sd / level))


def initial_mass(lattice: Lattice, mean: Array, sd: Array, frame: Frame) -> tuple[Frame, Float[Array, " cells"]]:
    """The initial law on the cells of `frame`.

    Returns:
        The frame, and the mass in each cell. Where a state is known exactly, the frame shrinks to that value.
    """
    positive, is_free = np.array(lattice.positive), sd > 0
    scale = jnp.where(jnp.outer(is_free, is_free), frame.scale, 0.0)
    frame = Frame(jnp.where(is_free, frame.centre, lattice.working(mean)), scale)
    points = lattice.points(frame)
    sd = jnp.where(is_free, sd, 1.0)
    free = norm.logpdf(lattice.natural(points), mean, sd) + jnp.log(jnp.diagonal(frame.scale) * 2 / lattice.side)
    free += jnp.where(positive, points - log_ndtr(mean / sd), 0.0)
    # Along a known state any shape would do. With this one, the frame never seems too narrow or too wide.
    pinned = -((REACH * lattice.standard) ** 2) / 2
    pinned -= logsumexp(pinned, axis=0) - (lattice.dimension - 1) * np.log(lattice.side)
    return frame, jnp.exp(jnp.where(is_free, free, pinned).sum(axis=1))


def _point_term(term: PointTerm, lattice: Lattice, states: Float[Array, "cells d"], scope: Scope) -> Array:
    """The log likelihood of one observation in each cell. A gate counts the share of the cell that it admits."""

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
    """The log likelihood in each cell of all the data at one time. It is NaN where a formula is undefined.

    `nodes` has the first node at that time, and the one after the last.
    """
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
