"""What a cell looks like, and a column of cells that knows where each came from."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from engines.errors import InputError, Remedy, Where

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "nat", "null", "none", "missing", "?", ":", "\\n"}
    | {"\N{EN DASH}", "\N{EM DASH}", "\N{HORIZONTAL ELLIPSIS}"}
    | {sign * count for sign in ".-*" for count in range(1, 13)}
)


def number_pattern(decimal: str, grouping: str) -> str:
    """A regular expression for a number with one of these decimal marks and, if any, of these thousands marks."""
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{grouping}]\d{{3}})+)"
    return rf"[-+\u2212]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][-+\u2212]?\d+)?"


THIN_GROUPING = "'\u2019\u00a0\u2009\u202f"
COMPARISON = "(?:[<>]=?|[≤≥]) ?"  # What stands before the limit in a censored cell.
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?(?: ?[a-z]{1,4})?(?: ?[-+]\d\d:?\d{0,2})?"
_DAY = rf"\d{{1,4}}[-/.]\d{{1,4}}(?:[-/.]\d{{1,4}})?|(?:\d\d?[-/ ])?{_MONTH}[-/ ](?:\d\d?,? )?\d{{2,4}}"
_VALUE = re.compile(
    "|".join(
        [
            f"(?:{COMPARISON})?" + number_pattern(".", "," + THIN_GROUPING),
            f"(?:{COMPARISON})?" + number_pattern(",", "." + THIN_GROUPING),
            rf"(?:{_DAY})(?:(?:T|,? +){_CLOCK})?",
            _CLOCK,
        ]
    ),
    re.IGNORECASE,
)
# What follows a number to mark it: signs, a letter in brackets, letters that are no unit, or a comment.
FLAG = r" ?[*#†‡§]{1,3}| ?[(\[][a-fprA-EPR][)\]]| [bd]?[epru][bdepru]?| [EPR]|[prPR]| #.*"
_FLAGGED = re.compile(rf"(?:(?:{COMPARISON})?[-+\u2212]?[.,]?\d[\d.,]*(?: \d{{3}}[\d.,]*)*(?:{FLAG})|: [a-z]{{1,3}})")


def is_flagged(cell: str) -> bool:
    """Whether a cell has the shape of a number with a flag, such as `12.3 p` or `45*`."""
    return len(cell) < 200 and _FLAGGED.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    """Whether a cell has the shape of a number, a censored one, a date or a time of day, in any convention."""
    return len(cell) < 100 and _VALUE.fullmatch(cell) is not None and not cell.endswith(",")


def excerpt(text: str) -> str:
    """`text` in quotes, cut to a length that suits a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


@dataclass(frozen=True)
class Column:
    """Cells without their padding, and the line of each."""

    file: str
    name: str
    cells: Sequence[str]
    lines: Sequence[int]
    row_word: str = "line"

    def error(self, row: int, complaint: str, where: Where = (), remedy: Remedy | None = None) -> InputError:
        """An error that gives the place and the text of a cell, followed by `complaint`."""
        cell = excerpt(self.cells[row]) if self.cells[row] else "an empty cell"
        place = f"{self.file}, {self.row_word} {self.lines[row]}, column {self.name!r}"
        return InputError(f"{place}: {cell} {complaint}", where, remedy=remedy)
