"""Chromium, servers on ports that the system picks, and a driver for the page.

`BROWSER_PATIENCE` (300) is the number of seconds after which a wait fails.
"""

import os
import re
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

ROOT = Path(__file__).resolve().parents[2]
# Compiling on a busy machine is slow. No test waits this long unless it fails.
PATIENCE = float(os.environ.get("BROWSER_PATIENCE", 300))

_CENSUS = """
import threading
import panel as pn
workers = sum(thread.name == "driftscope" for thread in threading.enumerate())
pn.pane.Str("").servable(title=f"{workers} workers")
"""
_IDLE = "[aria-busy=false] > .page:not([data-busy])"
_PAINTED = """async () => {
    for (let frame = 0; frame < 3; frame++) await new Promise(requestAnimationFrame)
    await Promise.all(seen.views().map(view => view.ready))
}"""
_RECORD_BAND = """(source => {
    window.bands = []
    source.properties.data.change.connect(() => window.bands.push(source.data.y2.reduce((a, b) => a + b, 0)))
    return true
})(figure.renderers.find(each => each.name == "outer").data_source)"""


class Visit:
    """One tab, with the errors in its console and the requests that it made to other hosts."""

    def __init__(self, page, url):
        self.page, self.errors, self.foreign = page, [], []
        host = urlsplit(url).netloc

        def is_foreign(address):
            return address.startswith("http") and urlsplit(address).netloc != host

        def refuse(route):
            self.foreign.append(route.request.url)
            route.abort()

        page.set_default_timeout(PATIENCE * 1000)
        page.add_init_script(path=Path(__file__).with_name("seen.js"))
        page.route(is_foreign, refuse)
        page.on("console", lambda message: message.type == "error" and self.errors.append(message.text))
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.goto(url)

    def button(self, name):
        return self.page.get_by_role("button", name=name, exact=True)

    def box(self, label):
        return self.page.get_by_role("textbox", name=label, exact=True)

    def choose(self, label, option):
        self.page.get_by_role("combobox", name=label, exact=True).select_option(label=option)

    def open_tab(self, title):
        self.page.get_by_role("tab", name=title, exact=True).click()
        self.settle()

    def open_example(self, title):
        self.button("Gallery").click()
        self.button(title).last.click()  # Any study of that name that was put aside comes first.
        self.settle()

    def upload(self, name, text):
        file = {"name": name, "mimeType": "text/csv", "buffer": text.encode()}
        self.page.get_by_label("upload a file").set_input_files(file)

    def settle(self):
        """Wait until every event has been answered, all work has ended or paused, and the plots are painted."""
        self.page.evaluate("new Promise(done => setTimeout(done, 30))")
        self.page.wait_for_selector(_IDLE)
        self.page.evaluate(_PAINTED)

    def type(self, label, text):
        box = self.box(label)
        box.fill(text)
        box.press("Enter")

    def download(self, button, folder):
        with self.page.expect_download() as download:
            self.button(button).click()
        download.value.save_as(path := folder / download.value.suggested_filename)
        return path

    def see(self, text):
        expect(self.page.get_by_text(text).first).to_be_visible()

    def figure(self, name, script):
        """Evaluate `script` until it is truthy. In it `figure` and `view` are those of the last plot of that name.

        A plot over time is named by its y label, and any other by its x label.
        """
        function = f"""name => {{
            const view = seen.views().findLast(each => each.model.name == name), figure = view?.model
            return figure && ({script})
        }}"""
        return self.page.wait_for_function(function, arg=name).json_value()

    def layer(self, name, layer):
        """The columns that a plot draws in one of its layers."""
        data = f"figure.renderers.find(each => each.name == {layer!r})?.data_source.data"
        columns = self.figure(name, f"{data} && Object.entries({data}).map(([key, values]) => [key, [...values]])")
        return {key: np.array(values, float) for key, values in columns}

    def place(self, name, x, y):
        """Where a point of a plot is in the window."""
        across, down = f"view.frame.x_scale.compute({x})", f"view.frame.y_scale.compute({y})"
        return self.figure(name, f"(box => [box.x + {across}, box.y + {down}])(view.el.getBoundingClientRect())")

    def is_in_view(self, name):
        """Whether the whole of a plot shows without scrolling, at a size that can be read."""
        share, height = self.figure(name, "[seen.shareInView(view), view.frame.bbox.height]")
        return share > 0.99 and height >= 50

    def run_and_count_bands(self, name):
        """Press Run, and give the number of different bands that were drawn on the way to convergence."""
        self.figure(name, _RECORD_BAND)
        self.button("Run").click()
        self.see(re.compile(r"iteration \d+, converged"))
        return len(set(self.page.evaluate("window.bands")) - {0})


@pytest.fixture(scope="session")
def chromium_path():
    names = ("chromium", "chromium-browser", "google-chrome")
    if (path := next(filter(None, map(shutil.which, names)), None)) is None:
        pytest.skip(f"There is no browser on PATH: install one of {', '.join(names)}.")
    return path


@pytest.fixture(scope="module")
def chromium(chromium_path):
    """It ends with each module, since other tests would find Playwright's event loop running in their thread."""
    expect.set_options(timeout=PATIENCE * 1000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium_path, args=["--disable-background-networking"])


@pytest.fixture
def visit(chromium):
    """Opens an address in a new tab, with any of Playwright's options for a context."""
    contexts = []

    def opening(url, width=1280, height=720, **options):
        contexts.append(chromium.new_context(viewport={"width": width, "height": height}, **options))
        return Visit(contexts[-1].new_page(), url)

    yield opening
    for context in contexts:
        context.close()


@pytest.fixture(scope="session")
def serve(chromium_path, tmp_path_factory):
    """Run a Python module until its log shows an address, and end it afterwards. The log must hold no traceback."""

    @contextmanager
    def serving(arguments, address, excused="", **environment):
        log = tmp_path_factory.mktemp("server") / "log"
        environment = {**os.environ, "PYTHONPATH": str(ROOT), **environment}
        with log.open("w") as output:
            server = subprocess.Popen(
                [sys.executable, "-m", *arguments], cwd=ROOT, env=environment, stdout=output, stderr=output
            )
        try:
            deadline = time.monotonic() + PATIENCE
            while not (found := re.search(address, log.read_text())):
                assert server.poll() is None and time.monotonic() < deadline, log.read_text()
                time.sleep(0.1)
            yield found[0]
            assert "Traceback" not in re.sub(excused, "", log.read_text()), log.read_text()
        finally:
            server.terminate()
            try:
                server.wait(30)
            except subprocess.TimeoutExpired:
                server.kill()

    return serving


@pytest.fixture(scope="session")
def server(serve, tmp_path_factory):
    """The page at /apps, and at /census a count of the threads that are fitting."""
    census = tmp_path_factory.mktemp("census") / "census.py"
    census.write_text(_CENSUS)
    options = ["--port=0", "--address=localhost", "--check-unused-sessions=500", "--unused-session-lifetime=8000"]
    with serve(["panel", "serve", "apps/", str(census), *options], r"http://localhost:\d+") as address:
        yield address
