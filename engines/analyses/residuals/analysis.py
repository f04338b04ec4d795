"""The table `[residuals]`."""

from collections.abc import Iterator
from dataclasses import dataclass

import xarray as xr

from engines.analyses.analysis import Analysis, Findings
from engines.analyses.residuals.exact import is_exact
from engines.analyses.residuals.leftovers import FALSE_ALARMS, FEWEST_ROWS, Leftovers, leftovers
from engines.analyses.residuals.one_step import PARTICLES, one_step
from engines.errors import InputError, some
from engines.fitting.driver import Fit
from engines.model.likelihood import why_undrawable
from engines.model.problem import Problem
from engines.settings import setting

_MOST_FAULTS = 4
_CHEAP_SERIES, _CHEAP_NUMBERS = 200, 2_000_000
_NO_COLUMN = "Only measurements and counts have residuals, and there are none. The filtered bands are ready."


@dataclass(frozen=True, kw_only=True)
class Residuals(Analysis):
    """Predict each observation from those before it, and test the errors. It gives the filtered bands too."""

    section = "residuals"
    title = "One-step residuals"

    particles: int = setting(
        "integer", "For a model that is not linear and Gaussian.", PARTICLES, low=500, high=100_000, expert=True
    )

    def run(self, fit: Fit) -> Iterator[xr.Dataset | Findings]:
        problem = fit.problem
        try:
            found = yield from one_step(fit.latest, fit.seed, range(problem.dataset.series_count), self.particles)
        except InputError as error:
            said = {"outcome": "unknown", "headline": "There are no residuals", "words": error.message}
            yield Findings({self.section: xr.Dataset(attrs=said)}, [f"There are no residuals. {error.message}"])
            return
        group = found.residuals()
        said = _verdict(leftovers(group, problem.clock, problem.diffusion.dimension), group.sizes["column"])
        if lacking := why_undrawable(problem.contributions, "residuals"):
            said["words"] = f"{said['words']} {lacking}" if group.sizes["column"] else lacking
        yield Findings({**found.bands(), self.section: group.assign_attrs(said)})


def is_cheap(problem: Problem) -> bool:
    """Whether the residuals are exact and take only a moment, so that they may be worked out unasked."""
    series, nodes = problem.dataset.series_count, sum(map(len, problem.tables))
    numbers = (nodes + 256 * series) * (problem.diffusion.dimension + 3) ** 2
    return is_exact(problem.model) and series <= _CHEAP_SERIES and numbers <= _CHEAP_NUMBERS


def described(found: Leftovers) -> list[str]:
    """The faults that matter most with what would mend them, or else a sentence that says what was tested."""
    if found.faults or not found.columns:
        return [*found.faults[:_MOST_FAULTS], *dict.fromkeys(found.advice)]
    return [
        f"The {found.rows:,} one-step residuals of {some(found.columns, 3)} show no cycle, autocorrelation, bias, "
        f"wrong scatter or outlier. A true model fails these tests at most about once in {1 / FALSE_ALARMS:.0f} times."
    ]


def _verdict(found: Leftovers, columns: int) -> dict[str, str]:
    """The headline of a poor outcome is its first fault, so that one line says what is left over."""
    if not columns:
        return {"outcome": "unknown", "headline": "There are no residuals", "words": _NO_COLUMN}
    if not found.columns:
        words = f"A column needs {FEWEST_ROWS} residuals to be tested."
        return {"outcome": "unknown", "headline": "There are too few residuals to test", "words": words}
    headline = found.faults[0].removesuffix(".") if found.faults else "The residuals look like noise"
    return {"outcome": "poor" if found.faults else "good", "headline": headline, "words": " ".join(described(found))}
