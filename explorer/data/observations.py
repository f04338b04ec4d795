"""A study's `[data]` table: which file, how to read it, and what its columns mean."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from engines.errors import InputError, Notice, Remedy, remedy_of, reworded, within
from engines.model.data.clock import NANOSECONDS, Clock, describe, is_dated, stamps
from engines.model.data.table import KINDS, Table
from engines.settings import Settings, setting
from explorer.data import changes
from explorer.data.arranging import LAYOUTS
from explorer.data.filters import kept_rows
from explorer.data.formats import read_file
from explorer.data.intervals import COUNTED, INTERVAL, intervals
from explorer.data.periods import WEEKS
from explorer.data.split_time import ROW, TimeKeys, joined_times
from explorer.data.tables import RawTable
from explorer.data.time_formats import TIME_FORMATS
from explorer.data.transforms import with_derived

READING: tuple[str, ...] = ("sheet", "encoding", "separator", "decimal", "date_order", "header", "missing")
READING += ("layout", "first_line", "last_line", "flags", "remarks")
TIME_PARTS = ("quarter", "month", "week", "day", "hour", "minute", "second")
TIME_READING = ("time_format", "weeks", *TIME_PARTS)  # With `time`, these say when each row is.


@dataclass(frozen=True, kw_only=True)
class Source(Settings):
    """A table of observations, and the window of time that they cover."""

    title = "Data"

    file: str | None = setting(
        "text", "Text, xlsx, Parquet or netCDF. None where only gates and losses are observed.", None
    )
    kind: str = setting("text", "What a row is.", "measurements", choices=KINDS)
    time: str | None = setting("column", "The column of times: numbers or dates. With a month or day: years.", None)
    window: list[Any] | None = setting("span", "By default, from the first observation to the last.", None)
    history: bool = setting(
        "boolean", "Events before the window excite a Hawkes process, and are not scored.", False, expert=True
    )
    unit: str | None = setting(
        "text", "With dates or times of day: one unit of model time.", None, choices=tuple(NANOSECONDS)
    )
    keep: str | None = setting("text", 'The rows to use, as in: flag == 0 and site == "A".', None, expert=True)
    derived: dict[str, str] = setting(
        "labels", "New columns by name, such as log(price), or diff(log(price)) for log returns.", {}, expert=True
    )
    time_format: str | None = setting(
        "text", "How times such as 202201 or 14:30 are written.", None, choices=tuple(TIME_FORMATS), expert=True
    )
    quarter: str | None = setting("column", "A column of quarters, where the time is the year.", None, expert=True)
    week: str | None = setting("column", "A column of weeks, where the time is the year.", None, expert=True)
    weeks: str | None = setting(
        "text", "How weeks are numbered. By default, as the ISO does.", None, choices=tuple(WEEKS), expert=True
    )
    month: str | None = setting("column", "A column of months, where the time is the year.", None, expert=True)
    day: str | None = setting("column", "A column of days: of the month, or else of the year.", None, expert=True)
    hour: str | None = setting("column", "A column of hours or times of day, added to the date.", None, expert=True)
    minute: str | None = setting("column", "A column of minutes, added likewise.", None, expert=True)
    second: str | None = setting("column", "A column of seconds, added likewise.", None, expert=True)
    time_scale: float = setting(
        "number",
        "Multiplies numeric times as they are read: 1e-6 turns microseconds to seconds.",
        1,
        low=1e-100,
        expert=True,
    )
    counted: str | None = setting(
        "text",
        'The time that each count covers. Its length becomes the column "interval", for use as an exposure.',
        None,
        choices=tuple(COUNTED),
        expert=True,
    )
    series: str | None = setting("column", "A column that separates independent series.", None, expert=True)
    group: str | None = setting("column", "A column that sorts the series into groups.", None, expert=True)
    mark: str | None = setting("column", "A column of event types.", None, expert=True)
    recorded: dict[str, Any] = setting("spans", "For a series watched for part of the window: when.", {}, expert=True)
    name: str = setting("text", "The name that likelihoods pick this table by.", "data", expert=True)
    units: dict[str, str] = setting("labels", "The units of columns, in place of the file's own.", {}, expert=True)
    sheet: str | None = setting("text", "A workbook's sheet, or a netCDF file's group.", None, expert=True)
    encoding: str | None = setting("text", "The file's encoding, such as cp1252.", None, expert=True)
    separator: str | None = setting("text", "What separates the columns.", None, expert=True)
    decimal: str | None = setting("text", "The decimal mark.", None, choices=(".", ","), expert=True)
    date_order: str | None = setting(
        "text", "The order within dates.", None, choices=("ymd", "dmy", "mdy"), expert=True
    )
    header: int | None = setting("integer", "The line of the header, or 0 for none.", None, low=0, expert=True)
    layout: str | None = setting(
        "text",
        "Long has a row for each time, wide has times across the top, and a list runs along its lines.",
        None,
        choices=LAYOUTS,
        expert=True,
    )
    first_line: int | None = setting("integer", "The line of the first row.", None, low=1, expert=True)
    last_line: int | None = setting("integer", "The line of the last row.", None, low=1, expert=True)
    flags: str | None = setting(
        "text", 'The marks that may follow a number, as in "p e *", or "none".', None, expert=True
    )
    remarks: bool = setting("boolean", "Words after the last cell of a row are left out.", True, expert=True)
    missing: list[str] = setting("names", "Further markers of a missing value.", [], expert=True)
    added: list[changes.Observation] = setting(changes.FORM, "Observations beside the file's.", [], expert=True)
    removed: list[changes.Observation] = setting(changes.FORM, "Observations to leave out.", [], expert=True)

    @property
    def unchanged(self) -> "Source":
        """With nothing added or removed."""
        return replace(self, added=[], removed=[]) if self.added or self.removed else self

    def changed(self, table: Table, series: Sequence[str] = ()) -> Table:
        if not self.added and not self.removed:
            return table
        return self._windowed(
            changes.changed(table.with_history(), self.added, self.removed, [*series, *self.recorded])
        )

    def _windowed(self, table: Table) -> Table:
        """With `history`, the events before the window are set apart."""
        if not self.history:
            return table
        if self.kind != "events":
            remedy = Remedy("Use no history", ("data", self.name, "history"), False)
            raise InputError("Only events can have a history.", ("history",), remedy=remedy)
        if not self.window:
            raise InputError('The history is the events before the window, so give the "window".', ("window",))
        with within("window"):
            start = stamps(self.window)[0]
        return table.split_at(start) if is_dated(start) == is_dated(table.time) else table

    def read(self, content: bytes) -> RawTable:
        try:
            return read_file(content, str(self.file), **{key: getattr(self, key) for key in READING})
        except InputError as error:
            raise error.at(error.where or ("file",)) from None

    def observations(self, raw: RawTable) -> Table:
        """Every column that holds numbers is kept. Another is an error only if the model names it.

        What there is to say of the rows that are kept is added to the notes of `raw`.
        """
        if self.time is None:
            raise InputError(f"Name the column of times: one of {', '.join(raw.columns)}.", ("time",))
        numbers = np.arange(1.0, len(raw) + 1)
        notes = raw.notes
        if self.keep:
            try:
                kept, lost = kept_rows(raw.take(), self.keep)
            except InputError as error:
                raise error.at(error.where or ("keep",)) from None
            if lost:
                notes.append(f'Left out {lost:,} of the rows because a value that "keep" compares is missing.')
            raw = raw.take(kept)
            numbers = numbers[kept]
            raw.notes = notes
        series, marks, groups = (
            _column(raw.labels, name, key) if (name := getattr(self, key)) else None
            for key in ("series", "mark", "group")
        )
        parts = [getattr(self, key) for key in TIME_PARTS]
        if self.time == ROW and raw.find(ROW) is None and not any(parts):
            time = numbers
        else:
            keys = TimeKeys(*(getattr(self, key) for key in TimeKeys._fields))
            time = _column(lambda _: joined_times(raw, keys, series), self.time, "time")
        if self.time_scale != 1:
            if is_dated(time):
                raise InputError(
                    "Dates cannot be scaled. Set the unit instead.",
                    ("time_scale",),
                    remedy=Remedy("Leave the dates unscaled", ("data", "time_scale"), 1),
                )
            with np.errstate(over="ignore"):  # A time that overflows is refused with the table.
                time = time / float(f"{1 / self.time_scale:.15g}")  # So that 6700 times 1e-6 is the number 0.0067.
        columns, censored, unreadable = {}, {}, {}
        for header in raw.columns:
            try:
                if header != raw.find(self.time):
                    columns[header], sides = raw.bounds(header)
                    if sides.any():
                        censored[header] = sides
            except InputError as error:
                unreadable[header] = self._for_this_table(reworded(error, error.message))
        for name in (self.series, self.mark, self.group):
            columns.pop(str(name and raw.find(name)), None)
        table = Table(
            time, columns, self.kind, self.name, series, marks, unreadable, _groups(series, groups), censored=censored
        )
        if self.counted:
            if table.find(INTERVAL):
                raise InputError(f"The file has a column {INTERVAL!r} already. Use it as the exposure.", ("counted",))
            table = replace(table, columns={**columns, INTERVAL: intervals(table, self.counted, self.unit)})
        with within("derived"):
            table = with_derived(table, raw, self.derived)
        if (table := self._windowed(table)).history:
            notes.append(f"The history, which excites but is not scored, has {len(table.history):,} of the events.")
        notes[:] = map(self._for_this_table, notes)
        return table

    def _for_this_table(self, notice: str) -> str:
        """A note, or a column's error, is shown far from its table, so its remedy must name that."""
        if (remedy := remedy_of(notice)) is None:
            return notice
        key = remedy.where[-1]
        value = [*self.missing, *remedy.value] if key == "missing" else remedy.value
        return Notice(notice, Remedy(remedy.label, ("data", self.name, key), value))


def _groups(series: np.ndarray | None, groups: np.ndarray | None) -> dict[str, str]:
    if groups is None:
        return {}
    if series is None:
        raise InputError("Groups are of series, so name the series column too.", ("group",))
    found: dict[str, str] = {}
    for label, group in dict.fromkeys(zip(map(str, series), map(str, groups), strict=True)):
        if found.setdefault(label, group) != group:
            raise InputError(f"Series {label!r} is in two groups, {found[label]!r} and {group!r}.", ("group",))
    return found


def _column(read: Any, name: str, key: str) -> np.ndarray:
    try:
        return np.asarray(read(name))
    except InputError as error:
        raise error.at(error.where or (key,)) from None


def common_clock(sources: Sequence[Source], tables: Sequence[Table]) -> Clock:
    """The one window and unit that all the tables share."""
    windows = []
    for source in sources:
        with within("window"):
            windows += [stamps(source.window)] if source.window else []
    times = [table.time for table in tables if len(table)]
    if len({is_dated(each) for each in (*windows, *times)}) > 1:
        raise InputError("The window and the times must be all numbers or all dates.", ("window",))
    if not windows and not times:
        raise InputError("There are no observation times, so give the start and end of the window.", ("window",))
    start, end = windows[0] if windows else (min(each.min() for each in times), max(each.max() for each in times))
    if any(tuple(window) != (start, end) for window in windows):
        raise InputError(
            f"The tables share one window, which is already from {describe(start)} to {describe(end)}.", ("window",)
        )
    if windows and start == end:
        raise InputError("The window is empty.", ("window",))
    units = {source.unit for source in sources} - {None}
    if len(units) > 1:
        raise InputError("The tables share one unit of time.", ("unit",))
    return Clock(start, end, next(iter(units), None))
