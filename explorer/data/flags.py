"""Flags on numbers, as in `12.3 p`, `45*` and `7.1(e)`, by which a publisher marks provisional or estimated values."""

import re
from dataclasses import replace

from engines.errors import Remedy, some
from explorer.data.cells import COMPARISON, FLAG, MISSING, THIN_GROUPING, Column, excerpt, number_pattern

NO_FLAGS = "none"
_NUMBER = "|".join(number_pattern(mark, other + " " + THIN_GROUPING) for mark, other in (".,", ",."))
_SUFFIXED = re.compile(rf"((?:{COMPARISON})?(?:{_NUMBER})|:)( ?[^\d\s.,/:-].*)")
_USUAL = re.compile(FLAG)
# Eurostat's other flags are also units of time and temperature, so they count only beside one that is not.
_DOUBTFUL = re.compile(r" [bcdefimnprsuvz]{1,3}")


def without_flags(column: Column, given: str | None, missing: frozenset[str]) -> tuple[Column, str | None]:
    """`column` with the number alone in each flagged cell, and a note if there is one.

    `given` lists the flags, with spaces between them, or is `"none"`. With `None` the usual ones are recognised.
    """
    if given == NO_FLAGS:
        return column, None
    odd = {cell for cell in column.cells if not cell[-1:].isdigit() or "#" in cell}
    split = {cell: found for cell in odd if cell.lower() not in missing and (found := _SUFFIXED.fullmatch(cell))}
    if not split:
        return column, None
    suffixes = {found[2] for found in split.values()}
    if given is None:
        flags = _usual_flags(column, suffixes, sum(cell in split for cell in column.cells))
    else:
        listed = {_bare(each) for each in given.split()}
        flags = {suffix for suffix in suffixes if _bare(suffix) in listed}
    numbers = {cell: found[1] for cell, found in split.items() if found[2] in flags}
    rows = [row for row, cell in enumerate(column.cells) if cell in numbers]
    if not rows:
        return column, None
    cells = [numbers.get(cell, cell) for cell in column.cells]
    names = sorted({"#" if suffix.startswith(" #") else suffix.strip() for suffix in flags})
    note = (
        f"In column {column.name!r}, {len(rows):,} of the cells, such as {excerpt(column.cells[rows[0]])} on "
        f"{column.row_word} {column.lines[rows[0]]}, were read without their flag ({some(names)}). "
        'Set "flags" under Data if that is wrong.'
    )
    return replace(column, cells=cells), note


def flag_remedy(cell: str) -> Remedy | None:
    """The setting that reads a number with a short suffix, for a user who knows that it is no unit."""
    if (found := _SUFFIXED.fullmatch(cell)) and re.fullmatch(r"[^\W\d]{1,3}|[*#†‡§!]+", flag := _bare(found[2])):
        return Remedy(f"Read {flag} as a flag", ("data", "flags"), flag)
    return None


def _bare(flag: str) -> str:
    return flag.strip(" ()[]")


def _usual_flags(column: Column, suffixes: set[str], count: int) -> set[str]:
    flags = set(filter(_USUAL.fullmatch, suffixes))
    has_colons = any(cell.startswith(":") for cell in column.cells)
    if has_colons or any(flag[1:].isalpha() and flag[1:].islower() for flag in flags):
        flags |= set(filter(_DOUBTFUL.fullmatch, suffixes))
    if not has_colons and count == sum(cell.lower() not in MISSING for cell in column.cells):
        # Letters after every number are more likely a unit or a direction, as in "45 p" or "12.5 E".
        flags = {flag for flag in flags if not flag.strip().isalpha()}
    return flags
