"""What is to be forecast, and the data that are held out of the fit for it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from engines.errors import InputError, within
from engines.model.data.clock import stamps
from engines.model.data.table import Table
from engines.model.likelihoods.binning import ROUNDING
from engines.model.problem import Problem
from engines.settings import Settings, setting


@dataclass(frozen=True, kw_only=True)
class ForecastSettings(Settings):
    """The keys of the table `[forecast]`."""

    horizon: float | None = setting(
        "number",
        "How far ahead, in units of time. By default over the held-out data, or else a fifth of the window.",
        None,
        low=1e-300,
        high=1e100,
    )
    held_out: Any = setting("time", "The data after this time are not fitted, but predicted and scored.", None)
    ahead: int = setting("integer", "Score predictions from 1 to this many rows ahead. 0: none.", 2, low=0, high=50)
    draws: int | None = setting(
        "integer",
        "Of the parameters, each with a filter: by default 16. It is 256 for an ODE with a known start, and for an "
        "exact forecast with them integrated out.",
        None,
        low=2,
        high=1000,
        expert=True,
    )
    particles: int | None = setting(
        "integer",
        "In each filter: by default 500, or 20 for random jumps. A linear Gaussian model needs none.",
        None,
        low=1,
        high=10**6,
        expert=True,
    )

    def count(self, problem: Problem) -> int:
        """The particles in each filter."""
        if problem.events and not problem.diffusion.states:
            return (self.particles or 20) if problem.events.process.jump_sds else 1
        return 1 if problem.diffusion.has_one_path else self.particles or 500

    def numbers_in_particle(self, problem: Problem) -> int:
        """About how many numbers one particle holds, with any excitation that it carries."""
        excitations = math.prod(problem.events.process.shape[1:]) if problem.events else 0
        return problem.diffusion.dimension + 2 + excitations

    def prepare(self, problem: Problem) -> Problem:
        """The problem without its held-out data."""
        if self.held_out is None:
            return problem
        with within("forecast", "held_out"):
            (end,) = stamps([self.held_out])
            if not 0 < problem.clock.elapsed(np.array([end]))[0] < problem.clock.length:
                raise InputError("It must lie inside the window, so that there are data on both sides.")
            recorded = {label: [span[0], _earlier(span[1], self.held_out)] for label, span in problem.recorded.items()}
            tables = [_until(problem, table, end) for table in problem.tables]
            parts: dict[str, Any] = {"clock": replace(problem.clock, end=end), "tables": tables, "recorded": recorded}
            try:
                return replace(problem, **parts, series=problem.dataset.labels, whole=problem)
            except InputError as error:
                raise InputError(f"With the later data held out: {error.message}") from None


def _until(whole: Problem, table: Table, end: Any) -> Table:
    """A bin that is still open at `end` is held out whole."""
    for bins in whole.bins:
        if bins.table == table.name:
            is_over = bins.end <= whole.clock.elapsed(np.array([end]))[0] + ROUNDING * (bins.end - bins.start)
            table = table.filled(bins.column, bins.rows[is_over], bins.count[is_over])
    return table.take(np.flatnonzero(table.time <= end))


def _earlier(first: Any, second: Any) -> Any:
    return first if np.less(*stamps([first, second])) else second
