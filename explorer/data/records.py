"""From lines of text to records: finding the separator, and splitting at it."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from engines.errors import InputError, Remedy
from explorer.data.cells import MISSING, excerpt, is_flagged, is_value

SINGLE_COLUMN = "\x1f"  # a separator that no decoded text contains
_CANDIDATES = ("\t", ";", "|", ",", SINGLE_COLUMN, " ")  # in order of preference
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "none": SINGLE_COLUMN}
# Spreadsheet errors such as #N/A and #DIV/0! are cells, and so is the ### of a column that was too narrow.
_COMMENT = re.compile(r'\s*(?:```|#(?!N/A|[A-Z/0]+[!?]|#{2,}[,;\t]))|"?sep=')
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)
_MOST_LINES_IN_A_CELL = 50

Item = TypeVar("Item")


class Record(NamedTuple):
    """The cells of one row, and the line on which it starts."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class Records:
    """Records that are split when looked at. Holding a million lists would keep the garbage collector busy."""

    lines: list[int]
    texts: list[str]
    separator: str

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, index: int) -> Record:
        return Record(self.lines[index], split(self.texts[index], self.separator))

    def __iter__(self) -> Iterator[Record]:
        return map(self.__getitem__, range(len(self)))

    def part(self, start: int, stop: int | None = None) -> "Records":
        return Records(self.lines[start:stop], self.texts[start:stop], self.separator)


def even_sample(items: Sequence[Item]) -> Sequence[Item]:
    """A few hundred items from all over a sequence."""
    return items[:: len(items) // 300 + 1]


def split(line: str, separator: str) -> list[str]:
    """The cells of a line, without quotes or padding."""
    if separator == " ":
        line = line.replace("\t", " ").strip()
    if '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = list(filter(None, line.split(" "))) if separator == " " else line.split(separator)
    return list(map(str.strip, cells))


def read_records(lines: list[str], separator: str, header: int | None) -> tuple[Records, Records]:
    """The records that are not blank, and the comments without their `#`. The `header` line is no comment."""
    records, comments = Records([], [], separator), Records([], [], separator)
    padding = separator + ' \t"'
    consumed = 0
    for number, line in enumerate(lines, 1):
        if number <= consumed:
            continue
        if number == header:
            line = line.removeprefix("# ")
        elif _COMMENT.match(line):
            comments.lines.append(number)
            comments.texts.append(line.lstrip().lstrip("#").lstrip(" "))
            continue
        if '"' in line and line.count('"') % 2:
            consumed = _end_of_quotation(lines, number, separator)
            line = " ".join(lines[number - 1 : consumed])
        if (
            line.strip().strip(padding) or line == '""'
        ):  # the latter is how a missing value is written in a single column
            records.lines.append(number)
            records.texts.append(line)
    return records, comments


def _end_of_quotation(lines: list[str], first: int, separator: str) -> int:
    """The line that closes a cell opened on line `first`, or `first` itself if the quote is a stray one."""
    opening = split(lines[first - 1], separator)
    values = [index for index, cell in enumerate(opening) if is_value(cell)]
    for number, line in enumerate(lines[first : first + _MOST_LINES_IN_A_CELL], first + 1):
        cells = split(line, separator)
        if values and len(cells) >= len(opening) and any(is_value(cells[index]) for index in values):
            break  # a row in its own right, which a ditto or inch mark must not swallow
        if line.count('"') % 2:
            joined = " ".join(lines[first - 1 : number])
            try:
                next(csv.reader([joined], delimiter=separator, skipinitialspace=True, strict=True))
            except csv.Error:
                break
            # A quote in the middle of a cell opens nothing, and leaves the last cell of the line as it was.
            return number if split(lines[first - 1] + separator + "x", separator)[-1] != "x" else first
    return first


def choose_separator(lines: list[str], name: str, given: str | None, decimal: str | None, header: int | None) -> str:
    """The separator that is given, or declared in the file, or else that yields the most numbers and dates."""
    if given is None and (declared := _DECLARATION.fullmatch(lines[0])):
        given = declared[1]
    if given is not None:
        separator = _NAMED.get(given.lower(), given)
        if len(separator) != 1 or separator.isalnum() or separator in '"\r\n\0':
            raise InputError(
                f'{given!r} cannot separate columns. Give one sign, such as ";", or "tab", "space" or "none".',
                ("separator",),
            )
        return separator
    body = lines[header - 1 :] if header else lines
    sample = even_sample([line for line in body if line.strip(" \t,;") and not _COMMENT.match(line)])
    scores = {separator: _score(sample, separator) for separator in _CANDIDATES}
    best = max(scores, key=scores.__getitem__)
    if not scores[best]:  # a header with no rows, or nothing but text
        counts = {separator: sum(len(split(line, separator)) > 1 for line in sample) for separator in _CANDIDATES[:4]}
        best = max(counts, key=counts.__getitem__)
        return best if counts[best] else SINGLE_COLUMN
    if best in (",", SINGLE_COLUMN) and scores[","] and scores[SINGLE_COLUMN] >= scores[","] / 2:
        return _comma_or_single_column(body, name, decimal, header)
    return best


def _score(sample: Sequence[str], separator: str) -> int:
    """The share of cells that are values, summed over the lines that have the commonest number of cells."""
    by_width: Counter[int] = Counter()
    for line in sample:
        cells = split(line, separator)
        if len(cells) > 1 or separator == SINGLE_COLUMN:
            present = [cell for cell in cells if cell.lower() not in MISSING]
            text = [cell for cell in present if not is_value(cell)]
            if separator != SINGLE_COLUMN:  # where "1 p" is more likely two cells
                text = [cell for cell in text if not is_flagged(cell)]
            weight = 1 if re.search(r"[,;\t]", "".join(text)) else 10  # a sign of having split at the wrong places
            by_width[len(cells)] += 100 * weight * (len(present) - len(text)) // max(len(present), 1)
    return max(by_width.values(), default=0)


def _comma_or_single_column(lines: list[str], name: str, decimal: str | None, header: int | None) -> str:
    """Decide by the header whether rows such as `12,5` hold two numbers or one."""
    if decimal == ",":
        return SINGLE_COLUMN
    filled = [line for line in lines if line.strip(" \t,;")]
    alone = [is_value(split(line, SINGLE_COLUMN)[0]) for line in filled[:1000]]
    above = filled[:1] if header else filled[: alone.index(True) if True in alone else 0]
    # Rows with a missing or mistyped cell may stand between the header and the first row that is a number.
    names = [line for line in above if header or not any(map(is_value, split(line, ",")))]
    if names and header != 0:
        if len(split(names[-1], ",")) > 1:
            return ","
        if header or not _COMMENT.match(names[-1]):
            return SINGLE_COLUMN
    rows = [line for line in even_sample(filled) if not _COMMENT.match(line) and all(map(is_value, split(line, ",")))]
    pairs = [line for line in rows if len(split(line, ",")) > 1]
    if not pairs:
        return SINGLE_COLUMN
    if decimal == "." or not all(is_value(line.strip()) for line in pairs):
        return ","
    raise InputError(
        f"{name} has no header to tell whether {excerpt(pairs[0])} is two columns or one number. "
        'Under Data, set the separator to "," for two columns, or the decimal to "," for one.',
        ("separator",),
        remedy=Remedy("Read two columns", ("data", "separator"), ","),
    )
