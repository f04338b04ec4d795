"""Column names that are times, or parts of a time: `2021-03-01`, `1960`, `pop_1990`, `2020Q1`, `Jan`, `day 7`."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from datetime import date, timedelta
from itertools import pairwise
from typing import NamedTuple

from explorer.data.cells import MISSING, is_flagged, is_value
from explorer.data.dates import MONTHS, is_date
from explorer.data.numerals import is_number
from explorer.data.records import even_sample

YEAR = r"(?:1[5-9]|2[01])\d\d"
TIME_NAME = re.compile(
    r"(?:t|time\w*|date\w*|(?:year|month|week|day|hour|minute|second|period)s?)(?: ?[(\[].*)?", re.IGNORECASE
)
YEAR_NAME = re.compile(r"(?:.*[ _])?(?:year|yr|yyyy|jahr|année|año|season)s?|w?y|column_1", re.IGNORECASE)
_INITIALS = "DJFMAMJJASONDJ"
_FOREIGN_MONTHS = (
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
)
_MONTHS = {
    name[:length]: str(number)
    for names in _FOREIGN_MONTHS
    for number, name in enumerate(names.split(), 1)
    for length in (3, 4, None)
    if name[:length] != "jui"
} | {"mrz": "3", **MONTHS}
_SPANS = r"(?:year|month|week|day|hour|minute|second|time|visit|wk|hr|min|sec)s?"


class Heading(NamedTuple):
    """The time that a column's name gives, as text, and the rest of the name, which says what was measured."""

    time: str
    stem: str = ""


class Across(NamedTuple):
    """The times across the top of a table: which part of a time they are, and each by the index of its column."""

    part: str
    headings: dict[int, Heading]


def is_figure(cell: str) -> bool:
    """Whether a cell is a number, even if it is censored or has letters after it."""
    return is_number(re.sub(r"^[<>]| [a-z]{1,3}$", "", cell)) or is_flagged(cell)


def mostly(cells: Sequence[str], test: Callable[[str], object]) -> bool:
    """Whether most of the cells that are not missing pass a test."""
    present = [cell for cell in even_sample(cells) if cell.lower() not in MISSING]
    return 2 * sum(bool(test(cell)) for cell in present) > len(present)


def month_number(cell: str) -> str | None:
    """The number of a month that is named, or written as `M01`."""
    if found := re.fullmatch(r"[Mm](0[1-9]|1[0-2])", cell):
        return str(int(found[1]))
    return _MONTHS.get(cell.lower().rstrip("."))


def quarter_start(cell: str) -> str | None:
    """The number of the first month of a quarter such as `Q2`."""
    found = re.fullmatch(r"(?:q|qtr|quarter)[ .]?([1-4])", cell, re.IGNORECASE)
    return str(3 * int(found[1]) - 2) if found else None


def _middle_month(cell: str) -> str | None:
    """Three months that go by their initials, as in `DJF`, stand for the middle one."""
    return str(_INITIALS.index(cell) + 1) if len(cell) == 3 and cell in _INITIALS else None


def _date(cell: str) -> Heading | None:
    if found := re.fullmatch(r"X(\d+)\.(\d+)\.(\d+)", cell):  # as R rewrites a name
        cell = "/".join(found.groups())
    if found := re.fullmatch(rf"({YEAR})[-_ ]?(\w.*)|(\w+)[-_ ]({YEAR})", cell):
        year, rest = found[1] or found[4], found[2] or found[3]
        if month := month_number(rest) or quarter_start(rest):
            return Heading(f"{year}-{month:0>2}")
        if re.fullmatch(r"W[0-5]\d", rest):
            return Heading(f"{year}-{rest}")
        if re.fullmatch(r"[SH][12]", rest):
            return Heading(f"{year}-{6 * int(rest[1]) - 5:02}")
    if re.fullmatch(rf"{YEAR}(?:0[1-9]|1[0-2])(?:[0-3]\d)?", cell):
        return Heading("-".join(filter(None, (cell[:4], cell[4:6], cell[6:]))))
    if (found := re.fullmatch(r"(\w{3})-(\d\d)", cell)) and (month := month_number(found[1])):  # as Excel shows one
        return Heading(f"{19 if int(found[2]) >= 69 else 20}{found[2]}-{month:0>2}")
    return Heading(cell) if is_date(cell) and is_value(cell) and not is_number(cell) else None


def first_year(cell: str) -> str | None:
    """The year in which a season such as `1990-91` or `1990/1991` starts."""
    found = re.fullmatch(rf"({YEAR})[-/\N{{EN DASH}}](\d\d|{YEAR})", cell)
    return found[1] if found and str(int(found[1]) + 1).endswith(found[2]) else None


def _season(cell: str) -> Heading | None:
    return Heading(year) if (year := first_year(cell)) else None


def _year(cell: str) -> Heading | None:
    cell = re.sub(r" \[YR\d{4}\]$|\.0$| ?[*†]+$| ?\(\w\)$|(?<=\d) ?[pe]$", "", cell)
    found = re.fullmatch(rf"(\D*)({YEAR})(\D*)", cell)
    if not found or re.fullmatch(r"[-+<>.,]+", found[1] + found[3]):
        return None
    before = re.sub(r"^(?:[XYF]|FY|yr|year)[ _.]?$", "", found[1], flags=re.IGNORECASE)
    return Heading(found[2], " ".join(filter(None, (before.strip(" _.-("), found[3].strip(" _.-)")))))


def _named(number: Callable[[str], str | None]) -> Callable[[str], Heading | None]:
    return lambda cell: Heading(month) if (month := number(cell)) else None


def _clock(cell: str) -> Heading | None:
    return Heading(cell) if re.fullmatch(r"(?:[01]?\d|2[0-4]):[0-5]\d(?::[0-5]\d)?", cell) else None


def _step(cell: str) -> Heading | None:
    found = re.fullmatch(rf"{_SPANS}[ _.]?(\d+(?:\.\d+)?)|(\d+(?:\.\d+)?) ?(?:{_SPANS}|h)", cell, re.IGNORECASE)
    return Heading(found[1] or found[2]) if found else None


def _number(cell: str) -> Heading | None:
    found = re.fullmatch(r"[^\W\d]*[ _]?(-?\d+(?:[.,]\d+)?)", cell)
    return Heading(found[1]) if found else None


_READERS = (
    ("year", _season),
    ("date", _date),
    ("year", _year),
    ("month", _named(month_number)),
    ("month", _named(quarter_start)),
    ("month", _named(_middle_month)),
    ("clock", _clock),
    ("step", _step),
    ("number", _number),
)


def times_across(names: Sequence[str], is_asked: bool = False) -> Across | None:
    """The largest set of `names` that are times of one form. Two are enough if they are plain years or dates."""
    best = None
    for part, read in _READERS:
        headings = {index: found for index, name in enumerate(names) if len(name) < 80 and (found := read(name))}
        stems = Counter(heading.stem for heading in headings.values())
        is_plain = part in ("year", "date") and list(stems) == [""]
        fewest = 2 if is_asked or is_plain else 3
        headings = {index: heading for index, heading in headings.items() if stems[heading.stem] >= fewest}
        if part == "step" and len({re.sub(r"[\d. _]|s$", "", names[index].lower()) for index in headings}) > 1:
            continue  # "6 hours" and "2 days" are not on one scale
        if len(headings) > (len(best.headings) if best else 0) and (best is None or part != "number"):
            best = Across(part, headings)
    return (_serial_days(best, names) or best) if best and best.part == "number" else best


def _serial_days(numbers: Across, names: Sequence[str]) -> Across | None:
    """Dates that a spreadsheet saved as its count of days: they are a day, a week, a month, or so apart."""
    if not all(re.fullmatch(r"[2-5]\d{4}", names[index]) for index in numbers.headings) or is_value(names[0]):
        return None
    days = {index: int(names[index]) for index in numbers.headings}
    gaps = {abs(b - a) for a, b in pairwise(days.values())}
    if not any(gaps <= usual for usual in ({1, 3}, {7}, {28, 29, 30, 31}, {90, 91, 92}, {365, 366})):
        return None
    return Across("date", {index: Heading(str(date(1899, 12, 30) + timedelta(day))) for index, day in days.items()})


def is_in_order(across: Across) -> bool:
    """Whether years or numbers only rise or only fall, as the values in a row of data seldom do."""
    if across.part not in ("year", "number", "step"):
        return True
    stem = next(iter(across.headings.values())).stem
    times = [float(each.time.replace(",", ".")) for each in across.headings.values() if each.stem == stem]
    return all(a <= b for a, b in pairwise(times)) or all(a >= b for a, b in pairwise(times))
