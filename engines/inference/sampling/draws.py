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
    """The learned parameters, and each series' value of those that vary.

    ArviZ needs some variable, so if no parameter is learned it has the states at the window's end.
    """
    ends, over_series = np.asarray(state.ends)[:, :drawn], (*_OVER, "series")
    variables: dict[str, Any] = {}
    if discretised.learns:
        names, learned = discretised.model.space.names, np.flatnonzero(discretised.learned).tolist()
        variables |= {names[index]: (_OVER, state.values[:, :drawn, index]) for index in learned}
        if not problem.effects:
            return xr.Dataset(variables)
    else:
        written = np.moveaxis(problem.effects.written_paths(np.moveaxis(ends, 2, 0)), 0, 2)
        for index, name in enumerate(problem.written.states):
            variables[f"{name}_end"] = over_series, written[..., index], {"long_name": f"{name} at the window's end"}
    for name, draws in problem.effects.own_values(ends).items():
        variables[f"{name}_by_series"] = over_series, draws, {"long_name": f"{name} in each series"}
    labels = np.array(problem.dataset.labels or [""], str)[np.asarray(discretised.series.number)]
    group = xr.Dataset(variables, {"series": labels})
    return group if problem.dataset.series_count > 1 else group.squeeze("series", drop=True)
