"""The bar along the top: the gallery, and the menus Open, Save and Share."""

from collections.abc import Callable
from functools import partial
from typing import Any

import panel as pn

from explorer.panels import look
from explorer.panels.saving import Saving
from explorer.panels.session import Session
from explorer.panels.sharing import Sharing
from explorer.panels.uploading import upload_fold
from explorer.runner import as_input_error
from explorer.samples import examples

_OWN = "Your own study"
_OPENS = "A saved study (.toml) or result (.nc), or a file that the study needs."
_MENU = {
    **{"position": "absolute", "top": "44px", "right": "14px", "z-index": "1000", "box-sizing": "border-box"},
    **{"padding": "14px", "background": "white", "border": f"1px solid {look.RULE}", "border-radius": "6px"},
    **{"box-shadow": "0 6px 24px #1c243033", "max-height": "calc(100vh - 60px)", "overflow-y": "auto"},
}


class Header:
    def __init__(
        self,
        session: Callable[[], Session],
        series: Callable[[], str | None],
        choose: Callable[[str], None],
        receive: Callable[[str, bytes], None],
        location: Any = None,
    ) -> None:
        """`choose` is given the name of an example, and `receive` a file to open."""
        self._session, self._receive, self._is_syncing = session, receive, False
        self._examples = {title: name for name, title in examples().items()}
        self._opened, self._is_valid = "", True
        self.gallery = pn.widgets.Select(label="Example", stylesheets=look.UNLABELLED, width=320, margin=0)
        look.on_value(self.gallery, lambda name: choose(name) if name and not self._is_syncing else None)
        self.saving, self.sharing = Saving(session, series), Sharing(location)
        self.refusal, self.description = look.Text(tone="error"), look.Text(tone="muted", styles={"font-size": "14px"})
        options = {"height": 30, "width": 76, "margin": 0, "stylesheets": look.BUTTON}
        self._buttons = {
            title: pn.widgets.Button(label=title, on_click=partial(self._toggle, title), **options)
            for title in ("Open", "Save", "Share")
        }
        self._menu = pn.Column(width=600, margin=0, visible=False, styles=_MENU | {"gap": "6px"})
        name = look.Text("Driftscope", "title", sizing_mode=None, width=350)
        styles = {"padding": "8px 14px", "border-bottom": f"1px solid {look.RULE}"}
        bar = look.line(name, self.gallery, pn.layout.HSpacer(), *self._buttons.values(), gap=8, styles=styles)
        self.view = look.stack(bar, self._menu, self.sharing.address, gap=0, styles={"position": "relative"})

    def show(self, is_valid: bool) -> None:
        study, self._is_valid = self._session().study, is_valid
        own = {} if study.title in self._examples else {study.title or _OWN: ""}
        self._is_syncing = True
        self.gallery.param.update(options=own | self._examples, value=self._examples.get(study.title, ""))
        self._is_syncing = False
        self.description.say(study.description)
        self._show_menu()

    def close_menu(self) -> None:
        if self._opened:
            self._toggle(self._opened)

    def _show_menu(self) -> None:
        if self._opened == "Save":
            self.saving.show(self._is_valid)
        elif self._opened == "Share":
            self.sharing.show(self._session())

    def _toggle(self, title: str, *events: Any) -> None:
        self._opened = "" if title == self._opened else title
        with pn.io.hold():
            self._show_menu()
            for each, button in self._buttons.items():
                button.color = "primary" if each == self._opened else "default"
            menus = {"Save": [self.saving.view], "Share": [self.sharing.view], "": []}
            parts = self._opening() if self._opened == "Open" else menus[self._opened]
            self._menu.param.update(objects=parts, visible=bool(parts))

    def _opening(self) -> list[Any]:
        """Made anew each time, so that the last file is neither listed nor kept."""
        switch, body = upload_fold("", self.open)
        switch.param.trigger("clicks")
        self.refusal.say("")
        return [look.Text(_OPENS), body, self.refusal]

    def open(self, name: str, content: bytes) -> None:
        try:
            self._receive(name, content)
        except Exception as error:
            self.refusal.say(str(as_input_error(error)))
        else:
            self.close_menu()
