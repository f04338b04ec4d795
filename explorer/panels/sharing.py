"""Share: a link to the study, which the address bar follows too, and a script."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import panel as pn
from bokeh.models.callbacks import CustomJS

from engines.errors import InputError, listing
from explorer.builders.study import Study
from explorer.exports import link
from explorer.exports.carried import named_files, own_files
from explorer.exports.script import script, script_of
from explorer.panels import display, look
from explorer.panels.session import Session

# Panel's own Location would add an entry to the history at every edit. Browsers also limit the rate of such calls.
_FOLLOW = f"""
window.driftscopeAddress ??= setTimeout(() => {{
    window.driftscopeAddress = null
    const address = new URL(location.href)
    cb_obj.text ? address.searchParams.set("{link.KEY}", cb_obj.text) : address.searchParams.delete("{link.KEY}")
    history.replaceState(history.state, "", address)
}}, 120)
"""
_FOLLOW_KEYS = """
const address = new URL(location.href)
for (const [key, value] of Object.entries(JSON.parse(cb_obj.text)))
    value ? address.searchParams.set(key, value) : address.searchParams.delete(key)
history.replaceState(history.state, "", address)
"""
# A page that is served over plain HTTP, as in a classroom, has no `navigator.clipboard`.
_COPY = """
let focused = document.activeElement
while (focused.shadowRoot?.activeElement) focused = focused.shadowRoot.activeElement
const area = document.body.appendChild(document.createElement("textarea"))
Object.assign(area.style, {position: "fixed", top: 0, opacity: 0})
area.value = cb_obj.origin.tags[0]
area.select()
const label = cb_obj.origin.label
if (document.execCommand("copy") && label != "Copied") {
    cb_obj.origin.setv({label: "Copied"}, {sync: false})
    setTimeout(() => cb_obj.origin.setv({label}, {sync: false}), 1500)
}
area.remove()
focused.focus()
"""
_CODE = [
    *look.UNLABELLED,
    f"""
.bk-input:disabled {{
  font: 13px/1.4 monospace; color: {look.INK} !important; background: {look.PAPER}; cursor: text; opacity: 1 !important;
}}
textarea.bk-input {{ height: 220px; padding: 7px; white-space: pre; }}
""",
]


class _Address(look.Text):
    """Puts its value in the address bar. With `jscallback`, Panel would search the page at each change of layout."""

    def __init__(self, code: str) -> None:
        super().__init__(styles={"display": "none"})
        self._code = code

    def _get_model(self, *arguments: Any, **options: Any) -> Any:
        model = super()._get_model(*arguments, **options)
        model.js_on_change("text", CustomJS(code=self._code))
        return model


def _copier(label: str) -> pn.widgets.Button:
    """It copies its tag. Panel keeps a callback's `args` for good, and with them whatever they refer to."""
    button = pn.widgets.Button(label=label, width=112, height=30, margin=0, stylesheets=look.BUTTON)
    button.js_on_click(code=_COPY)
    return button


class Sharing:
    def __init__(self, location: Any) -> None:
        """`location` is Panel's, for a served page. A notebook has none, and so no link."""
        self._location, self._about = location, ""
        self._key: tuple[str, list[str]] | None = None
        self.address = _Address(_FOLLOW)
        self.keys, self._lesson, self._hidden = _Address(_FOLLOW_KEYS), "", tuple[str, ...]()
        self.hide = pn.widgets.CheckBoxGroup(
            label="hide", options=list(display.PARTS), inline=True, stylesheets=look.TICKED, margin=0
        )
        look.on_value(self.hide, lambda _: self._show_link())
        every = look.link("all or none", self._hide_all)
        hiding = [look.line(look.Text("For a class, hide these controls from whoever opens it:"), every), self.hide]
        self.link = pn.widgets.TextInput(label="link", disabled=True, stylesheets=_CODE, **look.WIDE)
        self.script = pn.widgets.TextAreaInput(
            label="script", disabled=True, max_length=10**7, stylesheets=_CODE, **look.WIDE
        )
        self.link_note, self.script_note = look.Text(tone="muted"), look.Text(tone="muted")
        self.caution = look.Text(tone="warning")
        self._copy_link, self._copy_script = _copier("Copy link"), _copier("Copy script")
        self.view = look.stack(
            look.line(look.Text("Link", "heading"), self._copy_link),
            self.link,
            self.link_note,
            self.caution,
            *(hiding if location is not None else []),
            look.line(look.Text("Python script", "heading"), self._copy_script, margin=(10, 0, 0, 0)),
            self.script,
            self.script_note,
        )

    def follow(self, session: Session, provided: Mapping[str, bytes]) -> None:
        """After edits: keep the address up to date, so that a reload loses nothing. Every visit has `provided`."""
        if self._location is None:
            return
        study = session.study
        files = study.files.uploads
        uploads = [name for name in named_files(study) if name in files and files[name] != provided.get(name)]
        uploads += session.missing
        try:
            key = study.to_toml(), uploads
        except InputError:
            return  # The address keeps the last study that could be written.
        if key == self._key:
            return
        self._key, self._about = key, ""
        try:
            Study.from_toml(key[0])
            self.address.value = link.pack(*key)
        except InputError as error:
            self.address.value, self._about = "", str(error)
        if uploads and not self._about:
            self._about = (
                f"A link cannot carry {listing(uploads)}. Whoever opens it, or reloads this page, is asked for "
                "the file. A saved result does carry it."
            )

    def follow_keys(self, keys: Mapping[str, str], hidden: Sequence[str]) -> None:
        """The other keys of the address. A link passes on the lesson, but not the theme or the presentation."""
        if self._location is not None:
            self.keys.value, self._lesson = json.dumps(keys), keys.get("lesson", "")
        if tuple(hidden) != self._hidden:
            self._hidden, self.hide.value = tuple(hidden), list(hidden)

    def _hide_all(self) -> None:
        self.hide.value = [] if len(self.hide.value) == len(display.PARTS) else list(display.PARTS)

    def _show_link(self) -> None:
        value, keys = self.address.value, {"lesson": self._lesson, "hide": display.written(self.hide.value)}
        whole = link.address(self._location.href, value, theme="", present="", **keys) if value else ""
        self.link.param.update(value=whole, visible=bool(value))
        self._copy_link.param.update(tags=[whole], disabled=not value)

    def show(self, session: Session) -> None:
        value = self.address.value
        self._show_link()
        self.caution.say(self._about)
        if self._location is None:
            self.link_note.say("Links belong to the served page. From a notebook, save the study or the result.")
        else:
            self.link_note.say(
                "It restores the study and its seed. The address bar follows your edits too." * bool(value)
            )
        result = None if session.is_stale or session.is_fitting else session.result
        try:
            text = script(session.study.to_toml(), own_files(session.study)) if result is None else script_of(result)
            note = f"It runs {'the study in the controls' if result is None else 'the study of this result'}."
        except InputError as error:
            text, note = "", f"There is no script for this study. {error}"
        self.script.param.update(value=text, visible=bool(text))
        self._copy_script.param.update(tags=[text], disabled=not text)
        self.script_note.say(note)
