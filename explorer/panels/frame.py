"""Where the parts of the page go."""

from contextlib import nullcontext
from typing import Any

import panel as pn
from bokeh.models.ui.ui_element import UIElement
from panel.io.notebook import patch_inline_stylesheets
from panel.viewable import Viewable

from explorer.panels import look, themes
from explorer.panels.board import Board
from explorer.panels.header import Header
from explorer.panels.transport import Transport

_NOTEBOOK_HEIGHT = "820px"


class Frame:
    """The controls go in `side`, and a lesson in `card`."""

    def __init__(self, header: Header, transport: Transport, board: Board, is_served: bool) -> None:
        side = {"flex": f"0 0 {look.sized('372px')}", "--driftscope-type": "var(--driftscope-side-type, 1)"}
        self.side = pn.Column(width=372, margin=0, styles=_scrolling(background=look.PAPER, **side))
        self.card = look.stack()
        plots = pn.Column(header.description, board.view, **look.WIDE, css_classes=["plots"])
        plots.styles = _scrolling(gap="4px", padding="0 14px 14px", flex="1 1 0", height="auto")
        transport.view.margin, transport.run.css_classes = (6, 14), [*transport.run.css_classes, "first-button"]
        main = pn.Column(transport.view, self.card, plots, **look.WIDE, styles={"height": "100%", "min-width": "0"})
        body = pn.Row(self.side, main, **look.WIDE, styles={"flex": "1 1 0", "min-height": "0"})
        height = "100vh" if is_served else _NOTEBOOK_HEIGHT
        styles = {"height": height, "background": look.GROUND, "color": look.INK, "overflow": "clip"}
        self.view = pn.Column(header.keyboard, header.view, body, **look.WIDE, styles=styles, stylesheets=[themes.ROOT])
        if not is_served:
            self.view._hooks.append(_inline_styles)


def _inline_styles(view: Viewable, root: Any) -> None:
    """Panel does this too in a notebook, but it misses some later models, and walks the document for each one."""
    with root.document.models.freeze() if root.document else nullcontext():
        for model in root.select({"type": UIElement}):
            patch_inline_stylesheets(model)


def _scrolling(**styles: str) -> dict[str, str]:
    """It is positioned so that labels for screen readers scroll with it, and do not lengthen the page."""
    box = {"height": "100%", "min-height": "0", "position": "relative"}
    return {**box, "overflow-y": "auto", "overflow-x": "hidden", **styles}
