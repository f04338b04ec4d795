"""Paths of one series for the host to look into, and the counts that they would give (figures 1 to 3)."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, Int

from engines.bands import signal_values, without_stragglers
from engines.method import LEVELS
from engines.methods.neural.settings import NeuralSettings
from engines.methods.neural.training import Network, smooth
from engines.model.gridded import Gridded
from engines.model.problem import Problem
from engines.model.steps import natural
from engines.model.terms import Signal
from engines.runtime import Program, on_device

_EVENT_BINS = 20
_LARGEST_MEAN = 1e15


@Program
def _draws(
    static: tuple[NeuralSettings, int], gridded: Gridded, network: Network, point: Array, number: Int[Array, ""]
) -> tuple[Float[Array, "paths nodes d"], Float[Array, "paths nodes signals"]]:
    series, key = jax.tree.map(lambda each: each[number], gridded.series), jax.random.key(number)
    points = smooth(static[0], gridded, network, point, series, key, static[1]).points
    paths = without_stragglers(natural(gridded.model.diffusion, points))
    parameters = gridded.model.space.named(gridded.natural(point))
    return paths, jax.vmap(lambda path: signal_values(gridded, series, parameters, path))(paths)


class Sampler:
    """The same noise serves a series each time, so that two networks can be told apart by few paths."""

    def __init__(self, method: NeuralSettings, gridded: Gridded, point: Float[Array, " p"], count: int) -> None:
        self._static, self._gridded, self._point = (method, count), on_device(gridded), point

    def __call__(self, network: Network, series: int) -> tuple[np.ndarray, np.ndarray]:
        """The states and the signals, over paths and nodes."""
        return jax.device_get(_draws(self._static, self._gridded, network, self._point, np.int64(series)))


class _Counts(NamedTuple):
    """Of one signal in one series. Where `start` is `end`, the rate is taken at that time."""

    start: Float[np.ndarray, " rows"]
    end: Float[np.ndarray, " rows"]
    observed: Float[np.ndarray, " rows"]
    exposure: Any


def _observed(problem: Problem, signal: Signal, series: int) -> _Counts:
    table = next(table for table in problem.tables if table.name == signal.table)
    time, own = problem.dataset.rows(table)
    if signal.role == "intensity":
        is_own = (own == series) & (table.marks.astype(str) == signal.mark if signal.mark else True)  # type: ignore[union-attr]
        edges = np.interp(np.linspace(0, 1, _EVENT_BINS + 1), [0, 1], problem.dataset.spans[series])
        return _Counts(edges[:-1], edges[1:], np.histogram(time[is_own], edges)[0], 1.0)
    for bins in problem.bins:
        if bins.term.rate == signal.formula:
            return _Counts(*(each[bins.series == series] for each in (bins.start, bins.end, bins.count, bins.exposure)))
    rows = (own == series) & ~np.isnan(table.column(signal.column))
    assert signal.exposure is not None
    return _Counts(time[rows], time[rows], table.column(signal.column)[rows], signal.exposure[rows])


def _means(counts: _Counts, time: Any, rates: Float[np.ndarray, "paths nodes"]) -> Float[np.ndarray, "paths rows"]:
    if np.array_equal(counts.start, counts.end):
        return rates[:, np.searchsorted(time, counts.start)] * counts.exposure
    totals = np.cumsum(np.diff(time, prepend=0.0) * (rates + np.roll(rates, 1, axis=1)) / 2, axis=1)
    found = [np.interp(counts.end, time, each) - np.interp(counts.start, time, each) for each in totals]
    return np.array(found) * counts.exposure


def simulated_counts(
    problem: Problem, gridded: Gridded, network: Network, sampler: Sampler, is_held_out: Any
) -> dict[str, xr.Dataset]:
    """The group `counts`: quantiles of counts drawn from the posterior, beside the observed. Events are binned."""
    counted = [pair for pair in enumerate(problem.signals) if pair[1].role in ("intensity", "rate")]
    generator, labels = np.random.default_rng(0), problem.dataset.labels or ("",)

    def parts() -> Iterator[tuple[np.ndarray, ...]]:
        for series, time in enumerate(np.asarray(gridded.series.time)):
            signals = sampler(network, series)[1]
            for index, signal in counted:
                counts = _observed(problem, signal, series)
                means = np.clip(np.nan_to_num(_means(counts, time, signals[..., index])), 0, _LARGEST_MEAN)
                quantiles = np.quantile(generator.poisson(means), LEVELS, axis=0, method="inverted_cdf").T
                about = (np.full(len(quantiles), each) for each in (labels[series], signal.name, is_held_out[series]))
                yield (counts.start + counts.end) / 2, counts.observed * 1.0, quantiles * 1.0, *about

    if not counted:
        return {}
    time, observed, quantiles, series, signal, held_out = map(np.concatenate, zip(*parts(), strict=True))
    coordinates = {"time": problem.clock.stamps(time), "series": series, "signal": signal, "held_out": held_out * 1}
    is_inside = (quantiles[:, 0] <= observed) & (observed <= quantiles[:, -1])
    variables: dict[str, Any] = {"observed": observed, "inside": is_inside * 1}
    group = xr.Dataset(
        {name: ("row", values) for name, values in variables.items()} | {"quantiles": (("row", "quantile"), quantiles)},
        {name: ("row", values) for name, values in coordinates.items()} | {"quantile": list(LEVELS)},
    )
    return {"counts": group}
