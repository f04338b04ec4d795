"""Times that are spread over several columns."""

import re
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from engines.errors import InputError, Remedy, Where, within
from engines.model.data.clock import NANOSECONDS, is_dated
from explorer.data.cells import Column
from explorer.data.dates import MONTHS
from explorer.data.periods import first_days
from explorer.data.tables import RawTable
from explorer.data.time_formats import YEARLESS, Labels, days_of_year, hours_of_day, read_times

ROW = "row"  # As the time, where no column has this name: the rows' numbers.
_NUMBERED = re.compile(r"(?:week|wk|w|quarter|qtr|q|m)? ?(\d\d?)(?:\.0)?", re.IGNORECASE | re.ASCII)


class TimeKeys(NamedTuple):
    """The keys of `[data]` that say when each row is."""

    time: str
    time_format: str | None = None
    unit: str | None = None
    weeks: str | None = None
    quarter: str | None = None
    month: str | None = None
    week: str | None = None
    day: str | None = None
    hour: str | None = None
    minute: str | None = None
    second: str | None = None


def joined_times(raw: RawTable, keys: TimeKeys, series: Labels = None) -> Shaped[np.ndarray, " row"]:
    """`time` holds years if there is a `quarter`, `month`, `week` or `day`, and days if there is only an `hour`."""
    time, hour, minute = keys.time, keys.hour, keys.minute
    if keys.day and keys.time_format in YEARLESS and len(raw):
        months, days = _months(raw, time, "time"), _whole(raw, keys.day, "day", "a day", 1, 31)
        times = days_of_year(raw, raw.column(keys.day), months, days, series)
    elif keys.time_format == "decimal_year":
        times = _decimal_years(raw, keys)
    elif keys.quarter or keys.month or keys.week or keys.day:
        times = _from_years(raw, keys)
    else:
        times = read_times(raw, time, keys.time_format, keys.unit, keys.weeks, series)
    is_day_number = keys.time_format in ("number", *YEARLESS)
    for key, column, most in (("hour", hour, 24), ("minute", minute, 60), ("second", keys.second, 61)):
        if column and len(raw):
            if is_day_number and not is_dated(times):
                times = times + _part_of_day(raw, column, key, most) * NANOSECONDS[key] / NANOSECONDS["day"]
                continue
            if not is_dated(times):
                raise InputError(f"The {key} is added to dates, but {time!r} holds numbers.", (key,))
            if key == "hour" and (timed := times != times.astype("datetime64[D]")).any():
                raise raw.column(time).error(int(timed.argmax()), "has a time of day already.", (key,))
            times = times + np.round(_part_of_day(raw, column, key, most) * NANOSECONDS[key]).astype("timedelta64[ns]")
    return times


def _decimal_years(raw: RawTable, keys: TimeKeys) -> Float[np.ndarray, " row"]:
    if key := next((key for key in ("week", "day") if getattr(keys, key)), None):
        raise InputError(f"Only a month or a quarter can be added to decimal years, and no {key}.", (key,))
    years = read_times(raw, keys.time, "number", None, None, None)
    if keys.month:
        return years + (_months(raw, keys.month, "month") - 1) / 12
    if keys.quarter:
        with within("quarter"):
            column = raw.column(keys.quarter)
        numbers = np.array(list(map(period_number, column.cells)), np.int64)
        if (wrong := (numbers < 1) | (numbers > 4)).any():
            raise column.error(int(wrong.argmax()), "is not a quarter from 1 to 4.", ("quarter",))
        return years + (numbers - 1) / 4
    return years


def is_packed_clock(values: Float[np.ndarray, " row"]) -> bool:
    """Whether numbers are times of day without their colon, such as 930 and 1445."""
    is_valid = (values >= 0) & (values <= 2400) & (values % 100 < 60) & (values % 1 == 0)
    return bool(is_valid.all() and (values >= 100).any())


def _from_years(raw: RawTable, keys: TimeKeys) -> Shaped[np.ndarray, " row"]:
    years = _whole(raw, keys.time, "time", "a year", 1678, 2261)
    given = [key for key in ("quarter", "week", "month", "day") if getattr(keys, key)]
    if (period := given[0]) in ("quarter", "week"):
        if len(given) > 1:
            raise InputError(f"A year and a {period} fix the date, so name no {given[1]} beside them.", (given[1],))
        with within(period):
            column = raw.column(getattr(keys, period))
        numbers = np.array(list(map(period_number, column.cells)), np.int64)
        return first_days(years, numbers, period, keys.weeks, partial(_error_at, column, period))
    dates = (years - 1970).astype("datetime64[Y]")
    if keys.month:
        dates = dates.astype("datetime64[M]") + (_months(raw, keys.month, "month") - 1)
    if keys.day:
        days = dates.astype("datetime64[D]") + (_whole(raw, keys.day, "day", "a day", 1, 366) - 1)
        if (late := days.astype(dates.dtype) != dates).any():
            complaint = f"is past the end of its {'month' if keys.month else 'year'}."
            raise raw.column(keys.day).error(int(late.argmax()), complaint, ("day",))
        dates = days
    return dates.astype("datetime64[ns]")


def _error_at(
    column: Column, key: str, row: int, complaint: str, where: Where = (), remedy: Remedy | None = None
) -> InputError:
    return column.error(row, complaint, where or (key,), remedy)


def period_number(cell: str) -> int:
    """The number in a cell such as 3, Q3, W03 or M03, or else 0."""
    return int(match[1]) if (match := _NUMBERED.fullmatch(cell)) else 0


def _whole(raw: RawTable, column: str, key: str, what: str, low: int, high: int) -> Int[np.ndarray, " row"]:
    where = (key,) if raw.find(column) is None else ()  # A missing column is the fault of the key that names it.
    with within(*where):
        values = raw.numbers(column)
    if (wrong := ~((values >= low) & (values <= high) & (values == np.round(values)))).any():
        raise raw.column(column).error(int(wrong.argmax()), f"is not {what} from {low} to {high}.", (key,))
    return values.astype(np.int64)


def _months(raw: RawTable, column: str, key: str) -> Int[np.ndarray, " row"]:
    with within(*((key,) if key != "time" else ())):
        cells = raw.column(column).cells
    numbers = np.array([MONTHS.get(cell.lower().rstrip(".")) or period_number(cell) for cell in cells], np.int64)
    return numbers if ((numbers >= 1) & (numbers <= 12)).all() else _whole(raw, column, key, "a month", 1, 12)


def _part_of_day(raw: RawTable, name: str, key: str, most: int) -> Float[np.ndarray, " row"]:
    with within(key):
        column = raw.column(name)
    is_clock = key == "hour" and ":" in column.cells[0]
    values = np.array(list(map(hours_of_day, column.cells))) if is_clock else raw.numbers(name)
    if key == "hour" and is_packed_clock(values):
        values = values // 100 + values % 100 / 60
    if (wrong := ~((values >= 0) & (values <= most))).any():
        wanted = "a time of day, such as 14:30" if is_clock else f"a number of {key}s from 0 to {most}"
        raise column.error(int(wrong.argmax()), f"is not {wanted}.", (key,))
    return values
