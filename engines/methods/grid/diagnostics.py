"""The grid's warnings, its account of a failure, and its group `density`. All of this runs on the host."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from engines.errors import Notice, Remedy
from engines.inference.method import Curves
from engines.methods.grid.frames import EDGE_MASS, Lattice
from engines.methods.grid.passes import State
from engines.methods.grid.readout import heat_map
from engines.methods.grid.sweep import at
from engines.model.discretisation.discretised import Discretised
from engines.model.problem import Problem

_HEAT_TIMES = 300
# Each of these is the level past which there is a warning.
_SHIFT = 0.02  # How far the check moves the answer: in sd, and in log evidence for each thousand observations.
_NEGATIVE = 0.01
_ROUGH = 0.8  # The summed second differences of the mass, which a peak with an sd of about one cell gives.
_AT_LIMIT = 0.005
_UNDEFINED = 1e-4
_RAISE_CELLS = 'Under Method, raise "cells".'


def _place(problem: Problem, discretised: Discretised, series: Any, index: Any) -> str:
    time = np.asarray(discretised.series.time[series])
    return discretised.describe(problem, series, int(np.unique(time, return_index=True)[1][index]))


def failure(problem: Problem, discretised: Discretised, state: State) -> str:
    """Where the filter lost all its mass, why, and what to do about it. It is empty if no mass was lost."""
    filtered = state.posterior.filtered
    series = int(np.argmax(np.asarray(filtered.fault) >= 0))
    if (index := int(filtered.fault[series])) < 0:
        return ""
    place = _place(problem, discretised, series, index)
    if filtered.undefined[series, index] > 0.5:
        return f"A formula is undefined or overflows {place}. Write it to hold for any state, or list it as positive."
    return (
        f"No state that the prior can reach explains the data {place}, or the path overflows there. Check that "
        'value and the drift, widen the prior, or raise "steps" under Method.'
    )


def _roughness(lattice: Lattice, state: State) -> Any:
    filtered = state.posterior.filtered
    mass = np.reshape(filtered.mass, (*state.time.shape, *lattice.shape))
    axes = tuple(range(2, mass.ndim))
    second_differences = [np.abs(np.diff(mass, 2, axis=axis)).sum(axis=axes) for axis in axes]
    return np.where(filtered.frames.is_flat, 0.0, np.max(second_differences, axis=0))


def warnings(
    problem: Problem, discretised: Discretised, lattice: Lattice, state: State, more_cells: Remedy | None
) -> Iterator[str]:
    """A warning for each sign that the answer is unreliable. `more_cells` is the remedy if the cells are too coarse."""

    def worst(values: Any) -> str:
        return _place(problem, discretised, *np.unravel_index(np.argmax(values), values.shape))

    posterior, filtered = state.posterior, state.posterior.filtered
    if posterior.edge.max() > EDGE_MASS[lattice.dimension]:
        yield (
            f"Mass reaches the edge of the grid {worst(posterior.edge)} ({posterior.edge.max():.1g} of it), so the "
            "tails are cut off. The posterior may be improper or heavy-tailed. Narrow the prior, or "
            'raise "cells" under Method.'
        )
    allowed = _SHIFT * max(1, sum(map(len, problem.tables)) / 1000)
    if state.shift.max() > _SHIFT or state.evidence_shift > allowed:
        yield Notice(
            f"The cells cannot resolve the posterior: coarser ones move its band by {state.shift.max():.2g} sd "
            f"{worst(state.shift)}, and the log evidence by {state.evidence_shift:.2g}. {_RAISE_CELLS}",
            more_cells,
        )
    elif posterior.negative.max() > _NEGATIVE:
        yield Notice(
            f"The cells cannot resolve the posterior {worst(posterior.negative)}, where "
            f"{posterior.negative.max():.1g} of its mass is negative. {_RAISE_CELLS}",
            more_cells,
        )
    elif (roughness := _roughness(lattice, state)).max() > _ROUGH:
        yield Notice(
            f"The cells cannot resolve the posterior {worst(roughness)}: a peak is as narrow as one. {_RAISE_CELLS}",
            more_cells,
        )
    if filtered.at_limit.max() > _AT_LIMIT:
        yield (
            f"The data pull the path further than one time step can reach {worst(filtered.at_limit)}, so the answer "
            'is not reliable there. Check for an outlier, or raise "steps" under Method.'
        )
    if filtered.undefined.max() > _UNDEFINED:
        yield (
            f"A formula is undefined for {filtered.undefined.max():.1g} of the mass {worst(filtered.undefined)}, and "
            "those paths were left out. Write it to hold for any state, or list the state as positive."
        )


def density_curves(problem: Problem, lattice: Lattice, state: State) -> Curves:
    """The group `density`: the marginals at the nodes nearest to evenly spaced times."""
    filtered = state.posterior.filtered
    found, times = [], []
    for series, nodes in enumerate(np.asarray(state.time)):
        distinct = np.unique(nodes)
        wanted = np.linspace(0, distinct[-1], _HEAT_TIMES)
        nearest = np.rint(np.interp(wanted, distinct, np.arange(len(distinct)))).astype(int)
        found.append(jax.device_get(heat_map(lattice, *at((filtered.frames, filtered.mass), (series, nearest)))))
        times.append(wanted)
    values, densities = (np.stack(each) for each in zip(*found, strict=True))
    return Curves(
        over_time={"density": (("state", "point"), densities)},
        timeless={"value": (("state", "point"), values)},
        coordinates={"state": np.array(problem.diffusion.states, str)},
        time=np.stack(times),
    )
