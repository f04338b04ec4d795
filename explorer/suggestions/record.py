"""The data that a model is sought for, as plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from engines.errors import InputError
from engines.model.data.table import Table
from engines.model.problem import Problem

MOST_ROWS, MOST_SERIES, FEWEST_ROWS = 4000, 20, 10
_FEWEST_CELLS, _CELLS_FOR_EVENT = 256, 4
_SMALL_COUNT = 3  # Whole numbers may be counts only if they come down to this. A river's flow in whole units does not.

Rows = Float[np.ndarray, " rows"]


@dataclass(frozen=True, eq=False)
class Record:
    """One column, or the numbers of events in short cells of time, in order of series and then of time.

    Attributes:
        sort: "measurements", "counts" or "events"; or "whole numbers", which may be measurements or counts.
        column: The column's header. Events have none.
        time: Elapsed since the window's start.
        series: The number of each row's series, from 0 with no gap.
        labels: The name of each series.
        exposure: What a rate is multiplied by to give each row's mean.
        exposure_keys: The keys that say so in a likelihood.
        events: The times of the events in each series.
        note: What was left out, to keep the search quick.
    """

    problem: Problem
    table: Table
    sort: str
    column: str
    time: Rows
    values: Rows
    series: Int[np.ndarray, " rows"]
    labels: np.ndarray
    exposure: Rows
    exposure_keys: Mapping[str, Any] = field(default_factory=dict)
    events: tuple[np.ndarray, ...] = ()
    note: str = ""

    @cached_property
    def slices(self) -> list[slice]:
        """The rows of each series."""
        edges = np.searchsorted(self.series, np.arange(self.series[-1] + 2))
        return list(map(slice, edges[:-1], edges[1:]))

    @cached_property
    def gap(self) -> float:
        """The usual time between rows."""
        gaps = np.diff(self.time)[np.diff(self.series) == 0]
        if not (gaps > 0).any():
            raise InputError("No series has rows at two different times, so there is no path to model.")
        return float(np.median(gaps[gaps > 0]))

    @cached_property
    def span(self) -> float:
        """The length of the longest series."""
        return max(float(np.ptp(self.time[rows])) for rows in self.slices)


def record_of(problem: Problem) -> tuple[Record, Record]:
    """All that the first likelihood of a column or of events observes, and the part of it that is screened."""
    observing = [each for each in problem.likelihoods if each.kind in ("cox", "hawkes") or hasattr(each, "column")]
    if not observing or not problem.tables:
        raise InputError("A model can be sought only for a column of data or for events, and this study has neither.")
    likelihood = observing[0]
    table = next((each for each in problem.tables if each.name == getattr(likelihood, "data", None)), problem.tables[0])
    if likelihood.kind in ("cox", "hawkes"):
        record = _of_events(problem, table)
        return record, record
    whole = _of_column(problem, table, likelihood)
    return whole, _screened(whole)


def _series_of(table: Table, rows: Int[np.ndarray, " rows"]) -> tuple[np.ndarray, Int[np.ndarray, " rows"]]:
    names = np.full(len(rows), "") if table.series is None else np.asarray(table.series)[rows].astype(str)
    return np.unique(names, return_inverse=True)


def _of_column(problem: Problem, table: Table, likelihood: Any) -> Record:
    column = str(table.find(likelihood.column))
    if likelihood.kind == "binomial":
        raise InputError(f"{column!r} holds successes out of trials, and none of the candidates is a model of those.")
    if table.sides(column).any() or getattr(likelihood, "censored", None):
        raise InputError(f"{column!r} has censored values, which the quick fits of the candidates cannot take.")
    values, time = table.column(column), problem.clock.elapsed(table.time)
    exposure, keys = _exposure(problem, table, likelihood)
    rows = np.flatnonzero(np.isfinite(values) & (exposure > 0))
    if len(rows) < FEWEST_ROWS:
        raise InputError(f"It takes {FEWEST_ROWS} values to choose between models, and {column!r} has {len(rows)}.")
    if not np.ptp(values[rows]):
        raise InputError(f"All the values of {column!r} are the same, so there is nothing to choose a model by.")
    labels, series = _series_of(table, rows)
    order = np.lexsort((time[rows], series))
    rows, series = rows[order], series[order]
    values = values[rows]
    are_whole = bool((values == np.rint(values)).all() and values.min() >= 0 and values.max() < 2**53)
    if are_whole and (table.kind == "counts" or likelihood.kind in ("poisson", "negative_binomial")):
        sort = "counts"
    elif are_whole and values.min() <= _SMALL_COUNT and np.gcd.reduce(values.astype(np.int64)) == 1:
        sort = "whole numbers"
    else:
        sort = "measurements"
    return Record(problem, table, sort, column, time[rows], values, series, labels, exposure[rows], keys)


def _exposure(problem: Problem, table: Table, likelihood: Any) -> tuple[Rows, dict[str, Any]]:
    """The exposure times the width of any bin, and the keys that state them."""
    keys = {key: value for key in ("exposure", "bin") if (value := getattr(likelihood, key, None)) is not None}
    exposure, stated = np.ones(len(table)), keys.get("exposure", 1)
    if isinstance(stated, str) and table.find(stated):
        exposure = exposure * table.column(stated)
    else:
        try:
            exposure = exposure * float(stated)
        except ValueError:
            raise InputError(
                f"The exposure {stated!r} must be a number or a column for a model to be sought."
            ) from None
    if "bin" in keys:
        bins = problem.bins[0]
        exposure[bins.rows] *= bins.end - bins.start
        keys["bin_time"] = likelihood.bin_time
    return exposure, keys


def _screened(whole: Record) -> Record:
    """The first series, and the latest rows of each. Its time is still that of the window."""
    slices = whole.slices[:MOST_SERIES]
    while len(slices) > 1 and slices[-1].stop > MOST_ROWS and len(slices) > 4:
        slices = slices[:-1]
    most = MOST_ROWS // len(slices) if slices[-1].stop > MOST_ROWS else MOST_ROWS
    rows = np.concatenate([np.arange(each.start, each.stop)[-most:] for each in slices])
    if len(rows) == len(whole.time):
        return whole
    which = f"from the first {len(slices)} of {len(whole.slices):,} series" if len(whole.slices) > 1 else "the latest"
    note = f"The candidates were screened on {len(rows):,} of the {len(whole.time):,} rows, {which}."
    parts = {key: getattr(whole, key)[rows] for key in ("time", "values", "series", "exposure")}
    return replace(whole, **parts, note=note)


def _of_events(problem: Problem, table: Table) -> Record:
    if problem.recorded:
        raise InputError("The quick fits of the candidates need every series of events to span the whole window.")
    if len(table) < FEWEST_ROWS or not problem.clock.length:
        raise InputError(f"It takes {FEWEST_ROWS} events to choose between models, and there are {len(table)}.")
    labels, series = _series_of(table, np.arange(len(table)))
    time, count = problem.clock.elapsed(table.time), min(len(labels), MOST_SERIES)
    events = tuple(np.sort(time[series == number]) for number in range(count))
    cells = min(max(_CELLS_FOR_EVENT * max(map(len, events)), _FEWEST_CELLS), MOST_ROWS // count)
    edges = np.linspace(0, problem.clock.length, cells + 1)
    return Record(
        problem=problem,
        table=table,
        sort="events",
        column="",
        time=np.tile((edges[1:] + edges[:-1]) / 2, count),
        values=np.concatenate([np.histogram(each, edges)[0] for each in events]).astype(float),
        series=np.repeat(np.arange(count), cells),
        labels=labels,
        exposure=np.full(cells * count, edges[1]),
        events=events,
        note=f"The candidates were screened on the first {count} of {len(labels):,} series."
        if count < len(labels)
        else "",
    )
