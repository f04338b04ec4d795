"""A server on loopback and a Chromium, for the rows that time the page."""

import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

from playwright.sync_api import sync_playwright

PATIENCE = 600
_IS_DRAWN = """() => window.Bokeh?.documents?.some(each => each.is_idle && [...each.all_models].some(
    model => model.type == "GlyphRenderer"))"""


@contextmanager
def served(app):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "panel", "serve", str(app), f"--port={port}", "--address=localhost"]
    server = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        for _ in range(10 * PATIENCE):
            with suppress(OSError), socket.create_connection(("localhost", port)):
                break
            assert server.poll() is None, "The server did not start."
            time.sleep(0.1)
        yield f"http://localhost:{port}/{app.stem}"
    finally:
        server.terminate()
        server.wait()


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
