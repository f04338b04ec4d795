"""The page's few building blocks. A user's words are shown through `Text`, which never takes them for markup."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import panel as pn
import param
from bokeh.models.widgets.markups import Div
from panel.viewable import Viewable

INK, MUTED, RULE, ACCENT, PAPER = "#1c2430", "#56606d", "#d5d9de", "#0072b2", "#f5f6f8"
FONT = "system-ui, -apple-system, 'Segoe UI', Roboto, Helvetica, Arial, sans-serif"
WIDE: dict[str, Any] = {"sizing_mode": "stretch_width", "margin": 0}

_BOXED = {"padding": "5px 9px", "border-radius": "4px", "box-sizing": "border-box"}
_TONES = {
    "plain": {"color": INK, "font-size": "15px"},
    "muted": {"color": MUTED, "font-size": "13px"},
    "heading": {"color": INK, "font-size": "16px", "font-weight": "600"},
    "title": {"color": INK, "font-size": "21px", "font-weight": "700"},
    "value": {"color": ACCENT, "font-size": "14px", "font-weight": "600"},
    "error": {"color": "#7a2a00", "background": "#fdebe0", "font-size": "14px", **_BOXED},
    "warning": {"color": "#594000", "background": "#fdf3d7", "font-size": "14px", **_BOXED},
}

_INPUT = f"""
.bk-input {{ font: 14px {FONT}; color: {INK}; min-height: 28px; height: 28px; padding: 0 7px; min-width: 0; }}
select.bk-input {{ padding-right: 22px !important; text-overflow: ellipsis; }}
.bk-input-group {{ flex-direction: row; align-items: center; }}
.bk-input-container {{ flex: 1; min-width: 0; }}
"""
LABELLED = [
    _INPUT + f"label {{ flex: 0 0 96px; font: 14px {FONT}; color: {INK}; display: flex; align-items: center; }}"
]
UNLABELLED = [
    _INPUT + "label { position: absolute; width: 1px; height: 1px; overflow: hidden; clip-path: inset(50%); }"
]
_TICKED = [
    f"""
label {{ display: flex; align-items: center; }}
input {{ accent-color: {ACCENT}; margin: 0 3px 0 0 !important; }}
input + span {{ font: 14px/24px {FONT} !important; color: {INK}; }}
"""
]
BUTTON = [
    f"""
.bk-btn, :host(.solid) .bk-btn.bk-btn-default {{ font: 15px {FONT}; background: white; border: 1px solid #b9c0c9; }}
.bk-btn a {{ font: inherit; padding: 0; line-height: 28px; }}
:host(.solid) .bk-btn.bk-btn-primary {{ background: {ACCENT}; border-color: {ACCENT}; font-weight: 600; }}
"""
]
_LINK = [
    f"""
:host(.solid) .bk-btn.bk-btn-default {{
  font: 13px {FONT}; color: {ACCENT}; background: none; border: none; box-shadow: none; padding: 2px 3px;
}}
.bk-btn:hover {{ text-decoration: underline; }}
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
        layout = {**WIDE, **layout, "styles": styles | layout.get("styles", {})}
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
        super().__init__(label=label, options=[label], value=[label] * checked, stylesheets=_TICKED, margin=0)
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
