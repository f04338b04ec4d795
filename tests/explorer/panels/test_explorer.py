"""The page driven through its controls, with no browser."""

from dataclasses import dataclass

import panel as pn
import pytest

from engines.errors import InputError
from engines.methods import METHODS
from engines.settings import setting
from explorer import Explorer, Study, examples
from explorer.panels import views
from explorer.samples import study_files
from tests.explorer.panels.driver import PATIENCE
from tests.support import VARIED


def estimate(page, name):
    return page.words("value", page.part("field", name))


def test_it_opens_on_a_study_a_path_or_a_name(page, visit):
    study = Study.example("nile")
    assert visit(study).study is study
    assert visit(study_files()["nile"]).study.title == page.study.title
    assert page.result is None and "data" in page.board.bands[0].layers
    with pytest.raises(InputError, match="Did you mean 'nile'"):
        Explorer("nil")


@pytest.mark.parametrize("names", [VARIED, pytest.param(examples(), marks=pytest.mark.gallery)], ids=["some", "all"])
@pytest.mark.long
def test_examples_are_shown_with_no_error_and_no_edit(page, names):
    for name in names:
        page.open_example(name)
        assert page.study.to_toml() == Study.example(name).to_toml()
        assert page.status.startswith("Ready") and page.board.bands
        assert not page.errors


def test_a_slider_holds_its_parameter_and_the_others_are_learned_again(page):
    page.run()
    before = estimate(page, "tau")
    assert before.startswith("123 ±") and page.study.parameters["tau"].start == 30
    page.slide("sigma", 5)
    assert "checked" not in page.control("learn", page.part("field", "sigma")).attributes
    assert not estimate(page, "sigma")
    assert page.result["parameters"]["fixed"].item() == float(page.value("sigma value")) > 100
    assert estimate(page, "tau") not in ("", before) and not page.warnings


def test_a_fit_that_no_longer_matches_says_so_until_the_edit_is_undone(page):
    page.run()
    page.enter("mean", "2*x")
    assert "controls have changed" in page.warnings
    page.enter("mean", "x")
    assert not page.warnings


def test_a_fit_to_other_data_is_not_drawn(page):
    page.run()
    page.enter("Simulate data", True)
    layers = page.board.bands[0].layers
    assert "truth" in layers and not len(layers["mean"][0])


def test_an_error_stands_beside_its_control_with_its_remedy(page):
    page.enter("drift 1 formula", "-pull*x")
    page.press("remove pull")
    field = page.part("field", "drift")
    assert "Unknown name 'pull'" in field.text and page.value("drift 1 formula") == "-pull*x"
    page.press("Make pull a parameter", within=field)
    assert not page.parts("error")
    assert "pull" in page.part("equation").attributes["tex"]


def test_an_error_opens_the_fold_that_hides_its_control(page):
    page.study.parameters["tau"].prior = "Normal(0, -1)"
    page.settle()
    assert page.value("prior") == "Normal(0, -1)"
    assert "must be positive" in page.part("field", "prior").text


@pytest.mark.parametrize("label", ["seed", "tau value"])
def test_text_that_is_no_number_is_kept_and_blocks_a_run(page, label):
    page.enter(label, "<b>1</b>")
    page.run()
    assert page.result is None and page.value(label) == "<b>1</b>"
    assert "<b>1</b>" in page.errors and "Expected a number" in page.words("controls")
    page.enter(label, "3")
    assert not page.errors


def test_frames_go_on_until_a_preview_that_ends_during_one_is_drawn(page, monkeypatch):
    draw = page.board.draw

    def slow_draw(*trees, **options):
        page.session.inspector.wait(PATIENCE)
        return draw(*trees, **options)

    monkeypatch.setattr(page.board, "draw", slow_draw)
    page.study.likelihoods[0].sd = -1
    page.settle()
    assert "must be zero or more" in page.errors


def test_a_new_state_gets_its_noise_and_initial_law(page):
    page.press("+ state", within=page.part("field", "drift"))
    page.enter("drift 2 state", "v")
    assert (page.value("noise 2 state"), page.value("initial 2 sd")) == ("v", "1")
    assert [chart.y_label for chart in page.board.bands][1:] == ["v"]


def test_a_method_that_declines_is_disabled_with_its_reason(visit):
    page = visit()
    options = [each.attributes for each in page.control("method").children]
    assert "kalman" in [each["value"] for each in options if each.get("disabled")]
    assert "Chose ep" in page.words("method") and "Not kalman" in page.words("method")


def test_a_new_method_and_a_new_view_need_only_be_registered(visit, monkeypatch):
    @dataclass(frozen=True, kw_only=True)
    class Novel(METHODS["kalman"]):
        """Does something new."""

        kind, title = "novel", "Novel"
        vigour: float = setting("number", "How hard it tries.", 2.5)

    view = views.View("Novelty", lambda result: result.attrs["method"] == "novel", lambda result: pn.pane.Str("drawn"))
    monkeypatch.setitem(METHODS, "novel", Novel)
    monkeypatch.setattr(views, "VIEWS", [view, *views.VIEWS])
    page = visit("nile")
    page.enter("method", "novel")
    page.press("▸ settings")
    page.enter("vigour", "4")
    assert page.study.method.vigour == 4 and page.explorer._surface.guest.object == "drawn"
    page.open_tab("About this method")
    assert "Does something new." in page.words("tab-body") and page.explorer._surface.guest is None
