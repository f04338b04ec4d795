"""Moments, quantiles and densities, from the mass in the cells."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from engines.inference.summary import LEVELS, Bands
from engines.methods.grid.frames import Frame, Lattice
from engines.methods.grid.sweep import at, put, ranks
from engines.model.discretisation.discretised import Series, scope_at
from engines.model.expressions.formula import Scope
from engines.model.problem import Model
from engines.runtime import Program

_BISECTIONS = 26
_SEARCHED = 7.0  # In sd. By Chebyshev's inequality every quantile at `LEVELS` is within this of the mean.
_VISIBLE = 1e-3  # The share of the fullest cell's mass down to which a heat map reaches.
_HEAT_POINTS = 200


def _below(limits: Float[Array, " n"], values: Array, widths: Array, mass: Array) -> Float[Array, " n"]:
    """The probability under each limit. Each cell is smoothed by Keys's cubic kernel, which adds no variance."""
    offsets = (limits[:, None] - values) * (1 / jnp.maximum(widths, 1e-200))
    far = jnp.minimum(jnp.abs(offsets), 2)
    inner = far * (1 + far**2 * (3 / 8 * far - 5 / 6))
    outer = far * (2 + far * (far * (5 / 6 - far / 8) - 2)) - 1 / 6
    return jnp.sum(mass * (0.5 + jnp.sign(offsets) * jnp.where(far < 1, inner, outer)), axis=1)


def moments(values: Float[Array, " cells"], mass: Float[Array, " cells"]) -> tuple[Array, Array]:
    """The mean and the sd of `values`, whose probabilities are `mass`."""
    centre = values[jnp.argmax(mass)]  # So that a state that is known exactly has an sd of exactly zero.
    offsets = jnp.where(jnp.isfinite(values) | (jnp.abs(mass) > 1e-12), values - centre, 0.0)
    mean = jnp.sum(mass * offsets)
    return centre + mean, jnp.sqrt(jnp.maximum(jnp.sum(mass * (offsets - mean) ** 2), 0))


def _quantiles(lattice: Lattice, values: Float[Array, " cells"], mass: Array) -> Float[Array, " levels"]:
    """The quantiles of `values` at `LEVELS`, by bisection."""
    mean, sd = moments(values, mass)
    widths = lattice.widths(values)
    values = jnp.nan_to_num(values)

    def halve(done: Array, guess: Array) -> Array:
        is_low = _below(guess, values, widths, mass) < np.array(LEVELS)
        return guess + jnp.where(is_low, 1, -1) * _SEARCHED * sd * 0.5 ** (done + 1)

    found = jax.lax.fori_loop(0, _BISECTIONS, halve, jnp.full(len(LEVELS), mean))
    return jnp.clip(found, values.min(), values.max())


def bands(
    model: Model, lattice: Lattice, parameters: Scope, series: Series, frames: Frame, mass: Float[Array, "times cells"]
) -> tuple[Bands, Bands]:
    """The bands of the states and those of the signals, at the nodes of one series.

    `frames` and `mass` are over the distinct times of the series.
    """
    size = lattice.dimension
    rank = ranks(series.time)
    first_nodes = jnp.searchsorted(rank, jnp.arange(len(rank)))

    def add(index: Array, found: Bands) -> Bands:
        scope = scope_at(series.data, first_nodes[index], parameters)
        points = lattice.points(at(frames, index))
        states = lattice.natural(points)
        signals = [jax.vmap(formula, (0, None))(states, scope) for formula in model.signals]
        mean, sd = jax.vmap(moments, (0, None))(jnp.stack([*states.T, *signals]), mass[index])
        quantiles = jax.vmap(lambda values: _quantiles(lattice, values, mass[index]))(jnp.stack([*points.T, *signals]))
        return put(found, index, Bands(mean, sd, quantiles.at[:size].set(lattice.natural(quantiles[:size].T).T)))

    shape = (len(rank), size + len(model.signals))
    empty = Bands(jnp.zeros(shape), jnp.zeros(shape), jnp.zeros((*shape, len(LEVELS))))
    found = at(jax.lax.fori_loop(0, rank[-1] + 1, add, empty), rank)
    return at(found, np.s_[:, :size]), at(found, np.s_[:, size:])


def density(lattice: Lattice, frame: Frame, mass: Array, values: Float[Array, "d points"]) -> Float[Array, "d points"]:
    """Each state's marginal, averaged over the bin around each of the evenly spaced `values`."""
    step = values[:, 1:2] - values[:, :1]
    edges = lattice.working(jnp.concatenate([values - step / 2, values[:, -1:] + step / 2], axis=1).T).T
    widths = jnp.linalg.norm(frame.scale, axis=1) * 2 / lattice.side
    below = jax.vmap(_below, (0, 1, 0, None))(edges, lattice.points(frame), widths, mass)
    return jnp.maximum(jnp.diff(below, axis=1), 0) / step


@Program
def heat_map(
    lattice: Lattice, frames: Frame, mass: Float[Array, "times cells"]
) -> tuple[Float[Array, "d points"], Float[Array, "times d points"]]:
    """Evenly spaced values of each state that span its visible mass, and the marginal densities there at each time."""
    states = lattice.natural(jax.vmap(lattice.points)(frames))
    shows = (mass >= _VISIBLE * mass.max(axis=1, keepdims=True))[..., None]
    low, high = states.min((0, 1), where=shows, initial=jnp.inf), states.max((0, 1), where=shows, initial=-jnp.inf)
    margin = jnp.where(high > low, 0.02 * (high - low), 0.5 * jnp.abs(high) + (high == 0))
    low = jnp.where(np.array(lattice.positive), jnp.maximum(low - margin, 0), low - margin)
    values = jnp.linspace(low, high + margin, _HEAT_POINTS, axis=1)
    return values, jax.lax.map(lambda each: density(lattice, each[0], each[1], values), (frames, mass))
