"""The bar along the top: the gallery, the lessons, the theme, the presentation, and the menus Open, Save and Share."""

from collections.abc import Callable
from functools import partial
from typing import Any

import panel as pn

from explorer.lessons import titles
from explorer.panels import look
from explorer.panels.display import SECTIONS, THEMES, Display
from explorer.panels.keyboard import Keyboard
from explorer.panels.saving import Saving
from explorer.panels.session import Session
from explorer.panels.sharing import Sharing
from explorer.panels.uploading import upload_fold
from explorer.samples import examples
from explorer.worker import as_input_error

_OWN = "Your own study"
_OPENS = "A saved study (.toml) or result (.nc), or a file that the study needs."
_MENU = {
    "width": "600px",  # As a parameter, Panel would add it to the least width of the bar.
    **{"position": "absolute", "top": "44px", "right": "14px", "z-index": "1000", "box-sizing": "border-box"},
    **{"padding": "14px", "background": look.GROUND, "border": f"1px solid {look.RULE}", "border-radius": "6px"},
    **{"box-shadow": "0 6px 24px #0004", "max-height": "calc(100vh - 60px)", "overflow-y": "auto", "gap": "6px"},
}


class Header:
    def __init__(
        self,
        session: Callable[[], Session],
        series: Callable[[], str | None],
        choose: Callable[[str], None],
        receive: Callable[[str, bytes], None],
        teach: Callable[[str], None],
        restyle: Callable[..., None],
        location: Any = None,
    ) -> None:
        """`choose` is given the name of an example, `teach` that of a lesson, and `receive` a file to open.

        `restyle` is given fields of a `Display`.
        """
        self._session, self._receive, self._is_syncing = session, receive, False
        self._examples = {title: name for name, title in examples().items()}
        self._opened, self._is_valid = "", True
        self.gallery = pn.widgets.Select(label="Example", stylesheets=look.UNLABELLED, width=290, margin=0)
        look.on_value(self.gallery, lambda name: choose(name) if name and not self._is_syncing else None)
        lessons = {"Lessons": ""} | {f"{n}. {title}": name for n, (name, title) in enumerate(titles().items(), 1)}
        self.lessons = pn.widgets.Select(
            label="Lesson", options=lessons, stylesheets=look.UNLABELLED, width=190, margin=0
        )
        look.on_value(self.lessons, lambda name: None if self._is_syncing else teach(name))
        self.saving, self.sharing = Saving(session, series), Sharing(location)
        self.refusal, self.description = look.Text(tone="error"), look.Text(tone="muted", styles={"font-size": "14px"})
        themes = {f"{theme.capitalize()} theme": theme for theme in THEMES}
        self.theme = pn.widgets.Select(label="Theme", options=themes, stylesheets=look.UNLABELLED, width=136, margin=0)
        look.on_value(self.theme, lambda theme: restyle(theme=theme))
        size = {"height": 30, "width": 80}
        self.present = look.button("Present", lambda: restyle(present=self.present.color != "primary"), **size)
        self.controls = look.Tick("Controls")
        self.keyboard = Keyboard()
        self.keyboard.param.watch(lambda event: self.close_menu(), "dismissals")
        self._buttons = {
            title: look.button(
                title, partial(self._toggle, title), css_classes=["menu-button", f"opens-{title}"], **size
            )
            for title in ("Open", "Save", "Share")
        }
        # Each follows its button, so that the Tab key goes from the one into the other.
        self._menus = {
            title: pn.Column(margin=0, visible=False, styles=_MENU, css_classes=["menu"]) for title in self._buttons
        }
        menus = [each for title in self._buttons for each in (self._buttons[title], self._menus[title])]
        name = look.Text("Driftscope", "title", sizing_mode=None, margin=(0, 12, 0, 0))
        styles = {"padding": "8px 14px", "border-bottom": f"1px solid {look.RULE}", "flex-wrap": "wrap"}
        parts = [name, self.gallery, self.lessons, pn.layout.HSpacer(), self.controls, self.present, self.theme, *menus]
        bar = look.line(*parts, gap=8, styles=styles)
        for menu in self._menus.values():
            menu.align = "start"
        styles = {"position": "relative", "--driftscope-type": "1"}
        self.view = look.stack(bar, self.sharing.address, self.sharing.keys, gap=0, styles=styles)

    def show_display(self, display: Display, lesson: str) -> None:
        self._is_syncing = True
        self.lessons.value = lesson
        self._is_syncing = False
        self.theme.value, self.present.color = display.theme, "primary" if display.present else "default"
        self.controls.visible = display.present and not set(SECTIONS) <= set(display.hide)
        self.gallery.visible = self.lessons.visible = self._buttons["Open"].visible = "gallery" not in display.hide
        self.keyboard.is_large = display.present

    def show(self, is_valid: bool, is_described: bool) -> None:
        study, self._is_valid = self._session().study, is_valid
        own = {} if study.title in self._examples else {study.title or _OWN: ""}
        self._is_syncing = True
        self.gallery.param.update(options=own | self._examples, value=self._examples.get(study.title, ""))
        self._is_syncing = False
        self.description.say(study.description * is_described)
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
            self.keyboard.menu = self._opened
            menus = {"Save": [self.saving.view], "Share": [self.sharing.view], "": []}
            parts = self._opening() if self._opened == "Open" else menus[self._opened]
            for each, button in self._buttons.items():
                button.color = "primary" if each == self._opened else "default"
                look.fill(self._menus[each], parts if each == self._opened else [])
                self._menus[each].visible = each == self._opened

    def _opening(self) -> list[Any]:
        """Made anew each time, so that the last file is neither listed nor kept."""
        switch, body = upload_fold("", self.open)
        switch.param.trigger("clicks")
        self.refusal.say("")
        return [look.Text(_OPENS), look.inverted(body), self.refusal]

    def open(self, name: str, content: bytes) -> None:
        try:
            self._receive(name, content)
        except Exception as error:
            self.refusal.say(str(as_input_error(error)))
        else:
            self.close_menu()
