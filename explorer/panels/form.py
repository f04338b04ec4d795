"""The controls of one builder, generated from the specs of its settings."""

import copy
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import panel as pn
from panel.viewable import Viewable

from engines.errors import InputError, Where, some
from engines.settings import Spec
from explorer.builders.builder import Builder, attribute
from explorer.panels import cells, formulas, look
from explorer.panels.editors import Slot, editor
from explorer.panels.edits import Edits

_MOST_TYPES = 20
_MOST_PAIRS = 200
_HEADERS = ("exposure", "bin")  # These may hold the header of a column, which is any text.
_POINTER = {"font-family": "monospace", "font-size": "13px", "white-space": "pre", "overflow": "hidden"}


def _pointer(lines: str, tone: str) -> look.Text:
    return look.Text(lines, tone, styles=_POINTER)


class Message:
    """An error at the foot of `host`. `unread` is a complaint about text that never reached the study."""

    def __init__(self, host: pn.Column, reveal: Callable[[], None] = lambda: None) -> None:
        self._host, self._reveal, self.unread = host, reveal, ""
        self.words, self.pointer, self._remedy = "", "", ""
        self.parts: list[Viewable] = []

    def show(
        self, words: str = "", remedy: str = "", action: Callable[[], None] = lambda: None, pointer: str = ""
    ) -> None:
        words, remedy, pointer = (self.unread, "", "") if self.unread else (words, remedy, pointer)
        if (words, remedy, pointer) == (self.words, self._remedy, self.pointer):
            return
        if words:
            self._reveal()
        self.words, self._remedy, self.pointer = words, remedy, pointer
        others = [part for part in self._host if part not in self.parts]
        self.parts = [_pointer(pointer, "error")] if pointer else []
        self.parts += [
            *([look.Text(words, "error")] if words else []),
            *([look.link(remedy, action)] if remedy else []),
        ]
        self._host.objects = others + self.parts


class Place(NamedTuple):
    """A message, with the `where` of the errors that belong to it."""

    where: Where
    message: Message


class Field:
    """One setting's editor. It is made again only when the value or the options change behind its back.

    `drafted` is given each value that is typed but not yet entered, and returns a remark on it.
    """

    def __init__(
        self,
        label: str,
        spec: Spec,
        get: Callable[[], Any],
        put: Callable[[Any], None],
        touched: Callable[[], None],
        options: Callable[[], Sequence[str]] = tuple,
        drafted: Callable[[Any], str] | None = None,
    ) -> None:
        self._drafted = drafted
        self.remark = look.Text(tone="muted")
        self._label, self._spec, self._options = label, spec, options
        self._get, self._put, self._touched = get, put, touched
        self._shown: tuple[Any, list[str]] | None = None
        self.fold: look.Fold | None = None
        self.view = look.stack(gap=3)
        self.message = Message(self.view, lambda: self.fold.show() if self.fold else None)

    def _state(self) -> tuple[Any, list[str]]:
        return copy.deepcopy(self._get()), list(self._spec.choices or self._options())

    def sync(self) -> None:
        if (self.fold is None or self.fold.is_open) and (state := self._state()) != self._shown:
            self._shown, self.message.unread = state, ""
            slot = Slot(self._label, self._spec, *state, self._commit, self._draft)
            self.remark.say("")
            self.view.objects = [editor(slot), *[self.remark] * bool(self._drafted), *self.message.parts]
            self.view.visible = self._spec.form != "pairs" or any(state)

    def _draft(self, read: Callable[[], Any]) -> None:
        if self._drafted:
            try:
                self.remark.say(self._drafted(read()))
            except InputError as error:
                self.remark.say(error.message)

    def _commit(self, read: Callable[[], Any]) -> None:
        self.remark.say("")
        try:
            value = read()
        except InputError as error:
            self.message.unread = error.message
        else:
            self.message.unread = ""
            self._put(value)
            self._shown = self._state() if self._get() == value else None
        self._touched()


class Form:
    """`keys` picks and orders the settings. Expert ones go behind a fold, and with a `fold` title all of them do.

    `drafted` is given the key and the value of a setting with formulas, as it is typed.
    """

    def __init__(
        self,
        builder: Builder,
        edits: Edits,
        touched: Callable[[], None],
        keys: Sequence[str] | None = None,
        fold: str = "",
        drafted: Callable[[str, Any], None] = lambda key, value: None,
    ) -> None:
        self._drafted = drafted
        self.builder, self._edits, specs = builder, edits, builder.settings.specs()
        self.fields = {key: self._field(key, specs[key], touched) for key in keys or specs}
        folded = [field for key, field in self.fields.items() if fold or specs[key].expert]
        self.fold = look.Fold(fold or "more", [field.view for field in folded], self.sync)
        for field in folded:
            field.fold = self.fold
        shown = [field.view for field in self.fields.values() if field not in folded]
        self.view = look.stack(*shown, *([self.fold.switch, self.fold.body] if folded else []))
        self.message = Message(self.view)

    def _field(self, key: str, spec: Spec, touched: Callable[[], None]) -> Field:
        return Field(
            key.replace("_", " "),
            spec,
            lambda: getattr(self.builder, attribute(key)),
            lambda value: self._edits.set(self.builder, key, value),
            touched,
            lambda: self._options(key, spec),
            (lambda value: self._draft(key, value)) if spec.form in formulas.FORMULA_FORMS else None,
        )

    def _draft(self, key: str, value: Any) -> str:
        if key in _HEADERS or value == getattr(self.builder, attribute(key)):
            self._drafted(key, value)
            return ""
        self._drafted(key, value := formulas.finished(value))
        new = self._edits.new_parameters(self.builder, key, value)
        return f"Enter makes {some(new)} {'parameters' if new[1:] else 'a parameter'}." if new else ""

    def _options(self, key: str, spec: Spec) -> Sequence[str]:
        edits, study, builder = self._edits, self._edits.study, self.builder
        if builder in study.data:
            return study.files.names() if key == "file" else edits.headers(builder) if spec.form == "column" else ()
        if spec.form == "column":
            return [column for table in edits.tables(builder) for column in table.columns]
        if spec.form == "network":
            return [name for name in study.files.uploads if name.endswith(".nc")]
        if spec.form == "table":
            return edits.table_names()
        if spec.form == "formula or formulas":
            marks = (table.marks for table in edits.tables(builder) if table.marks is not None)
            return [str(mark) for each in marks for mark in np.unique(each)][:_MOST_TYPES]
        if spec.form == "pairs":
            pairs = itertools.combinations(formulas.states(builder), 2)
            return list(map(", ".join, itertools.islice(pairs, _MOST_PAIRS)))
        if spec.form == "numbers":
            return list(study.parameters)
        is_by_state = (
            builder is study.prior
            and spec.form in cells.GRIDS
            and spec.by_state
            and key != formulas.states_key(builder)
        )
        return formulas.states(builder) if is_by_state else ()

    def sync(self) -> None:
        for field in self.fields.values():
            field.sync()

    def places(self, *where: str | int) -> Iterator[Place]:
        yield Place(where, self.message)
        yield from (Place((*where, key), field.message) for key, field in self.fields.items())
