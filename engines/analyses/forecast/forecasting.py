"""The table `[forecast]`: bands past the end of the data, and scores of predictions."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from engines.analyses.analysis import Analysis, Findings
from engines.analyses.forecast.bands import forecast_bands, future_times
from engines.analyses.forecast.events import event_predictions
from engines.analyses.forecast.filters import has_exact_scores, is_exact, mesh_plan, parameter_draws
from engines.analyses.forecast.from_fit import fitted_ends
from engines.analyses.forecast.scores import predictive_scores
from engines.analyses.forecast.settings import ForecastSettings
from engines.analyses.residuals.one_step import PARTICLES
from engines.errors import InputError
from engines.fitting.driver import Fit
from engines.limits import check_count, check_memory
from engines.model.discretisation.mesh import rough_node_count
from engines.model.problem import Problem
from engines.model.terms import has_exact_values
from engines.results.tree import observed_groups


@dataclass(frozen=True, kw_only=True)
class Forecast(ForecastSettings, Analysis):
    """Bands past the end of the data, and how well each observation or event is predicted from those before it."""

    section = "forecast"
    title = "Forecast"

    def validate(self, fit: Fit) -> None:
        """Refuse a bad horizon, or a forecast that is too large."""
        problem = fit.problem
        is_scored = self._is_scored(problem)
        needs_particles = not is_exact(problem) or (is_scored and not has_exact_scores(problem))
        if problem.events and has_exact_values(problem.model.points):
            raise InputError("A Hawkes process cannot be forecast beside exact values. Give them a small positive sd.")
        whole = problem.whole or problem
        times = future_times(problem, self)
        if problem.events and (power := problem.events.process.power) and times[-1] > 10 * power.reach:
            message = f"A power law is followed only up to a lag of {10 * power.reach:g}. Forecast less far."
            raise InputError(message, ("forecast", "horizon"))
        future = len(times)
        nodes = rough_node_count(whole, mesh_plan(whole))
        check_count("time steps in all series", whole.dataset.series_count * max(nodes, future), "forecast")

        width = self.numbers_in_particle(whole)
        particles = self.count(problem) * width * (nodes if is_scored else 8) if needs_particles else 0
        scores = 4 * self.ahead * nodes if is_scored else 0
        draws = self._draw_count(fit) if problem.learned or needs_particles else 1
        check_memory(
            {("forecast", "particles"): particles, ("forecast", "draws"): draws * (scores + 8 * future * width)}
        )

    def run(self, fit: Fit) -> Iterator[Findings]:
        """First the bands, with any data that were held out, and then the scores."""
        problem, summary = fit.problem, fit.latest.summary
        assert summary is not None
        draws = parameter_draws(problem, summary, self._draw_count(fit), _is_integrated(fit))
        ends = None
        if _starts_from_fit(problem):
            ends = fitted_ends(fit, np.median(draws, axis=1), self.particles or PARTICLES)
        bands = forecast_bands(problem, fit.latest.heading, draws, self, fit.seed, ends)
        groups = dict(bands.groups)
        if problem.whole:
            for name, table in observed_groups(problem.whole).items():
                groups[f"forecast/{name}"] = _held_out(problem, table) if "row" in table.dims else table
        warnings = list(bands.warnings)
        if problem.whole and self.ahead and _lacks_densities(problem):
            warnings.append(
                "The held-out rows are not scored, since particles give an exact value no density. "
                "Compare them with the bands, or see the one-step residuals of a fit to all the data."
            )
        elif problem.whole and self.ahead and ends is not None and problem.bins:
            warnings.append(
                "The held-out bins are not scored, since the prior starts flat. Compare them with the bands, or under "
                'Prior set "initial".'
            )
        yield Findings(groups, warnings)
        if self._is_scored(problem) and problem.diffusion.states:
            yield predictive_scores(problem, draws, self, fit.seed, ends)
        elif self._is_scored(problem):
            yield Findings(event_predictions(problem, draws, self, fit.seed))

    def _draw_count(self, fit: Fit) -> int:
        """Where a draw costs one pass of the Kalman filter or one solution of an ODE, many of them are cheap."""
        if fit.problem.diffusion.has_one_path and fit.problem.learned and not fit.problem.events:
            return self.draws or 256
        return self.draws or (256 if _is_integrated(fit) and has_exact_scores(fit.problem) else 16)

    def _is_scored(self, problem: Problem) -> bool:
        """Rows are not scored if a running loss accrues between them, nor by particles if some are exact."""
        if _lacks_densities(problem):
            return False
        if _starts_from_fit(problem) and (not problem.whole or problem.bins):  # The particles begin at the fit's end.
            return False
        return bool(self.ahead) and not (problem.diffusion.states and problem.model.losses)


def _starts_from_fit(problem: Problem) -> bool:
    """Whether particles may be needed, and cannot be drawn from the initial law."""
    return bool(problem.diffusion.diffuse) and not has_exact_scores(problem)


def _lacks_densities(problem: Problem) -> bool:
    return has_exact_values(problem.model.points) and not has_exact_scores(problem)


def _is_integrated(fit: Fit) -> bool:
    """Whether a deterministic method has integrated the parameters out, so that its draws are the true posterior's."""
    return getattr(fit.method, "parameters", None) == "integrated"


def _held_out(problem: Problem, table: xr.Dataset) -> xr.Dataset:
    """The later rows, and those whose bins were still open at the end of the fit."""
    assert problem.whole
    is_later = table["time"].values > problem.clock.end
    earlier = np.flatnonzero(~is_later)
    for every, fitted in zip(problem.whole.bins, problem.bins, strict=True):
        if every.table == table.attrs["name"]:
            is_later[np.setdiff1d(every.rows, earlier[fitted.rows])] = True
    return table.isel(row=is_later)
