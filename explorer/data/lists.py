"""Values that run along a line, or on over several, as lists of event times often do."""

import re
from itertools import pairwise

from engines.errors import InputError, Notice, Remedy
from explorer.data.cells import is_value
from explorer.data.layout import Layout
from explorer.data.limits import check_shape
from explorer.data.numerals import is_number
from explorer.data.records import Record, Records

_FEWEST = 4  # A shorter line of values is as likely to be one row of a table.
_LABEL = re.compile(r"^[^\W\d][\w ]*[:=] *|^\[\d+\]$")  # The latter is the position that R prints before each line.
_ISO_DATE = re.compile(r"\d{4}-\d\d.*")


def as_list(records: Records, name: str, is_asked: bool) -> Layout | None:
    """The values as one column, if the file looks like a list or `is_asked` to be read as one.

    Lines that each run in order, but start over and differ in length, are trials of their own.
    """
    start = next((n for n, record in enumerate(records.part(0, 100)) if _is_listing(record, is_asked)), None)
    if start is None:
        if is_asked:
            raise InputError(f"{name} has no line of numbers or dates to read as a list.", ("layout",))
        return None
    if not is_asked and not _looks_listed(records, start):
        return None
    stop = len(records)
    while not any(map(is_value, _items(records[stop - 1])[:1])) and stop > start + 1:
        stop -= 1
    rows = [_items(record) for record in records.part(start, stop)]
    cells = [cell for row in rows for cell in row]
    lines = [line for line, row in zip(records.lines[start:stop], rows, strict=True) for _ in row]
    check_shape(name, len(cells), 2)
    is_one_run, are_runs = _is_ascending(cells), all(map(_is_ascending, rows))
    if not is_asked and len(rows) > 1 and not is_one_run and not (are_runs and _is_ragged(rows)):
        return None

    column = "time" if are_runs else "value"
    columns, roles = {column: cells}, {column: column}
    where = f"line {lines[0]}" if len(rows) == 1 else f"lines {lines[0]} to {lines[-1]}"
    note = f"Read the {len(cells):,} values on {where} as one column, {column!r}."
    if are_runs and not is_one_run:
        columns["trial"] = [str(number) for number, row in enumerate(rows, 1) for _ in row]
        roles["series"] = "trial"
        note += " Each line is a trial."
    skipped = {"above the table": records.lines[:start], "below the table": records.lines[stop:]}
    notice = Notice(note, Remedy("Read each line as a row", ("data", "layout"), "long"))
    return Layout(tuple(columns), list(columns.values()), lines, 0, skipped, {}, [notice], "list", roles)


def _items(record: Record) -> list[str]:
    """The cells of a line, without a label before them or brackets around them."""
    first, *rest = record.cells or [""]
    cells = [cell for each in (_LABEL.sub("", first), *rest) if (cell := each.strip("[](){}, "))]
    if len(cells) == 1 and all(map(is_number, cells[0].split())) and not is_number(cells[0]):
        return cells[0].split()
    is_named = len(cells) > _FEWEST and cells[0].replace("_", "").replace(" ", "").isalpha()
    return cells[1:] if is_named and is_value(cells[1]) else cells


def _is_listing(record: Record, is_asked: bool) -> bool:
    items = _items(record)
    return bool(items) and all(map(is_value, items[: 1 if is_asked else _FEWEST]))


def _looks_listed(records: Records, start: int) -> bool:
    """A quick look at the first lines, so that a large table is never split twice."""
    first = _items(records[start])
    if len(first) < _FEWEST or 10 * sum(map(is_value, first)) < 9 * len(first):
        return False
    for record in records.part(0, start):
        has_values = 2 * sum(map(is_value, record.cells)) >= len(record.cells) > 1
        if has_values or len(first) <= sum(map(bool, record.cells)) <= len(first) + 1:  # a row, or a header
            return False
    below = [items for record in records.part(start + 1, start + 20) if any(map(is_value, items := _items(record)))]
    if not below:  # Years that follow one another after a name are the header of a wide table with no rows.
        is_counting = all(map(str.isdecimal, first)) and all(int(b) - int(a) == 1 for a, b in pairwise(first))
        return not (is_counting and len(first) < len(records[start].cells))
    return all(map(_is_ascending, [first, *below]))


def _is_ragged(rows: list[list[str]]) -> bool:
    """Whether the lengths differ too much for a table with a damaged row."""
    lengths = list(map(len, rows))
    return 2 * max(map(lengths.count, set(lengths))) <= len(rows) + 1 and sum(lengths) >= 2 * _FEWEST * len(rows)


def _is_ascending(cells: list[str]) -> bool:
    if all(map(_ISO_DATE.fullmatch, cells)):
        return cells == sorted(cells)
    numbers = [float(cell.replace(",", ".")) for cell in cells if re.fullmatch(r"-?\d*[.,]?\d+(?:[eE][-+]?\d+)?", cell)]
    # A mistyped cell does not decide the layout: reading it reports it.
    is_numeric = 10 * len(numbers) >= 9 * len(cells)
    return is_numeric and all(a <= b for a, b in pairwise(numbers))
