"""A table with months across the top: what the page says of it, a click on it, and reading it as it stands."""

ROWS = "".join(
    f"{2000 + year},{','.join(str(10 + (year * 12 + n) * 7 % 5) for n in range(4))},12\n" for year in range(6)
)


def test_a_wide_upload_is_stacked_and_can_be_changed_or_left_as_it_stands(server, visit, tmp_path):
    tab = visit(f"{server}/apps", height=1100)
    tab.settle()
    tab.upload("wide.csv", "Year,Q1,Q2,Q3,Q4,Annual\n" + ROWS)
    tab.see("24 of 24 rows kept")
    tab.see("Left out Annual")
    tab.button("Run").click()
    tab.see("converged")
    tab.settle()
    tab.page.get_by_role("radio", name="adds data").check()
    tab.settle()
    tab.page.mouse.click(*tab.place("value", 1.03e12, 13))
    tab.see("25 of 24 rows kept")
    tab.settle()
    tab.page.screenshot(path=tmp_path / "stacked.png")
    tab.button("Undo").click()
    tab.see("24 of 24 rows kept")
    tab.settle()
    tab.button("Read the columns as they stand").first.click()
    tab.see("6 of 6 rows kept")
    tab.see("from 2000 to 2005")
    tab.settle()
    tab.page.screenshot(path=tmp_path / "unstacked.png")
    assert not tab.errors
