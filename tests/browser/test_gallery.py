"""Every example and lesson, opened and run in Chromium. `make gallery` runs these; they compile some sixty models.

A fit is stopped `GALLERY_SECONDS` (5) after its first step. `GALLERY_SHOTS` names a folder for screenshots.
"""

import os
import re
from contextlib import suppress
from pathlib import Path

import pytest
from playwright.sync_api import TimeoutError, expect

from explorer import Study, examples
from explorer.lessons import Lesson, titles

pytestmark = pytest.mark.gallery

SECONDS = float(os.environ.get("GALLERY_SECONDS", 5))
ENDED = re.compile(r"iteration \d+, (converged|did not converge|stopped|failed)")
FAULTS = re.compile(r"Unexpected \w+|could not be drawn|iteration \d+, failed|do not match the controls")


def see_it_through(tab, name):
    tab.see(re.compile(r": iteration \d+"))
    with suppress(TimeoutError):
        tab.page.get_by_text(ENDED).first.wait_for(timeout=SECONDS * 1000)
        tab.button("Stop").and_(tab.page.locator(":disabled")).wait_for(timeout=SECONDS * 250)
    with suppress(TimeoutError):
        tab.button("Stop").click(timeout=500)
    tab.see(ENDED)
    expect(tab.button("Stop")).to_be_disabled()
    if folder := os.environ.get("GALLERY_SHOTS"):
        tab.page.wait_for_timeout(700)
        tab.page.screenshot(path=Path(folder, f"{name}.png"))
    for header in tab.page.get_by_role("tab").all():
        header.click()
        tab.page.wait_for_selector("[aria-busy=false] > .page")
        tab.page.wait_for_timeout(250)
    expect(tab.page.locator("canvas").first).to_be_attached()
    assert tab.page.get_by_text(FAULTS).all_inner_texts() == []
    assert tab.errors == tab.foreign == []


@pytest.mark.parametrize("name", examples())
def test_example(visit, server, name):
    tab = visit(f"{server}/apps")
    tab.see("Ready")
    tab.open_example(examples()[name])
    tab.see(Study.example(name).description[:40])
    tab.see("Ready")
    tab.page.get_by_label("Slow start").uncheck()
    tab.button("Run").click()
    see_it_through(tab, name)


@pytest.mark.parametrize("name", titles())
def test_lesson(visit, server, name):
    """Its last step, whose study has all the changes of the others."""
    tab, steps = visit(f"{server}/apps?lesson={name}"), len(Lesson.named(name).steps)
    tab.see("Ready")
    for number in range(1, steps + 1):
        tab.button("Next").click()
        tab.see(f"step {number} of {steps}")
    tab.button("Do it for me").click()
    see_it_through(tab, f"lesson_{name}")
