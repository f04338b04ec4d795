"""What a result says of random effects: each series' own values, and the states as the user wrote them."""

from collections.abc import Sequence

import numpy as np
import scipy
import xarray as xr
from jaxtyping import Float

from engines.inference.summary import LEVELS, Bands, Summary
from engines.model.problem import Problem
from engines.results.timeline import series_coordinates

_MOST_SHRINKAGE = 0.9


def _taken(bands: Bands, places: Sequence[int]) -> Bands:
    return Bands._make(np.asarray(each)[:, :, list(places)] for each in bands)


def _readout_places(problem: Problem) -> dict[str, int]:
    return {name: len(problem.signals) + index for index, name in enumerate(problem.readouts)}


def written_bands(problem: Problem, path: Bands, signals: Bands) -> Bands:
    """The bands of the written states, from a method's bands of its own states and signals."""
    if not problem.effects:
        return path
    both = Bands._make(np.concatenate(pair, axis=2) for pair in zip(path, signals, strict=True))
    readouts = {name: problem.diffusion.dimension + place for name, place in _readout_places(problem).items()}
    return _taken(both, [readouts.get(state, index) for index, state in enumerate(problem.written.states)])


def as_written(problem: Problem, summary: Summary) -> Summary:
    """`summary` with the user's own states and signals, and none that the random effects added."""
    if not problem.effects:
        return summary
    return summary._replace(
        path=written_bands(problem, summary.path, summary.signals),
        signals=_taken(summary.signals, [problem.signals.index(each) for each in problem.shown_signals]),
        samples=_written_samples(problem, summary),  # type: ignore[arg-type]
    )


def _written_samples(problem: Problem, summary: Summary) -> Float[np.ndarray, "series nodes d samples"] | None:
    """There are none if a state depends on a learned parameter, whose value in each draw a summary does not keep."""
    names = {name for formula in problem.effects.rebuilt_states.values() for name in formula.names}
    if summary.samples is None or names & set(problem.learned):
        return None
    paths = np.moveaxis(np.asarray(summary.samples), 2, -1)
    return np.moveaxis(problem.effects.written_paths(paths), -1, 2)


def effects_group(problem: Problem, summary: Summary) -> dict[str, xr.Dataset]:
    """The group `effects`: each series' value of each parameter that varies, and of each quantity that names one."""
    if not problem.effects:
        return {}
    places = {name: place for name, place in _readout_places(problem).items() if name not in problem.written.states}
    # The last node is the one at which a filter has seen all of a series' data.
    mean, sd, quantiles = (each[:, -1] for each in _taken(summary.signals, list(places.values())))

    values = dict(problem.dataset.values)
    if summary.parameters is not None:
        estimates = dict(zip(problem.parameters, np.asarray(summary.parameters.estimate), strict=True))
        values |= {name: estimates[name] for name in problem.learned}
    formulas = problem.derived.of_parameters
    shared = np.array([values[name] if name in values else formulas[name].on_host(values) for name in places], float)

    # The quantities follow the parameters, and have none of these.
    spread, population = np.full(len(places), np.nan), np.full((len(places), len(LEVELS)), np.nan)
    shrinkage, unpooled = np.full((2, *mean.shape), np.nan)
    for index, effect in enumerate(problem.effects.effects):
        centre, spread[index] = effect.centre(values), effect.spread.on_host(values)
        population[index] = np.sort(effect.natural(centre + spread[index] * scipy.special.ndtri(LEVELS)))
        own_mean, own_sd = (np.asarray(each)[:, -1, problem.written.dimension + index] for each in summary.path[:2])
        shrinkage[:, index], alone = _without_pooling(own_mean, own_sd, centre, spread[index])
        unpooled[:, index] = effect.natural(alone)

    over = ("series", "parameter")
    variables = {
        "mean": (over, mean),
        "sd": (over, sd),
        "quantiles": ((*over, "quantile"), quantiles),
        "shrinkage": (over, shrinkage),
        "unpooled": (over, unpooled),
        "shared": ("parameter", shared),
        "spread": ("parameter", spread),
        "population": (("parameter", "quantile"), population),
    }
    coordinates = series_coordinates(problem) or {"series": np.array(problem.dataset.labels or ["1"], str)}
    coordinates |= {"parameter": np.array(list(places), str), "quantile": np.array(LEVELS)}
    return {"effects": xr.Dataset(variables, coordinates)}


@np.errstate(all="ignore")
def _without_pooling(
    mean: Float[np.ndarray, " series"], sd: Float[np.ndarray, " series"], centre: float, spread: float
) -> tuple[Float[np.ndarray, " series"], Float[np.ndarray, " series"]]:
    """The weight of the shared value in each series' `mean`, and what the series' own data would give without it.

    A normal posterior is a normal likelihood times N(centre, spread), so its mean is a weighted mean of their two
    centres. All are on the unconstrained scale. A series whose data have next to no weight has no estimate of its own.
    """
    weight = np.minimum((sd / spread) ** 2, 1.0) if spread > 0 else np.ones(len(sd))
    return weight, np.where(weight < _MOST_SHRINKAGE, (mean - weight * centre) / (1 - weight), np.nan)
