"""Fitting a line that has too many or too few cells to the columns of its table, where there is only one way."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from engines.errors import InputError
from explorer.data.cells import FLAG, MISSING, excerpt, is_flagged, is_value
from explorer.data.records import Records, split

_WORD = re.compile(r"\S+")
_LONE_FLAG = re.compile(FLAG)


@dataclass
class Fitter:
    """Fits lines to a table of `width` columns, of which those in `measured` hold values, and says what it did.

    A row may lack the cells past `needed`, or have more that are empty.
    """

    file: str
    rows: Records
    width: int
    needed: int
    measured: Sequence[int]
    allows_remarks: bool
    may_stop_short: bool
    _remarks: dict[int, str] = field(default_factory=dict)
    _padded: list[int] = field(default_factory=list)

    def fit(self, line: int, text: str, cells: list[str]) -> list[str]:
        """A cell for each column."""
        width, is_spaced = self.width, self.rows.separator == " "
        if len(cells) >= self.needed and not any(cells[width:]):
            return cells[:width] + [""] * (width - len(cells))
        ends_in_value = width - 1 in self.measured
        joined = with_flags_joined(cells) if is_spaced else cells
        if self.needed <= len(joined) <= width:
            return joined + [""] * (width - len(joined))
        for each in (joined, cells):
            if self.allows_remarks and (ends_in_value or is_spaced) and _is_remark(each, width, self.measured):
                if not ends_in_value:  # The last column is of text, which has spaces in it.
                    return [*each[: width - 1], " ".join(each[width - 1 :])]
                self._remarks[line] = " ".join(each[width:]).strip()
                return each[:width]
        if is_spaced and 1 < len(cells) < width and (placed := _by_position(text, self._full_line)):
            self._padded.append(line)
            return placed
        is_padded = is_spaced and "  " in text.strip()
        if self.may_stop_short and line == self.rows.lines[-1] and 1 < len(cells) < width and not is_padded:
            self._padded.append(line)
            return cells + [""] * (width - len(cells))
        raise InputError(
            f"{self.file}, line {line}: {excerpt(' | '.join(cells))} has {len(cells)} "
            f"{'cell' if len(cells) == 1 else 'cells'}, but the table has {width} "
            f"{'column' if width == 1 else 'columns'}. Write NA for a missing value, put quotes around a cell "
            "that contains the separator, or start the line with # to skip it."
            + (" If the table ends above it, set the last line under Data." if line in self.rows.lines[-20:] else "")
        )

    @cached_property
    def _full_line(self) -> str:
        return next((text for text in self.rows.texts if len(split(text, " ")) == self.width), "")

    def notes(self) -> list[str]:
        notes = []
        if self._remarks:
            line, remark = next(iter(self._remarks.items()))
            count = len(self._remarks)
            notes.append(f"Left out the remark after {count:,} of the rows, such as {excerpt(remark)} on line {line}.")
        if self._padded:
            notes.append(
                f"Read the blanks in {len(self._padded):,} of the rows as missing values, by where the other cells "
                f"stand. The first is line {self._padded[0]}."
            )
        return notes


def with_flags_joined(cells: list[str]) -> list[str]:
    """Where spaces separate the cells, a flag that stands apart from its number is put back on it."""
    joined: list[str] = []
    for cell in cells:
        if joined and is_value(joined[-1]) and _LONE_FLAG.fullmatch(" " + cell):
            joined[-1] += " " + cell
        else:
            joined.append(cell)
    return joined


def _is_remark(cells: list[str], width: int, measured: Sequence[int]) -> bool:
    """Whether the first `width` cells are a sound row, and words follow them."""
    if len(cells) <= width or not measured:
        return False
    own = [cells[index] for index in measured if index < width]
    first = next((cell for cell in cells[width:] if cell), "")
    is_sound = all(is_value(cell) or is_flagged(cell) or cell.lower() in MISSING for cell in own)
    return is_sound and first.lower() not in MISSING and re.match(r"[^\d<>+\-.]", first) is not None


def _by_position(text: str, full: str) -> list[str] | None:
    """The cells of a line with blanks, each in the column of the `full` line that it ends or starts with.

    There is no answer unless the columns are padded to fixed places, and every cell is in one of them.
    """
    if "  " not in full.strip() or '"' in text + full:
        return None
    words, columns = (list(_WORD.finditer(line.expandtabs())) for line in (text, full))
    for edge in (re.Match.end, re.Match.start):
        placed = {edge(word): word[0] for word in words}
        if placed.keys() <= set(map(edge, columns)):
            return [placed.get(edge(column), "") for column in columns]
    return None


def under_names(text: str, header: str) -> list[str]:
    """The words of a line such as that of the units, each at the place of the name that it stands under."""
    names = list(_WORD.finditer(header.expandtabs()))
    cells = [""] * len(names)
    for word in _WORD.finditer(text.expandtabs()):
        for index, name in enumerate(names):
            if word.start() < name.end() and name.start() < word.end():
                cells[index] = word[0]
    return cells
