"""What a tab below the plots is."""

from collections.abc import Callable
from typing import Any, NamedTuple

import xarray as xr


class View(NamedTuple):
    """Both functions take the latest result. Before any, they take the preview, named for the method that would run.

    `draw` is called at each snapshot while its tab is open. It returns a list of `Chart`s, which are streamed; a
    string, which is shown as plain text; or anything else that Panel can show, which is redrawn whole.
    """

    title: str
    applies: Callable[[xr.DataTree], bool]
    draw: Callable[[xr.DataTree], Any]
