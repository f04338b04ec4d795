"""Reading a column of numbers, whichever marks it uses for decimals and thousands."""

import re
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from engines.errors import Remedy
from explorer.data.cells import THIN_GROUPING, Column, number_pattern
from explorer.data.flags import flag_remedy

_OTHER = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}
_NUMBER = {mark: re.compile(number_pattern(mark, other + " " + THIN_GROUPING)) for mark, other in _OTHER.items()}
_TO_PYTHON = {
    mark: str.maketrans({mark: ".", "\u2212": "-", "d": "e", "D": "e"} | dict.fromkeys(other + " " + THIN_GROUPING))
    for mark, other in _OTHER.items()
}
_INFINITY = re.compile(r"[-+\u2212]?(?:inf|infinity|∞)", re.IGNORECASE)
_CODES_FOR_MISSING = (-99.0, -99.9, -99.99, -999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0)


def is_number(cell: str) -> bool:
    """Whether `cell` reads as a number, with either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def proven_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    readings = ([mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)] for cell in cells)
    return {marks[0] for marks in readings if len(marks) == 1}


def parse_numbers(
    column: Column, decimal: str | None, separator: str, elsewhere: set[str]
) -> Float[np.ndarray, " row"]:
    """The nearest float to each cell. `elsewhere` holds the decimal marks that the file as a whole shows."""
    mark = decimal or _decimal_mark(column, separator, elsewhere)
    matches = _NUMBER[mark].fullmatch
    for row, cell in enumerate(column.cells):
        if matches(cell):
            continue
        if _INFINITY.fullmatch(cell):
            raise column.error(row, 'is not finite. Correct it, or add it to "missing".', ("missing",))
        if is_number(cell):
            is_all_other = all(map(_NUMBER[_OTHER[mark]].fullmatch, column.cells))
            raise column.error(
                row,
                f"is not a number with a decimal {_MARK_NAMES[mark]}. "
                f'Correct it, or set the decimal to "{_OTHER[mark]}" under Data if the whole file is written that way.',
                ("decimal",),
                _reading_with(_OTHER[mark]) if is_all_other else None,
            )
        complaint = 'is not a number. Correct it, or add it to "missing" if it means no value.'
        if remedy := flag_remedy(cell):
            complaint += f' If {remedy.value} is a flag and no unit, list it in "flags".'
        raise column.error(row, complaint, ("missing",), remedy)
    values = np.array(list(map(float, "\n".join(column.cells).translate(_TO_PYTHON[mark]).split())), dtype=np.float64)
    if np.isinf(values).any():
        raise column.error(
            int(np.isinf(values).argmax()), 'is too large. Correct it, or add it to "missing".', ("missing",)
        )
    return values


def marker_values(markers: Iterable[str]) -> list[float]:
    """The markers that are numbers, so that `-99.9` also stands for `-99.90` and `-99,9`."""
    pointed = (marker.replace(",", ".") for marker in markers)
    return [float(marker.translate(_TO_PYTHON["."])) for marker in pointed if _NUMBER["."].fullmatch(marker)]


def suspected_code(values: Float[np.ndarray, " row"]) -> float | None:
    """A value such as -99.99 that lies so far under all others that it probably marks a gap."""
    for code in _CODES_FOR_MISSING:
        if (values == code).any():
            others = values[np.isfinite(values) & (values != code)]
            if others.size and others.min() > code / 2:
                return code
    return None


def _decimal_mark(column: Column, separator: str, elsewhere: set[str]) -> str:
    """The column's decimal mark. Without proof in the column, no mark is ever taken to group thousands."""
    text = "".join(column.cells)
    present = [mark for mark in _OTHER if mark in text]
    if not present:
        return "."
    if len(present) == 2:
        for cell in column.cells:
            if "." in cell and "," in cell and (proven := proven_marks([cell])):
                return proven.pop()
    marked = [row for row, cell in enumerate(column.cells) if "." in cell or "," in cell]
    mark = next((proven.pop() for row in marked if (proven := proven_marks([column.cells[row]]))), None)
    if mark and len(present) == 1:
        return mark
    # What is left to doubt reads both ways, as 1.234 does.
    doubted = _OTHER[mark] if mark else present[-1]
    rows = (row for row in marked if doubted in column.cells[row])
    row = next((row for row in rows if all(form.fullmatch(column.cells[row]) for form in _NUMBER.values())), None)
    if row is None:
        return mark or "."
    if len(present) == 1 and (
        elsewhere == {doubted} or (doubted == "." and _point_is_usual(column, separator, elsewhere))
    ):
        return doubted
    raise column.error(
        row,
        f"is ambiguous: its {_MARK_NAMES[doubted]} may mark decimals or thousands. "
        f'Under Data, set the decimal to "{doubted}" for decimals, or to "{_OTHER[doubted]}" for thousands.',
        ("decimal",),
        _reading_with(doubted),
    )


def _reading_with(mark: str) -> Remedy:
    return Remedy(f"Read with a decimal {_MARK_NAMES[mark]}", ("data", "decimal"), mark)


def _point_is_usual(column: Column, separator: str, elsewhere: set[str]) -> bool:
    """Whether nothing hints at a country that groups thousands with points."""
    if separator == ";" or "," in elsewhere:
        return False
    # No program writes decimals as both 963 and 1.120: it would give 963.000, or 1.12.
    hundreds = any(len(cell) == 3 and cell.isdigit() for cell in column.cells)
    return not (hundreds and any("." in cell and cell.endswith("0") for cell in column.cells))
