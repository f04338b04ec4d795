"""A section of controls. It follows the study through `sync`, and lists the `places` for its errors."""

from collections.abc import Callable, Iterator
from typing import Any

from panel.viewable import Viewable

from explorer.builders.builder import Builder
from explorer.panels import look
from explorer.panels.edits import Edits
from explorer.panels.form import Form, Place


class Section:
    title = ""

    def __init__(self, edits: Edits, touched: Callable[[], None]) -> None:
        self._edits, self._study, self._touched = edits, edits.study, touched
        self._forms: dict[Builder, Form] = {}
        self._cards: dict[Builder, Viewable] = {}
        self.view = look.stack(gap=8)

    def form(self, builder: Builder, **options: Any) -> Form:
        if builder not in self._forms:
            self._forms[builder] = Form(builder, self._edits, self._touched, **options)
        return self._forms[builder]

    def _show(self, *parts: Viewable | Builder | None) -> None:
        """Lay out `parts`, with a card in place of each builder."""
        builders = [part for part in parts if isinstance(part, Builder)]
        self._cards = {each: self._cards.get(each) or self._card(each) for each in builders}
        self._forms = {each: self.form(each) for each in builders}
        for form in self._forms.values():
            form.sync()
        look.fill(
            self.view, [self._cards[part] if isinstance(part, Builder) else part for part in parts if part is not None]
        )

    def _card(self, builder: Builder) -> Viewable:
        return self.form(builder).view

    def sync(self) -> None:
        raise NotImplementedError

    def places(self) -> Iterator[Place]:
        raise NotImplementedError
