"""The widgets for one setting, chosen by the form of its `Spec`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import panel as pn
from panel.viewable import Viewable

from engines.settings import Spec, function_label
from explorer.data import changes
from explorer.panels import cells, formulas, look

_NONE = "(none)"


@dataclass(frozen=True)
class Slot:
    """One setting to edit. `commit` takes a function that reads the new value and may raise `InputError`.

    `options` are the values to choose from, or for a nested setting the names to offer for a new row. `draft` is
    like `commit`, but is called at each key, and changes nothing in the study.
    """

    label: str
    spec: Spec
    value: Any
    options: Sequence[str]
    commit: Callable[[Callable[[], Any]], None]
    draft: Callable[[Callable[[], Any]], None] = lambda read: None

    @property
    def labelled(self) -> dict[str, Any]:
        return {"label": self.label, "description": self.spec.doc, "stylesheets": look.LABELLED, **look.WIDE}


def editor(slot: Slot) -> Viewable:
    if any(map(callable, formulas.sources(slot.value))):
        return look.line(_caption(slot), look.Text(f"{_described(slot.value)}\nEdit it in Python.", "muted"))
    if slot.spec.form == changes.FORM:
        return look.line(_caption(slot), look.Text(f"{len(slot.value) or 'None'}. Click in the plot to edit.", "muted"))
    if slot.spec.form in cells.GRIDS:
        return _Grid(slot).view
    if slot.spec.form == "boolean":
        return _checkbox(slot)
    if slot.spec.form in ("span", "range"):
        return _pair(slot)
    return _choice(slot) if slot.options else _line(slot)


def _described(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{key}: {_described(entry)}" for key, entry in value.items())
    if isinstance(value, list):
        return f"[{', '.join(map(_described, value))}]"
    return f"the function {function_label(value)}" if callable(value) else cells.write(value)


def _on_key(widget: Any, action: Callable[[str], Any]) -> Any:
    widget.param.watch(lambda event: action(event.new or ""), "value_input")
    return widget


def box(label: str, text: str, action: Callable[[str], Any], **layout: Any) -> pn.widgets.TextInput:
    """An input box whose label only screen readers see."""
    size = {"margin": 0} if "width" in layout else look.WIDE
    return look.on_value(
        pn.widgets.TextInput(label=label, value=text, stylesheets=look.UNLABELLED, **size, **layout), action
    )


def _caption(slot: Slot) -> Viewable:
    text = look.Text(slot.label, sizing_mode=None, styles={"font-size": "14px"})
    return look.line(
        text, pn.widgets.TooltipIcon(value=slot.spec.doc, margin=0), gap=0, width=91, height=26, sizing_mode="fixed"
    )


def _checkbox(slot: Slot) -> Viewable:
    widget = look.Tick(slot.label, bool(slot.value), lambda value: slot.commit(lambda: value))
    return look.line(widget, pn.widgets.TooltipIcon(value=slot.spec.doc, margin=0))


def _choice(slot: Slot) -> Viewable:
    may_be_none = slot.value is None or (not slot.spec.required and slot.spec.default is None)
    shown = _NONE if slot.value is None else slot.value
    options = list(dict.fromkeys([*[_NONE] * may_be_none, *slot.options, shown]))
    widget = pn.widgets.Select(options=options, value=shown, **slot.labelled)
    return look.on_value(widget, lambda value: slot.commit(lambda: None if value == _NONE else value))


def _line(slot: Slot) -> Viewable:
    spec = slot.spec

    def read(text: str) -> Any:
        if not text.strip():
            return spec.default
        value = cells.LINES.get(spec.form, lambda text: text.strip() or text)(text)
        return spec.clean(value) if spec.form in ("integer", "number") else value

    hint = "a, b, ..." if spec.form in ("names", "times", "vector") else cells.write(spec.default)
    text = (cells.write_array if spec.form == "array" else cells.write)(slot.value)
    widget = pn.widgets.TextInput(value=text, placeholder=hint, **slot.labelled)
    _on_key(widget, lambda text: slot.draft(lambda: read(text)))
    return look.on_value(widget, lambda text: slot.commit(lambda: read(text)))


def _pair(slot: Slot) -> Viewable:
    def read() -> Any:
        ends = [cells.read(each.value or "") for each in boxes]
        if slot.spec.form == "range":
            return [sign * math.inf if end is None else end for end, sign in zip(ends, (-1, 1), strict=True)]
        return None if ends == [None, None] else ends

    boxes = [
        box(f"{slot.label} {word}", cells.write(end), lambda text: slot.commit(read), placeholder=word)
        for word, end in zip(("from", "to"), slot.value or (None, None), strict=False)
    ]
    return look.line(_caption(slot), *boxes)


class _Grid:
    """Rows of boxes, with links to add and remove rows, and in a matrix columns."""

    def __init__(self, slot: Slot) -> None:
        self._slot, self._layout = slot, cells.GRIDS[slot.spec.form]
        self._rows = self._layout.rows(slot.value)
        self._may_be_unnamed = slot.spec.form == "formula or formulas"
        self.view = look.stack(gap=3)
        self._draw()

    def _draw(self) -> None:
        heads, rows = self._layout.heads, self._rows
        if self._may_be_unnamed and len(rows) == 1 and not rows[0][0]:
            only = _on_key(pn.widgets.TextInput(value=rows[0][1], **self._slot.labelled), partial(self._draft, 0, 1))
            self.view.objects = [
                look.line(look.on_value(only, partial(self._set, 0, 1)), look.link("by type", self._name_types))
            ]
            return
        links = [look.link(f"+ {heads[0] if heads else 'row'}", self._add_row)]
        if not heads:
            links += [look.link("+ column", self._add_column), look.link("\N{MINUS SIGN} column", self._remove_column)]
        parts = [look.line(_caption(self._slot), pn.layout.HSpacer(), *links)]
        if rows and len(heads) > 2:
            titles = [look.Text(head, "muted", styles={"flex": "1 1 0"}) for head in heads[1:]]
            parts.append(look.line(*titles, margin=(0, 22, 0, 96)))
        self.view.objects = parts + [self._row(index) for index in range(len(rows))]

    def _row(self, index: int) -> Viewable:
        heads, boxes = self._layout.heads, []
        for column, text in enumerate(self._rows[index]):
            head = heads[column] if heads else f"column {column + 1}"
            size = {"width": self._layout.name_width} if heads and column == 0 else {}
            action = partial(self._set, index, column)
            cell = box(f"{self._slot.label} {index + 1} {head}", text, action, placeholder=head, **size)
            boxes.append(cell if size else _on_key(cell, partial(self._draft, index, column)))
        return look.line(*boxes, look.link("✕", lambda: self._reshape(self._rows[:index] + self._rows[index + 1 :])))

    def _set(self, row: int, column: int, text: str) -> None:
        self._rows[row][column] = text
        self._commit()

    def _draft(self, row: int, column: int, text: str) -> None:
        rows = [list(each) for each in self._rows]
        rows[row][column] = text
        self._slot.draft(lambda: self._layout.value(rows, self._may_be_unnamed))

    def _commit(self) -> None:
        spec = self._slot.spec
        self._slot.commit(lambda: self._layout.value(self._rows, self._may_be_unnamed) if self._rows else spec.default)

    def _reshape(self, rows: cells.Rows) -> None:
        self._rows = rows
        self._draw()
        self._commit()

    def _unused_name(self) -> str:
        return next((name for name in self._slot.options if name not in [row[0] for row in self._rows]), "")

    def _name_types(self) -> None:
        self._reshape([[name, self._rows[0][1]] for name in self._slot.options or ("a", "b")])

    def _add_row(self) -> None:
        width = len(self._rows[0]) if self._rows else 1
        row = [self._unused_name(), *self._layout.new_row] if self._layout.heads else ["0"] * width
        self._reshape([*self._rows, row])

    def _add_column(self) -> None:
        self._reshape([[*row, "0"] for row in self._rows])

    def _remove_column(self) -> None:
        self._reshape([row[:-1] or row for row in self._rows])
