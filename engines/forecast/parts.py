"""A forecast, part by part."""

from collections.abc import Iterator

import xarray as xr

from engines.forecast.bands import forecast_bands
from engines.forecast.events import event_predictions
from engines.forecast.scores import predictive_scores
from engines.forecast.settings import Forecast
from engines.method import Summary
from engines.model.problem import Problem
from engines.result import Heading, observed_groups


def forecast_parts(
    problem: Problem, heading: Heading, summary: Summary, settings: Forecast, seed: int
) -> Iterator[tuple[dict[str, xr.Dataset], list[str]]]:
    """Groups for the result, with any warnings. Rows are scored only where nothing accrues between them."""
    groups, warnings = forecast_bands(problem, heading, summary, settings, seed)
    if problem.whole:
        for name, table in observed_groups(problem.whole).items():
            later = table.isel(row=table["time"].values > problem.clock.end) if "row" in table.dims else table
            groups[f"forecast/{name}"] = later
    yield groups, warnings
    if settings.ahead and not problem.diffusion.states:
        yield event_predictions(problem, summary, settings, seed), []
    elif settings.ahead and not problem.model.losses:
        yield predictive_scores(problem, summary, settings, seed), []
