"""Cells such as `<0.05` or `>100`, which give only a limit of the value."""

import re
from dataclasses import replace

import numpy as np
from jaxtyping import Int

from explorer.data.cells import COMPARISON, Column, excerpt
from explorer.data.numerals import is_number

_BOUND = re.compile(rf"({COMPARISON})(.+)")


def split_bound(cell: str) -> tuple[int, str]:
    """The side of a cell and its number: -1 for `<0.05`, 1 for `>100`, and 0 with the cell itself for any other."""
    if (found := _BOUND.fullmatch(cell)) and is_number(found[2]):
        return (-1 if found[1][0] in "<≤" else 1), found[2]
    return 0, cell


def without_signs(column: Column) -> tuple[Column, Int[np.ndarray, " row"]]:
    """`column` with the limit alone in each censored cell, and the side of each cell."""
    text = "".join(column.cells)
    if not any(sign in text for sign in "<>≤≥"):
        return column, np.zeros(len(column.cells), int)
    sides, cells = zip(*map(split_bound, column.cells), strict=True)
    return replace(column, cells=cells), np.array(sides)


def note(column: Column, sides: Int[np.ndarray, " row"]) -> str:
    """What the user is told of a column that has censored cells."""
    rows = np.flatnonzero(sides)
    first = f"{excerpt(column.cells[rows[0]])} on {column.row_word} {column.lines[rows[0]]}"
    cells = f"the cell {first} was" if len(rows) == 1 else f"{len(rows):,} cells, such as {first}, were"
    return f"In column {column.name!r}, {cells} read as censored: the value is only known to lie past that limit."
