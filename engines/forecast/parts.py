"""A forecast, part by part."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from engines.forecast.bands import forecast_bands, future_times
from engines.forecast.events import event_predictions
from engines.forecast.filters import mesh_plan
from engines.forecast.scores import predictive_scores
from engines.forecast.settings import Forecast
from engines.limits import check_count, check_memory
from engines.method import Summary
from engines.model.mesh import rough_node_count
from engines.model.problem import Problem
from engines.result import Heading, observed_groups


def check_forecast(problem: Problem, settings: Forecast) -> None:
    """Refuse a bad horizon, or a forecast that is too large, before the fit."""
    whole, future = problem.whole or problem, len(future_times(problem, settings))
    nodes, series = rough_node_count(whole, mesh_plan(whole)), whole.dataset.series_count
    check_count("time steps in all series", series * max(nodes, future), "forecast")
    width = math.prod(whole.events.process.shape[1:]) if whole.events else 0
    width += whole.diffusion.dimension + 2
    is_recorded = settings.ahead and not (problem.diffusion.states and problem.model.losses)
    check_memory(
        {
            ("forecast", "particles"): settings.count(problem) * width * (nodes if is_recorded else 8),
            ("forecast", "draws"): settings.draws * (settings.ahead * nodes * bool(is_recorded) + 8 * future * width),
        }
    )


def _held_out(problem: Problem, table: xr.Dataset) -> xr.Dataset:
    """The later rows, and those whose bins were still open at the end of the fit."""
    assert problem.whole
    is_later = table["time"].values > problem.clock.end
    earlier = np.flatnonzero(~is_later)
    for every, fitted in zip(problem.whole.bins, problem.bins, strict=True):
        if every.table == table.attrs["name"]:
            is_later[np.setdiff1d(every.rows, earlier[fitted.rows])] = True
    return table.isel(row=is_later)


def forecast_parts(
    problem: Problem, heading: Heading, summary: Summary, settings: Forecast, seed: int
) -> Iterator[tuple[dict[str, xr.Dataset], list[str]]]:
    """Groups for the result, with any warnings. Rows are scored only where nothing accrues between them."""
    groups, warnings = forecast_bands(problem, heading, summary, settings, seed)
    if problem.whole:
        for name, table in observed_groups(problem.whole).items():
            groups[f"forecast/{name}"] = _held_out(problem, table) if "row" in table.dims else table
    yield groups, warnings
    if settings.ahead and not problem.diffusion.states:
        yield event_predictions(problem, summary, settings, seed), []
    elif settings.ahead and not problem.model.losses:
        yield predictive_scores(problem, summary, settings, seed), []
