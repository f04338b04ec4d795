"""Telling the header and the rows of a table from the titles, units and footers around them.

A wrong header is soon noticed, because the columns are asked for by name. A dropped row is not, so any line that
might be a damaged row stays in the table, where reading it raises an error.
"""

import re
from bisect import bisect, bisect_left
from collections import Counter
from dataclasses import dataclass, field
from itertools import compress
from typing import NamedTuple

from engines.errors import InputError
from explorer.data.cells import MISSING, is_flagged, is_value
from explorer.data.limits import check_shape
from explorer.data.records import Record, Records, even_sample, split
from explorer.data.rows import Fitter, under_names, with_flags_joined

_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[/^%°²³].*|-+|[kcmnµμu]?(?:[msglvaw]|hz|pa|mol)|[hdkcf]|hpa|pp[mb]|m[23]|yrs?|sec|min|hrs?|utc"
    r"|deg ?[cfk]?|(?:year|month|day|hour|minute|second|metre|meter|count|thousand|million|unit)s|percent|usd|eur",
    re.IGNORECASE,
)
_RULER = re.compile(r"[-=_+:| ]+")
# A number among other text, or what a failed calculation leaves in place of one.
_FIGURE = re.compile(r"(?:^|[\s<>~≈$€£(=])[-+\u2212]?[.,]?(?!10\^|1/[a-z])\d|^#[A-Z/0#]+[!?#]$|^[-+]?[Ii]nf(?:inity)?$")
_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|mean|average|summe|gesamt):?", re.IGNORECASE)
_STATISTIC = re.compile(r"m(?:ax|in)(?:imum)?|median|avg|s\.?d\.?|std(?:ev)?", re.IGNORECASE)
_CREDIT = re.compile(r"(?:source|note|credit)s?:|copyright\b|©", re.IGNORECASE)
# The width and type of a column, as the USGS, Fortran and C write them.
_FORMAT = re.compile(r"\d*[sdnSDN]|\(?[AIFE]\d+(?:\.\d+)?\)?|%[-\d.]*[sdfge]|<\w+>|int\d*|float\d*|str(?:ing)?|double")
_CODE = re.compile(r"-9{2,}(?:\.9*0*)?")
_WORD = re.compile(r"[^\W\d]{2,}")
_PROSE = re.compile(r"[^\W\d][^:\d]*:.*|\W*(?:[^\W\d]+\W+){3}.*|©.*|\(?\d+ (?:rows?|records?)\b.*")


class Extent(NamedTuple):
    """What the user says of where the table lies: the lines of its header and of its first and last rows."""

    header: int | None = None
    first: int | None = None
    last: int | None = None
    remarks: bool = True
    may_stop_short: bool = False  # whether the last row may lack cells, as a year does that is not over

    def of(self, records: Records) -> Records:
        """The records that may be rows."""
        start = bisect_left(records.lines, self.first or (self.header or 0) + 1)
        return records.part(start, bisect(records.lines, self.last) if self.last else None)


@dataclass(frozen=True)
class Layout:
    """The column names, the cells of each column, the line of each row, and the line numbers of what was left out.

    `form` is how the file is laid out. If it was reshaped, `roles` names the new columns of time, value and series.
    """

    names: tuple[str, ...]
    cells: list[list[str]]
    lines: list[int]
    header: int
    skipped: dict[str, list[int]]
    units: dict[str, str]
    notes: list[str] = field(default_factory=list)
    form: str = "long"
    roles: dict[str, str] = field(default_factory=dict)
    row_word: str = "line"


class _Shape:
    """What the typical row looks like: how wide it is, and which of its cells hold numbers or dates."""

    def __init__(self, records: Records, missing: frozenset[str]) -> None:
        self.missing = missing
        sample = (split(text, records.separator) for text in even_sample(records.texts))
        rows = [cells for cells in sample if any(map(_is_datum, cells))]
        weights: Counter[int] = Counter()
        for cells in rows:
            weights[len(cells)] += sum(map(_is_datum, cells))
        self.width = max(weights, key=weights.__getitem__, default=0)
        self.ends_in_remark = False
        if records.separator == " " and rows:
            rows = self._without_words(rows, records)
        rows = [cells for cells in rows if len(cells) == self.width]
        self.filled_width = min(map(_filled_width, rows), default=0)
        self.columns = [
            index
            for index, cells in enumerate(zip(*rows, strict=True))
            if 0 < sum(map(_is_datum, cells)) >= sum(map(self.is_text, cells))
        ]

    def _without_words(self, rows: list[list[str]], records: Records) -> list[list[str]]:
        """Where spaces separate the cells, the header tells whether words in some rows make a column."""
        cores = [with_flags_joined(cells) for cells in rows]
        for cells in cores:
            while self.is_text(cells[-1]):
                cells.pop()
        core = Counter(map(len, cores)).most_common(1)[0][0]
        widths = set(map(len, rows))
        if core not in widths or max(widths) == core:
            return rows
        worded = {len(record.cells) for record in records.part(0, 100) if all(map(self.is_text, record.cells))}
        if core in worded:
            self.width = core
        elif core + 1 in worded:
            self.width, self.ends_in_remark = core + 1, True
        else:
            return rows
        return [cells + [""] * self.ends_in_remark for cells in cores if len(cells) == core]

    def is_text(self, cell: str) -> bool:
        return cell.lower() not in self.missing and not _is_datum(cell)

    def measured(self, cells: list[str]) -> list[str]:
        """The cells that stand where the typical row has its values."""
        return [cells[index] for index in self.columns if index < len(cells)]

    def is_clean_row(self, cells: list[str]) -> bool:
        measured = self.measured(cells)
        return (
            len(cells) >= self.filled_width and any(map(_is_datum, measured)) and not any(map(self.is_text, measured))
        )

    def may_be_row(self, cells: list[str]) -> bool:
        """Whether a line has a figure where one belongs, or nothing but missing values there."""
        if _is_formats(cells) or (len(cells) > 1 and _RULER.fullmatch("".join(cells))):
            return False
        measured = self.measured(cells)
        blank = len(cells) >= self.filled_width and not any(map(self.is_text, measured))
        return blank or self.has_figure(cells)

    def has_figure(self, cells: list[str]) -> bool:
        return any(is_value(cell) or _FIGURE.search(cell) for cell in self.measured(cells))

    def may_be_header(self, cells: list[str]) -> bool:
        named = sum(map(bool, cells))
        return (
            _filled_width(cells) <= self.width
            and len(cells) >= self.filled_width
            and 2 * named >= self.filled_width
            and any(map(self.is_text, cells))
            and not _RULER.fullmatch("".join(cells))
        )


def _is_datum(cell: str) -> bool:
    return is_value(cell) or is_flagged(cell)


def find_layout(records: Records, commented: Records, name: str, extent: Extent, missing: frozenset[str]) -> Layout:
    """Arrange `records` as a table. `commented` are the comments, one of which may name the columns."""
    header = extent.header
    heading = _given_header(records, name, header) if header else None
    shape = _Shape(extent.of(records), MISSING | missing)
    clean = (index for index, record in enumerate(records) if shape.is_clean_row(record.cells))
    first = next(clean, len(records)) if shape.columns else len(records)
    if extent.first:
        first = bisect_left(records.lines, extent.first)
    if header is None:
        heading = _guess_header(records, first, commented, shape)
    if heading is None and not records:
        raise InputError(f"{name} has no header and no rows.")

    if heading:
        below = start = bisect(records.lines, heading.line)
        while start < len(records) and _is_subheading(records[start].cells, shape):
            start += 1
    else:
        start = first if first < len(records) else 0
        while start and _continues_upwards(records[start - 1].cells, shape):
            start -= 1
        if start < first < len(records) and _is_range_of_rows(records, start, shape):
            start += 1
        below = start
    if extent.first:
        if heading and extent.first <= heading.line:
            raise InputError(f"The first row must come after the header, on line {heading.line}.", ("first_line",))
        start, below = first, below if heading else first
    stop = bisect(records.lines, extent.last) if extent.last else len(records)
    if extent.last and stop <= start:
        raise InputError(f"{name} has no rows up to line {extent.last}.", ("last_line",))
    while not extent.last and stop > start and _is_footer(records, stop - 1, shape):
        stop -= 1

    rows, repeats = _without_repeats(records.part(start, stop), records, heading)
    if heading:
        cells = heading.cells + [""] * (
            shape.width - len(heading.cells) if len(heading.cells) >= shape.filled_width else 0
        )
    else:
        cells = [""] * (shape.width or len(records[0].cells))
    header_line = heading.line if heading else 0
    if not rows:
        _refuse_commented_rows(commented.part(bisect(commented.lines, header_line)), len(cells), name)
    skipped = {
        "above the table": [line for line in records.lines[:below] if line != header_line],
        "between the header and the rows": records.lines[below:start],
        "with the header again": repeats,
        "below the table": records.lines[stop:],
        "marked as comments": [line for line in commented.lines if line != header_line],
    }
    needed = (_filled_width(cells) if heading else len(cells)) - shape.ends_in_remark
    fitter = Fitter(name, rows, len(cells), needed, shape.columns, extent.remarks, extent.may_stop_short)
    names, columns = _columns(cells, rows, fitter)
    under = next((record.cells for record in records.part(below, start) if _is_units(record.cells)), [])
    if records.separator == " " and 0 < len(under) < len(names) and below and records.lines[below - 1] == header_line:
        text = next(text for text in records.texts[below:start] if split(text, " ") == under)
        under = under_names(text, records.texts[below - 1])
    units = {name: unit.strip("()[]") for name, unit in zip(names, under, strict=False) if unit.strip("-")}
    return Layout(names, columns, rows.lines, header_line, skipped, units, fitter.notes())


def _without_repeats(rows: Records, records: Records, heading: Record | None) -> tuple[Records, list[int]]:
    """The rows, and apart from them the lines that repeat the header, as a table printed in pages has."""
    if heading is None or heading.line not in records.lines[:200] or all(map(is_value, heading.cells)):
        return rows, []
    header = records.texts[records.lines.index(heading.line)]
    if header not in rows.texts:
        return rows, []
    kept = [text != header for text in rows.texts]
    repeats = [line for line, is_kept in zip(rows.lines, kept, strict=True) if not is_kept]
    return Records(list(compress(rows.lines, kept)), list(compress(rows.texts, kept)), rows.separator), repeats


def _is_range_of_rows(records: Records, index: int, shape: _Shape) -> bool:
    """Whether a line gives the first and last years of the rows below it, as in NOAA's climate indices."""
    closing = (cells for _, cells in records.part(max(len(records) - 50, 0)))
    last = [cells[0] for cells in closing if len(cells) == shape.width > 2 and shape.is_clean_row(cells)][-1:]
    return bool(last) and records[index].cells == [records[index + 1].cells[0], *last]


def _refuse_commented_rows(commented: Records, width: int, name: str) -> None:
    """Labels such as #1 in the first column would otherwise turn a full table into an empty one."""
    for line, cells in commented:
        if len(cells) == width and any(map(is_value, cells)):
            raise InputError(
                f"{name}, line {line}: every row starts with #, which marks a comment. "
                "Remove it, or put the first cell in quotes."
            )


def _filled_width(cells: list[str]) -> int:
    return next((index for index in range(len(cells), 0, -1) if cells[index - 1]), 0)


def _given_header(records: Records, name: str, header: int) -> Record:
    if header in records.lines:
        return records[records.lines.index(header)]
    raise InputError(f"{name} has no column names on line {header}. Lines are counted from 1.", ("header",))


def _guess_header(records: Records, first: int, commented: Records, shape: _Shape) -> Record | None:
    if not shape.columns:
        return max(records.part(0, 100), key=lambda record: sum(map(bool, record.cells)), default=None)
    candidates = [record for record in records.part(0, first) if shape.may_be_header(record.cells)]
    worded = [record for record in candidates if not any(map(is_value, shape.measured(record.cells)))]
    while len(worded) > 1 and worded[-2].line == worded[-1].line - 1:
        upper, lower = worded[-2].cells, worded[-1].cells
        is_subheading = _is_units(lower) or shape.may_be_row(lower) or _is_formats(lower)
        if sum(map(bool, upper)) < sum(map(bool, lower)) or not is_subheading:
            break
        worded.pop()
    if worded:
        return worded[-1]
    if candidates and candidates[-1] == records[first - 1]:  # names that are numbers, as in "time,1,2,3"
        return candidates[-1]
    above = bisect(commented.lines, records.lines[min(first, len(records) - 1)])
    for record in reversed(list(commented.part(max(above - 2, 0), above))):
        cells = record.cells
        if shape.may_be_header(cells) and not _is_units(cells) and not any(is_value(c) or ":" in c for c in cells):
            return record if shape.width > 1 or " " not in cells[0] else None
    return None


def _is_formats(cells: list[str]) -> bool:
    return _filled_width(cells) > 1 and all(map(_FORMAT.fullmatch, cells[: _filled_width(cells)]))


def _is_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell == "-" or cell.lower() not in MISSING]
    units = sum(_UNIT.fullmatch(cell) is not None and not _FIGURE.search(cell) for cell in filled)
    return 0 < units >= len(filled) / 2 and not any(map(is_value, filled))


def _is_subheading(cells: list[str], shape: _Shape) -> bool:
    return not shape.may_be_row(cells) if shape.columns else _is_units(cells)


def _continues_upwards(cells: list[str], shape: _Shape) -> bool:
    """Whether a line above the first clean row of a table without a header is a row too, rather than a title."""
    return any(map(is_value, shape.measured(cells))) or (
        len(cells) == shape.width and shape.may_be_row(cells) and not _PROSE.fullmatch(cells[0])
    )


def _is_footer(records: Records, index: int, shape: _Shape) -> bool:
    cells = records[index].cells
    if not shape.columns:
        return False
    if _SUMMARY.fullmatch(cells[0]):  # unless it is the name of a series, which earlier rows would share
        return 0 in shape.columns or all(
            record.cells[0] != cells[0] for record in records.part(max(index - 100, 0), index)
        )
    if 0 in shape.columns and _STATISTIC.fullmatch(cells[0]):
        return True
    if _CREDIT.match(cells[0]) or any(_SUMMARY.fullmatch(cell) for cell in shape.measured(cells)):
        return True
    if _is_sentence(records, index, shape) or (len(cells) == 1 < shape.width - 1 and _CODE.fullmatch(cells[0])):
        return True
    if _PROSE.fullmatch(cells[0][:200]) and not is_value(cells[0]) and not any(map(is_value, cells[2:])):
        return 0 in shape.columns or not (len(cells) == shape.width and shape.has_figure(cells))
    return not shape.may_be_row(cells) and not (len(cells) == shape.width and all(cells) and shape.width > 1)


def _is_sentence(records: Records, index: int, shape: _Shape) -> bool:
    """Whether a line is text that the separator happens to split, as a copyright with a year and an address is."""
    line, cells = records[index]
    if len(_WORD.findall(" ".join(cells))) < 3 or shape.is_clean_row(cells):
        return False
    measured = shape.measured(cells)
    values, texts = sum(map(_is_datum, measured)), sum(map(shape.is_text, measured))
    if 0 in shape.columns and shape.is_text(cells[0]) and not re.match(r"\W?\d", cells[0]):
        return len(cells) != shape.width or (records.separator == " " and texts > values)
    is_apart = index > 0 and records.lines[index - 1] < line - 1
    if 0 in shape.columns:  # A numbered footnote, unless it adjoins the rows, when it may be one that has no value.
        is_number = re.fullmatch(r"\W?\d\W?(?: .*)?", cells[0]) is not None
        return (
            is_number and values <= 1 and (is_apart or (index > 0 and not shape.is_clean_row(records[index - 1].cells)))
        )
    is_label = any(record.cells[0] == cells[0] for record in records.part(max(index - 100, 0), index))
    is_long = len(cells) > shape.width + (0 if is_apart else 2)
    return is_long and not is_label and texts > 0 and 2 * sum(map(_is_datum, cells)) < len(cells)


def _columns(names: list[str], rows: Records, fitter: Fitter) -> tuple[tuple[str, ...], list[list[str]]]:
    """The names and the cells of the columns."""
    width = len(names)
    check_shape(fitter.file, len(rows), width)
    flat: list[str] = []
    for line, text in zip(rows.lines, rows.texts, strict=True):
        cells = split(text, rows.separator)
        flat += cells if len(cells) == width else fitter.fit(line, text, cells)
    columns = [flat[index::width] for index in range(width)]
    while len(columns) > 1 and not names[len(columns) - 1] and not any(columns[-1]):
        columns.pop()  # left by a separator at the end of each line
    return tuple(name or f"column_{index}" for index, name in enumerate(names[: len(columns)], 1)), columns
