"""Reading a column of dates. Every spelling is rewritten as ISO 8601, which pandas then checks and converts."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from engines.errors import Remedy
from explorer.data.cells import Column
from explorer.data.periods import is_period, parse_periods, period_of

DATE_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

# Not `calendar.month_name`, which follows the locale of the process.
_MONTH_NAMES = "january february march april may june july august september october november december"
MONTHS = {name[:length]: str(n) for n, name in enumerate(_MONTH_NAMES.split(), 1) for length in (3, 4, None)}
_ISO = re.compile(r"\d{4}-\d\d(?:-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?(?P<zone>Z|[-+]\d\d:\d\d)?)?)?", re.ASCII)
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<a>\d{1,4}|[a-z]{3,9})(?:[-/.]|\.? )(?P<b>\d{1,4}|[a-z]{3,9})(?:(?:[-/.]|[.,]? )(?P<c>\d{1,4}))?"
    r"(?:(?:T|,?\s+)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d{1,9})?))?\s?(?P<half>[ap]m)?"
    r" ?(?P<zone>Z|UTC|GMT|(?:UTC|GMT)?(?P<offset>[-+]\d\d(?::?\d\d)?))?)?",
    re.IGNORECASE | re.ASCII,
)
_IN_RANGE = re.compile(r"(?:1[6-9]|2[0-2])\d\d-(?:0[1-9]|1[0-2])-(?:0[1-9]|[12]\d|3[01])")
_FIRST, _LAST = np.datetime64("1678-01-01"), np.datetime64("2262-01-01")
_PIVOT = 69  # the first two-digit year of the 1900s, as in POSIX
_ADVICE = "Write dates like 2020-04-03 or 2020-04-03 14:30:00+02:00."


def is_date(cell: str) -> bool:
    """Whether `cell` has the form of a date, a week or a quarter. Any word in a date must name a month."""
    if (match := _DATE.fullmatch(cell)) is None:
        return is_period(cell)
    words = [part.lower() for part in match.group("a", "b") if part.isalpha()]
    return len(words) < 2 and all(word in MONTHS for word in words)


def is_possible_date(cell: str) -> bool:
    """Whether some order of its parts gives `cell` a year, a month and a day in range, as 15-24 or 1001-02 lacks."""
    if (match := _DATE.fullmatch(cell.replace("\u202f", " "))) is None:
        return is_period(cell)
    return any(_IN_RANGE.fullmatch(_day(*match.group("a", "b", "c"), order=order)) for order in DATE_ORDERS)


def parse_dates(column: Column, date_order: str | None, notes: list[str]) -> Shaped[np.ndarray, " row"]:
    """The cells as `datetime64[ns]`, in UTC if they name a zone."""
    if column.cells and (period := period_of(column.cells[0])):
        return parse_periods(column, period)
    places, distinct = pd.factorize(np.array(column.cells, object))
    if 2 * len(distinct) <= len(places) > 0:  # With many series, each date comes many times.
        lines = [column.lines[row] for row in np.unique(places, return_index=True)[1]]
        return parse_dates(replace(column, cells=distinct.tolist(), lines=lines), date_order, notes)[places]
    zones = [match["zone"] for cell in column.cells if (match := _ISO.fullmatch(cell))]
    if len(zones) == len(column.cells):
        dates = _convert(list(column.cells))
    else:
        matches = _match_all(column)
        zones = [match["zone"] for match in matches]
        dates = _read_in_order(column, matches, date_order)
        _check_centuries(column, matches, dates, notes)
    if np.isnat(dates).any():
        order = f" when read {DATE_ORDERS[date_order]}" if date_order else ""
        where = ("date_order",) if date_order else ()
        raise column.error(int(np.isnat(dates).argmax()), f"is not a valid date{order}. {_ADVICE}", where)
    if any(zones) and not all(zones):
        raise column.error(zones.index(None), "has no time zone, though other rows do. Give one in all rows or none.")
    days = dates.astype("datetime64[D]")
    if (outside := (days < _FIRST) | (days >= _LAST)).any():
        raise column.error(int(outside.argmax()), "is outside the years 1678 to 2261. Give times as decimal years.")
    return dates.astype("datetime64[ns]")


def _convert(texts: list[str]) -> Shaped[np.ndarray, " row"]:
    return pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce").tz_localize(None).to_numpy()


def _match_all(column: Column) -> list[re.Match[str]]:
    matches = []
    for row, cell in enumerate(column.cells):
        match = _DATE.fullmatch(cell.replace("\u202f", " "))
        if match is None:
            raise column.error(row, f"is not a date. {_ADVICE}")
        matches.append(match)
    return matches


def _read_in_order(column: Column, matches: list[re.Match[str]], date_order: str | None) -> Shaped[np.ndarray, " row"]:
    """The dates in the given order of day, month and year, or else in the only order that suits every row."""
    clocks = [_clock(match) for match in matches]
    written = [match.group("a", "b", "c") for match in matches]
    readings = {}
    for order in [date_order] if date_order else DATE_ORDERS:
        days = {parts: _day(*parts, order=order) for parts in set(written)}
        readings[order] = _convert([days[parts] + clock for parts, clock in zip(written, clocks, strict=True)])
    valid = {order: dates for order, dates in readings.items() if not np.isnat(dates).any()}
    if not valid:
        return min(readings.values(), key=lambda dates: np.isnat(dates).sum())
    (order, dates), *rivals = valid.items()
    for rival, others in rivals:
        if (differs := dates != others).any():
            raise column.error(
                int(differs.argmax()),
                f'is ambiguous. Under Data, set the date order to "{order}" for {DATE_ORDERS[order]}, '
                f'or to "{rival}" for {DATE_ORDERS[rival]}.',
                ("date_order",),
                Remedy(f"Read the {DATE_ORDERS[order]}", ("data", "date_order"), order),
            )
    return dates


def _day(a: str, b: str, c: str | None, *, order: str) -> str:
    """The ISO form of a date written in three parts, or of a month in two. It need not be a valid one."""
    if c is None:
        year, month, day = (a, b, "1") if len(a) == 4 and a.isdigit() else (b, a, "1")
        if len(year) != 4:
            return "invalid"
    elif a.isalpha():
        month = a
        day = b
        year = c
    elif len(a) == 4 or (order == "ymd" and len(c) < 4):
        year = a
        month = b
        day = c
    elif order == "dmy" or b.isalpha():
        day = a
        month = b
        year = c
    elif order == "mdy":
        month = a
        day = b
        year = c
    else:
        return "invalid"
    month = MONTHS.get(month.lower(), month)
    if not (year + month + day).isdigit() or len(year) not in (2, 4) or max(len(month), len(day)) > 2:
        return "invalid"
    century = "" if len(year) == 4 else "19" if int(year) >= _PIVOT else "20"
    return f"{century}{year}-{month:0>2}-{day:0>2}"


def _clock(match: re.Match[str]) -> str:
    if match["hour"] is None:
        return ""
    hour = int(match["hour"])
    if match["half"]:
        if not 1 <= hour <= 12:
            return "invalid"
        hour = hour % 12 + (12 if match["half"].lower() == "pm" else 0)
    return f"T{hour:02}:{match['minute']}:{(match['second'] or '00').replace(',', '.')}{match['offset'] or ''}"


def _check_centuries(
    column: Column, matches: list[re.Match[str]], dates: Shaped[np.ndarray, " row"], notes: list[str]
) -> None:
    """Say how two-digit years were read, and refuse those that the choice of century would tear apart."""
    short = [row for row, match in enumerate(matches) if match["c"] and len(match["a"]) < 4 > len(match["c"])]
    if not short or np.isnat(dates).any():
        return
    years = dates[short].astype("datetime64[Y]").astype(int) + 1970
    if years.max() - years.min() > 80:
        raise column.error(short[years.argmax()], "could lie in either century. Write years with four digits.")
    notes.append(f"The two-digit years of {column.name!r} were read as {years.min()} to {years.max()}.")
