"""The prior of one series as a chain that standard normal noise drives.

    next = carried(point) + increment((point + next) / 2, noise)

A point holds the states, with the logarithm of each positive one, and then the running sum of each term for counts in
bins. A nonlinear prior is all in `increment`, which is the implicit midpoint rule for its Stratonovich form. That rule
is stable however stiff the drift, and a change of coordinates leaves the form as it is, so the approximation does not
depend on how the states are written (Thygesen and Kristensen, 2025). A linear prior has its exact transition.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from engines.model.discretisation.bins import shares
from engines.model.discretisation.discretised import Series, scope_at
from engines.model.discretisation.dynamics import factors_of, shared_linear_chain, step_lengths
from engines.model.discretisation.steps import natural
from engines.model.expressions.algebra import ZERO
from engines.model.expressions.formula import Formula, Scope
from engines.model.problem import Model
from engines.numerics.matrices import apply

Point = Float[Array, " size"]
Noise = Float[Array, " noises"]
Node = Int[Array, ""]


class Path(NamedTuple):
    """A path with its noise, and the Lagrange multiplier of each step. The last node too has a step, of no length."""

    points: Float[Array, "nodes+1 size"]
    noise: Float[Array, "nodes noises"]
    multipliers: Float[Array, "nodes size"]


def noise_columns(model: Model) -> list[tuple[Formula, ...]]:
    """What each Wiener process adds to each state. Those that add nothing are left out, unless all do."""
    columns = list(zip(*model.diffusion.noise_rows, strict=True))
    return [column for column in columns if any(entry.tree != ZERO for entry in column)] or columns[:1]


def sizes(model: Model) -> tuple[int, int]:
    """The length of a point, and that of a step's noise."""
    states = model.diffusion.dimension
    return states + len(model.bins), len(noise_columns(model)) if model.diffusion.why_not_gaussian() else states


@dataclass(eq=False)
class Chain:
    """The steps of one series at given parameters. `last` is its last node before the padding."""

    model: Model
    series: Series
    parameters: Scope

    def __post_init__(self) -> None:
        diffusion, series = self.model.diffusion, self.series
        self.states, self.capacity = diffusion.dimension, len(series.time)
        self.size, self.noises = sizes(self.model)
        self.lengths = step_lengths(series)
        self.is_logarithm = np.array([*diffusion.positive, *[False] * len(self.model.bins)])
        self.is_linear = not diffusion.why_not_gaussian()
        if self.is_linear:
            self._matrix, self._offset, covariance = shared_linear_chain(diffusion, series, self.parameters)[1]
            self._factor = factors_of(diffusion, series, covariance)

        is_used = jnp.roll(self.lengths, 1) > 0
        for rows in series.points:
            is_used |= rows.at_node >= 0
        self.last = jnp.max(jnp.arange(self.capacity) * is_used)

    def state(self, point: Point) -> Float[Array, " d"]:
        """The states on their natural scale."""
        return natural(self.model.diffusion, point[: self.states])

    def shares(self, node: Node, point: Point) -> Float[Array, "2 bins"]:
        """What the node adds to each expected count, over the half step before it and over the one after."""
        pairs = zip(self.model.bins, self.series.bins, strict=True)
        return jnp.array([shares(term, binned, self.parameters, node, self.state(point)) for term, binned in pairs]).T

    def carried(self, node: Node, point: Point) -> Point:
        """The explicit part of the step from `node`."""
        states = point[: self.states]
        if self.is_linear:
            states = apply(self._matrix[node], states) + self._offset[node]
        if not self.model.bins:
            return states
        before, after = self.shares(node, point)
        closes = jnp.stack([binned.closes[node] for binned in self.series.bins])
        return jnp.concatenate([states, jnp.where(closes, 0.0, point[self.states :] + before) + after])

    def coefficients(self, node: Node, middle: Point) -> tuple[Point, Float[Array, "size noises"]]:
        """The increment without noise, and the matrix that multiplies the noise."""
        if self.is_linear:
            drift, loadings = jnp.zeros(self.states), self._factor[node]
        else:
            length = self.lengths[node]
            scope = scope_at(self.series.data, node, self.parameters)
            drift, loadings = self._stratonovich({**scope, "t": scope["t"] + length / 2}, middle)
            drift = jnp.where(length > 0, length * drift, 0.0)
            loadings = jnp.where(length > 0, jnp.sqrt(length) * loadings, 0.0)
        if sums := len(self.model.bins):
            return jnp.pad(drift, (0, sums)), jnp.pad(loadings, ((0, sums), (0, 0)))
        return drift, loadings

    def increment(self, node: Node, middle: Point, noise: Noise) -> Point:
        """The implicit part of the step from `node`."""
        drift, loadings = self.coefficients(node, middle)
        return drift + apply(loadings, noise)

    def defect(self, node: Node, point: Point, following: Point, noise: Noise) -> Point:
        """By how much `following` falls short of where the step from `point` leads."""
        return self.carried(node, point) + self.increment(node, (point + following) / 2, noise) - following

    def _stratonovich(self, scope: Scope, point: Point) -> tuple[Float[Array, " d"], Float[Array, "d noises"]]:
        """The drift and the noise of the Stratonovich form, which go to the log scale by the ordinary chain rule."""
        diffusion = self.model.diffusion
        state = [jnp.exp(point[index]) if each else point[index] for index, each in enumerate(diffusion.positive)]
        drift = [formula(state, scope) for formula in diffusion.drift_rows]
        columns = []
        for formulas in noise_columns(self.model):
            column = [formula(state, scope) for formula in formulas]
            for index, formula in enumerate(formulas):
                if formula.uses_state:
                    drift[index] -= jax.jvp(lambda at, formula=formula: formula(at, scope), (state,), (column,))[1] / 2
            columns.append(jnp.stack(column))
        if not any(diffusion.positive):
            return jnp.stack(drift), jnp.stack(columns, axis=1)
        slopes = jnp.stack([jnp.exp(-point[index]) if each else 1.0 for index, each in enumerate(diffusion.positive)])
        return jnp.stack(drift) * slopes, jnp.stack(columns, axis=1) * slopes[:, None]


class Derivatives(NamedTuple):
    """Of `increment` at one step. The last two are second derivatives of its product with the multiplier."""

    value: Point
    slope: Float[Array, "size size"]
    loadings: Float[Array, "size noises"]
    curvature: Float[Array, "size size"]
    cross: Float[Array, "noises size"]


def increment_derivatives(chain: Chain, node: Node, middle: Point, noise: Noise, multiplier: Point) -> Derivatives:
    """The increment is linear in the noise, so only the derivatives in `middle` need be taken."""

    def first(at: Point) -> tuple[Any, Any]:
        def values(inside: Point) -> tuple[Point, Any]:
            drift, loadings = chain.coefficients(node, inside)
            value = drift + apply(loadings, noise)
            return value, (value, loadings)

        slope, (value, loadings) = jax.jacfwd(values, has_aux=True)(at)
        return (apply(slope.T, multiplier), apply(loadings.T, multiplier)), (value, slope, loadings)

    (curvature, cross), (value, slope, loadings) = jax.jacfwd(first, has_aux=True)(middle)
    return Derivatives(value=value, slope=slope, loadings=loadings, curvature=curvature, cross=cross)
