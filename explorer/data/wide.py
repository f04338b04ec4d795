"""Wide tables, which have times across the top, stacked into a row for each time."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

from engines.errors import InputError, Notice, Remedy, some
from explorer.data.cells import MISSING, is_flagged, is_value
from explorer.data.headings import TIME_NAME, YEAR, Heading, is_figure, is_in_order, mostly, times_across
from explorer.data.layout import Layout
from explorer.data.limits import check_shape
from explorer.data.records import even_sample
from explorer.data.wide_times import Times, is_day

_QUANTITY_NAME = re.compile(r"(?:indicator|series|variable|measure)(?: name)?", re.IGNORECASE)
_SUMMARY_NAME = re.compile(r"(?:grand |annual )?(?:total|sum|mean|average|avg|annual|ann)", re.IGNORECASE)


def stacked(table: Layout, name: str, missing: frozenset[str], is_asked: bool) -> Layout | None:
    """`table` with a row for each time, if it looks wide or `is_asked` to be read so."""
    across = times_across(table.names, is_asked) if table.header else None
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
    wide = _Wide(Times.of(table, name, across), MISSING | missing, is_asked)
    if not is_asked and not wide.is_plausible():
        return None
    return wide.stack()


def _counts_years(cells: list[str]) -> bool:
    are_years = len(cells) > 2 and all(re.fullmatch(YEAR, cell) for cell in cells)
    return are_years and list(map(int, cells)) == list(range(int(cells[0]), int(cells[0]) + len(cells)))


@dataclass(frozen=True)
class _Wide:
    """A table with times across it, and the markers of a missing value."""

    times: Times
    missing: frozenset[str]
    is_asked: bool

    @property
    def table(self) -> Layout:
        return self.times.table

    @cached_property
    def labels(self) -> list[int]:
        """The columns that are no part of the times."""
        taken = {*self.times.across.headings, *self.times.parts.values()}
        return [index for index in range(len(self.table.names)) if index not in taken]

    def is_plausible(self) -> bool:
        """Whether numbers stand under the times, and no other column is the time of its row."""
        names, cells = self.table.names, self.table.cells
        stem = next(iter(self.times.across.headings.values())).stem
        under = [index for index, heading in self.times.across.headings.items() if heading.stem == stem]
        values = [cell for index in even_sample(under) for cell in even_sample(cells[index])]
        if not mostly(list(filter(self._has_value, values)), is_figure):
            return False
        if (
            len(set(self.times.across.headings.values())) < len(self.times.across.headings)
            and self.times.across.part == "number"
        ):
            return False
        if self.times.across.part in ("number", "clock") and not self.times.parts:
            return self._is_transposed()
        for index in self.labels:
            is_named = TIME_NAME.fullmatch(names[index]) and mostly(cells[index], is_value)
            if len(set(cells[index])) > 1 and (is_named or (index == 0 and mostly(cells[index], is_day))):
                return False
        return is_in_order(self.times.across)

    def _has_value(self, cell: str) -> bool:
        return cell.lower() not in self.missing and not (cell.startswith(":") and is_flagged(cell))

    def _is_transposed(self) -> bool:
        """Whether the first column names the time and then the quantities, as a header would."""
        first = self.table.cells[0]
        return (
            self.labels == [0]
            and not self.times.parts
            and TIME_NAME.fullmatch(self.table.names[0]) is not None
            and len({*first, self.table.names[0]}) > len(first)
            and not any(map(is_value, first))
            and all(first)
        )

    def stack(self) -> Layout:
        table, headings = self.table, self.times.across.headings
        if len(set(headings.values())) < len(headings):
            listed = list(headings.values())
            twice = next(table.names[index] for index, each in headings.items() if listed.count(each) > 1)
            raise InputError(
                f"{self.times.file} has times across the top, but {twice!r} is there twice. Give each its own name.",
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
        check_shape(self.times.file, len(kept), len(labels) + len(stems) + 2)
        stamps = [self.times.at(row, times[place], grid[place][0][row]) for row, place in kept]
        kept, stamps = list(compress(kept, stamps)), list(filter(None, stamps))

        time = self._fresh(self.times.name, "time", "period")
        columns = {time: stamps}
        for number, stem in enumerate(stems):
            columns[self._fresh(stem or self._quantity(), "value")] = [grid[p][number][row] for row, p in kept]
        roles = {"time": time, "value": list(columns)[1]}
        named = {table.names[index]: table.cells[index] for index in labels}
        if series := self._series(labels):
            roles["series"], named = series[0], {series[0]: series[1]} | named
        columns |= {name: [cells[row] for row, _ in kept] for name, cells in named.items()}
        notes = [*table.notes, *self._notes(roles, kept, len(times), left_out)]
        lines = [table.lines[row] for row, _ in kept]
        cells = list(columns.values())
        return replace(table, names=tuple(columns), cells=cells, lines=lines, notes=notes, form="wide", roles=roles)

    def _transposed(self) -> Layout:
        table, headings = self.table, self.times.across.headings
        rows = [[table.cells[index][row] for index in headings] for row in range(len(table.lines))]
        note = f"Read each row as a column, since the times are across the top: {some(table.cells[0])}."
        return replace(
            table,
            names=(table.names[0], *table.cells[0]),
            cells=[[heading.time for heading in headings.values()], *rows],
            lines=[table.lines[0]] * len(headings),
            notes=table.notes if self.is_asked else [*table.notes, _undoable(note)],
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
        table, first = self.table, min(self.times.across.headings)
        summaries = [
            index
            for index in self.labels
            if (
                index > first
                or self.times.parts.get("year", first) < index
                or _SUMMARY_NAME.fullmatch(table.names[index])
            )
            and mostly(table.cells[index], is_figure)
            and (index > first or not self._tells_apart([index]))
        ]
        kept = [index for index in self.labels if index not in summaries and any(table.cells[index])]
        return kept, [table.names[index] for index in summaries]

    def _distinct(self, labels: list[int]) -> int:
        return (
            len(set(zip(*(self.table.cells[index] for index in (*self.times.parts.values(), *labels)), strict=True)))
            or 1
        )

    def _tells_apart(self, labels: list[int]) -> bool:
        return self._distinct([]) < self._distinct(labels) == len(self.table.lines)

    def _series(self, labels: list[int]) -> tuple[str, list[str]] | None:
        """The name and cells of a column that tells apart the rows which share their times."""
        table = self.table
        if self._distinct([]) == len(table.lines):
            return None
        texts = [index for index in labels if not mostly(table.cells[index], is_figure)]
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
        if self.times.parts and not chosen:
            return None  # A year that comes twice is a repeated measurement.
        joined = [", ".join(filter(None, (table.cells[i][row] for i in chosen))) for row in range(len(table.lines))]
        if not self.times.parts and not self._tells_apart(chosen):
            joined = [f"{label} row {number}".strip() for number, label in enumerate(joined, 1)]
        return self._fresh("series"), [label or "unnamed" for label in joined]

    def _notes(self, roles: dict[str, str], kept: list[tuple[int, int]], count: int, left_out: list[str]) -> list[str]:
        """A layout that was asked for needs a note only if it leaves something out, or assumes a year."""
        table = self.table
        bare = sorted(set(range(len(table.lines))) - {row for row, _ in kept})
        if self.is_asked and not (left_out or bare or self.times.wraps):
            return []
        first, *_, last = (table.names[index] for index in self.times.across.headings)
        note = f"Read the columns from {first!r} to {last!r} as {'times' if table.header else 'the months of a year'}"
        if self.times.parts:
            note += f", with {some([repr(table.names[index]) for index in self.times.parts.values()])},"
        note += f" and stacked them into the columns {roles['time']!r} and {roles['value']!r}."
        if self.times.wraps:
            note += f" Each row was taken to {'end' if self.times.ends_in_its_year else 'start'} in its year."
        if "series" in roles:
            note += f" The column {roles['series']!r} tells the rows apart."
        if left_out:
            note += f" Left out {some(left_out)}, which {'is not a time' if len(left_out) == 1 else 'are not times'}."
        if empty := count * len(table.lines) - len(kept):
            note += f" No value stands in {empty:,} of the cells"
            note += (
                f", nor anywhere on {table.row_word} {some([str(table.lines[row]) for row in bare])}." if bare else "."
            )
        return [_undoable(note)]


def _undoable(note: str) -> Notice:
    return Notice(note, Remedy("Read the columns as they stand", ("data", "layout"), "long"))
