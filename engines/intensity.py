"""The intensity of a Hawkes process over time, on an axis of its own that follows each jump and its decay."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from engines.method import LEVELS, Bands, Intensity, Summary
from engines.model import linear_excitation as linear
from engines.model.dynamics import step_lengths
from engines.model.excitation import Kernel, Process
from engines.model.formula import Scope
from engines.model.gridded import Gridded, Series, scope_at
from engines.numerics.mapping import in_batches, over_series

_BATCH = 1024
_POINTS = 2**16  # In all the series, unless that leaves a step with fewer than two.
_MOST_PARTS = 24
_INSTANT = 1e-9  # A share of the window: how long after an event its jump is recorded.

Baseline = Callable[[Int[Array, ""], Float[Array, " lags"]], Any]
"""At some lags after a node: an array over the lags and the types, or several such."""


class Axis:
    """The window's start, and in each step some lags, from an instant after its start to its end."""

    def __init__(self, gridded: Gridded, series: Series, kernel: Kernel) -> None:
        parts = int(np.clip(_POINTS // gridded.series.time.size, 2, _MOST_PARTS))
        lengths, self._nodes = step_lengths(series), jnp.arange(len(series.time))
        lags = jax.vmap(lambda length: kernel.lags(length, np.linspace(0, 1, parts))[0])(lengths)
        self.lags = lags.at[:, 0].set(jnp.minimum(_INSTANT * series.time[-1], lags[:, 1] / 100))
        self._last = parts * jnp.max((self._nodes + 1) * (lengths > 0))
        ends = jnp.append(series.time[1:], series.time[-1])
        self.time = self._joined(series.time[0], (series.time[:, None] + self.lags).at[:, -1].set(ends))

    def _joined(self, first: Array, steps: Float[Array, "nodes parts ..."]) -> Float[Array, "points ..."]:
        every = jnp.concatenate([first[None], steps.reshape(-1, *steps.shape[2:])])
        return every[jnp.minimum(jnp.arange(len(every)), self._last)]

    def places(self) -> tuple[Int[Array, " points"], Float[Array, " points"]]:
        """Each point as a lag after a node. The first comes before any event, as if long after."""
        nodes = jnp.broadcast_to(self._nodes[:, None], self.lags.shape)
        return self._joined(self._nodes[0], nodes), self._joined(jnp.full((), jnp.inf), self.lags)

    def along(self, baseline: Baseline) -> Any:
        first = jax.tree.map(lambda each: each[0], baseline(self._nodes[0], jnp.zeros(1)))
        return jax.tree.map(self._joined, first, jax.vmap(baseline)(self._nodes, self.lags))

    def excitation(self, kernel: Kernel, after: Float[Array, "nodes types decays"]) -> Float[Array, "points types"]:
        return self._joined(jnp.zeros(after.shape[1]), jax.vmap(kernel.faded)(after, self.lags))


def own_baseline(process: Process, series: Series, parameters: Scope) -> Baseline:
    """Of a process with no hidden state."""
    return lambda node, lags: process.baseline(scope_at(series.data, node, parameters), lags)


def step_integrals(
    process: Process, kernel: Kernel, series: Series, baseline: Baseline, after: Float[Array, "nodes types decays"]
) -> Float[Array, "nodes types"]:
    """Over the step from each node."""
    assert series.events

    def of_step(node: Array, excitation: Array, length: Array) -> Array:
        return process.integral(kernel, lambda lags: baseline(node, lags), excitation, length)

    return jax.vmap(of_step)(jnp.arange(len(after)), after, series.events.watched)


def positive_bands(mean: Float[Array, "*batch types"], sd: Float[Array, "*batch types"]) -> Bands:
    """With the quantiles of a log-normal law."""
    none: Any = None
    return Bands(mean, sd, none)


def stateless_summary(gridded: Gridded, intensity: Intensity, **rest: Any) -> Summary:
    shape = (*gridded.series.time.shape, 0)
    none = Bands(jnp.zeros(shape), jnp.zeros(shape), jnp.zeros((*shape, len(LEVELS))))
    return Summary(none, none, intensity=intensity, **rest)


def at_parameters(gridded: Gridded, point: Float[Array, " p"], factor: Float[Array, "p k"]) -> Intensity:
    """With no hidden state, and every jump at its mean. The sd is the delta method's, for parameters whose covariance
    on the unconstrained scale is `factor` times its transpose."""
    process = gridded.model.process
    assert process

    if factor.size and linear.is_linear(gridded):
        return _linear(gridded, point, factor)

    def of_series(series: Series) -> Intensity:
        assert series.events
        counts, axis = series.events.counts, Axis(gridded, series, process.kernel(gridded.parameters(point)))

        def rates(at: Array) -> tuple[Array, tuple[Array, Array]]:
            parameters = gridded.parameters(at)
            kernel, baseline = process.kernel(parameters), own_baseline(process, series, parameters)
            own, after = axis.along(baseline), kernel.around(series.time, counts)[1]
            integrals = step_integrals(process, kernel, series, baseline, after)
            return kernel.link(own + axis.excitation(kernel, after)), (kernel.link(own), integrals)

        mean, slope, (baseline, integrals) = jax.linearize(rates, point, has_aux=True)
        variance = jax.lax.scan(lambda total, move: (total + slope(move) ** 2, None), 0 * mean, factor.T)[0]
        return Intensity(axis.time, positive_bands(mean, jnp.sqrt(variance)), baseline, integrals)

    return jax.lax.map(of_series, gridded.series)


def _linear(gridded: Gridded, point: Float[Array, " p"], factor: Float[Array, "p k"]) -> Intensity:
    """The same in one pass, since each variance is a quadratic form in the features."""
    kernel, (weights, moved) = linear.fixed_kernel(gridded), jax.linearize(partial(linear.weights, gridded), point)
    moves = jax.vmap(moved, 1, 2)(factor)
    forms = jnp.einsum("ijk,ilk->ijl", moves, moves)

    def of_series(series: Series) -> Intensity:
        assert series.events
        axis, watched = Axis(gridded, series, kernel), series.events.watched
        after = kernel.traces(series.time, series.events.counts, with_own=True)

        def at(nodes: Array, lags: Array) -> tuple[Array, Array]:
            own = linear.features(after[nodes], kernel.decay * jnp.exp(-lags[:, None] * kernel.decay), 1.0)
            variance = jnp.sum((forms @ own) * own, axis=1)
            return (weights @ own).T, jnp.sqrt(jnp.maximum(variance, 0)).T

        def over_step(traces: Array, lengths: Array) -> Array:
            return (weights @ linear.features(traces, -jnp.expm1(-lengths[:, None] * kernel.decay), lengths)).T

        bands = positive_bands(*in_batches(at, _BATCH, *axis.places()))
        return Intensity(axis.time, bands, weights[None, :, 0], in_batches(over_step, _BATCH, after, watched))

    return over_series(of_series, gridded.series)


def over_baseline(
    gridded: Gridded, values: Float[Array, " p"], time: Float[Array, "series times"], signals: Bands
) -> Intensity:
    """From the bands of a hidden baseline, which are among `signals` at `time`, with the parameters at `values`."""
    process = gridded.model.process
    assert process
    kernel = process.kernel(gridded.model.space.named(values))
    places = np.array([gridded.model.signals.index(formula) for formula in process.baselines])
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)

    def of_series(row: tuple[Series, Array, Bands]) -> Intensity:
        series, known, bands = row[0], row[1], jax.tree.map(lambda each: each[:, places], row[2])
        assert series.events

        def between(columns: Array, node: Array, lags: Array) -> Array:
            flat = jax.vmap(jnp.interp, (None, None, 1), 1)(
                series.time[node] + lags, known, columns.reshape(len(known), -1)
            )
            return flat.reshape(len(lags), *columns.shape[1:])

        axis, after = Axis(gridded, series, kernel), kernel.around(series.time, series.events.counts)[1]
        mean, sd, quantiles = axis.along(lambda node, lags: tuple(between(each, node, lags) for each in bands))
        excitation = axis.excitation(kernel, after)
        rates = kernel.link((mean + excitation)[..., None] + sd[..., None] * nodes)
        centre = rates @ weights / weights.sum()
        spread = jnp.sqrt((rates - centre[..., None]) ** 2 @ weights / weights.sum())
        integrals = step_integrals(process, kernel, series, lambda *place: between(bands.mean, *place), after)
        found = Bands(centre, spread, kernel.link(quantiles + excitation[..., None]))
        return Intensity(axis.time, found, kernel.link(mean), integrals)

    return jax.lax.map(of_series, (gridded.series, time, signals))
