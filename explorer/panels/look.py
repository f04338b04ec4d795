"""Building blocks for a tab that shows Panel objects, in the page's colours and sizes of type."""

from collections.abc import Mapping
from typing import Any, ClassVar

import panel as pn
import param
from bokeh.models.widgets.markups import Div

from explorer.panels.themes import FONT, colour, sized

# These are CSS, and follow the page's theme. The colours of plots are in `explorer.plots.styles`.
INK, MUTED, RULE, ACCENT, PAPER = map(colour, ("ink", "muted", "rule", "accent", "paper"))
GROUND, EDGE = colour("ground"), colour("edge")
WIDE: dict[str, Any] = {"sizing_mode": "stretch_width", "margin": 0}

_BOXED = {"padding": "5px 9px", "border-radius": "4px", "box-sizing": "border-box"}
_TONES = {
    "plain": {"color": INK, "font-size": "15px"},
    "muted": {"color": MUTED, "font-size": "13px"},
    "heading": {"color": INK, "font-size": "16px", "font-weight": "600"},
    "title": {"color": INK, "font-size": "21px", "font-weight": "700"},
    "value": {"color": ACCENT, "font-size": "14px", "font-weight": "600"},
    "error": {"color": colour("error"), "background": colour("error-ground"), "font-size": "14px", **_BOXED},
    "warning": {"color": colour("warning"), "background": colour("warning-ground"), "font-size": "14px", **_BOXED},
}


class Text(pn.widgets.Widget):
    """Plain text in one of a few tones, which is never taken for markup. It takes no room while it is empty."""

    value = param.String("")
    _rename: ClassVar[Mapping[str, str | None]] = {"name": None, "label": None, "value": "text"}
    _widget_type = Div

    def __init__(self, words: str = "", tone: str = "plain", **layout: Any) -> None:
        styles = {"font-family": FONT, "white-space": "pre-line", "overflow-wrap": "anywhere", **_TONES[tone]}
        styles |= layout.get("styles", {})
        layout = {**WIDE, **layout, "styles": styles | {"font-size": sized(styles["font-size"])}}
        super().__init__(value=words, visible=bool(words), **layout)

    def _get_properties(self, doc: Any) -> dict[str, Any]:
        return {**super()._get_properties(doc), "render_as_text": True, "disable_math": True}

    @property
    def words(self) -> str:
        return self.value

    def say(self, words: str) -> None:
        self.param.update(value=words, visible=bool(words))


def stack(*parts: Any, gap: int = 5, **layout: Any) -> pn.Column:
    """A column that fills the width."""
    return pn.Column(*parts, **{**WIDE, **layout, "styles": {"gap": f"{gap}px", **layout.get("styles", {})}})


def line(*parts: Any, gap: int = 5, **layout: Any) -> pn.Row:
    """A row that fills the width, with its parts centred on one line."""
    for part in parts:
        part.align = ("start", "center")
    styles = {"gap": f"{gap}px", **layout.get("styles", {})}
    return pn.Row(*parts, **{**WIDE, **layout, "styles": styles})
