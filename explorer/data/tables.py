"""Delimited text as people save it, read into columns of numbers, times and labels."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from engines.errors import InputError, Notice, Remedy, suggest
from explorer.data import censored
from explorer.data.arranging import arranged
from explorer.data.cells import MISSING, Column, excerpt
from explorer.data.dates import DATE_ORDERS, is_date, parse_dates
from explorer.data.decoding import decode_lines
from explorer.data.flags import without_flags
from explorer.data.layout import Extent
from explorer.data.limits import check_size
from explorer.data.numerals import is_number, marker_values, parse_numbers, proven_marks, suspected_code
from explorer.data.records import SINGLE_COLUMN, Record, choose_separator, even_sample, read_records
from explorer.data.spellings import respelling_note

_MISSING_LABELS = MISSING - {"-", "*", "none"}  # these three are plausible names for a type of event or a treatment
_SEPARATOR_NAMES = {"\t": "tab", " ": "space", ",": "comma", ";": "semicolon", SINGLE_COLUMN: "none"}


@dataclass(eq=False, repr=False)
class RawTable:
    """The cells of a file. A column is only interpreted when asked for, so one that is not used cannot fail.

    `lines` holds the line on which each row starts, counted from 1. `notes` says what was skipped or assumed, and
    reading a column may add to it. `understood` has the format and the reading options, as given or guessed.
    If the file was reshaped, `roles` names the new columns of `"time"`, `"value"` and `"series"`.
    """

    name: str
    columns: tuple[str, ...]
    lines: Int[np.ndarray, " row"]
    notes: list[str]
    _cells: list[list[str]]
    _separator: str
    _decimal: str | None
    _date_order: str | None
    _missing: frozenset[str]
    _other_headers: list[Record]
    units: dict[str, str] = field(default_factory=dict)
    understood: dict[str, str] = field(default_factory=dict)
    row_word: str = "line"
    flags: str | None = None
    roles: dict[str, str] = field(default_factory=dict)
    _numbers: dict[str, tuple[Float[np.ndarray, " row"], Int[np.ndarray, " row"]]] = field(default_factory=dict)
    _flag_notes: dict[str, str] = field(default_factory=dict)
    _dates: dict[str, tuple[Shaped[np.ndarray, " row"], list[str]]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: Bool[np.ndarray, " row"] | None = None) -> "RawTable":
        """Some rows, or all, with notes of their own."""
        if rows is None:
            return replace(self, notes=list(self.notes))
        mask = rows.tolist()
        cells = [list(compress(column, mask)) for column in self._cells]
        part = replace(self, lines=self.lines[rows], notes=list(self.notes), _cells=cells, _numbers={}, _dates={})
        part._flag_notes = {}
        part._decimal_marks = self._decimal_marks
        return part

    def find(self, column: str) -> str | None:
        """The header that `column` means: itself, or else the only one that differs just in case and padding."""
        if column in self.columns:
            return column
        matches = {header for header in self.columns if _fold(header) == _fold(column)}
        return matches.pop() if len(matches) == 1 else None

    def numbers(self, column: str) -> Float[np.ndarray, " row"]:
        """Finite numbers, with NaN where a value is missing."""
        values, sides = self._read(whole := self.column(column))
        if sides.any():
            raise whole.error(int(np.flatnonzero(sides)[0]), "is censored, but a number is needed here. Correct it.")
        return values

    def bounds(self, column: str) -> tuple[Float[np.ndarray, " row"], Int[np.ndarray, " row"]]:
        """As `numbers`, but with the limit of each cell such as `<0.05`; and -1, 0 or 1 for each cell's side."""
        values, sides = self._read(whole := self.column(column))
        if sides.any():
            self._note(censored.note(whole, sides))
        return values, sides

    def _read(self, whole: Column) -> tuple[Float[np.ndarray, " row"], Int[np.ndarray, " row"]]:
        if whole.name not in self._numbers:
            markers = MISSING | self._missing
            whole, note = without_flags(whole, self.flags, markers)
            if note:
                self._flag_notes[whole.name] = note
            filled = [cell.lower() not in markers for cell in whole.cells]
            present = replace(
                whole, cells=list(compress(whole.cells, filled)), lines=list(compress(whole.lines, filled))
            )
            rows, values, sides = np.array(filled, bool), np.full(len(self), np.nan), np.zeros(len(self), int)
            present, sides[rows] = censored.without_signs(present)
            values[rows] = parse_numbers(present, self._decimal, self._separator, self._decimal_marks)
            values[np.isin(values, marker_values(self._missing)) & (sides == 0)] = np.nan
            self._numbers[whole.name] = values, sides
        values, sides = self._numbers[whole.name]
        if whole.name in self._flag_notes:
            self._note(self._flag_notes[whole.name])
        if (code := suspected_code(values)) is not None:
            text = (
                f"Column {whole.name!r} holds {code:g}, first on {self.row_word} "
                f"{whole.lines[(values == code).argmax()]}, which was read as a number. "
                f'If it means no value, add {code:g} to "missing" under Data.'
            )
            self._note(Notice(text, Remedy(f"Read {code:g} as missing", ("data", "missing"), [f"{code:g}"])))
        return values, sides

    def times(self, column: str) -> Shaped[np.ndarray, " row"]:
        """Numbers as `float64` or dates as `datetime64[ns]`, with zoned dates in UTC. None may be missing."""
        whole = self.column(column)
        if whole.name in self._dates:
            self._note(*self._dates[whole.name][1])
            return self._dates[whole.name][0]
        complaint = "stands where a time is needed. Fill it in, or remove the row."
        self._require_present(whole, MISSING, complaint)
        sample = even_sample(whole.cells)
        if sum(is_date(cell) and not is_number(cell) for cell in sample) > sum(map(is_number, sample)):
            notes: list[str] = []
            dates = parse_dates(whole, self._date_order, notes)
            self._dates[whole.name] = dates, notes
            self._note(*notes)
            return dates
        if sample and not any(map(is_number, sample)):
            raise whole.error(0, "is neither a number nor a date. Write times like 12.5 or 2020-04-03 14:30.")
        values = self.numbers(column)
        if np.isnan(values).any():
            raise whole.error(int(np.isnan(values).argmax()), complaint)
        if "date" in whole.name.lower() and len(values) and values.min() > 20_000 and values.max() < 60_000:
            self._note(
                f"Column {whole.name!r} was read as numbers. "
                "If they are a spreadsheet's days, set the time format to say so, under Data."
            )
        return values

    def labels(self, column: str) -> Shaped[np.ndarray, " row"]:
        """The text of each cell, to name a series or a type of event. None may be missing."""
        whole = self.column(column)
        self._require_present(whole, _MISSING_LABELS, "stands where a label is needed. Fill it in, or remove the row.")
        check_size(self.name, "bytes unpacked", 4 * len(self) * max(map(len, whole.cells), default=0))
        if note := respelling_note(whole):
            self._note(note)
        return np.array(whole.cells, dtype=str)

    @cached_property
    def _decimal_marks(self) -> set[str]:
        return proven_marks(cell for cells in self._cells for cell in even_sample(cells))

    def _note(self, *notes: str) -> None:
        self.notes.extend(note for note in notes if note not in self.notes)

    def _require_present(self, column: Column, markers: frozenset[str], complaint: str) -> None:
        markers |= self._missing
        for row, cell in enumerate(column.cells):
            if cell.lower() in markers:
                raise column.error(row, complaint)

    def column(self, column: str) -> Column:
        """The cells as text."""
        header = self.find(column)
        if header is None:
            raise self._unknown(column)
        if self.columns.count(header) > 1:
            raise InputError(f"{self.name} has several columns named {header!r}. Give each a name of its own.")
        return Column(self.name, header, self._cells[self.columns.index(header)], self.lines.tolist(), self.row_word)

    def _unknown(self, column: str) -> InputError:
        message = f"{self.name} has no column {column!r}."
        for line, cells in self._other_headers:
            if _fold(column) in map(_fold, cells):
                return InputError(
                    f"{message} Line {line} has that name: if it is the header, set the header to {line} under Data.",
                    ("header",),
                    remedy=Remedy(f"Take line {line} as the header", ("data", "header"), line),
                )
        return InputError(message + suggest(column, self.columns))


def read_table(
    content: bytes,
    name: str,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    header: int | None = None,
    missing: Sequence[str] = (),
    layout: str | None = None,
    first_line: int | None = None,
    last_line: int | None = None,
    flags: str | None = None,
    remarks: bool = True,
) -> RawTable:
    """Read the `content` of a text file, which messages call `name`. An option left as `None` is detected.

    `header` is the line of the column names, counted from 1; with 0 they are `column_1`, `column_2` and so on.
    `missing` adds to the usual markers of a missing value.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'The decimal mark is "." or ",", not {decimal!r}.', ("decimal",))
    if date_order is not None and date_order not in DATE_ORDERS:
        raise InputError(f'The order of a date is "dmy", "mdy" or "ymd", not {date_order!r}.', ("date_order",))
    if header is not None and header < 0:
        raise InputError(f"The header is a line number from 1, or 0 for none, not {header}.", ("header",))
    markers = frozenset(marker.strip().lower() for marker in missing)

    notes: list[str] = []
    lines, encoding = decode_lines(content, name, encoding, notes)
    if not any(line.strip() for line in lines):
        raise InputError(f"{name} is empty.")
    separator = choose_separator(lines, name, separator, decimal, header)
    records, comments = read_records(lines, separator, header)
    found = arranged(records, comments, name, Extent(header, first_line, last_line, remarks), markers, layout)
    notes += [_skipped_note(numbers, place, lines) for place, numbers in found.skipped.items() if numbers]
    notes += found.notes
    others = [record for record in records.part(0, 200) if record.line != found.header]
    row_lines = np.array(found.lines, dtype=np.int64)
    understood = {
        "format": "text",
        "encoding": encoding,
        "separator": _SEPARATOR_NAMES.get(separator, separator),
        "header": f"line {found.header}" if found.header else "none",
    }
    if found.form != "long":
        understood["layout"] = found.form
    reading = separator, decimal, date_order, markers, others
    table = RawTable(name, found.names, row_lines, notes, found.cells, *reading, found.units, understood)
    return replace(table, flags=flags, roles=found.roles)


def _fold(name: str) -> str:
    return " ".join(name.split()).casefold()


def _skipped_note(numbers: list[int], place: str, lines: list[str]) -> str:
    first = excerpt(lines[numbers[0] - 1].strip())
    if len(numbers) == 1:
        return f"Skipped line {numbers[0]}, {place.replace('comments', 'a comment')}: {first}."
    return f"Skipped {len(numbers)} lines {place}, from line {numbers[0]} ({first}) to line {numbers[-1]}."
