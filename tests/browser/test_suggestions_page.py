"""Finding a better model on the page: from a failed check, to adopting a candidate, and back."""

import pytest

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
