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
_IS_DRAWN = """() => window.Bokeh?.documents?.some(each => each.is_idle && [...each.all_models].some(
    model => model.type == "GlyphRenderer"))"""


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


def opened(context, address):
    """A new tab, once its first plot is drawn."""
    page = context.new_page()
    page.goto(address, wait_until="commit")
    page.wait_for_function(_IS_DRAWN, polling=20)
    return page
