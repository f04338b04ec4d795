"""The tab Compare: the buttons that seek a model and run every method, the table of kept runs, and their overlays."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import xarray as xr

from engines.analyses.analysis import PROGRESS
from explorer.panels.board.figures import Pick
from explorer.panels.board.pointer import stated_time
from explorer.panels.board.suggesting import candidates, search_button
from explorer.panels.nodes import Child, Node, button, element, group, link, text, tick
from explorer.plots.chart import Chart
from explorer.plots.comparison import HEADS, comparison_charts, table_rows
from explorer.session.session import Session

_HINT = "Each finished run is kept here. Change the method or the model and run again, to set the answers side by side."


def comparing(session: Session, shown: xr.DataTree) -> tuple[list[Child], list[Chart], Callable[[int, Pick], None]]:
    """The tab's lines, its charts, and what a click in one of them does.

    While no run is kept, it shows the comparison that a reopened result was saved with.
    """
    shelf, study = session.shelf, session.study
    own = shown["comparison"].to_dataset() if "comparison" in shown.children else xr.Dataset()
    asked = study.comparison and study.comparison.values()["time"]
    overlaid = shelf.overlaid(session.series, session.picked[0] if session.picked else asked)
    racing, runs = shelf.racer.latest, overlaid.group
    styles: dict[str, int] | None = {each.entry.name: each.style for each in shelf.kept if each.style is not None}
    if not shelf.kept and session.opened is not None and "run" in own.dims:
        runs, styles = own, None

    progress = racing.progress or (own.attrs.get(PROGRESS, "") if session.runner.is_busy else "")
    is_blocked = session.inspector.latest.error is not None and not racing.progress
    run_all = button(
        "Cancel" if racing.progress else "Run every method", session.run_all, key="all", disabled=is_blocked
    )
    hint = "Click a band for the densities at that time." if shelf.kept else ""
    lines: list[Child] = [
        group("line wrapping", search_button(session), run_all, text(progress or hint, "muted")),
        *candidates(session),
        None if runs is None else _table(session, runs, styles),
        text(_HINT if runs is None or runs.sizes["run"] < 2 else runs.attrs["words"]),
        text("\n".join(filter(None, [overlaid.note, *racing.notes, own.attrs.get("left_out")])), "warning"),
    ]

    def picked(index: int, pick: Pick) -> None:
        assert runs is not None
        window = runs["time"].values[[0, -1]]
        session.picked = [stated_time(np.clip(np.asarray(pick.x).astype(window.dtype), *window))]

    return lines, [] if runs is None else comparison_charts(runs, styles), picked


def _table(session: Session, runs: xr.Dataset, styles: Mapping[str, int] | None) -> Node | None:
    """`styles` has the runs that are drawn. It is None for a saved comparison, which cannot be changed."""
    shelf, rows = session.shelf, []
    kept = [each.entry.name for each in shelf.kept]
    for name, model, (label, *cells) in zip(
        map(str, runs["run"].values), runs["model"].values, table_rows(runs), strict=True
    ):
        if styles is not None and name not in kept:
            continue
        is_alike, is_drawn = bool(model != ""), styles is None or name in styles
        shown = tick(label, is_drawn and is_alike, partial(shelf.show, name), disabled=styles is None or not is_alike)
        forget = link("forget", partial(shelf.forget, name), disabled=styles is None)
        parts = (element("td", cell, data_head=head) for cell, head in zip(cells, HEADS[1:], strict=True))
        rows.append(element("tr", element("td", shown), *parts, element("td", forget), key=name))
    forget_all = link("forget all", partial(shelf.forget, *kept), disabled=not kept)
    head = element("tr", *(element("th", words) for words in HEADS), element("th", forget_all))
    return element("table", head, *rows, classes="runs", key="runs") if rows else None
