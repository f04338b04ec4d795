"""The bar along the top, and its menus."""

from collections.abc import Callable
from functools import partial

from explorer.background.worker import as_input_error
from explorer.panels.chrome.gallery import Gallery, study_name
from explorer.panels.chrome.saving import Saving
from explorer.panels.chrome.sharing import Sharing
from explorer.panels.nodes import Child, Node, button, choice, element, file_picker, group, text, tick
from explorer.session.display import SECTIONS, THEMES
from explorer.session.visit import Visit

_OPENS = "A saved study (.toml) or result (.nc), or a file that the study needs."


class Header:
    """At most one menu is open."""

    def __init__(self, visit: Visit, is_served: bool) -> None:
        self._visit, self._menu, self._refusal = visit, "", ""
        self._gallery = Gallery(visit, self._close)
        self.saving, self.sharing = Saving(visit), Sharing(visit, is_served)

    def draw(self, is_valid: bool) -> Node:
        """`is_valid` says whether the study can be saved."""
        visit, display = self._visit, self._visit.display
        may_open, name = "gallery" not in display.hide, study_name(visit.session.study)

        def menus(*titles: str) -> list[Child]:
            return [part for title in titles for part in self._button_and_menu(title, is_valid)]

        parts: list[Child] = [element("h1", "Driftscope"), *(menus("Gallery", "Lessons") if may_open else [])]
        parts.append(element("p", name, classes="study-name", title=name))
        if display.present and not set(SECTIONS) <= set(display.hide):
            parts.append(tick("Controls", visit.shows_controls, partial(setattr, visit, "shows_controls")))
        present = partial(visit.restyle, present=not display.present)
        parts.append(button("Present", present, aria_pressed=str(display.present).lower()))
        themes = {theme: f"{theme.capitalize()} theme" for theme in THEMES}
        parts.append(choice("Theme", themes, display.theme, lambda theme: visit.restyle(theme=theme)))
        parts += menus("Open", "Save", "Share") if may_open else menus("Save", "Share")
        return element("header", *parts, key="header")

    def _button_and_menu(self, title: str, is_valid: bool) -> list[Child]:
        """A menu follows its button, so that the Tab key goes from the one into the other."""
        is_open = title == self._menu
        switch = button(title, partial(self._toggle, title), "button opener", aria_expanded=str(is_open).lower())
        if not is_open:
            return [switch]
        menus: dict[str, Callable[[], list[Child]]] = {
            "Gallery": self._gallery.examples,
            "Lessons": self._gallery.lessons,
            "Open": self._opening,
            "Save": partial(self.saving.lines, is_valid),
            "Share": self.sharing.lines,
        }
        lines = menus[title]()
        on = {"dismiss": lambda value: self._close()}
        options = {"role": "dialog", "aria_label": title}
        return [switch, group(f"menu stack {title.lower()}", *lines, key=f"{title} menu", on=on, **options)]

    def _toggle(self, title: str) -> None:
        self._menu, self._refusal = "" if title == self._menu else title, ""

    def _close(self) -> None:
        self._menu = ""

    def _opening(self) -> list[Child]:
        picker = file_picker("Choose a file, or drop one here", self._receive, "drop-zone")
        return [text(_OPENS), picker, text(self._refusal, "error", role="alert")]

    def _receive(self, name: str, content: bytes) -> None:
        try:
            self._visit.receive(name, content)
        except Exception as error:
            self._refusal = str(as_input_error(error))
        else:
            self._close()
