"""Folds with a place to drop a file, or to paste a table."""

from collections.abc import Callable, Mapping
from typing import Any

import panel as pn
import param
from panel.viewable import Viewable

from explorer.data.limits import LIMITS
from explorer.panels import look

_UPLOAD_CHUNK = 2_000_000  # Bytes. A websocket message of 10 MB or more can drop the connection.
_MOST_PASTED = 2_000_000  # Characters, which travel in one message.
_DROPPER = """
.filepond--root { margin: 0; font-size: 14px; min-height: 4.75em; }
.filepond--credits { display: none; }
"""


class _Dropper(pn.widgets.FileDropper):
    """Without previews: that of PDFs throws an error, whatever the file, if its dropper is removed in mid-animation."""

    # Bokeh does not send an empty list, which is its default, and the browser's own default is every preview.
    previews = param.ListSelector(default=["none"], objects=["none"])


def upload_fold(title: str, receive: Callable[[str, bytes], None]) -> list[Viewable]:
    def received(files: Mapping[str, bytes | str]) -> None:
        for name, content in list(files.items())[-1:]:
            receive(name, content.encode() if isinstance(content, str) else content)
            holder.objects = [dropper()]  # A used one stays collapsed, and keeps its copy of the file.

    def dropper() -> Viewable:
        limits: dict[str, Any] = {"chunk_size": _UPLOAD_CHUNK, "max_file_size": f"{LIMITS['bytes'] // 10**6}MB"}
        widget = _Dropper(stylesheets=[_DROPPER], width=None, **limits, **look.WIDE)
        return look.on_value(widget, received)

    fold = look.Fold(title, [holder := look.stack(dropper())])
    fold.switch.margin = (0, 0, 0, 93)
    return [fold.switch, fold.body]


def paste_fold(receive: Callable[[bytes], None]) -> list[Viewable]:
    def use() -> None:
        text = area.value_input or area.value or ""
        # The browser cuts a longer paste short without a word. It counts in UTF-16.
        if len(text.encode("utf-16-le", "replace")) // 2 >= _MOST_PASTED - 1:
            complaint.say(f"A paste holds fewer than {_MOST_PASTED:,} characters. Upload the table as a file.")
        elif not text.strip():
            complaint.say("Paste the table into the box first.")
        else:
            complaint.say("")
            receive(text.encode(errors="replace"))

    area = pn.widgets.TextAreaInput(
        label="pasted table",
        placeholder="Cells from a spreadsheet, or lines of text",
        max_length=_MOST_PASTED,
        rows=5,
        stylesheets=["label { position: absolute; clip-path: inset(50%); } textarea { white-space: pre; }"],
        **look.WIDE,
    )
    complaint = look.Text(tone="error")
    button = pn.widgets.Button(label="Use this table", on_click=lambda event: use(), stylesheets=look.BUTTON, margin=0)
    fold = look.Fold("paste a table", [area, button, complaint])
    return [fold.switch, fold.body]
