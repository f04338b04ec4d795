"""The page's few building blocks. A user's words are shown through `Text`, which never takes them for markup."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import panel as pn
import param
from bokeh.models.widgets.markups import Div
from panel.viewable import Viewable

from explorer.panels.themes import colour, sized

# These are CSS, and follow the page's theme. The colours of plots are in `explorer.plots.styles`.
INK, MUTED, RULE, ACCENT, PAPER = map(colour, ("ink", "muted", "rule", "accent", "paper"))
GROUND, EDGE = colour("ground"), colour("edge")
FONT = "system-ui, -apple-system, 'Segoe UI', Roboto, Helvetica, Arial, sans-serif"
WIDE: dict[str, Any] = {"sizing_mode": "stretch_width", "margin": 0}
FOCUS = f":focus-visible {{ outline: 2px solid {ACCENT} !important; outline-offset: 1px !important; }}"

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

_SMALL = f"font: {sized('14px')} {FONT}; color: {INK};"
_INPUT = f"""
.bk-input {{
  {_SMALL} min-height: {sized("28px")}; height: {sized("28px")}; padding: 0 7px; min-width: 0;
  background-color: {GROUND}; border-color: {EDGE};
}}
select.bk-input {{
  padding-right: 22px !important; text-overflow: ellipsis;
  background-image: conic-gradient(from -40deg at 50% 100%, {INK} 80deg, transparent 0) !important;
  background-size: 9px 5px !important;
}}
.bk-input-group {{ flex-direction: row; align-items: center; }}
.bk-input-container {{ flex: 1; min-width: 0; }}
{FOCUS}
"""
LABELLED = [_INPUT + f"label {{ flex: 0 0 {sized('96px')}; {_SMALL} display: flex; align-items: center; }}"]
UNLABELLED = [
    _INPUT + "label { position: absolute; width: 1px; height: 1px; overflow: hidden; clip-path: inset(50%); }"
]
TICKED = [
    f"""
label {{ display: flex; align-items: center; }}
.bk-inline {{ gap: 5px; }}
input {{ accent-color: {ACCENT}; margin: 0 3px 0 0 !important; width: {sized("13px")}; height: {sized("13px")}; }}
input + span {{ font: {sized("14px")}/{sized("24px")} {FONT} !important; color: {INK}; }}
{FOCUS}
"""
]
BUTTON = [
    f"""
.bk-btn, :host(.solid) .bk-btn.bk-btn-default {{
  font: {sized("15px")} {FONT}; color: {INK}; background: {GROUND}; border: 1px solid {EDGE};
}}
.bk-btn {{ display: flex; align-items: center; justify-content: center; min-width: 0; }}
.bk-btn a {{ font: inherit; color: inherit; padding: 0; line-height: 28px; }}
:host(.solid) .bk-btn.bk-btn-primary {{
  color: {GROUND}; background: {ACCENT}; border-color: {ACCENT}; font-weight: 600;
}}
{FOCUS}
"""
]
_LINK = [
    f"""
:host(.solid) .bk-btn.bk-btn-default {{
  font: {sized("13px")} {FONT}; color: {ACCENT}; background: none; border: none; box-shadow: none; padding: 2px 3px;
}}
.bk-btn:hover {{ text-decoration: underline; }}
{FOCUS}
"""
]


class Text(pn.widgets.Widget):
    """Plain text in one of a few tones. It takes no room while it is empty.

    It is a widget because a change to a pane makes Panel walk the whole page, which is too slow for each frame.
    """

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


class Tick(pn.widgets.CheckBoxGroup):
    """One check box. Panel's `Checkbox` does not tie its words to the box, for a click or for a screen reader."""

    def __init__(self, label: str, checked: bool = False, action: Callable[[bool], Any] = bool) -> None:
        super().__init__(label=label, options=[label], value=[label] * checked, stylesheets=TICKED, margin=0)
        on_value(self, lambda value: action(bool(value)))

    @property
    def checked(self) -> bool:
        return bool(self.value)

    def check(self, checked: bool) -> None:
        self.value = [self.label] * checked


def link(label: str, action: Callable[[], Any], **layout: Any) -> pn.widgets.Button:
    """A button that looks like a link."""
    layout = {"margin": 0, **layout}
    return pn.widgets.Button(label=label, on_click=lambda event: action(), stylesheets=_LINK, **layout)


def button(label: str, action: Callable[[], Any], **layout: Any) -> pn.widgets.Button:
    layout = {"margin": 0, "stylesheets": BUTTON, **layout}
    return pn.widgets.Button(label=label, on_click=lambda event: action(), **layout)


def on_value(widget: Any, action: Callable[[Any], Any]) -> Any:
    widget.param.watch(lambda event: action(event.new), "value")
    return widget


def stack(*parts: Any, gap: int = 5, **layout: Any) -> pn.Column:
    return pn.Column(*parts, **{**WIDE, **layout, "styles": {"gap": f"{gap}px", **layout.get("styles", {})}})


def line(*parts: Any, gap: int = 5, **layout: Any) -> pn.Row:
    for part in parts:
        part.align = ("start", "center")
    styles = {"gap": f"{gap}px", **layout.get("styles", {})}
    return pn.Row(*parts, **{**WIDE, **layout, "styles": styles})


def inverted(layout: Any) -> Any:
    """For a widget with light colours of its own: a dark page inverts it, as it does the plots."""
    layout.styles = {**layout.styles, "filter": "var(--driftscope-plots, none)"}
    return layout


def fill(layout: pn.Column | pn.Row, parts: Sequence[Viewable]) -> None:
    """Set a layout's children, unless it has them already: the browser lays out again at every change."""
    if list(layout.objects) != list(parts):
        layout.objects = list(parts)


class Fold:
    """Controls behind a link. They are not sent to the browser until it is opened, which calls `prepare`."""

    def __init__(self, title: str, parts: Sequence[Viewable], prepare: Callable[[], None] = lambda: None) -> None:
        self._title, self._parts, self._prepare, self.is_open = title, parts, prepare, False
        self.switch = link(f"▸ {title}", lambda: self.show(not self.is_open))
        self.body = stack(visible=False)

    def show(self, is_open: bool = True) -> None:
        self.is_open, self.switch.label = is_open, f"{'▾' if is_open else '▸'} {self._title}"
        self.body.visible = is_open
        self._prepare()
        fill(self.body, self._parts)
