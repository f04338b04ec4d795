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

_CARDS = (["data"], ["prior", "parameters"], ["likelihoods"], ["method"])
_LESSON_CARDS = (["parameters"], ["method"], ["data"], ["prior"], ["likelihoods"])


class Controls:
    """`touched` is called after an edit that may not have reached the study."""

    def __init__(self, session: Session, touched: Callable[[], None]) -> None:
        self.edits = edits = Edits(session.study)
        self.data, self.prior = DataSection(edits, touched), PriorSection(edits, touched, lambda: session.refits)
        self.likelihoods, self.method = LikelihoodSection(edits, touched), MethodSection(edits, touched)
        self._sections = (self.data, self.prior, self.likelihoods, self.method)
        self.sync()
        self.view = look.stack(gap=0)
        self._arranged: tuple[Collection[str], bool] | None = None
        self.arrange()

    def arrange(self, hidden: Collection[str] = (), for_lesson: bool = False) -> None:
        """A lesson has first what its steps change. Otherwise the parameters share the prior's card."""
        if self._arranged == (hidden, for_lesson):
            return
        self._arranged, is_numbered = (hidden, for_lesson), not hidden and not for_lesson
        parts: dict[str, list[Any]] = {
            section.title.lower(): [look.Text(f"{number}  " * is_numbered + section.title, "heading"), section.view]
            for number, section in enumerate(self._sections, 1)
        }
        parts["parameters"] = [self.prior.parameters.view]
        order = _LESSON_CARDS if for_lesson else _CARDS
        cards = ([part for name in names if name not in hidden for part in parts[name]] for names in order)
        ruled = {"padding": "10px 14px 14px", "border-bottom": f"1px solid {look.RULE}"}
        self.view.objects = [look.stack(*card, gap=8, styles=ruled) for card in cards if card]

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
