"""What a click in a band does, and the same by keyboard."""

import asyncio
from collections.abc import Callable
from typing import Any

import panel as pn

from explorer.panels import look
from explorer.panels.editors import box

DENSITY, ADD, REMOVE = "shows the density", "adds data", "removes data"
_VERBS = {DENSITY: "Show the density", ADD: "Add", REMOVE: "Remove the nearest"}
_HINTS = {
    DENSITY: "",
    ADD: "Click in a plot to add to its data.",
    REMOVE: "Click near a point or an event to remove it.",
}
_EDIT_SECONDS = 0.08  # Panel holds back a widget's new value for 50 ms, but not a click.
_IN_SIGHT = {"position": "sticky", "bottom": "-14px", "z-index": "5", "background": look.GROUND, "padding": "2px 0"}


class _Modes(pn.widgets.RadioBoxGroup):
    _debounce = 0  # Else a quick click in the plot could overtake the choice of what it does.


class Pointer:
    """`typed` is given the label of a plot, and the text of a time and of a value."""

    def __init__(
        self, typed: Callable[[str, str, str], None], undo: Callable[[], None], restore: Callable[[], None]
    ) -> None:
        self._typed = typed
        self.mode = _Modes(label="A click", options=list(_VERBS), inline=True, stylesheets=look.TICKED, margin=0)
        look.on_value(self.mode, lambda mode: self._show_mode())
        self.undo, self.restore = (
            look.link("Undo", undo, visible=False),
            look.link("Restore all", restore, visible=False),
        )
        self._counts = look.Text(tone="value", sizing_mode=None)
        self.said, self.refusal = look.Text(tone="muted"), look.Text(tone="error")
        self.plot = pn.widgets.Select(label="in the plot", stylesheets=look.UNLABELLED, width=200, margin=0)
        self.time = box("at time", "", bool, placeholder="time", width=150)
        self.value = box("with value", "", bool, placeholder="value", width=110)
        self.apply = pn.widgets.Button(on_click=self._apply, stylesheets=look.BUTTON, height=32, margin=0)
        self.fold = look.Fold("type it", [look.line(self.plot, self.time, self.value, self.apply)])
        self._caption = look.Text("A click", sizing_mode=None, styles={"font-size": "14px"})
        parts = [self._caption, self.mode, self.fold.switch, self._counts, self.undo, self.restore]
        self.view = look.stack(look.line(*parts, gap=10, styles={"flex-wrap": "wrap"}), self.fold.body, gap=2)
        self.notes = look.stack(self.said, self.refusal, styles=_IN_SIGHT)
        self._show_mode()

    def _show_mode(self) -> None:
        self.apply.label, self.value.visible = _VERBS[self.mode.value], self.mode.value != DENSITY
        self.say(_HINTS[self.mode.value])

    async def _apply(self, event: Any) -> None:
        await asyncio.sleep(_EDIT_SECONDS)
        time, value = (each.value_input or "" for each in (self.time, self.value))
        self._typed(self.plot.value, time, value)

    def reset(self) -> None:
        """For another study, whose data no click should change unasked."""
        self.mode.value = DENSITY
        self.say("")

    def say(self, words: str, refusal: str = "") -> None:
        self.said.say(words)
        self.refusal.say(refusal)
        self.notes.visible = bool(words or refusal)

    def show(self, plots: list[str], counts: tuple[int, int], can_undo: bool, may_edit: bool) -> None:
        if plots != self.plot.options:
            self.plot.param.update(options=plots, value=next(iter(plots), None), visible=len(plots) > 1)
        modes: Any = list(_VERBS) if may_edit else [DENSITY]
        if modes != self.mode.options:
            self.mode.param.update(options=modes, value=DENSITY)
        self._counts.say(", ".join(f"{n} {word}" for n, word in zip(counts, ("added", "removed"), strict=True) if n))
        self.undo.visible, self.restore.visible = can_undo and may_edit, any(counts) and may_edit
