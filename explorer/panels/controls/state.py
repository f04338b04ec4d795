"""What the controls remember from one frame to the next, beside the study itself."""

import copy
from typing import Any, NamedTuple

import xarray as xr

from engines.errors import InputError, Where
from explorer.builders.builder import attribute
from explorer.panels.nodes import Folds
from explorer.session.session import Session


class Typed(NamedTuple):
    """What a setting's boxes hold, where that is more than the study does: a row with no name yet, or bad text.

    It stands for as long as the setting keeps the `value` that it had. `complaint` says why it cannot be read.
    """

    cells: Any
    value: Any
    complaint: str


class Draft(NamedTuple):
    """A formula that is being typed, and has not been entered. `value` is None if it cannot be read."""

    owner: Any
    key: str
    value: Any
    remark: str


class ControlState:
    """The open folds and the unread text of one study's controls, and the error that they are to show."""

    def __init__(self, session: Session) -> None:
        self.session, self.edits = session, session.edits
        self.study: Any = session.study  # Its builders get their attributes at run time.
        self.folds, self.closed_sections = Folds(), Folds()
        self.draft: Draft | None = None
        self.sliders: dict[Any, Any] = {}  # By the parameter's builder.
        self.spare: dict[Any, Any] = {}  # Builders that are not in the study at present, by their class of settings.
        self.equations: dict[Any, str] = {}  # For each component, the last equation that could be made of it.
        self.new_name, self.new_name_refusal = "", ""  # The box that adds a parameter.
        self.result: xr.DataTree | None = None  # Whose estimates are shown.
        self.error: InputError | None = None
        self.is_error_new = False  # A new error opens the folds that hide its control.
        self._typed: dict[tuple[Any, str], Typed] = {}

    def begin(self, result: xr.DataTree | None) -> None:
        """Start a frame, in which `result` is drawn."""
        self.result = None if self.session.is_stale else result
        places = self._places()
        self.equations = {prior: tex for prior, tex in self.equations.items() if prior in places}
        self._typed = {
            (owner, key): typed
            for (owner, key), typed in self._typed.items()
            if owner in places and getattr(owner, attribute(key)) == typed.value
        }
        unread = (
            InputError(typed.complaint, (*places[owner], key))
            for (owner, key), typed in self._typed.items()
            if typed.complaint
        )
        before, self.error = self.error, next(unread, None) or self.session.error
        self.is_error_new = self.error is not None and str(self.error) != str(before)

    @property
    def has_unread_text(self) -> bool:
        return any(typed.complaint for typed in self._typed.values())

    def typed(self, owner: Any, key: str) -> Typed | None:
        return self._typed.get((owner, key))

    def keep_typed(self, owner: Any, key: str, cells: Any, complaint: str = "") -> None:
        self._typed[owner, key] = Typed(cells, copy.deepcopy(getattr(owner, attribute(key))), complaint)

    def forget_typed(self, owner: Any, key: str) -> None:
        self._typed.pop((owner, key), None)

    def error_within(self, *where: str | int) -> Where | None:
        """The rest of the error's place if it starts with `where`, and otherwise None."""
        if self.error is None:
            return None
        place = self.error.where
        if place[:1] == ("data",) and not (place[1:] and isinstance(place[1], int)):
            # With one table, or for all of them, an error gives no number. It goes to the table that has the window.
            index = next((index for index, source in enumerate(self.study.data) if source.window), 0)
            place = ("data", index, *place[1:])
        return place[len(where) :] if place[: len(where)] == where else None

    def _places(self) -> dict[Any, Where]:
        return {self.study: ()} | {builder: where for where, builder in self.study._builders()}
