"""Times that are spread over several columns."""

import re

import numpy as np
from jaxtyping import Float, Int, Shaped

from engines.errors import InputError, within
from engines.model.data.clock import NANOSECONDS, is_dated
from explorer.data.dates import MONTHS
from explorer.data.tables import RawTable

ROW = "row"  # As the time, where no column has this name: the rows' numbers.
CLOCK = re.compile(r"(\d\d?):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s?([ap]m)?", re.IGNORECASE | re.ASCII)


def joined_times(
    raw: RawTable, time: str, month: str | None, day: str | None, hour: str | None, minute: str | None
) -> Shaped[np.ndarray, " row"]:
    """`time` holds years if there is a `month` or a `day`, and dates if there is only an `hour` or a `minute`."""
    if month or day:
        dates = (_whole(raw, time, "time", "a year", 1678, 2261) - 1970).astype("datetime64[Y]")
        if month:
            dates = dates.astype("datetime64[M]") + (_months(raw, month) - 1)
        if day:
            days = dates.astype("datetime64[D]") + (_whole(raw, day, "day", "a day", 1, 366) - 1)
            if (late := days.astype(dates.dtype) != dates).any():
                complaint = f"is past the end of its {'month' if month else 'year'}."
                raise raw.column(day).error(int(late.argmax()), complaint, ("day",))
            dates = days
        times = dates.astype("datetime64[ns]")
    else:
        times = raw.times(time)
    for key, column, most in (("hour", hour, 24), ("minute", minute, 60)):
        if column and len(raw):
            if not is_dated(times):
                raise InputError(f"The {key} is added to dates, but {time!r} holds numbers.", (key,))
            if key == "hour" and (timed := times != times.astype("datetime64[D]")).any():
                raise raw.column(time).error(int(timed.argmax()), "has a time of day already.", (key,))
            times = times + np.round(_part_of_day(raw, column, key, most) * NANOSECONDS[key]).astype("timedelta64[ns]")
    return times


def _whole(raw: RawTable, column: str, key: str, what: str, low: int, high: int) -> Int[np.ndarray, " row"]:
    where = (key,) if raw.find(column) is None else ()  # A missing column is the fault of the key that names it.
    with within(*where):
        values = raw.numbers(column)
    if (wrong := ~((values >= low) & (values <= high) & (values == np.round(values)))).any():
        raise raw.column(column).error(int(wrong.argmax()), f"is not {what} from {low} to {high}.", (key,))
    return values.astype(np.int64)


def _months(raw: RawTable, column: str) -> Int[np.ndarray, " row"]:
    with within("month"):
        numbers = [MONTHS.get(cell.lower().rstrip(".")) for cell in raw.column(column).cells]
    return np.array(numbers, np.int64) if all(numbers) else _whole(raw, column, "month", "a month", 1, 12)


def _part_of_day(raw: RawTable, name: str, key: str, most: int) -> Float[np.ndarray, " row"]:
    with within(key):
        column = raw.column(name)
    is_clock = key == "hour" and ":" in column.cells[0]
    values = np.array(list(map(_hours, column.cells))) if is_clock else raw.numbers(name)
    if (wrong := ~((values >= 0) & (values <= most))).any():
        wanted = "a time of day, such as 14:30" if is_clock else f"a number of {key}s from 0 to {most}"
        raise column.error(int(wrong.argmax()), f"is not {wanted}.", (key,))
    return values


def _hours(cell: str) -> float:
    if not (match := CLOCK.fullmatch(cell)) or (match[4] and not 1 <= int(match[1]) <= 12):
        return np.nan
    hour = int(match[1])
    if match[4]:
        hour = hour % 12 + (12 if match[4].lower() == "pm" else 0)
    return hour + int(match[2]) / 60 + float((match[3] or "0").replace(",", ".")) / 3600
