"""Wide tables, which have times across the top, stacked into a row for each time."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from itertools import pairwise

from engines.errors import InputError, Notice, Remedy, some
from explorer.data.cells import MISSING, excerpt, is_flagged, is_value
from explorer.data.headings import (
    YEAR,
    Across,
    Heading,
    first_year,
    is_in_order,
    month_number,
    quarter_start,
    times_across,
)
from explorer.data.layout import Layout
from explorer.data.limits import check_shape
from explorer.data.numerals import is_number
from explorer.data.records import Records, even_sample

_TIME_NAME = re.compile(
    r"(?:t|time\w*|date\w*|(?:year|month|week|day|hour|minute|second|period)s?)(?: ?[(\[].*)?", re.I
)
_YEAR_NAME = re.compile(r"(?:.*[ _])?(?:year|yr|yyyy|jahr|année|año|season)s?|w?y|column_1", re.IGNORECASE)
_MONTH_NAME = re.compile(r"month|mon?|mm|monat|column_2", re.IGNORECASE)
_DAY_NAME = re.compile(r"day|dd|doy|day.of.(?:year|month)|tag", re.IGNORECASE)
_QUANTITY_NAME = re.compile(r"(?:indicator|series|variable|measure)(?: name)?", re.IGNORECASE)
_SUMMARY_NAME = re.compile(r"(?:grand |annual )?(?:total|sum|mean|average|avg|annual|ann)", re.IGNORECASE)


def header_of_times(records: Records, is_asked: bool) -> int | None:
    """The line that has times across it. Years and dates look like a row of data, so other rules would miss it."""
    for index, (line, cells) in enumerate(records.part(0, 100)):
        across = times_across(cells, 2 if is_asked else 3)
        if across and is_in_order(across) and _heads_values(across, records, index, is_asked):
            return line
        if sum(map(is_value, cells)) >= max(len(cells) / 2, 3):
            break
    return None


def _heads_values(across: Across, records: Records, index: int, is_asked: bool) -> bool:
    """Whether the line at `index` differs from those around it as a header does."""

    def at_times(cells: list[str]) -> list[str]:
        return [cells[place] for place in across.headings if place < len(cells) and cells[place]]

    own = records[index].cells
    above = records[index - 1].cells if index else []
    if len(above) == len(own) and len(set(at_times(above))) == len(across.headings):
        return False  # The line above has a name, or a value, for each of these columns.
    if is_asked:
        return True
    if across.part == "number":
        return _TIME_NAME.fullmatch(own[0]) is not None or any(map(_YEAR_NAME.fullmatch, own))
    if across.part == "year":
        below = [cell for record in records.part(index + 1, index + 20) for cell in at_times(record.cells)]
        years = sorted({int(each.time) for each in across.headings.values()})
        is_consecutive = years[-1] - years[0] == len(years) - 1 >= 4 and not is_value(own[0])
        return is_consecutive or 2 * sum(re.fullmatch(YEAR, cell) is not None for cell in below) < len(below)
    return True


def stacked(table: Layout, name: str, missing: frozenset[str], is_asked: bool) -> Layout | None:
    """`table` with a row for each time, if it looks wide or `is_asked` to be read so."""
    across = times_across(table.names, 2 if is_asked else 3) if table.header else None
    if across is None and not table.header and len(table.names) in (13, 14) and _counts_years(table.cells[0]):
        across = times_across(["", *(f"M{month:02}" for month in range(1, 13))])
    if across is None or not table.lines:
        if is_asked:
            raise InputError(
                f"{name} has no dates, years, months or numbers across the top of its rows: its columns are "
                f'{some(table.names)}. Set the header to the line that has them, or the layout to "long".',
                ("layout",),
            )
        return None
    wide = _Wide.of(table, across, name, MISSING | missing)
    if not is_asked and not wide.is_plausible():
        return None
    return wide.stack()


def _counts_years(cells: list[str]) -> bool:
    are_years = len(cells) > 2 and all(re.fullmatch(YEAR, cell) for cell in cells)
    return are_years and list(map(int, cells)) == list(range(int(cells[0]), int(cells[0]) + len(cells)))


def _mostly(cells: Sequence[str], test: Callable[[str], object]) -> bool:
    present = [cell for cell in even_sample(cells) if cell.lower() not in MISSING]
    return 2 * sum(bool(test(cell)) for cell in present) > len(present)


def _is_figure(cell: str) -> bool:
    return is_number(cell.lstrip("<>")) or is_flagged(cell)


def _is_day(cell: str) -> bool:
    return is_value(cell) and not _is_figure(cell)


@dataclass(frozen=True)
class _Wide:
    """A table with times across it. `parts` has the columns that give the rest of each time, such as the year."""

    table: Layout
    across: Across
    file: str
    missing: frozenset[str]
    parts: dict[str, int]
    labels: list[int]

    @classmethod
    def of(cls, table: Layout, across: Across, file: str, missing: frozenset[str]) -> "_Wide":
        others = [index for index in range(len(table.names)) if index not in across.headings]
        found: dict[str, int] = {}
        for index in reversed(others):
            name, cells = table.names[index], table.cells[index]
            is_yearly = _mostly(cells, lambda cell: re.match(rf"{YEAR}\b", cell) and len(cell) < 7 or first_year(cell))
            if is_yearly and (_YEAR_NAME.fullmatch(name) or index == 0):
                found["year"] = index
            elif _mostly(cells, lambda cell: month_number(cell) or quarter_start(cell)) or (
                _MONTH_NAME.fullmatch(name) and _mostly(cells, str.isdigit)
            ):
                found["month"] = index
            elif _DAY_NAME.fullmatch(name) and _mostly(cells, str.isdigit):
                found["day"] = index
            elif _mostly(cells, _is_day):
                found["date"] = index

        times = [each.time.lstrip("0") for each in across.headings.values()]
        if across.part in ("number", "step") and "year" in found:
            counting = [str(number) for number in range(1, len(times) + 1)]
            if times == counting and len(times) == (31 if "month" in found else 12):
                across = across._replace(part="day" if "month" in found else "month")
        wanted = {"year": ("month", "day"), "day": ("year", "month"), "clock": ("date",)}.get(across.part, ())
        if across.part == "month" and "year" in found:
            wanted = ("year", "day")
        parts = {part: found[part] for part in wanted if part in found}
        return cls(table, across, file, missing, parts, [index for index in others if index not in parts.values()])

    def is_plausible(self) -> bool:
        """Whether numbers stand under the times, and no other column is the time of its row."""
        names, cells = self.table.names, self.table.cells
        stem = next(iter(self.across.headings.values())).stem
        under = [index for index, heading in self.across.headings.items() if heading.stem == stem]
        values = [cell for index in even_sample(under) for cell in even_sample(cells[index])]
        if not _mostly(list(filter(self._has_value, values)), _is_figure):
            return False
        if len(set(self.across.headings.values())) < len(self.across.headings) and self.across.part == "number":
            return False
        if self.across.part in ("number", "clock") and not self.parts:
            return self._is_transposed()
        for index in self.labels:
            is_named = _TIME_NAME.fullmatch(names[index]) and _mostly(cells[index], is_value)
            if len(set(cells[index])) > 1 and (is_named or (index == 0 and _mostly(cells[index], _is_day))):
                return False
        return is_in_order(self.across)

    def _has_value(self, cell: str) -> bool:
        return cell.lower() not in self.missing and not (cell.startswith(":") and is_flagged(cell))

    def _is_transposed(self) -> bool:
        """Whether the first column names the time and then the quantities, as a header would."""
        first = self.table.cells[0]
        return (
            self.labels == [0]
            and not self.parts
            and _TIME_NAME.fullmatch(self.table.names[0]) is not None
            and len({*first, self.table.names[0]}) > len(first)
            and not any(map(is_value, first))
            and all(first)
        )

    def stack(self) -> Layout:
        table, headings = self.table, self.across.headings
        if len(set(headings.values())) < len(headings):
            listed = list(headings.values())
            twice = next(table.names[index] for index, each in headings.items() if listed.count(each) > 1)
            raise InputError(
                f"{self.file} has times across the top, but {twice!r} is there twice. Give each its own name.",
                ("layout",),
                remedy=Remedy("Read the columns as they stand", ("data", "layout"), "long"),
            )
        if self._is_transposed():
            return self._transposed()
        by_heading = {heading: table.cells[index] for index, heading in headings.items()}
        times, stems = (list(dict.fromkeys(each)) for each in zip(*headings.values(), strict=True))
        blank = [""] * len(table.lines)
        grid = [[by_heading.get(Heading(time, stem), blank) for stem in stems] for time in times]
        kept = [
            (row, place)
            for row in range(len(table.lines))
            for place, columns in enumerate(grid)
            if any(self._has_value(column[row]) for column in columns)
        ]
        labels, left_out = self._labels()
        check_shape(self.file, len(kept), len(labels) + len(stems) + 2)
        stamps = [self._time(row, place, times, grid[place][0][row]) for row, place in kept]
        if "day" in self.parts or self.across.part == "day":  # A code such as -9999 fills the 30th of February.
            kept, stamps = [each for each, stamp in zip(kept, stamps, strict=True) if stamp], list(filter(None, stamps))

        part = "date" if self.parts else self.across.part
        time = self._fresh(part if part in ("date", "year", "month") else "time", "time", "period")
        columns = {time: stamps}
        for number, stem in enumerate(stems):
            columns[self._fresh(stem or self._quantity(), "value")] = [grid[p][number][row] for row, p in kept]
        roles = {"time": time, "value": list(columns)[1]}
        named = {table.names[index]: table.cells[index] for index in labels}
        if series := self._series(labels):
            roles["series"], named = series[0], {series[0]: series[1]} | named
        columns |= {name: [cells[row] for row, _ in kept] for name, cells in named.items()}
        notes = [*table.notes, self._note(roles, kept, len(times), left_out)]
        lines = [table.lines[row] for row, _ in kept]
        cells = list(columns.values())
        return replace(table, names=tuple(columns), cells=cells, lines=lines, notes=notes, form="wide", roles=roles)

    def _transposed(self) -> Layout:
        table, headings = self.table, self.across.headings
        rows = [[table.cells[index][row] for index in headings] for row in range(len(table.lines))]
        note = f"Read each row as a column, since the times are across the top: {some(table.cells[0])}."
        return replace(
            table,
            names=(table.names[0], *table.cells[0]),
            cells=[[heading.time for heading in headings.values()], *rows],
            lines=[table.lines[0]] * len(headings),
            notes=[*table.notes, _undoable(note)],
            form="wide",
            roles={"time": table.names[0]},
        )

    def _fresh(self, *names: str) -> str:
        """A name that the file does not use, so that a study which names the file's own columns is not mistaken."""
        taken = {name.casefold() for name in self.table.names}
        return next((name for name in names if name.casefold() not in taken), f"stacked {names[0]}")

    def _quantity(self) -> str:
        """What was measured, where a column says so for the whole table."""
        for index in self.labels:
            cells = self.table.cells[index]
            if _QUANTITY_NAME.fullmatch(self.table.names[index]) and len(set(cells)) == 1 and cells[0][:1].isalpha():
                return cells[0]
        return "value"

    def _labels(self) -> tuple[list[int], list[str]]:
        """The columns that describe a row, and the names of those that summarise its values."""
        table, first = self.table, min(self.across.headings)
        summaries = [
            index
            for index in self.labels
            if (index > first or self.parts.get("year", first) < index or _SUMMARY_NAME.fullmatch(table.names[index]))
            and _mostly(table.cells[index], _is_figure)
            and (index > first or not self._tells_apart([index]))
        ]
        kept = [index for index in self.labels if index not in summaries and any(table.cells[index])]
        return kept, [table.names[index] for index in summaries]

    def _distinct(self, labels: list[int]) -> int:
        return len(set(zip(*(self.table.cells[index] for index in (*self.parts.values(), *labels)), strict=True))) or 1

    def _tells_apart(self, labels: list[int]) -> bool:
        return self._distinct([]) < self._distinct(labels) == len(self.table.lines)

    def _series(self, labels: list[int]) -> tuple[str, list[str]] | None:
        """The name and cells of a column that tells apart the rows which share their times."""
        table = self.table
        if self._distinct([]) == len(table.lines):
            return None
        texts = [index for index in labels if not _mostly(table.cells[index], _is_figure)]
        codes = [index for index in labels if all(map(str.isdigit, table.cells[index]))]
        complete = [index for index in texts if not any(cell.lower() in self.missing for cell in table.cells[index])]
        if found := [index for index in complete if self._tells_apart([index])]:
            return table.names[found[0]], table.cells[found[0]]
        chosen: list[int] = []
        for index in (*texts, *codes):
            if self._distinct([*chosen, index]) > self._distinct(chosen):
                chosen.append(index)
        if len(chosen) == 1 and chosen[0] in (*complete, *codes) and self._tells_apart(chosen):
            return table.names[chosen[0]], table.cells[chosen[0]]
        if self.parts and not chosen:
            return None  # A year that comes twice is a repeated measurement.
        joined = [", ".join(filter(None, (table.cells[i][row] for i in chosen))) for row in range(len(table.lines))]
        if not self.parts and not self._tells_apart(chosen):
            joined = [f"{label} row {number}".strip() for number, label in enumerate(joined, 1)]
        return self._fresh("series"), [label or "unnamed" for label in joined]

    def _time(self, row: int, place: int, times: list[str], value: str) -> str:
        """The time of a cell, as text. It is empty for a day that does not exist and holds only a code."""
        if not self.parts:
            return times[place]
        given = {part: self.table.cells[index][row] for part, index in self.parts.items()}
        given[self.across.part] = times[place]
        if "clock" in given:
            return f"{given['date']} {given['clock']}"
        try:
            year = int(first_year(given["year"]) or given["year"].rstrip("*p "))
            named = given.get("month", "1")
            month = int(month_number(named) or quarter_start(named) or named)
            if self.across.part == "month":
                year += (month < int(times[0])) - self._ends_in_its_year() if self._wraps() else 0
            if "month" not in given:
                day = date(year, 1, 1) + timedelta(int(given["day"]) - 1)
                if day.year != year:
                    raise ValueError("The day is past the end of its year.")
                return day.isoformat()
            return date(year, month, int(given.get("day", 1))).isoformat()[: None if "day" in given else 7]
        except (ValueError, OverflowError):
            if "day" in given and re.fullmatch(r"-9{2,}(?:\.9*0*)?", value):
                return ""
            parts = " and ".join(f"the {part} {excerpt(text)}" for part, text in given.items())
            raise InputError(
                f"{self.file}, line {self.table.lines[row]}: {excerpt(value)} has {parts}, which make no date. "
                "Correct the row, or start it with # to skip it."
            ) from None

    def _wraps(self) -> bool:
        """Whether the months run on into the next year, as from October to September."""
        months = [each.time for each in self.across.headings.values()]
        return self.across.part == "month" and "year" in self.parts and ("12", "1") in pairwise(months)

    def _ends_in_its_year(self) -> bool:
        """Water years and fiscal years are called after the year in which they end."""
        index = self.parts["year"]
        is_named = re.search(r"water|fiscal|^[wf]y$", self.table.names[index], re.IGNORECASE) is not None
        return is_named and not first_year(self.table.cells[index][0])

    def _note(self, roles: dict[str, str], kept: list[tuple[int, int]], count: int, left_out: list[str]) -> str:
        table = self.table
        first, *_, last = (table.names[index] for index in self.across.headings)
        note = f"Read the columns from {first!r} to {last!r} as {'times' if table.header else 'the months of a year'}"
        if self.parts:
            note += f", with {some([repr(table.names[index]) for index in self.parts.values()])},"
        note += f" and stacked them into the columns {roles['time']!r} and {roles['value']!r}."
        if self._wraps():
            note += f" Each row was taken to {'end' if self._ends_in_its_year() else 'start'} in its year."
        if "series" in roles:
            note += f" The column {roles['series']!r} tells the rows apart."
        if left_out:
            note += f" Left out {some(left_out)}, which {'is no time' if len(left_out) == 1 else 'are not times'}."
        if empty := count * len(table.lines) - len(kept):
            note += f" No value stands in {empty:,} of the cells"
            bare = sorted(set(range(len(table.lines))) - {row for row, _ in kept})
            note += f", nor anywhere on line {some([str(table.lines[row]) for row in bare])}." if bare else "."
        return _undoable(note)


def _undoable(note: str) -> Notice:
    return Notice(note, Remedy("Read the columns as they stand", ("data", "layout"), "long"))
