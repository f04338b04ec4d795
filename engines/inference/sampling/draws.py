"""A sampler's draws as the groups that ArviZ reads: `posterior`, `sample_stats` and `log_likelihood`. On the host."""

from typing import Any

import numpy as np
import xarray as xr

from engines.inference.sampling.pointwise import log_likelihood_group
from engines.inference.sampling.state import State
from engines.model.discretisation.discretised import Discretised
from engines.model.problem import Problem

_OVER = ("chain", "draw")
_ARVIZ = {"acceptance": ("acceptance_rate", float), "divergent": ("diverging", bool), "leapfrogs": ("n_steps", int)}


def draw_groups(method: Any, problem: Problem, discretised: Discretised, state: State) -> dict[str, xr.Dataset]:
    """The groups, with the draws that have been made since warm-up."""
    chains, planned, _ = state.values.shape
    drawn = max(int(state.age), 0)
    numbering = {"chain": np.arange(chains), "draw": np.arange(drawn)}
    groups = {"posterior": _posterior(problem, discretised, state, drawn).assign_coords(numbering)}
    if not drawn:
        return groups
    figures: dict[str, np.ndarray] = {}
    for name, values in state.sample_stats.items():
        known_as, kind = _ARVIZ.get(name, (name, float))
        figures[known_as] = np.asarray(values)[:, :drawn].astype(kind)
    if "n_steps" in figures:
        # The last doubling of a trajectory may be cut short, so depth d takes from 2^(d-1) to 2^d - 1 steps.
        figures["tree_depth"] = np.ceil(np.log2(figures["n_steps"] + 1)).astype(int)
        figures["reached_max_treedepth"] = figures["tree_depth"] >= method.depth
    groups["sample_stats"] = xr.Dataset({name: (_OVER, values) for name, values in figures.items()}, numbering)
    return groups | log_likelihood_group(problem, discretised, np.asarray(state.log_likelihoods), planned, drawn)


def _posterior(problem: Problem, discretised: Discretised, state: State, drawn: int) -> xr.Dataset:
    """The learned parameters. ArviZ needs some variable, so if there are none it has the states at the window's end."""
    if discretised.learns:
        names, learned = discretised.model.space.names, np.flatnonzero(discretised.learned).tolist()
        return xr.Dataset({names[index]: (_OVER, state.values[:, :drawn, index]) for index in learned})
    labels = np.array(problem.dataset.labels or [""], str)[np.asarray(discretised.series.number)]
    ends = {
        name: ((*_OVER, "series"), state.ends[:, :drawn, :, index], {"long_name": f"{name} at the window's end"})
        for index, name in enumerate(problem.diffusion.states)
    }
    group = xr.Dataset({f"{name}_end": each for name, each in ends.items()}, {"series": labels})
    return group if problem.dataset.series_count > 1 else group.squeeze("series", drop=True)
