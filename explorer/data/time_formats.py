"""Times that are neither plain numbers nor whole dates: the values of `time_format`."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int, Shaped

from engines.model.data.clock import NANOSECONDS
from explorer.data.cells import Column
from explorer.data.dates import MONTHS, parse_dates
from explorer.data.periods import parse_periods, period_of
from explorer.data.tables import RawTable

TIME_FORMATS = {
    "number": "plain numbers",
    "year_month": "years with months",
    "year_week": "years with weeks",
    "year_quarter": "years with quarters",
    "year_month_day": "dates without separators",
    "decimal_year": "years, with any month or quarter as a fraction",
    "split_year": "years that run into the next",
    "month_year": "months with two-digit years",
    "month_day": "months and days",
    "day_month": "days and months",
    "time_of_day": "times of day",
    "duration": "durations in hours and minutes",
    "minutes_seconds": "durations in minutes and seconds",
    "spreadsheet_days": "a spreadsheet's serial days",
    "unix_seconds": "seconds since 1970",
    "unix_milliseconds": "milliseconds since 1970",
}
CLOCKED = ("time_of_day", "duration", "minutes_seconds")  # These give numbers, in the study's unit.
YEARLESS = ("month_day", "day_month")  # These give the day of the year.

CLOCK = re.compile(r"(\d\d?):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s?([ap]m)?", re.IGNORECASE | re.ASCII)
DURATION = re.compile(
    r"(-?)(?:(\d{1,6}) days?,? )?(\d{1,6}):([0-5]\d(?:[.,]\d+)?)(?::([0-5]\d(?:[.,]\d+)?))?", re.ASCII
)
PAIR = re.compile(r"(\d\d?|[a-z]{3,9})(?:[-/.]|\.? )(\d\d?|[a-z]{3,9})\.?", re.IGNORECASE | re.ASCII)
PACKED = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[T_ ]?(\d\d)(\d\d)?(\d\d)?Z?|\.0)?", re.ASCII)
SPLIT_YEAR = re.compile(r"(\d{4})[-/\u2013](\d\d|\d{4})", re.ASCII)

# The day that is 0, and the seconds in a unit. Spreadsheets count a 29 February 1900, hence not 31 December.
_EPOCHS = {
    "spreadsheet_days": ("1899-12-30", 86_400.0),
    "unix_seconds": ("1970-01-01", 1.0),
    "unix_milliseconds": ("1970-01-01", 1e-3),
}
_MONTH_LENGTHS = np.array([31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])

Labels = Shaped[np.ndarray, " row"] | None
Values = Float[np.ndarray, " row"]


def read_times(
    raw: RawTable, name: str, time_format: str | None, unit: str | None, weeks: str | None, series: Labels
) -> Shaped[np.ndarray, " row"]:
    """A column of times as numbers or as `datetime64[ns]`. With no format, a number stays a number."""
    column = raw.column(name)
    if not len(raw):
        return raw.times(name)
    time_format = time_format or _evident_format(column.cells[0])
    match time_format:
        case None:
            return raw.times(name)
        case "year_month" | "year_week" | "year_quarter":
            return parse_periods(column, time_format.removeprefix("year_"), weeks)
        case "year_month_day":
            return parse_dates(_rewritten(column, unpacked, "a date such as 20200403"), None, raw.notes)
        case "month_year":
            return parse_dates(_rewritten(column, _first_of_month, "a month such as Apr-20"), "dmy", raw.notes)
        case "split_year":
            return _each(column, first_year, "a year that runs into the next, such as 1990-91")
        case "month_day" | "day_month":
            return _yearless(raw, column, time_format, series)
        case "time_of_day" | "duration" | "minutes_seconds":
            return _seconds(raw, column, time_format, series) / (NANOSECONDS[unit or "second"] / 1e9)
    values = raw.numbers(name)
    if np.isnan(values).any():
        raise column.error(
            int(np.isnan(values).argmax()), "stands where a time is needed. Fill it in, or remove the row."
        )
    return values if time_format in ("number", "decimal_year") else _since_epoch(column, values, time_format)


def _evident_format(cell: str) -> str | None:
    if period := period_of(cell):
        return f"year_{period}"
    if CLOCK.fullmatch(cell):
        return "time_of_day"
    return "duration" if DURATION.fullmatch(cell) else None


def _each(column: Column, read: Callable[[str], float], wanted: str) -> Values:
    values = np.array(list(map(read, column.cells)), float)
    if np.isnan(values).any():
        raise column.error(int(np.isnan(values).argmax()), f"is not {wanted}.")
    return values


def _rewritten(column: Column, rewrite: Callable[[str], str], wanted: str) -> Column:
    cells = list(map(rewrite, column.cells))
    if not all(cells):
        raise column.error(cells.index(""), f"is not {wanted}.")
    return replace(column, cells=cells)


def unpacked(cell: str) -> str:
    """20200403 or 202004031430 in the ISO form, or nothing."""
    if not (match := PACKED.fullmatch(cell)):
        return ""
    return "{}-{}-{}T{}:{}:{}".format(*match.groups("00"))


def _first_of_month(cell: str) -> str:
    return f"1-{match[1]}-{match[2]}" if (match := PAIR.fullmatch(cell)) else ""


def first_year(cell: str) -> float:
    """1990 for 1990-91 or 1990/1991, and NaN for anything else."""
    match = SPLIT_YEAR.fullmatch(cell)
    return float(match[1]) if match and str(int(match[1]) + 1).endswith(match[2]) else np.nan


def hours_of_day(cell: str) -> float:
    """14.5 for 14:30 or 2:30 PM, and NaN for anything else."""
    return _clock_seconds(cell) / 3600


def _clock_seconds(cell: str) -> float:
    if not (match := CLOCK.fullmatch(cell)) or (match[4] and not 1 <= int(match[1]) <= 12):
        return np.nan
    hour = int(match[1])
    if match[4]:
        hour = hour % 12 + (12 if match[4].lower() == "pm" else 0)
    seconds = hour * 3600 + int(match[2]) * 60 + float((match[3] or "0").replace(",", "."))
    return seconds if seconds <= 86_400 else np.nan


def _duration_seconds(cell: str, pair_unit: float) -> float:
    """`pair_unit` is the seconds in the last of two parts: 60 for hours and minutes, or 1."""
    if not (match := DURATION.fullmatch(cell)):
        return np.nan
    days, first, second, third = (float(part.replace(",", ".")) for part in match.groups("0")[1:])
    seconds = (first * 60 + second) * (60 if match[5] else pair_unit) + third
    sign = -1 if match[1] else 1
    return sign * days * 86_400 + seconds if match[2] else sign * seconds  # As Python writes -1 day, 23:00:00.


def _seconds(raw: RawTable, column: Column, time_format: str, series: Labels) -> Values:
    if time_format == "time_of_day":
        seconds = _each(
            column, _clock_seconds, "a time of day, such as 14:30. For durations, set the time format under Data"
        )
        return seconds + 86_400 * _rollovers(raw, column, seconds, series, "day")
    pair_unit = 60 if time_format == "duration" else 1
    return _each(column, lambda cell: _duration_seconds(cell, pair_unit), "a duration, such as 36:15 or 36:15:00")


def month_and_day(cell: str, time_format: str) -> tuple[int, int]:
    """The month's number and the day, which is 1 for a month alone. Both are 0 if the cell is no such thing."""
    match = PAIR.fullmatch(cell)
    month, day = match.groups() if match else (cell.rstrip("."), "1")
    if match and (day.isalpha() or (time_format == "day_month" and month.isdigit())):
        month, day = day, month
    month = MONTHS.get(month.lower(), month)
    if not re.fullmatch(r"\d\d? \d\d?", f"{month} {day}", re.ASCII):
        return 0, 0
    is_valid = 1 <= int(month) <= 12 and 1 <= int(day) <= _MONTH_LENGTHS[int(month) - 1]
    return (int(month), int(day)) if is_valid else (0, 0)


def _yearless(raw: RawTable, column: Column, time_format: str, series: Labels) -> Values:
    months, days = np.array([month_and_day(cell, time_format) for cell in column.cells]).T
    if not months.all():
        example = "04-23" if time_format == "month_day" else "23-04"
        raise column.error(int(months.argmin()), f"is not a day of the year, such as {example} or Apr 23.")
    return days_of_year(raw, column, months, days, series)


def days_of_year(
    raw: RawTable, column: Column, months: Int[np.ndarray, " row"], days: Int[np.ndarray, " row"], series: Labels
) -> Values:
    """From 1 on 1 January, and on past the year's end. A year is a leap year if it has a row on 29 February."""
    if (late := days > _MONTH_LENGTHS[months - 1]).any():
        raise column.error(int(late.argmax()), "is past the end of its month.")
    in_leap_year = (np.cumsum(_MONTH_LENGTHS) - _MONTH_LENGTHS)[months - 1] + days
    years = _rollovers(raw, column, in_leap_year.astype(float), series, "year")
    leap_years = np.unique(years[in_leap_year == 60])
    lacks_leap_day = (months > 2) & ~np.isin(years, leap_years)
    return (in_leap_year - lacks_leap_day + 365 * years + np.searchsorted(leap_years, years)).astype(float)


def _rollovers(raw: RawTable, column: Column, values: Values, series: Labels, cycle: str) -> Int[np.ndarray, " row"]:
    """How many days or years have passed at each row, going by the order of the rows within each series.

    A new one starts where the time falls back by more than half its range. A smaller fall is a row out of order.
    """
    passed = np.zeros(len(values), int)
    for rows in rows_of_series(series, len(values)):
        steps = np.diff(values[rows])
        rises, falls = (steps > 0).sum(), (steps < 0).sum()
        if min(rises, falls) > max(2, len(steps) / 4) and len(np.unique(values[rows])) > len(rows) / 2:
            continue  # The rows are in no order.
        if falls > max(2 * rises - 1, 1):
            rows, steps = rows[::-1], -steps[::-1]  # The newest row is first.
        passed[rows[1:]] = np.cumsum(-steps > np.ptp(values[rows]) / 2)
    if passed.any():
        raw.notes.append(
            f"Column {column.name!r} names no {cycle}, so a new {cycle} was begun wherever it starts again: "
            f"it covers {passed.max() + 1:,} {cycle}s."
        )
    return passed


def rows_of_series(series: Labels, length: int) -> list[Int[np.ndarray, " n"]]:
    """The rows of each series, in the file's order."""
    if series is None or not length:
        return [np.arange(length)]
    order = np.argsort(series, kind="stable")
    return np.split(order, np.flatnonzero(series[order][1:] != series[order][:-1]) + 1)


def _since_epoch(column: Column, values: Values, time_format: str) -> Shaped[np.ndarray, " row"]:
    epoch, unit = _EPOCHS[time_format]
    with np.errstate(over="ignore"):
        seconds = values * unit + np.datetime64(epoch, "s").astype(np.int64)
    if (outside := np.abs(seconds) > 9.2e9).any():
        complaint = f"is outside the years 1678 to 2261 when read as {TIME_FORMATS[time_format]}."
        raise column.error(int(outside.argmax()), complaint, ("time_format",))
    step = 1000 if time_format == "spreadsheet_days" else 1  # In microseconds: a fraction of a day is not exact.
    return (np.round(seconds * 1e6 / step).astype(np.int64) * step * 1000).astype("datetime64[ns]")
