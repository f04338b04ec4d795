"""The table `[calibration]`: simulate many data sets from the model, and fit each as the data were fitted."""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from engines.analyses.analysis import PROGRESS, Analysis, under_way
from engines.analyses.calibration.trial import Trials
from engines.errors import InputError
from engines.fitting.driver import Fit
from engines.inference.method import Method
from engines.inference.simulation import Simulation
from engines.inference.training_set import with_values
from engines.model.problem import Problem
from engines.results.quantities import without_quantities
from engines.settings import setting

_REDRAW_SECONDS = 0.3


@dataclass(frozen=True, kw_only=True)
class Calibration(Analysis):
    """Simulate data sets like this one, fit each, and count how often the bands and intervals hold the truth."""

    section = "calibration"
    title = "Calibration study"

    sets: int = setting("integer", "How many data sets to simulate and fit.", 100, low=20, high=100_000)
    parameters: dict[str, Any] = setting(
        "numbers", "True values, in place of the fit's estimates. The fits still hold a fixed one at its own.", {}
    )
    from_priors: bool = setting("boolean", "Draw the true value of each learned parameter from its prior.", False)

    def validate(self, fit: Fit) -> None:
        problem = fit.problem
        try:
            with_values(problem, Simulation(parameters=self.parameters).truth(problem.parameters).values())
        except InputError as error:
            raise error.at(("parameters",)) from None
        if self.from_priors and not any(problem.parameters[name].prior for name in problem.learned):
            raise InputError("No learned parameter has a prior to be drawn from.", ("from_priors",))

    def trials(self, problem: Problem, method: Method, estimates: Mapping[str, float], seed: int) -> Trials:
        """The trials for `problem` and `method`. `estimates`, from the real data, are the default true values."""
        parameters = {
            name: replace(each, start=estimates.get(name, each.start)) for name, each in problem.parameters.items()
        }
        truth = Simulation(parameters=self.parameters).truth(parameters)
        drawn = []
        if self.from_priors:
            drawn = [name for name in problem.learned if parameters[name].prior and name not in self.parameters]
        return Trials(replace(problem, query_times=()), method, truth, tuple(drawn), seed)

    def run(self, fit: Fit) -> Iterator[xr.Dataset]:
        trials = self.trials(fit.problem, fit.method, medians(fit.latest.result), fit.seed)
        if not trials.quantities:
            words = "There is no hidden state and nothing is learned, so there is no interval to test."
            yield xr.Dataset(attrs={"outcome": "unknown", "headline": "There is nothing to calibrate", "words": words})
            return
        outcomes: list[xr.Dataset] = []
        so_far = under_way("")
        due = 0.0
        for number in range(self.sets):
            doing = so_far.assign_attrs({PROGRESS: f"Fitting data set {number + 1} of {self.sets}…"})
            yield doing
            for outcome in trials.run(number):
                if outcome is not None:
                    outcomes.append(outcome)
                yield doing
            if time.monotonic() >= due:  # The verdict is left out until the end, since it would flicker.
                so_far = trials.group(outcomes).drop_attrs()
                due = time.monotonic() + _REDRAW_SECONDS
        yield trials.group(outcomes)


def medians(result: xr.DataTree) -> dict[str, float]:
    """The estimate of each learned parameter; of estimates for each series, the median."""
    if "parameters" not in result.children:
        return {}
    estimates = without_quantities(result["parameters"].dataset)["estimate"]
    return {str(name): float(np.median(estimates.sel(parameter=name))) for name in estimates["parameter"].values}
