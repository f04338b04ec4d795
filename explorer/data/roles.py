"""Guesses at what the columns of a table are for. Each becomes a key of the study, where it can be changed."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from engines.errors import InputError
from engines.model.data.clock import NANOSECONDS, is_dated
from engines.model.data.table import Table
from explorer.data.cells import MISSING
from explorer.data.censored import split_bound
from explorer.data.dates import is_date
from explorer.data.numerals import is_number
from explorer.data.observations import TIME_PARTS, Source
from explorer.data.records import even_sample
from explorer.data.split_time import ROW
from explorer.data.tables import RawTable
from explorer.data.time_formats import CLOCK

_TIME = r"t|\w*time\w*|(?:.*[ _])?(?:date|time|year)s?(?:[ _].*)?|yr|datum|jahr|zeit"
_LESSER_TIME = r"(?:second|minute|hour|day|week|month|step|period)s?|age"
_PARTS = {"month": "month|mon?|mm|monat", "day": "day|dd|doy|day.of.year|tag", "hour": "hour|hr|hh", "minute": "minute"}
_SERIES = r"(?:series|trial|recording|subject|station|site|replicate)(?:[ _]?id)?"
_COUNT = r"(?:.*[ _])?(?:counts?|cases)"


def _named(pattern: str, header: str) -> bool:
    return re.fullmatch(pattern, re.sub(r"[(\[].*", "", header[:200]).strip("# "), re.IGNORECASE) is not None


def guess_roles(raw: RawTable, source: Source, guess_kind: bool = True) -> dict[str, Any]:
    """Values for the keys that `source` leaves open. It stops at the first fault, which reading will then name."""
    raw = raw.take()
    found = dict[str, Any]()
    with suppress(InputError):
        if source.time is None:
            found["time"] = _time(raw, source.kind)
        if not any(getattr(source, key) for key in _PARTS):
            found |= _parts(raw, source.time or found["time"])
        table = replace(source, **found, derived={}).observations(raw.take())
        if source.unit is None and is_dated(table.time):
            found["unit"] = _unit(table)
        if source.series is None and (series := _series(raw, table)):
            found["series"] = series
        if guess_kind:
            source = replace(source, **found)
            found["kind"] = _kind(raw, source.observations(raw.take()), source)
    return found


def _sample(raw: RawTable, header: str) -> list[str]:
    return [cell for cell in even_sample(raw.column(header).cells) if cell.lower() not in MISSING]


def _numbers(raw: RawTable, header: str) -> Float[np.ndarray, " row"]:
    with suppress(InputError):
        return raw.numbers(header)
    return np.full(len(raw), np.nan)


def _time(raw: RawTable, kind: str) -> str:
    headers = [each for each in raw.columns if raw.columns.count(each) == 1] or list(raw.columns)
    samples = {header: _sample(raw, header) for header in headers}
    dated = [
        each for each, cells in samples.items() if 2 * sum(is_date(c) and not is_number(c) for c in cells) > len(cells)
    ]
    named = [each for pattern in (_TIME, _LESSER_TIME) for each in headers if _named(pattern, each)]
    if dated or named:
        return (dated or named)[0]
    numeric = [each for each in headers if any(map(is_number, samples[each]))] or headers
    if kind == "events":
        return numeric[0]
    steps = np.diff(_numbers(raw, numeric[0]))
    is_ordered = (steps >= 0).all() or (steps <= 0).all()
    # A first column in no order is still taken for the time if others follow it: rows may be unsorted.
    return numeric[0] if is_ordered or len(numeric) > 1 else ROW


def _parts(raw: RawTable, time: str) -> dict[str, str]:
    """The columns that complete a time which repeats, or a date beside a time of day."""
    if not len(raw) or (header := raw.find(time)) is None:
        return {}
    others = [each for each in raw.columns if each != header and raw.columns.count(each) == 1]
    named = {key: each for key, pattern in _PARTS.items() for each in reversed(others) if _named(pattern, each)}
    clocks = [each for each in others if (cells := _sample(raw, each)) and all(map(CLOCK.fullmatch, cells))]
    if clocks:
        named = {key: each for key, each in named.items() if key != "minute"} | {"hour": clocks[0]}
    years = _numbers(raw, header)
    if not np.isin(years, np.arange(1678, 2262)).all():
        is_day = all(is_date(cell) and not is_number(cell) and ":" not in cell for cell in _sample(raw, header))
        return {key: named[key] for key in ("hour", "minute") if key in named and "hour" in named and is_day}
    if "month" in named or "day" in named:
        return named if "day" in named else {"month": named["month"]}
    following = raw.columns[raw.columns.index(header) + 1 :][:2]
    if header.startswith("column_") and following and len(np.unique(years)) < len(years):
        second, third = _numbers(raw, following[0]), _numbers(raw, following[-1])
        if np.isin(second, np.arange(1, 13)).all():
            has_days = len(np.unique(years * 12 + second)) < len(years) and np.isin(third, np.arange(1, 32)).all()
            return dict(zip(("month", "day")[: 1 + bool(has_days)], following, strict=False))
        if np.isin(second, np.arange(1, 367)).all():
            return {"day": following[0]}
    return {}


def _unit(table: Table) -> str:
    """About the usual gap between rows."""
    gaps = np.diff(np.unique(table.time).astype(np.int64).astype(float))
    gap = max(np.median(gaps), gaps.sum() / 1e5) if len(gaps) else NANOSECONDS["day"]
    fitting = [unit for unit, length in NANOSECONDS.items() if length <= 1.1 * gap and unit != "week"]
    return fitting[-1] if fitting else "millisecond"


def _series(raw: RawTable, table: Table) -> str | None:
    """A column that is named like one, or else one of text that tells the rows at each time apart."""
    is_tied = len(np.unique(table.time)) < len(table) == len(raw)
    for header in sorted(table.headers, key=lambda each: not _named(_SERIES, each)):
        if _named(_SERIES, header) or (is_tied and header in table.unreadable):
            with suppress(InputError):
                labels = raw.labels(header)
                is_key = _named(_SERIES, header) or not pd.MultiIndex.from_arrays([table.time, labels]).has_duplicates
                if is_key and 1 < len(np.unique(labels)) <= len(labels) / 2:
                    return header
    return None


def _kind(raw: RawTable, table: Table, source: Source) -> str:
    """Whole numbers alone do not make counts: a measurement in small units has them too."""
    if (column := measured_column(raw, table, source)) is None:
        return "events"
    if column not in table.columns or column in table.censored or not _named(_COUNT, column):
        return "measurements"
    values = table.columns[column][~np.isnan(table.columns[column])]
    return "counts" if (values == np.abs(np.round(values))).all() else "measurements"


def measured_column(raw: RawTable, table: Table, source: Source) -> str | None:
    """The last derived column, or else the first of numbers that is neither a flag nor the time over again.

    One with a faulty cell is not passed over, so that its fault is reported.
    """
    time = table.time.astype(np.int64).astype(float) if is_dated(table.time) else table.time

    def demerits(header: str) -> tuple[bool, ...]:
        is_part = any(_named(pattern, header) for pattern in (_TIME, *_PARTS.values()))
        if header in table.unreadable:
            return False, is_part, False, False
        present = ~np.isnan(values := table.columns[header])
        values, distinct = values[present], len(np.unique(values[present]))
        with np.errstate(all="ignore"):
            is_time = distinct > 2 and abs(np.corrcoef(time[present], values)[0, 1]) > 0.99999
            is_time |= is_dated(table.time) and (abs(1970 + time[present] / NANOSECONDS["year"] - values) < 1).all()
        return (
            not distinct,
            bool(is_time) or is_part,
            distinct <= min(2, len(values) - 1),
            distinct < min(12, len(values) / 4),
        )

    def is_numeric(header: str) -> bool:
        if header in table.unreadable and raw.columns.count(header) == 1:
            cells = _sample(raw, header)
            return 2 * sum(is_number(split_bound(cell)[1]) for cell in cells) >= len(cells)
        return header in table.columns or header in table.unreadable

    taken = {raw.find(name) for key in (*TIME_PARTS, "series", "mark", "group") if (name := getattr(source, key))}
    derived = [str(table.find(name)) for name in reversed(source.derived)]
    headers = [each for each in raw.columns if each not in taken and is_numeric(each)]
    return derived[0] if derived else min(headers, key=demerits, default=None)
