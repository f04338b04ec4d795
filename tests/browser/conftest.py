"""Chromium, servers on ports that the system picks, and a driver for the page."""

import os
import re
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

ROOT = Path(__file__).resolve().parents[2]
PATIENCE = 300  # Seconds: compiling on a busy machine is slow. No test waits this long unless it fails.

_FIGURE = """name => Bokeh.documents.flatMap(each => [...each.all_models]).find(model => model.name == name)"""
_RECORD_BAND = f"""name => {{
    const source = ({_FIGURE})(name).renderers.find(each => each.name == "outer").data_source
    window.bands = []
    source.properties.data.change.connect(() => window.bands.push(source.data.y.reduce((a, b) => a + b, 0)))
}}"""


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
        page.route(is_foreign, refuse)
        page.on("console", lambda message: message.type == "error" and self.errors.append(message.text))
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.goto(url)

    def button(self, name):
        return self.page.get_by_role("button", name=name, exact=True)

    def type(self, label, text):
        box = self.page.get_by_role("textbox", name=label, exact=True)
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
        """Evaluate `script`, in which `figure` is the Bokeh figure with that y label, until it is truthy."""
        function = f"name => {{ const figure = ({_FIGURE})(name); return figure && ({script}) }}"
        return self.page.wait_for_function(function, arg=name).json_value()

    def run_and_count_bands(self, name):
        """Press Run, and give the number of different bands that were drawn on the way to convergence."""
        self.figure(name, "true")
        self.page.evaluate(_RECORD_BAND, name)
        self.button("Run").click()
        self.see(re.compile(r"iteration \d+, converged"))
        return len(set(self.page.evaluate("window.bands")) - {0})


@pytest.fixture(scope="module")
def chromium():
    names = ("chromium", "chromium-browser", "google-chrome")
    if (path := next(filter(None, map(shutil.which, names)), None)) is None:
        pytest.skip(f"There is no browser on PATH: install one of {', '.join(names)}.")
    expect.set_options(timeout=PATIENCE * 1000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-background-networking"])


@pytest.fixture
def visit(chromium):
    context = chromium.new_context(viewport={"width": 1280, "height": 720})
    yield lambda url: Visit(context.new_page(), url)
    context.close()


@pytest.fixture(scope="module")
def serve(chromium, tmp_path_factory):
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
