"""A server on loopback and a Chromium, for the rows that time the page."""

import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import psutil
from playwright.sync_api import sync_playwright

PATIENCE = 600
APP = Path(__file__).parents[2] / "apps"
_COMPILING_SECONDS = 20  # A server that has just started is still compiling the opening example.
_BARE = """
import holoviews as hv
import panel as pn
hv.extension("bokeh")
slider = pn.widgets.IntSlider(name="height", start=0, end=100, value=3)
curve = hv.DynamicMap(pn.bind(lambda height: hv.Curve([1, height, 2]), slider))
pn.Column(slider, curve).servable()
"""
_IS_DRAWN = """() => window.Bokeh?.documents?.some(each => each.is_idle && [...each.all_models].some(
    model => model.type == "GlyphRenderer"))"""
_PAINTED = "new Promise(resolve => requestAnimationFrame(() => requestAnimationFrame(resolve)))"
_WATCH = f"""() => {{
    const renderers = Bokeh.documents.flatMap(each => [...each.all_models]).filter(each => each.type == "GlyphRenderer")
    const line = renderers.find(each => each.name == "mean") ?? renderers[0]
    const pressed = new Promise(resolve => addEventListener("keydown", event => resolve(event.timeStamp), true))
    const moved = new Promise(resolve => line.data_source.properties.data.change.connect(resolve))
    window.waited = moved.then(() => {_PAINTED}).then(async () => (performance.now() - await pressed) / 1000)
}}"""


@contextmanager
def serving(*arguments):
    """Of Python with those arguments: its port and its process. The first traceback in its log is shown."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, *arguments, "--address=127.0.0.1", f"--port={port}"]
    with tempfile.NamedTemporaryFile("r") as log, open(log.name, "w") as output:
        server = subprocess.Popen(command, stdout=output, stderr=output)
        try:
            while "Starting Bokeh server with process id" not in (text := Path(log.name).read_text()):
                assert server.poll() is None, text
                time.sleep(0.1)
            yield port, psutil.Process(server.pid)
        finally:
            server.kill()
            server.wait()
            if "Traceback" in (text := log.read()):
                print(text[text.index("Traceback") :][:4000], file=sys.stderr)


@contextmanager
def served(app):
    with serving("-m", "panel", "serve", str(app)) as (port, _):
        yield f"http://localhost:{port}/{app.stem}"


@contextmanager
def browser():
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        context = chromium.new_context(viewport={"width": 1280, "height": 720})
        context.set_default_timeout(PATIENCE * 1000)
        yield context


@contextmanager
def warm_page(is_bare):
    """Driftscope, or a bare Panel page with one slider and one HoloViews curve: a browser, the address, the server."""
    with tempfile.TemporaryDirectory() as folder:
        (bare := Path(folder, "bare.py")).write_text(_BARE)
        app = bare if is_bare else APP
        with serving("-m", "panel", "serve", str(app)) as (port, server), browser() as context:
            address = f"http://localhost:{port}/{app.stem}"
            opened(context, address).close()
            time.sleep(1 if is_bare else _COMPILING_SECONDS)
            yield context, address, server


def opened(context, address):
    """A new tab, once its first plot and its sliders are drawn."""
    page = context.new_page()
    page.goto(address, wait_until="commit")
    page.wait_for_function(_IS_DRAWN, polling=20)
    page.get_by_role("slider").first.wait_for(state="attached")
    return page


def run(page):
    """Press Run, and give the seconds until the status says that the fit has converged."""
    return page.get_by_role("status").evaluate(f"""async status => {{
        const began = performance.now()
        status.getRootNode().querySelector(".run").click()
        while (!/iteration \\d+, converged/.test(status.textContent)) await new Promise(done => setTimeout(done, 5))
        await {_PAINTED}
        return (performance.now() - began) / 1000
    }}""")


def settle(page):
    """Wait for the work that follows a fit."""
    page.wait_for_timeout(100)
    page.locator("[aria-busy=false] > .page:not([data-busy])").wait_for()


def slide(page):
    """Move the first slider one step by its key, and give the seconds until the moved curve has been painted."""
    page.evaluate(_WATCH)
    page.get_by_role("slider").first.press("ArrowRight")
    return page.evaluate("window.waited")
