"""The time of each cell of a wide table, which its column gives, or its column and its row together."""

import re
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property
from itertools import pairwise

from engines.errors import InputError
from explorer.data.cells import excerpt, is_value
from explorer.data.headings import YEAR, YEAR_NAME, Across, first_year, is_figure, month_number, mostly, quarter_start
from explorer.data.layout import Layout

_MONTH_NAME = re.compile(r"month|mon?|mm|monat|column_2", re.IGNORECASE)
_DAY_NAME = re.compile(r"day|dd|doy|day.of.(?:year|month)|tag", re.IGNORECASE)
_CODE = re.compile(r"-9{2,}(?:\.9*0*)?")
# By what is across the top, the parts of a time that the rows may add.
_COMPLETED_BY = {"year": ("month", "day"), "day": ("year", "month"), "week": ("year",), "clock": ("date",)}


def is_day(cell: str) -> bool:
    """Whether a cell has the shape of a date or a time of day."""
    return is_value(cell) and not is_figure(cell)


@dataclass(frozen=True)
class Times:
    """The times `across` a table. `parts` has the columns that give the rest of each time, such as the year."""

    table: Layout
    file: str
    across: Across
    parts: dict[str, int]

    @classmethod
    def of(cls, table: Layout, file: str, across: Across) -> "Times":
        others = [index for index in range(len(table.names)) if index not in across.headings]
        found = {part: index for index in reversed(others) if (part := _part_in(table, index))}
        if across.part in ("number", "step") and "year" in found:
            across = across._replace(part=_numbered_part(table, across, "month" in found))
        wanted = _COMPLETED_BY.get(across.part, ())
        if across.part == "month" and "year" in found:
            wanted = ("year", "day")
        return cls(table, file, across, {part: found[part] for part in wanted if part in found})

    @property
    def name(self) -> str:
        """What to call the column of these times."""
        if self.parts:
            return "date"
        return self.across.part if self.across.part in ("date", "year", "month") else "time"

    @cached_property
    def wraps(self) -> bool:
        """Whether the months run on into the next year, as from October to September."""
        months = [each.time for each in self.across.headings.values()]
        return self.across.part == "month" and "year" in self.parts and ("12", "1") in pairwise(months)

    @cached_property
    def ends_in_its_year(self) -> bool:
        """Water years and fiscal years are called after the year in which they end."""
        index = self.parts["year"]
        is_named = re.search(r"water|fiscal|^[wf]y$", self.table.names[index], re.IGNORECASE) is not None
        return is_named and not first_year(self.table.cells[index][0])

    def at(self, row: int, heading: str, value: str) -> str:
        """The time of a cell, as text. It is empty for a day that does not exist and holds a code such as -9999."""
        if not self.parts:
            return heading
        given = {part: self.table.cells[index][row].removesuffix(".0") for part, index in self.parts.items()}
        given[self.across.part] = heading
        try:
            return self._joined(given)
        except (ValueError, OverflowError):
            if "day" in given and _CODE.fullmatch(value):
                return ""
        parts = " and ".join(f"the {part} {excerpt(text)}" for part, text in given.items())
        raise InputError(
            f"{self.file}, {self.table.row_word} {self.table.lines[row]}: {excerpt(value)} has {parts}, which make "
            "no date. Correct the row, or remove it."
        )

    def _joined(self, given: dict[str, str]) -> str:
        if "clock" in given:
            return f"{given['date']} {given['clock']}"
        year = int(first_year(given["year"]) or given["year"].rstrip("*p "))
        if "week" in given:
            return f"{year}-W{int(given['week']):02}"
        if "month" not in given:
            day = date(year, 1, 1) + timedelta(int(given["day"]) - 1)
            if day.year != year:
                raise ValueError("The day is past the end of its year.")
            return day.isoformat()
        month = int(month_number(given["month"]) or quarter_start(given["month"]) or given["month"])
        if self.wraps:
            first = int(next(iter(self.across.headings.values())).time)
            year += (month < first) - self.ends_in_its_year
        text = date(year, month, int(given.get("day", 1))).isoformat()
        return text if "day" in given else text[:7]


def _part_in(table: Layout, index: int) -> str | None:
    """The part of a time that a column holds, if any."""
    name, cells = table.names[index], table.cells[index]
    has_years = mostly(cells, lambda cell: re.fullmatch(rf"{YEAR}(?:\.0|\*| ?p)?", cell) or first_year(cell))
    if has_years and (YEAR_NAME.fullmatch(name) or index == 0):
        return "year"
    if mostly(cells, lambda cell: month_number(cell) or quarter_start(cell)):
        return "month"
    if mostly(cells, lambda cell: cell.removesuffix(".0").isdigit()):
        return "month" if _MONTH_NAME.fullmatch(name) else "day" if _DAY_NAME.fullmatch(name) else None
    return "date" if mostly(cells, is_day) else None


def _numbered_part(table: Layout, across: Across, has_months: bool) -> str:
    """What columns numbered from 1 are, beside a year: it is told by their name, or by how many there are."""
    numbers = [each.time.lstrip("0") for each in across.headings.values()]
    if numbers != [str(number) for number in range(1, len(numbers) + 1)]:
        return across.part
    if has_months:
        return "day" if len(numbers) == 31 else across.part
    if len(numbers) in (52, 53) or re.match(r"week|wk", table.names[min(across.headings)], re.IGNORECASE):
        return "week"
    return "month" if len(numbers) == 12 else across.part
