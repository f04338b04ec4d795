"""A visit loses no work unasked, and the page says how things stand."""

import pytest
import xarray as xr

from explorer import InputError, Study, examples


def entries(page):
    return [each.key for each in page.parts("entry")]


def test_run_with_a_typo_keeps_the_finished_fit(page):
    page.run()
    fitted = page.result
    page.enter("drift 1 formula", "-x*(")
    page.run()
    assert "Prior, drift" in page.errors and page.words("badge") == "out of date"
    assert len(page.board.bands[0].layers["mean"][0])
    page.enter("drift 1 formula", "0")
    assert "converged" in page.status and not page.errors + page.warnings
    xr.testing.assert_identical(page.result, fitted)


def test_replacing_an_edited_study_can_be_undone_with_its_fit(page):
    page.enter("tau value", "77")
    page.run()
    fitted = page.result
    page.open_example("coal")
    assert page.result is None and "was put aside" in page.words("notices")
    page.press("Undo")
    assert page.value("tau value") == "77" and "converged" in page.status
    assert len(page.board.bands[0].layers["mean"][0]) and "was put aside" not in page.words("notices")
    xr.testing.assert_identical(page.result, fitted)
    page.slide("sigma", 5)
    assert page.status.endswith("converged (refit)")


def test_choosing_the_open_example_again_resets_it(page):
    page.enter("tau value", "77")
    page.enter("seed", "no number")
    page.open_example("nile")
    assert page.study.to_toml() == Study.example("nile").to_toml()
    assert page.value("tau value") == "30" and not page.errors and not page.parts("menu")
    page.press("dismiss")
    page.send(page.parts("entry", page.menu("Gallery"))[0], "press")
    assert page.value("tau value") == "77"


def test_the_gallery_is_searched_during_typing(page):
    page.menu("Gallery")
    assert sorted(entries(page)) == sorted(examples())
    page.type("Search the gallery", "hawk")
    assert "order_book" in entries(page) and "nile" not in entries(page)
    page.enter("Search the gallery", "hawkes unheardof")
    assert not entries(page) and "No example matches" in page.words("menu")


def test_a_notice_has_a_button_that_mends_it(visit):
    page = visit("coal")
    page.enter("method", "kalman")
    (remedy,) = page.parts("remedy", page.part("notice error"))
    assert remedy.text == "Use ep"
    page.send(remedy, "press")
    assert page.value("method") == "ep" and not page.errors


def test_an_unused_parameter_is_marked(page):
    assert not page.parts("field unused")
    page.enter("new parameter", "gain")
    assert page.part("field unused").key == "gain" and "not used in the model" in page.words("field unused")
    page.enter("sd", "gain*tau")
    assert not page.parts("field unused")


def test_a_closed_page_says_so_and_starts_nothing(page):
    page.run()
    assert not page.frames[-1]["closed"]
    page.explorer.close()
    page.post(page.event(page.control("tau value"), "enter", "77"))
    page.settle()
    assert page.frames[-1]["closed"] and page.study.parameters["tau"].start == 30
    with pytest.raises(InputError, match="has been closed"):
        page.explorer.run()
    with pytest.raises(InputError, match="has been closed"):
        page.explorer.study = "coal"
    assert page.result.attrs["status"] == "converged"
