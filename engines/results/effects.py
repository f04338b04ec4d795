"""What a result says of random effects: each series' own values, and the states as the user wrote them."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from jaxtyping import Float

from engines.inference.summary import LEVELS, Bands, Summary
from engines.model.problem import Problem


def _taken(bands: Bands, places: Sequence[int]) -> Bands:
    return Bands(*(np.asarray(each)[:, :, list(places)] for each in bands))  # type: ignore[arg-type]


def _readout_places(problem: Problem) -> dict[str, int]:
    return {name: len(problem.signals) + index for index, name in enumerate(problem.readouts)}


def written_bands(problem: Problem, path: Bands, signals: Bands) -> Bands:
    """The bands of the written states, from a method's bands of its own states and signals."""
    if not problem.effects:
        return path
    both = Bands(*(np.concatenate(pair, axis=2) for pair in zip(path, signals, strict=True)))
    readouts = {name: problem.diffusion.dimension + place for name, place in _readout_places(problem).items()}
    return _taken(both, [readouts.get(state, index) for index, state in enumerate(problem.written.states)])


def as_written(problem: Problem, summary: Summary) -> Summary:
    """`summary` with the user's own states and signals, and none that the random effects added."""
    if not problem.effects:
        return summary
    return summary._replace(
        path=written_bands(problem, summary.path, summary.signals),
        signals=_taken(summary.signals, range(len(problem.signals))),
        samples=_written_samples(problem, summary),
    )


def _written_samples(problem: Problem, summary: Summary) -> Float[np.ndarray, "series nodes d samples"] | None:
    """There are none if a state depends on a learned parameter, whose value in each draw a summary does not keep."""
    names = {name for formula in problem.effects.rebuilt_states.values() for name in formula.names}
    if summary.samples is None or names & set(problem.learned):
        return None
    paths = np.moveaxis(np.asarray(summary.samples), 2, -1)
    return np.moveaxis(problem.effects.written_paths(paths), -1, 2)


def effects_group(problem: Problem, summary: Summary) -> dict[str, xr.Dataset]:
    """The group `effects`: each series' value of each parameter that varies, and of each quantity that names one.

    `population` has the quantiles of a new series' value, at the estimates of the shared value and the spread.
    """
    if not problem.effects:
        return {}
    places = {name: place for name, place in _readout_places(problem).items() if name not in problem.written.states}
    # The last node is the one at which a filter has seen all of a series' data.
    mean, sd, quantiles = (each[:, -1] for each in _taken(summary.signals, list(places.values())))

    values = dict(problem.dataset.values)
    if summary.parameters is not None:
        estimates = dict(zip(problem.parameters, np.asarray(summary.parameters.estimate), strict=True))
        values |= {name: estimates[name] for name in problem.learned}
    shared, spread = np.full((2, len(places)), np.nan)
    population = np.full((len(places), len(LEVELS)), np.nan)
    effects = {effect.name: effect for effect in problem.effects.effects}
    for index, name in enumerate(places):
        if name in effects:
            shared[index], spread[index] = values[name], effects[name].spread.on_host(values)
            population[index] = effects[name].quantiles(values, LEVELS)
        else:
            shared[index] = problem.derived.of_parameters[name].on_host(values)

    over = ("series", "parameter")
    variables = {
        "mean": (over, mean),
        "sd": (over, sd),
        "quantiles": ((*over, "quantile"), quantiles),
        "shared": ("parameter", shared),
        "spread": ("parameter", spread),
        "population": (("parameter", "quantile"), population),
    }
    coordinates = {"series": np.array(problem.dataset.labels or ["1"], str), "parameter": np.array(list(places), str)}
    return {"effects": xr.Dataset(variables, coordinates | {"quantile": np.array(LEVELS)})}
