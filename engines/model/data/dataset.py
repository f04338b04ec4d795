"""The tables of a study on one clock, and the lookups that likelihoods make in them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from engines.errors import InputError, Remedy, listing, suggest, within
from engines.model.data.clock import Clock, Stamps, describe, is_dated, stamps
from engines.model.data.table import Table
from engines.model.expressions.arrays import array_of
from engines.model.expressions.formula import Formula
from engines.numerics.ordered import merged

_BREACHES: dict[str, Callable[[Any], Any]] = {
    "finite": lambda values: False,
    "positive": lambda values: values <= 0,
    "zero or more": lambda values: values < 0,
    "from 0 to 1": lambda values: (values < 0) | (values > 1),
    "a whole number from 0 up": lambda values: (values < 0) | (values != np.round(values)),
}


class Held(NamedTuple):
    """A column of one series, held from each row to the next. It is NaN before its first row."""

    time: Float[np.ndarray, " rows"]
    value: Float[np.ndarray, " rows"]

    def at(self, time: Float[np.ndarray, " n"], side: Any = "right") -> Float[np.ndarray, " n"]:
        """With `side="left"`, the value just before each time."""
        return np.concatenate([[np.nan], self.value])[np.searchsorted(self.time, time, side)]

    def changes(self) -> Float[np.ndarray, " changes"]:
        before = np.concatenate([[np.nan], self.value])[:-1]
        return self.time[(before != self.value) & ~(np.isnan(before) & np.isnan(self.value))]


class Draw(NamedTuple):
    """One simulated path for each series, and the generator for the observations of it.

    `varying` has each series' own value of the parameters that vary between series.
    """

    time: Sequence[Float[np.ndarray, " nodes"]]
    path: Sequence[Float[np.ndarray, "nodes d"]]
    generator: np.random.Generator
    varying: Mapping[str, Float[np.ndarray, " series"]] = MappingProxyType({})

    def own_values(self, series: int | Int[np.ndarray, " n"]) -> dict[str, Any]:
        """For a scope: the values in `series` of the parameters that vary."""
        return {name: values[series] for name, values in self.varying.items()}

    def at(self, time: Float[np.ndarray, " n"], series: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n d"]:
        states = np.empty((len(time), self.path[0].shape[1]))
        for index, (nodes, path) in enumerate(zip(self.time, self.path, strict=True)):
            rows = series == index
            states[rows] = np.stack([np.interp(time[rows], nodes, column) for column in path.T], axis=1)
        return states


@dataclass(frozen=True, eq=False)
class Dataset:
    """The tables of a study on one clock.

    Attributes:
        clock: The window, and the map from the user's time to elapsed time.
        tables: The data.
        recorded: For a series that was watched for only part of the window, that part in the user's time.
        states: The names of the states.
        values: The parameters' starting values, by name.
        series: The names of any series that may have no rows.
        learned: The names of the learned parameters.
        varying: The names of the parameters that vary between series. `values` has their shared values.
    """

    clock: Clock
    tables: Sequence[Table]
    recorded: Mapping[str, Sequence[Any]]
    states: tuple[str, ...]
    values: Mapping[str, float]
    series: Sequence[str] = ()
    learned: Sequence[str] = ()
    varying: Sequence[str] = ()

    def describe(self, series: int, elapsed: float) -> str:
        """A place in words, for a message."""
        which = f" of series {self.labels[series]}" if self.series_count > 1 else ""
        return f"at time {self.clock.describe(elapsed)}{which}"

    def elapsed(self, times: Sequence[Any], what: str = "The time") -> Float[np.ndarray, " n"]:
        """Times from a study as elapsed times. One may be the name of a fixed parameter, whose value is then `t`."""

        def one(time: Any) -> Stamps:
            if not isinstance(time, str) or time not in self.values:
                return stamps([time])
            if time in self.learned:
                raise InputError(f"{time} sets a time, so it cannot be learned. Fix it.")
            if time in self.varying:
                raise InputError(f"{time} sets a time, so it cannot vary between series. Remove its spread.")
            value = np.array([self.values[time]])
            return self.clock.stamps(np.clip(value, -1, self.clock.length + 1)) if self.clock.dated else value

        return np.array([self.clock.elapsed(one(time), what)[0] for time in times], float)

    def span(self, ends: Sequence[Any]) -> tuple[float, float]:
        start, end = self.elapsed(ends)
        if not start < end:
            raise InputError(f"The stretch from {self.clock.describe(start)} to {self.clock.describe(end)} is empty.")
        return float(start), float(end)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The names of the series, in order of appearance; empty if the data are one unnamed series."""
        tables = [*self.tables, *(table.history for table in self.tables if table.history)]
        named = [label for table in tables if table.series is not None for label in pd.unique(table.series)]
        return tuple(dict.fromkeys(map(str, (*self.series, *named, *self.recorded))))

    @property
    def series_count(self) -> int:
        return max(len(self.labels), 1)

    @cached_property
    def spans(self) -> Float[np.ndarray, "series 2"]:
        """When each series was watched, in elapsed time."""
        spans = np.tile([0.0, self.clock.length], (self.series_count, 1))
        for label, ends in self.recorded.items():
            with within("recorded", label):
                spans[self.labels.index(label)] = self.span(ends)
        return spans

    @cached_property
    def _rows(self) -> dict[str, tuple[Float[np.ndarray, " rows"], Int[np.ndarray, " rows"]]]:
        return {table.name: self._locate(table) for table in self.tables}

    def _locate(self, table: Table) -> tuple[Float[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
        what = "The event at" if table.kind == "events" else "The observation at"
        with within("window"):
            try:
                time = self.clock.elapsed(table.time, what)
            except InputError as error:
                if is_dated(table.time) == self.clock.dated:
                    start, end = min(self.clock.start, table.time.min()), max(self.clock.end, table.time.max())
                    error.remedy = self.widening(start, end)
                raise
        if table.series is None:
            if self.labels and len(table):
                raise InputError(f"There are several series, so {table.name!r} needs a series column.", ("series",))
            return time, np.zeros(len(table), int)
        series = self._series_of(table)
        if (unwatched := (time < self.spans[series, 0]) | (time > self.spans[series, 1])).any():
            place = table.place(int(unwatched.argmax()))
            raise InputError(f"The row {place} lies outside the time that series was recorded.", ("recorded",))
        return time, series

    def _series_of(self, table: Table) -> Int[np.ndarray, " rows"]:
        if table.series is None:
            return np.zeros(len(table), int)
        return pd.Index(self.labels, dtype=object).get_indexer(pd.Index(table.series.astype(str), dtype=object))

    def history_rows(self, table: Table) -> tuple[Float[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
        """The elapsed time, which is negative, and the index of the series of each event before the window."""
        if (past := table.history) is None:
            return np.zeros(0), np.zeros(0, int)
        time = self.clock.since_start(past.time)
        if (time >= 0).any():  # The difference of the dates has overflowed.
            raise InputError("With dates, a history reaches back at most 292 years. Use decimal years.")
        if past.series is None and self.labels:
            raise InputError(f"There are several series, so the history of {table.name!r} needs a series column.")
        return time, self._series_of(past)

    def widening(self, start: Any, end: Any) -> Remedy | None:
        """The remedy of a window from `start` to `end`. Several tables may each state it, and then there is none."""
        if len(self.tables) > 1:
            return None
        ends = [describe(each) if self.clock.dated else float(each) for each in (start, end)]
        return Remedy("Widen the window", ("data", "window"), ends)

    def rows(self, table: Table) -> tuple[Float[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
        """The elapsed time and the index of the series of each row."""
        return self._rows[table.name]

    def row_times(self, series: int) -> Float[np.ndarray, " times"]:
        """The distinct elapsed times of a series' rows in any table, with the window's ends."""
        own = [time[index == series] for time, index in map(self.rows, self.tables)]
        return merged(np.zeros(1), *own, np.array([self.clock.length]))

    def table(self, name: str | None, events: bool = False) -> Table:
        """The table that a likelihood reads: the named one, or else the only one of the right kind."""
        names = [table.name for table in self.tables]
        if name is not None and name not in names:
            raise InputError(f"There is no table named {name!r}.{suggest(name, names)}", ("data",))
        fitting = [table for table in self.tables if name in (None, table.name) and (table.kind == "events") == events]
        if not fitting and not events:  # A mark that each event carries, such as a magnitude, is a measurement.
            fitting = [table for table in self.tables if name in (None, table.name)]
        if not fitting and not self.tables:
            wanted = "events" if events else "measurements or counts"
            raise InputError(f"This likelihood needs {wanted}. Under Data, choose a file.", ("data",))
        if not fitting:
            remedy = None
            if name or len(names) == 1:
                remedy = Remedy("Read the rows as events", ("data", name or names[0], "kind"), "events")
            message = 'This likelihood needs events. Under Data, set the kind to "events".'
            raise InputError(message, ("data",), remedy=remedy)
        if len(fitting) > 1:
            raise InputError(f"Say which table it reads: {', '.join(table.name for table in fitting)}.", ("data",))
        return fitting[0]

    def columns_in(self, formulas: Iterable[Formula]) -> list[str]:
        """The names in `formulas` that are neither states, parameters nor `t`."""
        names = (name for formula in formulas for name in formula.names)
        return list(dict.fromkeys(name for name in names if name != "t" and name not in self.values))

    def owner(self, column: str, preferred: str | None = None) -> Table:
        owners = [table for table in self.tables if table.find(column)]
        owners = [table for table in owners if table.name == preferred] or owners
        if not owners and array_of(column) != column:
            cause = "[] is only for settings that are arrays" if column.endswith("[]") else "declare that parameter"
            name = array_of(column)
            raise InputError(f"Unknown name {name!r}, in {column}: {cause}.", unknown_name=name)
        if not owners:
            known = [*self.states, *self.values, "t", "pi", *(name for each in self.tables for name in each.headers)]
            message = f"Unknown name {column!r}: it is no state, parameter or column.{suggest(column, known)}"
            raise InputError(message, unknown_name=column)
        if len(owners) > 1:
            raise InputError(f"The tables {listing(repr(each.name) for each in owners)} each have a column {column!r}.")
        return owners[0]

    def held(self, column: str, preferred: str | None = None, gaps: bool = False) -> list[Held]:
        """A column as a function of time in each series. Unless it may have `gaps`, it must cover the window."""
        table = self.owner(column, preferred)
        time, series = self.rows(table)
        value = table.column(column)
        if not gaps and np.isnan(value).any():
            place = table.place(int(np.isnan(value).argmax()))
            raise InputError(f"The covariate {column!r} is missing {place}. Fill it in, or remove that row.")
        order = np.lexsort((time, series))
        groups = np.split(order, np.searchsorted(series[order], np.arange(1, self.series_count)))
        if not gaps and any(not len(rows) or time[rows[0]] > 0 for rows in groups):
            raise InputError(f"The covariate {column!r} needs a value at the window's start, in every series.")
        return [Held(time[rows], value[rows]) for rows in groups]

    def covariates(
        self, formulas: Iterable[Formula], time: Float[np.ndarray, " n"], series: Int[np.ndarray, " n"]
    ) -> dict[str, Float[np.ndarray, " n"]]:
        """The held columns that `formulas` name, at the given times."""
        found = {}
        for name in self.columns_in(formulas):
            found[name] = np.empty(len(time))
            for index, held in enumerate(self.held(name)):
                found[name][series == index] = held.at(time[series == index])
        return found

    def row_data(
        self, formulas: Iterable[Formula], table: Table, rows: Int[np.ndarray, " n"]
    ) -> dict[str, Float[np.ndarray, " n"]]:
        """The columns that `formulas` name, for some rows: a row's own value where its table has the column."""
        time, series = (each[rows] for each in self.rows(table))
        found: dict[str, Any] = {}
        for formula in formulas:
            with within(*formula.where):
                for name in self.columns_in([formula]):
                    if not table.find(name):
                        found |= self.covariates([Formula(("name", name), ())], time, series)
                    elif (missing := np.isnan(table.column(name)[rows])).any():
                        place = table.place(int(rows[missing][0]))
                        raise InputError(f"The column {name!r} is missing {place}, where it is needed.")
                    else:
                        found[name] = table.column(name)[rows]
        return found

    def scope(self, time: Float[np.ndarray, " n"], data: Mapping[str, Any]) -> dict[str, Any]:
        """A scope for `Formula.on_host`, at the parameters' starting values."""
        return {**data, **self.values, "t": self.clock.origin + time}

    def observe(
        self, formulas: Sequence[Formula], table: Table, rows: Int[np.ndarray, " n"], draw: Draw
    ) -> list[Float[np.ndarray, " n"]]:
        """The values of `formulas` along the drawn paths, at some rows."""
        time, series = (each[rows] for each in self.rows(table))
        scope = self.scope(time, self.row_data(formulas, table, rows))
        scope |= dict(zip(self.states, draw.at(time, series).T, strict=True)) | draw.own_values(series)
        return [np.broadcast_to(formula.on_host(scope), time.shape) for formula in formulas]


def require(formula: Formula, scope: Mapping[str, Any], what: str, sign: str = "finite") -> None:
    """Refuse a formula that is free of the state, and whose values in `scope` fail `check_sign`."""
    if not formula.uses_state:
        check_sign(formula, formula.on_host(scope), what, sign)


def check_sign(formula: Formula, values: Float[np.ndarray, "..."], what: str, sign: str) -> None:
    """Refuse `values` of `formula` that are not as `sign` says: "finite", "positive", "zero or more" and so on.

    `what` is the subject of the message, such as "The noise".
    """
    wrong = ~np.isfinite(values) | _BREACHES[sign](values)
    if np.any(wrong):
        value = f"{values[wrong].flat[0]:g}"
        found = f"is {value}" if not formula.names and not formula.uses_state else f"{formula.text} comes to {value}"
        raise InputError(f"{what} must be {sign}, but {found}.", formula.where)
