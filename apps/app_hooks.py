"""Bokeh calls this in each process that serves this folder, after any fork."""

from typing import Any

from explorer import housekeeping


def on_server_loaded(server_context: Any) -> None:
    housekeeping.begin(server_context)
