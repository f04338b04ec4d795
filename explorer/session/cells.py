"""Settings as the text of input boxes, and back."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from engines.errors import InputError

Rows = list[list[str]]


def write(value: Any) -> str:
    """A value as the text of a box, with commas between the entries of a list."""
    if isinstance(value, list | tuple):
        return ", ".join(map(write, value))
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return "" if value is None else str(value)


def write_array(value: Any) -> str:
    """Nested lists as the text of a box, with brackets around each list."""
    return f"[{', '.join(map(write_array, value))}]" if isinstance(value, list) else write(value)


def read(text: str) -> Any:
    """A number if the text is one, and else the text: a formula or a date. Blank is None."""
    text = text.strip()
    if re.fullmatch(r"[-+]?[0-9]{1,18}", text):
        return int(text)
    is_number = re.fullmatch(r"[-+]?(inf|([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?)", text)
    return float(text) if is_number else text or None


def split(text: str) -> list[str]:
    """At the commas outside brackets, so that `min(a, b)` stays whole."""
    parts = [""]
    depth = 0
    for letter in text:
        depth += (letter in "([") - (letter in ")]")
        if letter == "," and depth <= 0:
            parts.append("")
        else:
            parts[-1] += letter
    return [part.strip() for part in parts if part.strip()]


def _formula(text: str) -> Any:
    """A blank formula is kept, for the model to refuse in its own words."""
    return "" if (value := read(text)) is None else value


def _formulas(text: str) -> list[Any]:
    return [read(part) for part in split(text)]


def _array(text: str, depth: int = 4) -> Any:
    """Lists in brackets, of which the outermost may be left out."""
    parts = split(text)
    if depth and len(parts) == 1 and parts[0].startswith("[") and parts[0].endswith("]"):
        return [_array(part, depth - 1) for part in split(parts[0][1:-1])]
    return [_array(part, depth - 1) for part in parts] if depth and len(parts) > 1 else _formula(text)


# How the text of a single box is read, by the form of its setting.
LINES: dict[str, Callable[[str], Any]] = {
    "integer": read,
    "number": read,
    "formula": read,
    "limit": read,
    "names": split,
    "times": _formulas,
    "vector": _formulas,
    "array": _array,
    "time": read,
}


class Layout(NamedTuple):
    """A nested setting as rows of boxes. With `heads`, the first box of a row is its name; else it is a matrix."""

    heads: tuple[str, ...]
    new_row: Sequence[str]
    write: Callable[[Any], list[str]]
    read: Callable[..., Any]
    has_long_names: bool = False

    def rows(self, value: Any) -> Rows:
        if not self.heads:
            return [list(map(write, row)) for row in value or [[0]]]
        entries = value if isinstance(value, dict) else {} if value is None else {"": value}
        return [[name, *self.write(entry)] for name, entry in entries.items()]

    def value(self, rows: Rows, may_be_unnamed: bool = False) -> Any:
        """A row that has no name yet is left out, unless it is the only one and `may_be_unnamed`."""
        if not self.heads:
            return [list(map(_formula, row)) for row in rows]
        named = [(name.strip(), self.read(*cells)) for name, *cells in rows if name.strip()]
        if may_be_unnamed and rows and not named:
            return self.read(*rows[0][1:])
        if len(dict(named)) < len(named):
            raise InputError(f"Two rows have the same {self.heads[0]}.")
        return dict(named)


def _one(entry: Any) -> list[str]:
    if isinstance(entry, list) and len(entry) == 1:
        return [write(entry) + ","]  # The comma tells a list of one entry from the entry itself.
    return [write(entry)]


def _formula_or_list(text: str) -> Any:
    return _formulas(text) if len(split(text)) > 1 or text.rstrip().endswith(",") else _formula(text)


GRIDS = {
    "formulas": Layout(("state", "formula"), ["0"], _one, _formula),
    "quantities": Layout(("quantity", "expression"), ["1"], _one, _formula),
    "reactions": Layout(("reaction", "rate"), ["1"], _one, _formula, has_long_names=True),
    "pairs": Layout(("pair", "formula"), ["0"], _one, _formula),
    "formula or formulas": Layout(("type", "formula"), ["1"], _one, _formula),
    "rows": Layout(("state", "formula, or several"), ["1"], _one, _formula_or_list),
    "numbers": Layout(("name", "value"), ["1"], _one, _formula_or_list),
    "labels": Layout(("name", "label"), [""], _one, str.strip),
    "spans": Layout(
        ("name", "from", "to"), ["", ""], lambda ends: list(map(write, ends)), lambda *ends: list(map(_formula, ends))
    ),
    "laws": Layout(
        ("state", "mean", "sd"),
        ["0", "1"],
        lambda law: [write(law.get("mean")), write(law.get("sd"))],
        lambda mean, sd: {"mean": _formula(mean), "sd": _formula(sd)},
    ),
    "matrix": Layout((), [], _one, _formula),
}
