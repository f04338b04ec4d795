"""Guesses at what the columns of a table are for. Each becomes a key of the study, where it can be changed.

The candidates for each role are weighed in `guessing/`. The roles are filled in turn, since each depends on those
before: the time and its parts, the series, the column to model, the kind of data, and the time that a count covers.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Int

from engines.errors import InputError, Remedy
from engines.model.data.clock import is_dated
from engines.model.data.table import Table
from explorer.data.cells import excerpt
from explorer.data.guessing import kind, names, series, time, values
from explorer.data.guessing.columns import Candidate, Profile, joint_codes, profiles, repeats
from explorer.data.intervals import INTERVAL
from explorer.data.observations import TIME_PARTS, Source
from explorer.data.split_time import ROW
from explorer.data.tables import RawTable
from explorer.data.time_formats import CLOCK, CLOCKED, YEARLESS


class Roles:
    """A table's columns, with the roles that `source` gives them so far."""

    def __init__(self, raw: RawTable, source: Source) -> None:
        self.raw, self.source = raw.take(), source
        self.columns = profiles(self.raw)

    def column(self, name: str | None) -> Profile | None:
        return self.columns.get(self.raw.find(name) or "") if name else None

    @property
    def time(self) -> Profile | None:
        return self.column(self.source.time)

    def _named_by(self, *keys: str) -> list[Profile]:
        return [column for key in keys if (column := self.column(getattr(self.source, key)))]

    @property
    def others(self) -> list[Profile]:
        """The columns that have no role yet."""
        taken = self._named_by("time", *TIME_PARTS, "series", "mark", "group")
        return [each for each in self.columns.values() if each not in taken]

    @property
    def time_codes(self) -> Int[np.ndarray, " row"]:
        """The same number for rows whose time is written alike."""
        return joint_codes(*(each.codes for each in self._named_by("time", *TIME_PARTS)))

    def orders_rows_otherwise(self, header: str) -> bool:
        """Whether another column of times is more than the chosen time in other words."""
        if self.time is None or (other := self.column(header)) not in self.others or other is None:
            return False
        return repeats(other.codes) != repeats(self.time_codes) and other.distinct > self.time_codes.max(initial=0)

    def series_candidates(self) -> list[Candidate]:
        if self.time is None:
            return series.series_candidates(self.others, np.arange(len(self.raw)))
        return series.series_candidates([*self._named_by("series"), *self.others], self.time_codes)

    def value_candidates(self, table: Table) -> list[Candidate]:
        return values.value_candidates(self.others, table)

    def kind_candidates(self, table: Table, column: str | None, is_chosen: bool) -> list[Candidate]:
        return kind.kind_candidates(self.others, table, column, is_chosen or bool(self.source.derived))

    def measured_column(self, table: Table) -> str | None:
        """The last derived column, or else the best of the file's."""
        if self.source.derived:
            return table.find(list(self.source.derived)[-1])
        if "value" in self.raw.roles:
            return self.raw.roles["value"]
        if candidates := self.value_candidates(table):
            return str(candidates[0].value)
        # Modelling one of two columns with the same name gives the error that says so.
        return next((each for each in self.raw.columns if each not in self.columns), None)

    def without_interval(self, table: Table) -> Table:
        if not self.source.counted:
            return table
        return replace(table, columns={name: each for name, each in table.columns.items() if name != INTERVAL})


def guess_roles(raw: RawTable, source: Source, guess_kind: bool = True, column: str | None = None) -> dict[str, Any]:
    """Values for the keys that `source` leaves open. It stops at the first fault, which reading will then name.

    `column` is the one to model, if the user has chosen it.
    """
    roles, found = Roles(raw, source), dict[str, Any]()
    if chosen := roles.column(column):
        roles.columns = {header: each for header, each in roles.columns.items() if each is not chosen}

    def adopt(**keys: Any) -> None:
        keys = {key: value for key, value in keys.items() if value is not None and getattr(roles.source, key) is None}
        found.update(keys)
        roles.source = replace(roles.source, **keys)

    with suppress(InputError):
        adopt(time=raw.roles.get("time"), series=raw.roles.get("series"))
        if roles.source.time is None:
            needs_year = bool(source.quarter or source.month or source.week or source.day)
            candidates = time.time_candidates(roles.columns, source.kind, needs_year)
            adopt(time=candidates[0].value if candidates else _last_resort(raw, chosen))
        if (stamp := roles.time) is not None and len(raw):
            has_parts = any(getattr(source, key) for key in TIME_PARTS)
            formats = time.format_candidates(stamp, roles.columns)
            if formats and source.time_scale == 1 and not _has_numeric_window(source, formats[0].value):
                adopt(time_format=formats[0].value if formats[0].score > 0 else None)
            elif stamp.is_mostly(CLOCK.fullmatch):
                adopt(time_format="time_of_day")
            if not has_parts:
                adopt(**time.time_parts(stamp, roles.columns, roles.source.time_format))
            keys = {key: getattr(roles.source, key) for key in ("time_format", "week")}
            adopt(weeks=time.week_numbering(stamp, roles.columns, keys))
        if roles.source.series is None and not raw.roles and (candidates := roles.series_candidates()):
            adopt(series=candidates[0].value)
        table = replace(roles.source, derived={}).observations(raw.take())
        if is_dated(table.time):
            adopt(unit=time.unit_of_dates(table))
        elif roles.source.time_format in CLOCKED:
            adopt(unit=time.unit_of_clock(table, str(roles.source.time_format)))
        if source.derived:
            table = roles.source.observations(raw.take())
        measured = table.find(column) if column else roles.measured_column(table)
        if guess_kind:
            found["kind"] = roles.kind_candidates(table, measured or column, is_chosen=bool(column))[0].value
        split = roles.column(found.get("series"))
        if found.get("kind") == "events" and split and not split.is_named(names.SERIES):
            del found["series"]  # Events may share a time without being of different series.
        if found.get("kind", source.kind) == "counts" and measured in table.columns:
            readings = kind.counted_candidates(table, str(measured), roles.source.unit)
            adopt(counted=readings[0].value if readings else None)
    return found


def _has_numeric_window(source: Source, time_format: str) -> bool:
    """A window in numbers says that the times are to stay numbers."""
    is_packed = time_format.startswith(("year_", "unix_", "spreadsheet_"))
    return is_packed and any(isinstance(each, int | float) for each in source.window or ())


def _last_resort(raw: RawTable, chosen: Profile | None) -> str:
    """With no candidate, the first column is read, so that the error shows what its cells are."""
    return ROW if chosen else raw.columns[0]


def measured_column(raw: RawTable, table: Table, source: Source) -> str | None:
    """The column that a proposal explains: the last derived one, or else the best of the file's, if any will do."""
    return Roles(raw, source).measured_column(table)


def time_label(source: Source) -> str | None:
    """For the axis, where the name of the column of times would mislead."""
    if source.time_format in CLOCKED:
        return f"{source.time} ({source.unit or 'second'}s)"
    if source.time_format in YEARLESS:
        return "day of the year"
    if source.time_format == "decimal_year":
        return None
    return "date" if source.quarter or source.month or source.week or source.day else None


def nothing_to_model(raw: RawTable, table: Table, source: Source) -> InputError:
    """The error for a table that has no `measured_column`, with the reason for each column that is left."""
    reasons = [
        f"{each.header!r} holds text such as {excerpt(each.sample[0])}"
        if each.sample and not each.is_numeric
        else f"{each.header!r} is an index, an identifier or a part of the time"
        for each in Roles(raw, source).others[:4]
    ]
    cause = f": {'; '.join(reasons)}" if reasons else " beside the time"
    return InputError(
        f'There is no column of numbers to model{cause}. For events, set the kind to "events" under Data.',
        remedy=Remedy("Read the rows as events", ("data", "kind"), "events"),
    )
