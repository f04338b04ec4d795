"""A fold with a place to drop a file."""

from collections.abc import Callable, Mapping

import panel as pn
from panel.viewable import Viewable

from explorer.panels import look

_UPLOAD_CHUNK = 2_000_000  # Bytes. A websocket message of 10 MB or more can drop the connection.
_DROPPER = """
.filepond--root { margin: 0; font-size: 14px; }
.filepond--credits { display: none; }
"""


def upload_fold(title: str, receive: Callable[[str, bytes], None]) -> list[Viewable]:
    def received(files: Mapping[str, bytes | str]) -> None:
        for name, content in list(files.items())[-1:]:
            receive(name, content.encode() if isinstance(content, str) else content)

    dropper = pn.widgets.FileDropper(
        chunk_size=_UPLOAD_CHUNK, max_file_size="200MB", previews=[], stylesheets=[_DROPPER], width=None, **look.WIDE
    )
    fold = look.Fold(title, [look.on_value(dropper, received)])
    fold.switch.margin = (0, 0, 0, 93)
    return [fold.switch, fold.body]
