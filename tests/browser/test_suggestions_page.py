"""Finding a better model on the page: from a failed check, to adopting a candidate, and back."""

import pytest

from explorer.samples import data_files

expect = pytest.importorskip("playwright.sync_api").expect

pytestmark = pytest.mark.long


def test_a_failed_check_leads_to_a_better_model(server, visit, tmp_path):
    tab = visit(f"{server}/apps", height=900)
    tab.settle()
    tab.open_example("What does the model leave over?")
    tab.button("Run").click()
    tab.page.locator(".standing").get_by_role("button", name="Find a better model").click()
    tab.see("The best is: Random walk + yearly season")
    tab.settle()
    tab.page.screenshot(path=tmp_path / "ranked.png")
    tab.page.locator(".candidates").get_by_role("button", name="Adopt").first.click()
    tab.see("The residuals look like noise")
    tab.settle()
    tab.page.screenshot(path=tmp_path / "adopted.png")
    tab.button("Undo the adoption").click()
    expect(tab.box("mean")).to_have_value("x + amplitude*sin(2*pi*t/12)")
    expect(tab.page.locator(".standing")).to_contain_text("A cycle of about 12 months remains")
    assert not tab.errors


def test_an_upload_is_searched_and_the_search_can_be_cancelled(server, visit, tmp_path):
    tab = visit(f"{server}/apps")
    tab.settle()
    tab.upload("rides.csv", data_files()["bike_hourly.csv"].read_text())
    tab.settle()
    tab.button("Find a better model").first.click()
    tab.page.locator(".candidates").wait_for()
    tab.button("Cancel the search").last.click()
    tab.see("The search was cancelled")
    tab.button("Find a better model").last.click()
    expect(tab.page.locator(".words .headline")).to_contain_text("daily cycle")
    tab.page.screenshot(path=tmp_path / "upload.png")
    tab.page.set_viewport_size({"width": 400, "height": 800})
    tab.page.locator(".candidates").scroll_into_view_if_needed()
    tab.page.screenshot(path=tmp_path / "phone.png")
    tab.page.locator(".candidates").get_by_role("button", name="forget").click()
    expect(tab.page.locator(".candidates")).to_have_count(0)
    assert not tab.errors
