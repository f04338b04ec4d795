"""Paths of one series for the host to look into, and the counts that they would give (figures 1 to 3)."""

from collections.abc import Iterator
from typing import Any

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
from engines.predictive.counts import observed_counts, poisson
from engines.runtime import Program, on_device

_EVENT_BINS = 20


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
                counts = observed_counts(problem, signal, series, _EVENT_BINS)
                drawn = poisson(generator, counts.means(time, signals[..., index]))
                quantiles = np.quantile(drawn, LEVELS, axis=0, method="inverted_cdf").T
                about = (np.full(len(quantiles), each) for each in (labels[series], signal.name, is_held_out[series]))
                yield counts.middle, counts.observed * 1.0, quantiles, *about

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
