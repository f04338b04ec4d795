"""The controls for one setting, chosen by the form of its `Spec`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from engines.errors import InputError, some
from engines.settings import Spec, function_label
from explorer.builders.builder import attribute
from explorer.data import changes
from explorer.panels.controls.state import ControlState, Draft
from explorer.panels.nodes import Child, Node, box, button, choice, element, group, link, text, tick
from explorer.session import cells, formulas

_NONE = ""  # The value of the choice "(none)".
_HEADERS = ("exposure", "bin")  # These may hold the header of a column, which is any text.


@dataclass(frozen=True)
class Field:
    """One setting of `owner`, which is a builder or the study.

    `options` are the values to choose from, or for a nested setting the names to offer for a new row.
    """

    state: ControlState
    owner: Any
    key: str
    spec: Spec
    options: Sequence[str] = ()

    @property
    def label(self) -> str:
        return self.key.replace("_", " ")

    @property
    def value(self) -> Any:
        return getattr(self.owner, attribute(self.key))

    def cells(self, written: Any) -> Any:
        """What the boxes hold: the visitor's own text if there is any, and otherwise the value as `written`."""
        typed = self.state.typed(self.owner, self.key)
        return written if typed is None else typed.cells

    def put(self, value: Any) -> None:
        if self.owner is self.state.study:
            setattr(self.owner, self.key, value)
        else:
            self.state.edits.set(self.owner, self.key, value)

    def enter(self, cells: Any, read: Callable[[Any], Any]) -> None:
        """Put what `read` makes of the boxes into the study. Text that cannot be read stays in its box."""
        try:
            value = read(cells)
        except InputError as error:
            self.state.keep_typed(self.owner, self.key, cells, error.message)
            return
        self.put(value)
        if self.value == value:
            self.state.keep_typed(self.owner, self.key, cells)
        else:
            self.state.forget_typed(self.owner, self.key)

    def draft(self, cells: Any, read: Callable[[Any], Any]) -> None:
        """Note a formula as it is typed, with what entering it would do."""
        if self.key in _HEADERS:
            return
        try:
            value = formulas.finished(read(cells))
        except InputError as error:
            self.state.draft = Draft(self.owner, self.key, None, error.message)
            return
        new = self.state.edits.new_parameters(self.owner, self.key, value)
        remark = f"Enter makes {some(new)} {'parameters' if new[1:] else 'a parameter'}." if new else ""
        self.state.draft = Draft(self.owner, self.key, value, remark)


def editor(field: Field) -> list[Child]:
    """The lines of a setting's controls, with its help if that has been asked for."""
    form, value = field.spec.form, field.value
    if any(map(callable, formulas.sources(value))):
        lines = [_row(field, text(f"{_described(value)}\nEdit it in Python.", "muted"))]
    elif form == changes.FORM:
        lines = [_row(field, text(f"{len(value) or 'None'}. Click in the plot to edit.", "muted"))]
    elif form in cells.GRIDS:
        lines = _Grid(field).lines()
    elif form == "boolean":
        lines = [group("line", tick(field.label, bool(value), field.put), _help_button(field))]
    elif form in ("span", "range"):
        lines = [_pair(field)]
    else:
        lines = [_row(field, _choice(field) if field.options else _line(field))]
    is_helped = (field.owner, field.key) in field.state.folds
    return [*lines, text(_help(field), "muted") if is_helped else None]


def _described(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{key}: {_described(entry)}" for key, entry in value.items())
    if isinstance(value, list):
        return f"[{', '.join(map(_described, value))}]"
    return f"the function {function_label(value)}" if callable(value) else cells.write(value)


def _help(field: Field) -> str:
    return field.spec.doc.replace("`", "")


def _help_button(field: Field) -> Node:
    toggle = partial(field.state.folds.toggle, (field.owner, field.key))
    return button("?", toggle, "help", title=_help(field), tabindex="-1")


def _row(field: Field, *controls: Child) -> Node:
    return group("row", group("caption", element("span", field.label), _help_button(field)), group("line", *controls))


def _choice(field: Field) -> Node:
    spec, value = field.spec, field.value
    may_be_none = value is None or (not spec.required and spec.default is None)
    titles = {_NONE: "(none)"} if may_be_none else {}
    titles |= {str(each): str(each) for each in (*field.options, value) if each is not None}
    shown = _NONE if value is None else str(value)
    return choice(field.label, titles, shown, lambda new: field.put(new or None), aria_description=_help(field))


def _line(field: Field) -> Node:
    spec = field.spec

    def read(typed: str) -> Any:
        if not typed.strip():
            return spec.default
        value = cells.LINES[spec.form](typed) if spec.form in cells.LINES else typed.strip()
        return spec.clean(value) if spec.form in ("integer", "number") else value

    hint = "a, b, ..." if spec.form in ("names", "times", "vector") else cells.write(spec.default)
    written = cells.write_array(field.value) if spec.form == "array" else cells.write(field.value)
    drafted = partial(field.draft, read=read) if spec.form in formulas.FORMULA_FORMS else None
    entered = partial(field.enter, read=read)
    return box(field.label, field.cells(written), entered, drafted, placeholder=hint, aria_description=_help(field))


def _pair(field: Field) -> Node:
    def read(typed: list[str]) -> Any:
        low, high = map(cells.read, typed)
        if field.spec.form == "range":
            return [-math.inf if low is None else low, math.inf if high is None else high]
        return None if low is None and high is None else [low, high]

    start, end = field.cells([*map(cells.write, field.value or ()), "", ""][:2])
    return _row(
        field,
        box(f"{field.label} from", start, lambda typed: field.enter([typed, end], read), placeholder="from"),
        box(f"{field.label} to", end, lambda typed: field.enter([start, typed], read), placeholder="to"),
    )


class _Grid:
    """Rows of boxes, with links to add and remove rows, and in a matrix columns."""

    def __init__(self, field: Field) -> None:
        self._field, self._layout = field, cells.GRIDS[field.spec.form]
        self._rows: cells.Rows = field.cells(self._layout.rows(field.value))
        self._may_be_unnamed = field.spec.form == "formula or formulas"

    def lines(self) -> list[Node]:
        field, heads, rows = self._field, self._layout.heads, self._rows
        if self._may_be_unnamed and len(rows) == 1 and not rows[0][0]:
            return [_row(field, self._box(field.label, 0, 1), link("by type", self._name_types))]
        links = [link(f"+ {heads[0] if heads else 'row'}", self._add_row)]
        if not heads:
            links += [link("+ column", self._add_column), link("\N{MINUS SIGN} column", self._remove_column)]
        lines = [_row(field, group("spacer"), *links)]
        if rows and len(heads) > 2:
            lines.append(group("heads", *(element("span", head) for head in heads[1:])))
        return lines + [self._line(index) for index in range(len(rows))]

    def _line(self, index: int) -> Node:
        heads, label, boxes = self._layout.heads, f"{self._field.label} {index + 1}", []
        for column in range(len(self._rows[index])):
            head = heads[column] if heads else f"column {column + 1}"
            boxes.append(self._box(f"{label} {head}", index, column, placeholder=head))
        others = self._rows[:index] + self._rows[index + 1 :]
        remove = link("✕", lambda: self._enter(others), aria_label=f"remove {label}")
        classes = "line cells"
        if heads:
            classes += " long-names" if self._layout.has_long_names else " names"
        return group(classes, *boxes, remove, key=str(index))

    def _box(self, label: str, row: int, column: int, **options: Any) -> Node:
        def changed(typed: str) -> cells.Rows:
            rows = [list(each) for each in self._rows]
            rows[row][column] = typed
            return rows

        is_name = bool(self._layout.heads) and column == 0
        is_formula = self._field.spec.form in formulas.FORMULA_FORMS and not is_name
        drafted = (lambda typed: self._field.draft(changed(typed), self._read)) if is_formula else None
        return box(label, self._rows[row][column], lambda typed: self._enter(changed(typed)), drafted, **options)

    def _read(self, rows: cells.Rows) -> Any:
        return self._layout.value(rows, self._may_be_unnamed) if rows else self._field.spec.default

    def _enter(self, rows: cells.Rows) -> None:
        self._field.enter(rows, self._read)

    def _name_types(self) -> None:
        self._enter([[name, self._rows[0][1]] for name in self._field.options or ("a", "b")])

    def _add_row(self) -> None:
        if self._layout.heads:
            taken = [row[0] for row in self._rows]
            row = [next((name for name in self._field.options if name not in taken), ""), *self._layout.new_row]
        else:
            row = ["0"] * (len(self._rows[0]) if self._rows else 1)
        self._enter([*self._rows, row])

    def _add_column(self) -> None:
        self._enter([[*row, "0"] for row in self._rows])

    def _remove_column(self) -> None:
        self._enter([row[:-1] or row for row in self._rows])
