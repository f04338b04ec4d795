"""Components on the page: their bands, and adding and removing one."""

import pytest

expect = pytest.importorskip("playwright.sync_api").expect

pytestmark = pytest.mark.long


def test_components_are_drawn_and_unfolded(server, visit, tmp_path):
    tab = visit(f"{server}/apps", height=1100)
    tab.settle()
    tab.open_example("Carbon dioxide: trend, season and forecast")
    tab.button("Run").click()
    tab.see("converged")
    tab.settle()
    assert 2 < tab.layer("season (ppm)", "forecast mean")["y"].max() < 4
    assert tab.page.locator("figure.over-time").count() == 3
    tab.page.screenshot(path=tmp_path / "fitted.png")
    tab.page.get_by_text("Inner states", exact=True).click()
    assert 0.5 < tab.layer("growth (ppm a year)", "mean")["y"].mean() < 2
    assert not tab.errors


def test_a_component_is_added_and_removed(server, visit, tmp_path):
    tab = visit(f"{server}/apps", height=1100)
    tab.settle()
    tab.open_example("Carbon dioxide: trend, season and forecast")
    tab.choose("add a component", "Matern process")
    tab.button("Add x to the mean of co2").scroll_into_view_if_needed()
    tab.page.screenshot(path=tmp_path / "added.png")
    tab.button("Add x to the mean of co2").click()
    expect(tab.box("mean")).to_have_value("level + season + x")
    tab.type("length", "-1")
    card = tab.page.locator("section.prior .ruled").last
    card.get_by_text("The length must be positive").wait_for()
    tab.page.screenshot(path=tmp_path / "error.png")
    card.get_by_role("button", name="remove", exact=True).click()
    expect(tab.box("mean")).to_have_value("level + season")
    assert not tab.errors
