"""From the request to the first plot, on a warm server. The peer is a bare Panel page with one HoloViews curve."""

import tempfile
import time
from pathlib import Path

from benchmarks.rows.page import browser, opened, served

TIMES_ITSELF = True
BARE = """
import holoviews as hv
import panel as pn
hv.extension("bokeh")
pn.panel(hv.Curve([1, 3, 2])).servable()
"""


def visits(app, settling):
    with served(app) as address, browser() as context:

        def call(seed):
            began = time.perf_counter()
            page = opened(context, address)
            seconds = time.perf_counter() - began
            page.close()
            time.sleep(1 if seed else settling)
            return seconds

        yield call


def ours():
    """A server that has just started is still compiling the opening example."""
    yield from visits(Path(__file__).parents[2] / "apps", 20)


def peer():
    with tempfile.TemporaryDirectory() as folder:
        (app := Path(folder, "bare.py")).write_text(BARE)
        yield from visits(app, 1)


def judge(ours, peer):
    return {}
