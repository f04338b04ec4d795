"""What the grid has to say about its own answer, on the host."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from engines.method import Curves
from engines.methods.grid.frames import EDGE_MASS, Lattice
from engines.methods.grid.passes import State
from engines.methods.grid.readout import heat_map
from engines.methods.grid.sweep import at
from engines.model.gridded import Gridded
from engines.model.problem import Problem

_HEAT_TIMES = 300
_SHIFT = 0.02  # In sd, and in log evidence for each thousand observations.
_NEGATIVE = 0.01
_ROUGH = 0.8  # The summed second differences of the mass, which a peak with an sd of about one cell gives.
_STRAIN = 0.005
_UNDEFINED = 1e-4


def _place(problem: Problem, gridded: Gridded, series: Any, index: Any) -> str:
    time = np.asarray(gridded.series.time[series])
    return gridded.describe(problem, series, int(np.unique(time, return_index=True)[1][index]))


def failure(problem: Problem, gridded: Gridded, state: State) -> str:
    filtered = state.posterior.filtered
    series = int(np.argmax(np.asarray(filtered.fault) >= 0))
    if (index := int(filtered.fault[series])) < 0:
        return ""
    place = _place(problem, gridded, series, index)
    if filtered.undefined[series, index] > 0.5:
        return f"A formula is undefined or overflows {place}. Write it to hold for any state, or list it as positive."
    return (
        f"No state that the prior can reach explains the data {place}, or the path overflows there. Check that "
        "value and the drift, widen the prior, or raise `steps`."
    )


def _roughness(lattice: Lattice, state: State) -> Any:
    filtered = state.posterior.filtered
    mass = np.reshape(filtered.mass, (*state.time.shape, *lattice.shape))
    axes = tuple(range(2, mass.ndim))
    bends = [np.abs(np.diff(mass, 2, axis=axis)).sum(axis=axes) for axis in axes]
    return np.where(filtered.frames.is_flat, 0.0, np.max(bends, axis=0))


def warnings(problem: Problem, gridded: Gridded, lattice: Lattice, state: State) -> Iterator[str]:
    def worst(values: Any) -> str:
        return _place(problem, gridded, *np.unravel_index(np.argmax(values), values.shape))

    posterior, filtered = state.posterior, state.posterior.filtered
    if posterior.edge.max() > EDGE_MASS[lattice.dimension]:
        yield (
            f"Mass reaches the edge of the grid {worst(posterior.edge)} ({posterior.edge.max():.1g} of it), so the "
            "tails are cut off. The posterior may be improper or heavy-tailed. Raise `cells`, or narrow the prior."
        )
    allowed = _SHIFT * max(1, sum(map(len, problem.tables)) / 1000)
    if state.shift.max() > _SHIFT or state.evidence_shift > allowed:
        yield (
            f"The cells cannot resolve the posterior: coarser ones move its band by {state.shift.max():.2g} sd "
            f"{worst(state.shift)}, and the log evidence by {state.evidence_shift:.2g}. Raise `cells`."
        )
    elif posterior.negative.max() > _NEGATIVE:
        yield (
            f"The cells cannot resolve the posterior {worst(posterior.negative)}, where "
            f"{posterior.negative.max():.1g} of its mass is negative. Raise `cells`."
        )
    elif (roughness := _roughness(lattice, state)).max() > _ROUGH:
        yield f"The cells cannot resolve the posterior {worst(roughness)}: a peak is as narrow as one. Raise `cells`."
    if filtered.strain.max() > _STRAIN:
        yield (
            f"The data pull the path further than one time step can reach {worst(filtered.strain)}, so the answer "
            "is not reliable there. Check for an outlier, or raise `steps`."
        )
    if filtered.undefined.max() > _UNDEFINED:
        yield (
            f"A formula is undefined for {filtered.undefined.max():.1g} of the mass {worst(filtered.undefined)}, and "
            "those paths were left out. Write it to hold for any state, or list the state as positive."
        )


def density_curves(problem: Problem, lattice: Lattice, state: State) -> Curves:
    """The marginals at the nodes nearest to evenly spaced times."""
    filtered, found, times = state.posterior.filtered, [], []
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
