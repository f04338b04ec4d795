"""Paths of one series for the host to look into, and the counts that they would give (figures 1 to 3)."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, Int

from engines.inference.bands import signal_values, without_stragglers
from engines.inference.counts import observed_counts, poisson
from engines.inference.summary import LEVELS
from engines.methods.neural.settings import NeuralSettings
from engines.methods.neural.training import Network, smooth
from engines.model.discretisation.discretised import Discretised
from engines.model.discretisation.steps import natural
from engines.model.laws import Poisson
from engines.model.problem import Problem
from engines.runtime import Program, on_device

_EVENT_BINS = 20


@Program
def _draws(
    static: tuple[NeuralSettings, int], discretised: Discretised, network: Network, point: Array, number: Int[Array, ""]
) -> tuple[Float[Array, "paths nodes d"], Float[Array, "paths nodes signals"]]:
    series, key = jax.tree.map(lambda each: each[number], discretised.series), jax.random.key(number)
    points = smooth(static[0], discretised, network, point, series, key, static[1]).points
    paths = without_stragglers(natural(discretised.model.diffusion, points))
    parameters = discretised.model.space.named(discretised.natural(point))
    return paths, jax.vmap(lambda path: signal_values(discretised, series, parameters, path))(paths)


class Sampler:
    """Draws `count` posterior paths of a series under any network, with the parameters at `point`.

    The same noise serves a series each time, so that two networks can be told apart by few paths.
    """

    def __init__(self, method: NeuralSettings, discretised: Discretised, point: Float[Array, " p"], count: int) -> None:
        self._static = method, count
        self._discretised = on_device(discretised)
        self._point = point

    def __call__(self, network: Network, series: int) -> tuple[np.ndarray, np.ndarray]:
        """The states and the signals, over paths and nodes."""
        return jax.device_get(_draws(self._static, self._discretised, network, self._point, np.int64(series)))


def simulated_counts(
    problem: Problem, discretised: Discretised, network: Network, sampler: Sampler, is_held_out: Any
) -> dict[str, xr.Dataset]:
    """The group `counts`: quantiles of counts drawn from the posterior, beside the observed. Events are binned."""
    counted = [pair for pair in enumerate(problem.signals) if pair[1].role == "intensity" or pair[1].family is Poisson]
    generator = np.random.default_rng(0)
    labels = problem.dataset.labels or ("",)

    def parts() -> Iterator[tuple[np.ndarray, ...]]:
        for series, time in enumerate(np.asarray(discretised.series.time)):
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
    coordinates = {
        "time": problem.clock.stamps(time),
        "series": series,
        "signal": signal,
        "held_out": held_out.astype(int),
    }
    is_inside = (quantiles[:, 0] <= observed) & (observed <= quantiles[:, -1])
    variables: dict[str, Any] = {"observed": observed, "inside": is_inside.astype(int)}
    group = xr.Dataset(
        {name: ("row", values) for name, values in variables.items()} | {"quantiles": (("row", "quantile"), quantiles)},
        {name: ("row", values) for name, values in coordinates.items()} | {"quantile": list(LEVELS)},
    )
    return {"counts": group}
