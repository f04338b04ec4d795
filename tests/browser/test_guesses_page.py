"""A close guess at an upload's columns, and the click that switches it."""

ROWS = "".join(f"{row},2020-W{row + 1:02},{30 + row * 7 % 23},{row * 5 % 17}\n" for row in range(40))


def test_a_close_guess_is_shown_and_one_click_switches(server, visit, tmp_path):
    tab = visit(f"{server}/apps", height=1000)
    tab.settle()
    tab.upload("weekly.csv", ",week,cases,deaths\n" + ROWS)
    tab.see("Column 'cases' is modelled. It could be 'deaths'.")
    tab.see("from 2019-12-30")
    tab.button("Model 'deaths'").click()
    tab.see("Column 'deaths' is modelled. It could be 'cases'.")
    tab.button("Run").click()
    tab.see("converged")
    tab.settle()
    tab.page.screenshot(path=tmp_path / "switched.png")
    assert not tab.errors
