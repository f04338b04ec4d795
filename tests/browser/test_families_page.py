"""Censored cells and the observation families on the page."""

import pytest

pytestmark = pytest.mark.long

CELLS = ["1.2", "0.9", "<0.5", "<0.5", "0.7", "1.4", "2.2", ">2.5", "2.1", "1.6", "1.1", "<0.8"]


def test_censored_cells_are_noted_drawn_and_refused_by_a_family_that_cannot_take_them(server, visit):
    tab = visit(f"{server}/apps", height=900)
    tab.settle()
    tab.upload("assay.csv", "day,dose\n" + "".join(f"{day},{cell}\n" for day, cell in enumerate(CELLS)))
    tab.see("read as censored")
    tab.settle()
    assert list(tab.layer("dose", "censored below")["y"]) == [0.5, 0.5, 0.8]
    assert list(tab.layer("dose", "censored above")["y"]) == [2.5]

    tab.choose("kind of likelihood", "Student-t measurements, with outliers")
    tab.see("is censored at time 2")
    assert not tab.errors
