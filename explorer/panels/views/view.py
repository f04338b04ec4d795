"""What a tab below the plots is."""

from collections.abc import Callable
from typing import Any, NamedTuple

import xarray as xr


class View(NamedTuple):
    """Both functions take the latest result. Before any, they take the preview, named for the method that would run.

    `draw` is called at each snapshot while its tab is open. It returns a list of `Chart`s, which are streamed; a
    string, which is shown as plain text; or anything else that Panel can show, which is redrawn whole, or if it `reads`
    one group alone, when that changes.
    """

    title: str
    applies: Callable[[xr.DataTree], bool]
    draw: Callable[[xr.DataTree], Any]
    reads: str = ""
    is_tall: bool = True
    caption: Callable[[xr.DataTree], str] = lambda result: ""  # Over its charts.
    offer: tuple[str, str] | None = None  # The section of an analysis, and the words on the button that starts it.


def shown_series(result: xr.DataTree) -> str | None:
    """The series that the page shows, where there are several."""
    return result.attrs.get("shown_series")


def is_fit(result: xr.DataTree) -> bool:
    """And not a preview."""
    return "trace" in result.children


def said(result: xr.DataTree, section: str, otherwise: str) -> str:
    """What an analysis has found, in words, beyond what its headline says."""
    found = result[section].attrs if section in result.children else {}
    if "words" not in found:
        return otherwise
    return str(found["words"]).removeprefix(f"{found.get('headline')}.").strip()
