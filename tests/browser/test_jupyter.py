"""The shipped notebook in a real JupyterLab."""

import json
import re

import pytest
from playwright.sync_api import expect

from explorer.samples import bundled

# JupyterLab's own server logs this, from Tornado's frames alone, whenever a tab closes while a message is on its way.
CLOSED_IN_MID_SEND = r"Traceback .*\n  File .*tornado.websocket\.py.*\n(?:    .*\n)+tornado\.\w+\.\w+ClosedError"


@pytest.fixture(scope="module")
def notebook(serve, tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    cells = json.loads((bundled("apps") / "explore.ipynb").read_text())
    for source in ('page.study = "two_peaks"', "page.close()"):
        blank = {"cell_type": "code", "execution_count": None, "metadata": {}, "outputs": []}
        cells["cells"].append(blank | {"id": f"added-{len(cells['cells'])}", "source": source})
    (folder / "explore.ipynb").write_text(json.dumps(cells))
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
    tab = visit(notebook, 1600, 1200)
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
    evidence = tab.page.get_by_text(re.compile(r"^log evidence -\d"))
    before = evidence.inner_text()
    tab.page.get_by_role("img", name="disasters a year against").click()
    tab.see("Added an event")
    expect(evidence).not_to_have_text(before)
    tab.see(re.compile(r"Expectation propagation.*, converged"))
    run_cell(tab, "page.result.attrs")
    tab.see("'converged'")

    run_cell(tab, 'page.study = "two_peaks"')
    output = tab.page.locator(".jp-OutputArea-output", has=tab.button("Run"))
    output.scroll_into_view_if_needed()
    tab.see("Ready: Exact grid")
    tab.button("Run").click()
    tab.see(re.compile(r"Exact grid.*, converged"))
    tab.page.get_by_role("tab", name="Heat map").click()
    heat = "seen.views().flatMap(view => view.model.renderers).find(each => each.glyph.type == 'Image')"
    tab.page.wait_for_function(f"{heat}?.data_source.data.image[0].some(share => share > 0.99)")

    tab.page.set_viewport_size({"width": 820, "height": 1200})
    tab.page.wait_for_function("output => output.clientWidth < 500", arg=output.element_handle())
    tab.page.wait_for_timeout(500)  # Bokeh follows a change of size a little later.
    assert output.evaluate("output => seen.overflowing(output)") == []

    run_cell(tab, "page.close()")
    output.scroll_into_view_if_needed()
    tab.see("This page has been closed")
    expect(tab.button("Run")).to_be_disabled()
    assert tab.foreign == []
    assert tab.errors == []
