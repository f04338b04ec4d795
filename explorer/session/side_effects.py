"""Taking back what an edit did to other settings, when the edit itself is taken back."""

from collections.abc import Hashable, Sequence
from copy import copy
from typing import Any

Place = tuple[Any, str]
"""A builder or a study, and one of its attributes."""


class SideEffects:
    """Some edits change other settings too: a state that is dropped takes its initial law with it.

    This remembers those settings under each value that the edited one has had, so that mending a typo restores them.
    A setting that the user has changed in the meantime stays as it is.
    """

    def __init__(self) -> None:
        self._under: dict[Hashable, dict[Place, Any]] = {}
        self._last: dict[Place, Any] = {}  # As the last edit left them.

    def leave(self, value: Hashable, places: Sequence[Place]) -> None:
        """Call this before the edit, with the old `value`."""
        present = {place: copy(getattr(*place)) for place in places}
        for place, setting in present.items():
            if setting != self._last.get(place):
                self.forget(place)
        self._under[value] = present

    def arrive(self, value: Hashable, places: Sequence[Place]) -> bool:
        """Call this after the edit and its side effects, with the new `value`. Returns whether it had been left."""
        remembered = self._under.pop(value, {})
        for place in places:
            if place in remembered:
                setattr(*place, remembered[place])
            self._last[place] = copy(getattr(*place))
        return bool(remembered)

    def forget(self, place: Place) -> None:
        for settings in self._under.values():
            settings.pop(place, None)
