"""Weeks, quarters and months that are written as a year and a number. Each stands for its first day."""

import re
from collections.abc import Callable

import numpy as np
from jaxtyping import Int, Shaped

from engines.errors import Remedy
from explorer.data.cells import Column

WEEKS = {"iso": "ISO weeks", "cdc": "CDC weeks", "january": "weeks from 1 January"}

_LETTER = r"(?P<letter>week|wk|w|qtr|q|m)"
_YEAR_FIRST = re.compile(rf"(?P<year>\d{{4}})[-_/:. ]?{_LETTER}[- ]?(?P<number>\d\d?)", re.IGNORECASE | re.ASCII)
_YEAR_LAST = re.compile(rf"{_LETTER} ?(?P<number>\d\d?)(?:[-_/ ]|, )(?P<year>\d{{4}})", re.IGNORECASE | re.ASCII)
_BARE = re.compile(r"(?P<year>\d{4})[-_/:. ]?(?P<number>\d\d?)(?:\.0)?", re.ASCII)
_PERIODS = {"w": "week", "q": "quarter", "m": "month"}
_EXAMPLES = {"week": "2022-W01 or 202201", "quarter": "2022-Q1 or 20221", "month": "2022-01 or 202201"}
_MOST = {"week": 53, "quarter": 4, "month": 12}

Whole = Int[np.ndarray, " row"]


def _lettered(cell: str) -> re.Match[str] | None:
    return _YEAR_FIRST.fullmatch(cell) or _YEAR_LAST.fullmatch(cell)


def period_of(cell: str) -> str | None:
    """Which of "week", "quarter" and "month" a cell such as 2020-W05, Q1 2020 or 2020M01 says that it is."""
    return _PERIODS[match["letter"][0].lower()] if (match := _lettered(cell)) else None


def is_period(cell: str) -> bool:
    """Whether `cell` is a year with a week, a quarter or a month, and has a letter that says which."""
    return _lettered(cell) is not None


def year_and_number(cell: str) -> tuple[int, int] | None:
    """The two parts of a period, with or without its letter."""
    match = _lettered(cell) or _BARE.fullmatch(cell)
    return (int(match["year"]), int(match["number"])) if match else None


def parse_periods(column: Column, period: str, weeks: str | None = None) -> Shaped[np.ndarray, " row"]:
    """The first day of the week, quarter or month in each cell, as `datetime64[ns]`."""
    known: dict[str, tuple[int, int]] = {}
    for cell in dict.fromkeys(column.cells):
        parts = year_and_number(cell)
        if parts is None or period_of(cell) not in (None, period) or not 1678 < parts[0] < 2261:
            complaint = f"is not a year from 1679 to 2260 with a {period}, such as {_EXAMPLES[period]}."
            raise column.error(column.cells.index(cell), complaint)
        known[cell] = parts
    years, numbers = np.array([known[cell] for cell in column.cells], np.int64).reshape(-1, 2).T
    return first_days(years, numbers, period, weeks, column.error)


def first_days(
    years: Whole, numbers: Whole, period: str, weeks: str | None, error: Callable[..., Exception]
) -> Shaped[np.ndarray, " row"]:
    """The start of each numbered period. `error` is that of the column that holds the numbers."""
    if (wrong := (numbers < 1) | (numbers > _MOST[period])).any():
        raise error(int(wrong.argmax()), f"is not a {period} from 1 to {_MOST[period]}.")
    if period != "week":
        months = (years - 1970) * 12 + (numbers - 1) * (3 if period == "quarter" else 1)
        return months.astype("datetime64[M]").astype("datetime64[ns]")
    weeks = weeks or "iso"
    if (wrong := numbers > _weeks_in(years, weeks)).any():
        row, other = int(wrong.argmax()), fitting_weeks(years, numbers)[0]
        complaint = f'is week 53, but {years[row]} has 52 {WEEKS[weeks]}. Under Data, set "weeks" to "{other}".'
        raise error(row, complaint, ("weeks",), Remedy(f"Read as {WEEKS[other]}", ("data", "weeks"), other))
    return (_first_week(years, weeks) + 7 * (numbers - 1)).astype("datetime64[D]").astype("datetime64[ns]")


def fitting_weeks(years: Whole, numbers: Whole) -> list[str]:
    """The ways of numbering weeks in which each of these years is long enough."""
    return [weeks for weeks in WEEKS if (np.minimum(numbers, 53) <= _weeks_in(years, weeks)).all()]


def _first_week(years: Whole, weeks: str) -> Whole:
    """In days since 1970. Week 1 holds 4 January, and starts on a Monday for the ISO and a Sunday for the CDC."""
    new_year = (years - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(np.int64)
    if weeks == "january":
        return new_year
    fourth = new_year + 3
    return fourth - (fourth + (3 if weeks == "iso" else 4)) % 7  # 1970 began on a Thursday.


def _weeks_in(years: Whole, weeks: str) -> Whole:
    return (_first_week(years + 1, weeks) - _first_week(years, weeks) + 6) // 7
