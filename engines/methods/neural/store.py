"""What is saved with a network: its purpose, the parameters that it learned, and the range of its training series."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from engines.errors import some
from engines.inference.networks import network_group, restored
from engines.methods.neural.settings import NeuralSettings
from engines.methods.neural.training import State
from engines.model.discretisation.discretised import Discretised, Series
from engines.model.problem import Problem
from engines.model.terms import VALUE

_SLACK = 0.5  # How far past the training series a trait may lie, as a share of their range.


def purpose(method: NeuralSettings, problem: Problem) -> dict[str, str]:
    """What must be the same for a saved network to apply."""
    model = problem.model
    kinds = ["counted" if term.counted else "measured" for term in model.points]
    kinds += ["binned" for _ in model.bins] + ["running" for _ in model.losses]
    return {
        "architectures": method.architecture,
        "states": ", ".join(problem.diffusion.states),
        "likelihoods": ", ".join(kinds),
    }


def _traits(series: Series, is_counted: list[bool]) -> Iterator[tuple[str, Any, bool]]:
    """For each series, some sizes of its data: their names, their values, and whether they compare by ratio."""
    yield "window", series.time[:, -1], True
    found = [
        (rows.live, rows.data.get(VALUE), counted) for rows, counted in zip(series.points, is_counted, strict=True)
    ]
    found += [(each.closes, each.count, True) for each in series.bins]
    for index, (live, values, counted) in enumerate(found):
        which = f" in stream {index + 1}" if len(found) > 1 else ""
        yield f"number of {'events' if values is None else 'rows'}{which}", live.sum(axis=1) + 1.0, True
        if values is not None:
            masked = np.ma.array(values + 1 if counted else values, mask=~live)
            for name, sizes in (("lowest", masked.min(1)), ("mean", masked.mean(1)), ("highest", masked.max(1))):
                if not (counted and name == "lowest"):
                    yield f"{name} {'count' if counted else 'value'}{which}", sizes.filled(np.nan), counted
    yield from ((f"mean of {name}", each.mean(axis=1), False) for name, each in series.data.items() if name != "t")


def _scaled_traits(
    discretised: Discretised, series: Series
) -> tuple[list[str], Float[np.ndarray, "traits series"], Any]:
    """The names of the traits, their values with those that compare by ratio on a log scale, and which those are."""
    names, values, by_ratio = zip(
        *_traits(series, [bool(each.counted) for each in discretised.model.points]), strict=True
    )
    scaled = [np.log(each + 1e-300) if is_ratio else each for each, is_ratio in zip(values, by_ratio, strict=True)]
    return list(names), np.array(scaled, float), np.array(by_ratio)


def saved(method: NeuralSettings, problem: Problem, discretised: Discretised, state: State, values: Any) -> xr.Dataset:
    """The group `network` of the result. `values` are the parameters, on their natural scale.

    Beside the network's arrays it has the range of each trait over the training series, and the learned parameters with
    their curvature. A network that was not trained further is handed on as it came.
    """
    if not method.length:
        return method.trained
    split = method.split(discretised)
    names, traits, by_ratio = _scaled_traits(discretised, discretised.training or discretised.series)
    seen = np.ma.masked_invalid(traits[:, np.concatenate([split.own, split.simulated])])
    low, high = seen.min(axis=1).filled(np.nan), seen.max(axis=1).filled(np.nan)
    slack = np.maximum(_SLACK * (high - low), np.where(by_ratio, np.log(1.5), 0.1 * np.abs(high)))
    learned = np.asarray(discretised.learned)
    return network_group(state.network, {"method": method.kind, **purpose(method, problem)}).assign(
        trait=("trait", np.array(names, str)),
        familiar=(("trait", "end"), np.stack([low - slack, high + slack], axis=1)),
        parameter=("parameter", np.array(problem.learned, str)),
        estimate=("parameter", np.asarray(values)[learned]),
        curvature=(("parameter", "other"), np.asarray(state.curvature)[np.ix_(learned, learned)]),
    )


def estimates_in(group: xr.Dataset) -> dict[str, float]:
    """The learned parameters in a saved `network` group, by name."""
    return dict(zip(map(str, group["parameter"].values), map(float, group["estimate"].values), strict=True))


def at_saved_estimates(problem: Problem, group: xr.Dataset) -> Problem:
    """The same problem, with each learned parameter starting where the network's training left it."""
    known, domains = estimates_in(group), problem.model.space.domains
    moved = {
        each.name: replace(problem.parameters[each.name], start=known[each.name])
        for each in domains
        if each.name in problem.learned and each.low < known.get(each.name, np.nan) < each.high
    }
    return replace(problem, parameters={**problem.parameters, **moved}) if moved else problem


def adopted(group: xr.Dataset, discretised: Discretised, state: State) -> State:
    """`state` with the network, and the parameters' curvature, of a saved `network` group."""
    names = list(estimates_in(group))
    curvature = np.array(state.curvature)
    own = [index for index, name in enumerate(discretised.model.space.names) if name in names]
    theirs = [names.index(discretised.model.space.names[index]) for index in own]
    curvature[np.ix_(own, own)] = group["curvature"].values[np.ix_(theirs, theirs)]
    changes: dict[str, Any] = {"network": restored(group, state.network), "curvature": curvature}
    return state._replace(**changes)


def out_of_range_warnings(problem: Problem, discretised: Discretised, group: xr.Dataset) -> Iterator[str]:
    """A warning for each way in which some series lie far outside those that the network was trained on."""
    ranges = dict(zip(map(str, group["trait"].values), group["familiar"].values, strict=True))
    names, traits, _ = _scaled_traits(discretised, discretised.series)
    for name, values in zip(names, traits, strict=True):
        low, high = ranges.get(name, (-np.inf, np.inf))
        for side, is_far in (("below", values < low), ("above", values > high)):
            if is_far.any():
                yield (
                    f"The {name} of {which_series(problem, is_far)} lies far {side} that of the series the network "
                    "was trained on, so the band may be wrong. Train it on series of that kind."
                )


def which_series(problem: Problem, is_meant: Any) -> str:
    """A phrase for a message that names the series marked by `is_meant`."""
    labels = problem.dataset.labels
    return f"series {some([labels[at] for at in np.flatnonzero(is_meant)], 3)}" if len(labels) > 1 else "the series"
