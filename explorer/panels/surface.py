"""The one Panel component of the page. Its script and its styles are in `static/`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import param
from bokeh.models.ui.ui_element import UIElement
from panel.custom import Child, JSComponent
from panel.io.notebook import patch_inline_stylesheets

from explorer.panels import themes

_STATIC = Path(__file__).with_name("static")
_SCRIPTS = ("elements.js", "readout.js", "figures.js", "transfers.js", "keyboard.js", "page.js")


def _read(*names: str) -> str:
    return "\n".join((_STATIC / name).read_text("utf-8") for name in names)


class Surface(JSComponent):
    """Shows each frame, and passes the visitor's events to `receive`."""

    frame = param.String("", doc="The newest frame, as `Wire.encode` writes it.")
    is_served = param.Boolean(False, doc="Whether it is on a server's page, and not in a notebook.")
    guest = Child(doc="What the open tab shows, if that is a Panel object and not charts.")

    _esm = _read(*_SCRIPTS)  # One module, so that the files share their names and need no build step.
    _stylesheets: ClassVar = [themes.ROOT, _read("page.css")]
    _render_policy = "manual"

    def __init__(self, receive: Callable[[dict[str, Any]], None], is_served: bool) -> None:
        super().__init__(is_served=is_served, sizing_mode="stretch_width", margin=0)
        self._receive = receive

    def _handle_msg(self, data: Any) -> None:
        self._receive(data)

    def _get_children(self, *arguments: Any, **options: Any) -> Any:
        """In a notebook Panel inlines the first styles, but those of a guest that comes later would name a CDN."""
        children, old = super()._get_children(*arguments, **options)
        if not self.is_served and isinstance(guest := children.get("guest"), UIElement):
            for model in guest.select({"type": UIElement}):
                patch_inline_stylesheets(model)
        return children, old
