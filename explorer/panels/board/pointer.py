"""What a click in a band does, and the same by keyboard."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from engines.errors import InputError
from engines.model.data.clock import describe, is_dated, stamps
from engines.settings import FORMS
from explorer.panels.board.figures import Pick
from explorer.panels.nodes import Child, Folds, Node, box, button, choice, element, group, link, text, tick
from explorer.panels.views import marginal
from explorer.session import cells
from explorer.session.point_edits import Band, snapped
from explorer.session.session import Session

DENSITY, ADD, REMOVE = "shows the density", "adds data", "removes data"
_VERBS = {DENSITY: "Show the density", ADD: "Add", REMOVE: "Remove the nearest"}
_HINTS = {
    DENSITY: "",
    ADD: "Click in a plot to add to its data.",
    REMOVE: "Click near a point or an event to remove it.",
}


def stated_time(time: Any) -> Any:
    """A time from a plot, as a study file would state it."""
    return describe(time) if is_dated(time) else float(time)


class Pointer:
    """The choice of what a click does, above the plots. `show` tells it what those plots are of."""

    def __init__(self, session: Session) -> None:
        self._session, self._folds = session, Folds()
        self._mode, self._said, self._refusal = DENSITY, "", ""
        self._typed = {"plot": "0", "time": "", "value": ""}
        self._bands: dict[str, Band] = {}  # By their labels.
        self._result: xr.DataTree | None = None
        self._series: str | None = None
        self.density_count = 0  # It rises whenever a density is asked for.

    def show(self, bands: dict[str, Band], result: xr.DataTree | None, series: str | None) -> None:
        self._bands, self._result, self._series = bands, result, series

    def draw(self, may_edit: bool, others: Sequence[Child]) -> Node:
        """`others` are further controls of the plots, for the same line."""
        edits = self._session.point_edits
        if not may_edit:
            self._mode = DENSITY
        modes = [
            tick(mode, mode == self._mode, partial(self._choose, mode), type="radio", name="click")
            for mode in (_VERBS if may_edit else [DENSITY])
        ]
        counts = zip(edits.counts, ("added", "removed"), strict=True)
        line = group(
            "line wrapping",
            group("line wrapping", element("span", "A click"), *modes, role="radiogroup", aria_label="A click"),
            self._folds.switch("typed", "type it"),
            text(", ".join(f"{count} {word}" for count, word in counts if count), "value"),
            link("Undo", partial(self._edit, edits.undo)) if may_edit and edits.can_undo else None,
            link("Restore all", partial(self._edit, edits.restore)) if may_edit and any(edits.counts) else None,
            group("spacer"),
            *others,
        )
        typing = self._typing() if "typed" in self._folds else None
        words = text(self._refusal, "error", role="alert") or text(self._said, "muted")
        return group("pointer", line, typing, words, key="pointer")

    def click(self, index: int, pick: Pick) -> None:
        """A click in the plot with that index."""
        band = list(self._bands.values())[index]._replace(view=pick.x_view, heights=pick.y_view, aspect=pick.aspect)
        if self._mode == DENSITY:
            self._ask_density(pick.x if self._result is None else snapped(pick.x, self._result, pick.x_view))
        else:
            self._change(band, pick.x, pick.y)

    def _choose(self, mode: str, is_on: bool) -> None:
        self._mode, self._said, self._refusal = mode, _HINTS[mode], ""

    def _typing(self) -> Node:
        def keep(key: str) -> Callable[[str], None]:
            return partial(self._typed.__setitem__, key)

        plots = {str(index): label for index, label in enumerate(self._bands)}
        if self._typed["plot"] not in plots:
            self._typed["plot"] = "0"
        value = box("with value", self._typed["value"], keep("value"), placeholder="value")
        return group(
            "line typing",
            choice("in the plot", plots, self._typed["plot"], keep("plot")) if len(plots) > 1 else None,
            box("at time", self._typed["time"], keep("time"), placeholder="time"),
            None if self._mode == DENSITY else value,
            button(_VERBS[self._mode], self._apply_typed, key="apply"),
            key="typing",
        )

    def _apply_typed(self) -> None:
        time, value = self._typed["time"], self._typed["value"]
        try:
            if not time.strip() or not self._bands:
                raise InputError("Give the time.")
            band = list(self._bands.values())[int(self._typed["plot"])]
            stamp = stamps([FORMS["time"](cells.read(time))])[0]
            if is_dated(stamp) != is_dated(band.window[0]):
                raise InputError(f"Give a time such as {describe(band.window[0])}.")
            if self._mode == DENSITY:
                self._ask_density(stamp)
            else:
                self._change(band, stamp, FORMS["number"](cells.read(value)) if value.strip() else None)
        except InputError as error:
            self._said, self._refusal = "", error.message

    def _ask_density(self, time: Any) -> None:
        self._said, self._refusal = "", ""
        if self._result is None:
            self._said = "Press Run first. A click then shows the density at that time."
        elif not marginal.VIEW.applies(self._result):
            self._said = "This model has no hidden state, and so no density to show."
        else:
            window = self._result["path"].variables["time"].values[[0, -1]]
            self._session.picked = [stated_time(np.clip(np.asarray(time).astype(window.dtype), *window))]
            self._session.tab = marginal.VIEW.title
            self.density_count += 1

    def _change(self, band: Band, time: Any, height: float | None) -> None:
        edits = self._session.point_edits
        self._edit(partial(edits.add if self._mode == ADD else edits.remove, band, self._series, time, height))

    def _edit(self, edit: Callable[[], str]) -> None:
        try:
            self._said, self._refusal = edit(), ""
        except InputError as error:
            self._said, self._refusal = "", error.message
        else:
            self._session.rerun()
