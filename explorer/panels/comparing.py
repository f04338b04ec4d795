"""The tab Compare: the button that runs every method, the table of kept runs, and their overlays."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import panel as pn
import xarray as xr

from engines.model.clock import describe, is_dated
from engines.sequel import PROGRESS
from explorer.panels import look
from explorer.panels.session import Command, Session
from explorer.panels.stream import Stream
from explorer.panels.views.view import shown_series
from explorer.plots.comparison import HEADS, comparison_charts, table_rows

_RUN_ALL = "Run every method"
_HINT = "Each finished run is kept here. Change the method or the model and run again, to set the answers side by side."
_SHARES = (15, 17, 34, 9, 25)  # Of the table's width, by column.


def _cell(column: int, words: str = "", tone: str = "plain") -> look.Text:
    size = {"font-size": "14px"} if tone == "plain" else {}
    return look.Text(words, tone, styles={"flex": f"{_SHARES[column]} 1 0", "min-width": "0", **size})


def _ruled(*parts: Any) -> pn.Row:
    return look.line(*parts, gap=8, styles={"border-bottom": f"1px solid {look.RULE}"})


class _Row:
    def __init__(self, name: str, label: str, command: Command) -> None:
        self._is_syncing = False
        self.tick = look.Tick(label, action=self._toggled(name, command))
        self.tick.param.update(sizing_mode="stretch_width", styles={"flex": f"{_SHARES[0]} 1 0", "min-width": "0"})
        self._cells = [_cell(column) for column in range(1, len(HEADS))]
        self.forget = look.link("forget", lambda: command(lambda session: session.shelf.forget(name)), width=64)
        self.view = _ruled(self.tick, *self._cells, self.forget)

    def _toggled(self, name: str, command: Command) -> Callable[[bool], None]:
        return lambda is_on: None if self._is_syncing else command(lambda session: session.shelf.show(name, is_on))

    def show(self, cells: Sequence[str], is_drawn: bool, is_kept: bool, is_alike: bool) -> None:
        self._is_syncing = True
        self.tick.check(is_drawn and is_alike)
        self._is_syncing = False
        self.tick.disabled, self.forget.disabled = not (is_kept and is_alike), not is_kept
        for cell, words in zip(self._cells, cells, strict=True):
            cell.say(words)


class Comparing:
    """While no run is kept, it shows the comparison that a reopened result was saved with."""

    def __init__(self, command: Command) -> None:
        self._command, self.stream = command, Stream(tall=True, pointed=self._click)
        self._button = pn.widgets.Button(label=_RUN_ALL, stylesheets=look.BUTTON, margin=0, min_width=90)
        self._button.on_click(lambda event: command(Session.run_all))
        self._progress = look.Text(tone="muted")
        self.words = look.Text(styles={"max-width": "100ch", "line-height": "1.45"})
        self._notes = look.Text(tone="warning")
        self._clear = look.link("forget all", lambda: command(_forget_all), width=64)
        self._head = _ruled(*(_cell(column, words, "muted") for column, words in enumerate(HEADS)), self._clear)
        self.rows: dict[tuple[str, str], _Row] = {}
        self._table = look.stack(gap=0)
        self._drawn: tuple[xr.Dataset | None, dict[str, int] | None] = None, None
        top = look.line(self._button, self._progress, gap=12)
        self.body = look.stack(top, self._table, self.words, self._notes, self.stream.view, margin=(8, 0, 0, 0))

    def _click(self, chart: int, time: Any, value: float) -> None:
        if (group := self._drawn[0]) is not None and self.stream.charts[chart].over_time:
            window = group["time"].values[[0, -1]]
            time = np.clip(np.asarray(time).astype(window.dtype), *window)
            picked = [describe(time) if is_dated(time) else float(time)]
            self._command(lambda session: setattr(session, "picked", picked))

    def show(self, result: xr.DataTree, session: Session | None) -> None:
        if session is None:
            return
        shelf, own = (
            session.shelf,
            result["comparison"].to_dataset() if "comparison" in result.children else xr.Dataset(),
        )
        asked = session.study.comparison and session.study.comparison.values()["time"]
        overlaid = shelf.overlaid(shown_series(result), session.picked[0] if session.picked else asked)
        racing, group = shelf.racer.latest, overlaid.group
        styles: dict[str, int] | None = {each.entry.name: each.style for each in shelf.kept if each.style is not None}
        if not shelf.kept and session.opened is not None and "run" in own.dims:
            group, styles = own, None
        is_blocked = session.inspector.latest.error is not None and not racing.progress
        self._button.param.update(label="Cancel" if racing.progress else _RUN_ALL, disabled=is_blocked)
        progress = racing.progress or (own.attrs.get(PROGRESS, "") if session.runner.is_busy else "")
        self._progress.say(progress or ("Click a band for the densities at that time." if shelf.kept else ""))
        self._notes.say("\n".join(filter(None, [overlaid.note, *racing.notes, own.attrs.get("left_out")])))
        self.words.say(_HINT if group is None or group.sizes["run"] < 2 else group.attrs["words"])
        self._show_table(group, [each.entry.name for each in shelf.kept], styles)
        if group is not self._drawn[0] or styles != self._drawn[1]:
            self._drawn = group, styles
            self.stream.show([] if group is None else comparison_charts(group, styles))

    def _show_table(self, group: xr.Dataset | None, kept: list[str], styles: dict[str, int] | None) -> None:
        standing, self.rows = self.rows, {}
        for index, (label, *cells) in enumerate([] if group is None else table_rows(group)):
            assert group is not None
            name = str(group["run"].values[index])
            if styles is None or name in kept:
                row = self.rows[name, label] = standing.get((name, label)) or _Row(name, label, self._command)
                row.show(
                    cells, styles is None or name in styles, styles is not None, group["model"].values[index] != ""
                )
        self._clear.disabled = not kept
        look.fill(self._table, [self._head, *(row.view for row in self.rows.values())] if self.rows else [])


def _forget_all(session: Session) -> None:
    session.shelf.forget(*(each.entry.name for each in session.shelf.kept))
