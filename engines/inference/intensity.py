"""The intensity of a Hawkes process over time, on an axis of its own that follows each jump and its decay."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from engines.inference import linear_excitation as linear
from engines.inference.summary import LEVELS, Bands, Intensity, Summary
from engines.model.discretisation.discretised import Discretised, Series, scope_at
from engines.model.discretisation.dynamics import step_lengths
from engines.model.expressions.formula import Scope
from engines.model.hawkes.excitation import Kernel, Process
from engines.numerics.mapping import in_batches, over_series

_BATCH = 1024
_POINTS = 2**16  # In all the series, unless that leaves a step with fewer than two.
_MOST_PARTS = 24
_INSTANT = 1e-9  # A share of the window: how long after an event its jump is recorded.

Baseline = Callable[[Int[Array, ""], Float[Array, " lags"]], Any]
"""At some lags after a node: an array over the lags and the types, or several such."""


class Axis:
    """The window's start, and in each step some lags, from an instant after its start to its end."""

    def __init__(self, discretised: Discretised, series: Series, kernel: Kernel) -> None:
        parts = int(np.clip(_POINTS // discretised.series.time.size, 2, _MOST_PARTS))
        lengths, self._nodes = step_lengths(series), jnp.arange(len(series.time))
        lags = jax.vmap(lambda length: kernel.lags(length, np.linspace(0, 1, parts))[0])(lengths)
        self.lags = lags.at[:, 0].set(jnp.minimum(_INSTANT * series.time[-1], lags[:, 1] / 100))
        self._last = parts * jnp.max(jnp.where(lengths > 0, self._nodes + 1, 0))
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
        """The values of `baseline` at every point of the axis."""
        first = jax.tree.map(lambda each: each[0], baseline(self._nodes[0], jnp.zeros(1)))
        return jax.tree.map(self._joined, first, jax.vmap(baseline)(self._nodes, self.lags))

    def excitation(
        self, kernel: Kernel, first: Float[Array, "types decays"], after: Float[Array, "nodes types decays"]
    ) -> Float[Array, "points types"]:
        """The excitation at every point of the axis, from its `first` value and that just `after` each node."""
        return self._joined(first.sum(axis=-1), jax.vmap(kernel.faded)(after, self.lags))


def own_baseline(process: Process, series: Series, parameters: Scope) -> Baseline:
    """The baseline of a process with no hidden state, as a function of a node and lags after it."""
    return lambda node, lags: process.baseline(scope_at(series.data, node, parameters), lags)


def step_integrals(
    process: Process, kernel: Kernel, series: Series, baseline: Baseline, after: Float[Array, "nodes types decays"]
) -> Float[Array, "nodes types"]:
    """The integral of the intensity over the step from each node, given the excitation just `after` the node."""
    assert series.events

    def of_step(node: Array, excitation: Array, length: Array) -> Array:
        return process.integral(kernel, lambda lags: baseline(node, lags), excitation, length)

    return jax.vmap(of_step)(jnp.arange(len(after)), after, series.events.watched)


def positive_bands(mean: Float[Array, "*batch types"], sd: Float[Array, "*batch types"]) -> Bands:
    """Bands with no quantiles yet. The result will give them those of a log-normal law."""
    none: Any = None
    return Bands(mean, sd, none)


def stateless_summary(discretised: Discretised, intensity: Intensity, **rest: Any) -> Summary:
    """The summary of a model with no hidden state: empty bands, the `intensity`, and any other fields in `rest`."""
    shape = (*discretised.series.time.shape, 0)
    none = Bands(jnp.zeros(shape), jnp.zeros(shape), jnp.zeros((*shape, len(LEVELS))))
    return Summary(none, none, intensity=intensity, **rest)


def at_parameters(discretised: Discretised, point: Float[Array, " p"], factor: Float[Array, "p k"]) -> Intensity:
    """The intensity at the unconstrained `point`, with no hidden state and every jump at its mean.

    The sd is the delta method's, for parameters whose covariance is `factor` times its transpose.
    """
    process = discretised.model.process
    assert process

    if factor.size and linear.is_linear(discretised):
        return _linear(discretised, point, factor)

    def of_series(series: Series) -> Intensity:
        assert series.events
        events, axis = series.events, Axis(discretised, series, process.kernel(discretised.parameters(point)))

        def rates(at: Array) -> tuple[Array, tuple[Array, Array]]:
            parameters = discretised.parameters(at)
            kernel, baseline = process.kernel(parameters), own_baseline(process, series, parameters)
            own, (before, after) = axis.along(baseline), process.around(parameters, series.time, events)
            integrals = step_integrals(process, kernel, series, baseline, after)
            return kernel.link(own + axis.excitation(kernel, before[0], after)), (kernel.link(own), integrals)

        mean, derivative, (baseline, integrals) = jax.linearize(rates, point, has_aux=True)
        variance = jax.lax.scan(lambda total, move: (total + derivative(move) ** 2, None), 0 * mean, factor.T)[0]
        return Intensity(axis.time, positive_bands(mean, jnp.sqrt(variance)), baseline, integrals)

    return jax.lax.map(of_series, discretised.series)


def _linear(discretised: Discretised, point: Float[Array, " p"], factor: Float[Array, "p k"]) -> Intensity:
    """`at_parameters` for an intensity that is linear in its weights, whose variance is then a quadratic form."""
    kernel = linear.fixed_kernel(discretised)
    weights, moved = jax.linearize(partial(linear.weights, discretised), point)
    moves = jax.vmap(moved, 1, 2)(factor)
    forms = jnp.einsum("ijk,ilk->ijl", moves, moves)

    def of_series(series: Series) -> Intensity:
        assert series.events
        axis, watched = Axis(discretised, series, kernel), series.events.watched
        after = kernel.traces(series.time, series.events.counts, with_own=True)

        def at(nodes: Array, lags: Array) -> tuple[Array, Array]:
            own = linear.features(after[nodes], kernel.decay * jnp.exp(-lags[:, None] * kernel.decay), 1.0)
            variance = jnp.sum((forms @ own) * own, axis=1)
            return (weights @ own).T, jnp.sqrt(jnp.maximum(variance, 0)).T

        def over_step(traces: Array, lengths: Array) -> Array:
            return (weights @ linear.features(traces, -jnp.expm1(-lengths[:, None] * kernel.decay), lengths)).T

        bands = positive_bands(*in_batches(at, _BATCH, *axis.places()))
        return Intensity(axis.time, bands, weights[None, :, 0], in_batches(over_step, _BATCH, after, watched))

    return over_series(of_series, discretised.series)


def over_baseline(
    discretised: Discretised, values: Float[Array, " p"], time: Float[Array, "series times"], signals: Bands
) -> Intensity:
    """The intensity over a hidden baseline, whose bands are among `signals` at `time`, at the parameters `values`."""
    process = discretised.model.process
    assert process
    parameters = discretised.model.space.named(values)
    kernel = process.kernel(parameters)
    places = np.array([discretised.model.signals.index(formula) for formula in process.baselines])
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)

    def of_series(row: tuple[Series, Array, Bands]) -> Intensity:
        series, known, all_bands = row
        bands = jax.tree.map(lambda each: each[:, places], all_bands)
        assert series.events

        def between(columns: Array, node: Array, lags: Array) -> Array:
            flat = jax.vmap(jnp.interp, (None, None, 1), 1)(
                series.time[node] + lags, known, columns.reshape(len(known), -1)
            )
            return flat.reshape(len(lags), *columns.shape[1:])

        axis, (before, after) = (
            Axis(discretised, series, kernel),
            process.around(parameters, series.time, series.events),
        )
        mean, sd, quantiles = axis.along(lambda node, lags: tuple(between(each, node, lags) for each in bands))
        excitation = axis.excitation(kernel, before[0], after)
        rates = kernel.link((mean + excitation)[..., None] + sd[..., None] * nodes)
        centre = rates @ weights / weights.sum()
        rate_sd = jnp.sqrt((rates - centre[..., None]) ** 2 @ weights / weights.sum())
        integrals = step_integrals(process, kernel, series, lambda *place: between(bands.mean, *place), after)
        found = Bands(centre, rate_sd, kernel.link(quantiles + excitation[..., None]))
        return Intensity(axis.time, found, kernel.link(mean), integrals)

    return jax.lax.map(of_series, (discretised.series, time, signals))
