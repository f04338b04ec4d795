"""Counts, counts in bins and binned events in one form, and their means under some rates."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from engines.model.problem import Problem
from engines.model.terms import Signal

_LARGEST_MEAN = 1e15


class Counts(NamedTuple):
    """Of one signal in one series. Where `start` is `end`, the rate is taken at that time."""

    start: Float[np.ndarray, " rows"]
    end: Float[np.ndarray, " rows"]
    observed: Float[np.ndarray, " rows"]
    exposure: Any

    @property
    def middle(self) -> Float[np.ndarray, " rows"]:
        return (self.start + self.end) / 2

    def means(self, time: Any, rates: Float[np.ndarray, "paths nodes"]) -> Float[np.ndarray, "paths rows"]:
        if np.array_equal(self.start, self.end):
            return rates[:, np.searchsorted(time, self.start)] * self.exposure
        totals = np.cumsum(np.diff(time, prepend=0.0) * (rates + np.roll(rates, 1, axis=1)) / 2, axis=1)
        found = [np.interp(self.end, time, each) - np.interp(self.start, time, each) for each in totals]
        return np.array(found) * self.exposure


def binned(problem: Problem, times: Float[np.ndarray, " events"], series: int, bins: int) -> Counts:
    """Events in equal bins over the time that their series was watched."""
    edges = np.interp(np.linspace(0, 1, bins + 1), [0, 1], problem.dataset.spans[series])
    return Counts(edges[:-1], edges[1:], np.histogram(times, edges)[0], 1.0)


def observed_counts(problem: Problem, signal: Signal, series: int, event_bins: int) -> Counts:
    """The counts that `signal` explains in one series. Events are counted in `event_bins` bins."""
    table = next(table for table in problem.tables if table.name == signal.table)
    time, own = problem.dataset.rows(table)
    if signal.role == "intensity":
        is_of_type = table.marks.astype(str) == signal.mark if signal.mark and table.marks is not None else True
        return binned(problem, time[(own == series) & is_of_type], series, event_bins)
    for bins in problem.bins:
        if (bins.term.rate, bins.table, bins.column) == (signal.formula, signal.table, signal.column):
            return Counts(*(each[bins.series == series] for each in (bins.start, bins.end, bins.count, bins.exposure)))
    rows = (own == series) & ~np.isnan(table.column(signal.column))
    assert signal.exposure is not None
    return Counts(time[rows], time[rows], table.column(signal.column)[rows], signal.exposure[rows])


def poisson(generator: np.random.Generator, means: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """Poisson draws, as floats. The means are first brought within the range that NumPy takes."""
    return generator.poisson(np.clip(np.nan_to_num(means), 0, _LARGEST_MEAN)).astype(float)
