"""The page on a screen 390 pixels wide, by touch."""

import re

import pytest
from playwright.sync_api import expect

INTENSITY = "disasters a year"


def assert_fits(tab, when):
    tab.settle()
    assert tab.page.evaluate("[visualViewport.scale, innerWidth]") == [1, 390], when
    assert tab.page.evaluate("seen.overflowing()") == [], when
    assert tab.page.evaluate("seen.covered()") == [], when


@pytest.mark.long
def test_a_phone_fits_every_part_and_runs_taps_and_slides(visit, server):
    tab = visit(f"{server}/apps", 390, 844, is_mobile=True, has_touch=True)
    tab.see("Ready")
    assert_fits(tab, "at first")
    tab.button("Run").tap()
    tab.see("converged")
    assert_fits(tab, "after a run")

    band = tab.page.get_by_role("img", name=f"{INTENSITY} against")
    band.scroll_into_view_if_needed()
    tab.page.touchscreen.tap(*tab.place(INTENSITY, 1890, 2))
    density = tab.page.get_by_role("tabpanel", name="Density")
    expect(density).to_contain_text(re.compile("at 18(89|90)"))
    expect(density.get_by_role("img")).to_be_in_viewport(ratio=0.95)

    before, slider = tab.layer(INTENSITY, "mean")["y"], tab.page.get_by_role("slider", name="sigma")
    slider.tap(position={"x": 0.8 * slider.bounding_box()["width"], "y": 10})
    tab.see("converged (refit)")
    tab.settle()
    expect(tab.box("sigma value")).not_to_have_value("0.3")
    assert tab.layer(INTENSITY, "mean")["y"].max() != before.max()

    for head in tab.page.get_by_role("tab").all():
        head.tap()
        assert_fits(tab, head.inner_text())
    closed = tab.page.get_by_role("button", name=re.compile("^▸"))
    while closed.count():
        closed.first.tap()
        tab.settle()
    assert_fits(tab, "with every fold open")
    # A phone zooms in on a box whose type is smaller.
    sizes = "boxes => boxes.map(box => parseFloat(getComputedStyle(box).fontSize))"
    assert min(tab.page.get_by_role("textbox").or_(tab.page.get_by_role("combobox")).evaluate_all(sizes)) >= 16
    for menu in ("Gallery", "Lessons", "Open", "Save", "Share"):
        tab.button(menu).tap()
        expect(tab.page.get_by_role("dialog", name=menu)).to_be_in_viewport()
        assert_fits(tab, menu)
        tab.button(menu).tap()
    assert tab.errors == tab.foreign == []
