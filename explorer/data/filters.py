"""The rows that a condition keeps. Each side of a comparison is an expression, or text in quotes."""

import operator
import re
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from jaxtyping import Bool

from engines.errors import InputError
from engines.model.data.clock import is_dated, stamps
from engines.model.expressions.formula import Formula
from engines.model.expressions.syntax import MAX_LENGTH
from explorer.data.cells import MISSING
from explorer.data.dates import is_date
from explorer.data.numerals import is_number
from explorer.data.tables import RawTable

_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
    "=": operator.eq,
}
_QUOTED = r""""[^"]*"|'[^']*'"""
_ADVICE = """Write a condition such as flag == 0 and site == "A", with dates in quotes and no brackets around it."""

Mask = Bool[np.ndarray, " row"]


def kept_rows(raw: RawTable, condition: str) -> tuple[Mask, int]:
    """The rows, and how many others failed only for a missing value. `and` binds tighter than `or`."""
    if len(condition) > MAX_LENGTH:
        raise InputError(f"The condition has {len(condition):,} characters; the limit is {MAX_LENGTH:,}.")
    kept, possible = np.zeros((2, len(raw)), bool)
    for alternative in _split(condition, r"\bor\b")[::2]:
        holds, might = np.ones((2, len(raw)), bool)
        for clause in _split(alternative, r"\band\b")[::2]:
            parts = _split(clause, "|".join(_COMPARISONS))
            if len(parts) == 1 or any(re.search(r"(?<![\w.])\d{4}-\d\d-\d\d", each) for each in _bare(parts)):
                raise InputError(f"Cannot read {clause!r}. {_ADVICE}")
            for (left, right), sign in zip(pairwise(parts[::2]), parts[1::2], strict=True):
                outcome, unknown = _compare(raw, left, sign, right)
                holds &= outcome & ~unknown
                might &= outcome | unknown
        kept |= holds
        possible |= might
    if len(raw) and not kept.any():
        raise InputError(f"None of the {len(raw):,} rows meets this condition.")
    return kept, int((possible & ~kept).sum())


def _split(text: str, signs: str) -> list[str]:
    """The pieces between `signs` that are outside quotes, with the signs between them."""
    parts = []
    start = 0
    for match in re.finditer(rf"{_QUOTED}|`[^`]*`|({signs})", text):
        if match[1]:
            parts += [text[start : match.start()].strip(), match[1]]
            start = match.end()
    return [*parts, text[start:].strip()]


def _bare(parts: list[str]) -> list[str]:
    return [re.sub(rf"{_QUOTED}|`[^`]*`", "", part) for part in parts]


def _compare(raw: RawTable, left: str, sign: str, right: str) -> tuple[Mask, Mask]:
    """Where the comparison holds, and where it has no answer."""
    compare = _COMPARISONS[sign]
    if re.fullmatch(_QUOTED, left):
        return _with_text(raw, right, left[1:-1], sign, lambda column, text: compare(text, column))
    if re.fullmatch(_QUOTED, right):
        return _with_text(raw, left, right[1:-1], sign, compare)
    formulas = [Formula.parse(side, ()) for side in (left, right)]
    try:
        one, other = (each.on_host({name: raw.numbers(name) for name in each.names}) for each in formulas)
    except InputError as error:
        if error.where in ((), ("missing",)):
            raise InputError(f"{error.message} Compare a column of words or dates with text in quotes.") from None
        raise
    return compare(one, other), np.isnan(one) | np.isnan(other)


def _with_text(raw: RawTable, side: str, text: str, sign: str, compare: Callable[[Any, Any], Any]) -> tuple[Mask, Mask]:
    if (name := Formula.parse(side, ()).tree)[0] != "name":
        raise InputError(f"Text in quotes is compared with a column, not with {side!r}.")
    cells = raw.column(name[1]).cells
    unknown = np.array([cell != text and cell.lower() in MISSING for cell in cells], bool)
    if is_date(text) and not is_number(text) and is_dated(dates := raw.take(~unknown).times(name[1])):
        outcome = np.zeros(len(raw), bool)
        outcome[~unknown] = compare(dates, stamps([text])[0])
        return outcome, unknown
    if "<" in sign or ">" in sign:
        raise InputError(
            f'{sign} orders numbers, which have no quotes, or a column of dates and one like "2020-03-31".'
        )
    return np.array([compare(cell, text) for cell in cells], bool), unknown
