"""Share: a link to the study, which the address bar follows too, and a script."""

from functools import partial
from pathlib import PureWindowsPath
from typing import Any

from engines.errors import InputError, listing
from explorer.builders.study import Study
from explorer.exports import link
from explorer.exports.carried import is_pasted, named_files, own_files
from explorer.exports.script import script, script_of
from explorer.panels import nodes
from explorer.panels.nodes import Child, button, element, group, text, tick
from explorer.session import display
from explorer.session.visit import Visit


class Sharing:
    """The menu Share. A notebook has no address, and so no link."""

    def __init__(self, visit: Visit, is_served: bool) -> None:
        self._visit, self._is_served = visit, is_served
        self.page_address = ""  # As the browser has it.
        self._hidden: set[str] | None = None  # For whoever opens the link. At first, what is hidden here.
        self._packed, self._caution = "", ""
        self._followed: list[Any] = []

    def address_keys(self) -> dict[str, str]:
        """What the address must say for a reload to lose nothing. A key that is empty is taken out of it."""
        visit = self._visit
        self._follow_study()
        lesson = {"lesson": visit.lesson.name if visit.lesson else "", "step": str(visit.step or "")}
        return visit.display.query(visit.usual_display) | lesson | {link.KEY: self._packed}

    def lines(self) -> list[Child]:
        return [*self._link_lines(), *self._script_lines()]

    def _follow_study(self) -> None:
        session = self._visit.session
        study, files = session.study, session.study.files.uploads
        if (followed := [study, study.revision]) == self._followed:
            return
        self._followed = followed
        provided = self._visit.provided
        uploads = [name for name in named_files(study) if name in files and files[name] != provided.get(name)]
        uploads += session.missing
        try:
            stated = study.to_toml()
        except InputError:
            return  # The address keeps the last study that could be written.
        try:
            Study.from_toml(stated)
            self._packed, self._caution = link.pack(stated, uploads), ""
        except InputError as error:
            self._packed, self._caution = "", str(error)
        if uploads and self._packed:
            names = listing(
                dict.fromkeys("a pasted table" if is_pasted(name) else PureWindowsPath(name).name for name in uploads)
            )
            self._caution = (
                f"A link cannot carry {names}. Whoever opens it, or reloads this page, is asked for the data. "
                "A saved result does carry them."
            )

    def _link_lines(self) -> list[Child]:
        """A link passes on the lesson, but not its step, the theme or the presentation."""
        if not self._is_served:
            return [text("Links belong to the served page. From a notebook, save the study or the result.", "muted")]
        self._follow_study()
        visit, whole = self._visit, ""
        hidden = set(visit.display.hide) if self._hidden is None else self._hidden
        if self._packed:
            keys = {"lesson": visit.lesson.name if visit.lesson else "", "hide": display.written(hidden)}
            whole = link.address(self.page_address, self._packed, theme="", present="", step="", **keys)
        hide = partial(setattr, self, "_hidden")
        ticks = [tick(part, part in hidden, partial(self._hide, hidden, part)) for part in display.PARTS]
        every = nodes.link("all or none", partial(hide, set() if hidden == set(display.PARTS) else set(display.PARTS)))
        return [
            _heading("Link", "Copy link", whole),
            element("input", key="link", aria_label="link", classes="code", readonly=True, value=whole)
            if whole
            else None,
            text(
                "It restores the study and its seed. The address bar follows your edits too." if whole else "", "muted"
            ),
            text(self._caution, "warning"),
            group("line wrapping", text("For a class, hide these controls from whoever opens it:"), every),
            group("line wrapping", *ticks),
        ]

    def _hide(self, hidden: set[str], part: str, is_hidden: bool) -> None:
        self._hidden = hidden | {part} if is_hidden else hidden - {part}

    def _script_lines(self) -> list[Child]:
        session = self._visit.session
        result = None if session.is_stale or session.is_fitting else session.result
        try:
            code = script(session.study.to_toml(), own_files(session.study)) if result is None else script_of(result)
            note = f"It runs {'the study in the controls' if result is None else 'the study of this result'}."
        except InputError as error:
            code, note = "", f"There is no script for this study. {error}"
        area = element(
            "textarea", key="script", aria_label="script", classes="code", readonly=True, rows="10", value=code
        )
        return [_heading("Python script", "Copy script", code), area if code else None, text(note, "muted")]


def _heading(title: str, label: str, copied: str) -> Child:
    """The button copies the box that follows it."""
    return group("line", element("h2", title), group("spacer"), button(label, None, "button copy", disabled=not copied))
