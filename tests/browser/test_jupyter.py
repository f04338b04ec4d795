"""The shipped notebook in a real JupyterLab."""

import shutil

import pytest
from playwright.sync_api import expect

from explorer.samples import bundled

# JupyterLab's own server logs this, from Tornado's frames alone, whenever a tab closes while a message is on its way.
CLOSED_IN_MID_SEND = r"Traceback .*\n  File .*tornado.websocket\.py.*\n(?:    .*\n)+tornado\.\w+\.\w+ClosedError"


@pytest.fixture(scope="module")
def notebook(serve, tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    shutil.copy(bundled("apps") / "explore.ipynb", folder)
    arguments = ["jupyterlab", "--no-browser", "--allow-root", "--ip=127.0.0.1", "--port=0", f"--notebook-dir={folder}"]
    arguments += ["--LabApp.news_url=None", "--LabApp.extension_manager=readonly"]
    arguments += ["--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate"]
    homes = {f"JUPYTER_{name}_DIR": str(folder / f".{name}") for name in ("CONFIG", "DATA", "RUNTIME")}
    address = r"http://127\.0\.0\.1:[1-9]\d*/lab\?token=\w+"
    with serve(arguments, address, CLOSED_IN_MID_SEND, IPYTHONDIR=str(folder / ".ipython"), **homes) as url:
        yield url.replace("/lab?", "/lab/tree/explore.ipynb?")


def run_cell(tab, text):
    tab.page.locator(".jp-CodeCell .cm-content", has_text=text).click()
    tab.page.keyboard.press("Control+Enter")


@pytest.mark.long
def test_the_page_runs_inline_and_hands_over_its_result(visit, notebook):
    tab = visit(notebook)
    tab.page.set_viewport_size({"width": 1600, "height": 1200})
    tab.see("| Idle")
    run_cell(tab, "explorer.Explorer()")
    tab.see("Ready")
    assert tab.run_and_count_bands("disasters a year") >= 5
    tab.page.get_by_role("combobox", name="Theme").select_option(label="Dark theme")
    expect(tab.page.locator(".theme-dark")).to_have_css("background-color", "rgb(26, 26, 26)")
    tab.button("Save").press("Enter")
    tab.see("Save study")
    tab.page.keyboard.press("Escape")
    expect(tab.button("Picture")).to_be_hidden()
    tab.page.get_by_role("radio", name="shows the density").press("ArrowRight")
    tab.see("Click in a plot to add")
    tab.page.locator(".bk-Figure").first.click()
    tab.see("Added an event")
    run_cell(tab, "page.result.attrs")
    tab.see("'converged'")
    assert tab.foreign == []
    assert tab.errors == []
