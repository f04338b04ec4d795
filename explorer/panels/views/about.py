"""The method's own account of itself."""

import inspect

import xarray as xr

from explorer.builders.builder import KINDS
from explorer.panels.views.view import View


def _draw(result: xr.DataTree) -> str:
    method = KINDS["method"][result.attrs["method"]]
    paragraphs = (inspect.getdoc(method) or "").replace("`", "").split("\n\n")
    return "\n\n".join([method.title, *(" ".join(paragraph.split()) for paragraph in paragraphs)])


VIEW = View("About this method", lambda result: result.attrs["method"] in KINDS["method"], _draw)
