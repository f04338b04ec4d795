"""The column of controls, and the routing of each error to the control at fault."""

from collections.abc import Callable, Collection
from typing import Any

from engines.errors import InputError
from explorer.panels import formulas, look
from explorer.panels.data_section import DataSection
from explorer.panels.edits import Edits
from explorer.panels.form import Message, Place
from explorer.panels.sections import LikelihoodSection, MethodSection, PriorSection
from explorer.panels.session import Session


class Controls:
    """`touched` is called after an edit that may not have reached the study."""

    def __init__(self, session: Session, touched: Callable[[], None]) -> None:
        self.edits = edits = Edits(session.study)
        self.data, self.prior = DataSection(edits, touched), PriorSection(edits, touched, lambda: session.refits)
        self.likelihoods, self.method = LikelihoodSection(edits, touched), MethodSection(edits, touched)
        self._sections = (self.data, self.prior, self.likelihoods, self.method)
        self.sync()
        self.view = look.stack(gap=0)
        self._hidden: Collection[str] | None = None
        self.hide(())

    def hide(self, hidden: Collection[str]) -> None:
        """Lay out the other sections. The parameters share the prior's card."""
        if hidden == self._hidden:
            return
        self._hidden, cards = hidden, list[Any]()
        ruled = {"padding": "10px 14px 14px", "border-bottom": f"1px solid {look.RULE}"}
        for number, section in enumerate(self._sections, 1):
            parts: list[Any] = []
            if section.title.lower() not in hidden:
                parts = [look.Text(f"{number}  " * (not hidden) + section.title, "heading"), section.view]
            if section is self.prior and "parameters" not in hidden:
                parts.append(self.prior.parameters.view)
            cards += [look.stack(*parts, gap=8, styles=ruled)] if parts else []
        self.view.objects = cards

    def sync(self) -> None:
        for section in self._sections:
            section.sync()

    def _places(self) -> list[Place]:
        return [place for section in self._sections for place in section.places()]

    @property
    def unread(self) -> InputError | None:
        """The first complaint about text that is in a box but not in the study."""
        return next((InputError(message.unread, where) for where, message in self._places() if message.unread), None)

    def show_error(self, error: InputError | None) -> None:
        """Beside the control whose place is the longest start of the error's."""
        places = self._places()
        fitting = [place for place in places if error and error.where[: len(place.where)] == place.where]
        nearest = max(fitting, key=lambda place: len(place.where)).message if fitting else None
        for _, message in places:
            if error is None or message is not nearest:
                message.show()
            elif name := self.edits.unknown_name(error):
                self._offer(message, error, name)
            else:
                message.show(error.message, pointer=error.pointer)

    def _offer(self, message: Message, error: InputError, name: str) -> None:
        study, remedy = self.edits.study, f"Make {name} a parameter"
        pointer = formulas.pointer([study.prior, *study.likelihoods], name)
        message.show(error.message, remedy, lambda: self.edits.make_parameter(name, error.where), pointer)
