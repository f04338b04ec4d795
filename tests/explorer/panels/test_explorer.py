"""The page driven through its widgets, with no browser. `settle` stands in for the frames of the event loop."""

import asyncio
from dataclasses import dataclass

import panel as pn
import pytest

from engines.errors import InputError
from engines.methods import METHODS
from engines.settings import setting
from explorer import Explorer, Study, examples
from explorer.panels import look, tabs
from explorer.panels.views import VIEWS, View
from explorer.samples import study_files
from tests.support import VARIED


def settle(page):
    page._refresh()
    assert page._session.inspector.wait(240) and page._session.runner.wait(240)
    page._refresh()


def run(page):
    page._command(lambda session: session.run(paced=False))
    settle(page)


def widget(page, label):
    (found,) = [each for each in page.__panel__().select(pn.widgets.Widget) if each.label == label]
    return found


def enter(page, label, value):
    widget(page, label).value = value
    settle(page)


def press(page, label):
    widget(page, label).clicks += 1
    settle(page)


def words(layout):
    return "\n".join(each.words for each in layout.select(look.Text))


@pytest.fixture
def page():
    made = Explorer("nile")
    yield made
    made.close()


def test_it_opens_on_a_study_a_path_or_a_name(page):
    study = Study.example("nile")
    assert Explorer(study).study is study
    assert Explorer(study_files()["nile"]).study.title == page.study.title
    assert page.result is None and "data" in page._board.bands.charts[0].layers
    with pytest.raises(InputError, match="Did you mean 'nile'"):
        Explorer("nil")


@pytest.mark.parametrize("names", [VARIED, pytest.param(examples(), marks=pytest.mark.gallery)], ids=["some", "all"])
def test_examples_are_shown_with_no_error_and_no_edit(page, names):
    for name in names:
        enter(page, "Example", name)
        assert page.study.to_toml() == Study.example(name).to_toml()
        assert page._transport.status.words.startswith("Ready") and page._board.bands.charts
        assert not page._transport.failure.words


def test_a_slider_holds_its_parameter_and_the_others_are_learned_again(page):
    run(page)
    rows = page._controls.prior.parameters.rows
    before = rows["tau"].estimate.words
    assert before.startswith("123 ±") and page.study.parameters["tau"].start == 30
    rows["sigma"].slider.value += 5
    settle(page)
    assert not rows["sigma"].learn.checked and not rows["sigma"].estimate.words
    assert page.result["parameters"]["fixed"].item() == float(rows["sigma"].value.value) > 100
    assert rows["tau"].estimate.words not in ("", before) and not page._transport.warning.words


def test_a_fit_that_no_longer_matches_says_so_until_the_edit_is_undone(page):
    run(page)
    enter(page, "mean", "2*x")
    assert "controls have changed" in page._transport.warning.words
    enter(page, "mean", "x")
    assert page._transport.warning.words == ""


def test_a_fit_to_other_data_is_not_drawn(page):
    run(page)
    enter(page, "Simulate data", ["Simulate data"])
    layers = page._board.bands.charts[0].layers
    assert "truth" in layers and not len(layers["mean"][0])


def test_an_error_stands_beside_its_control_with_its_remedy(page):
    enter(page, "drift 1 formula", "-pull*x")
    page._controls.edits.remove_parameter("pull")
    settle(page)
    field = page._controls.prior.form(page.study.prior).fields["drift"]
    assert "Unknown name 'pull'" in field.message.words and widget(page, "drift 1 formula").value == "-pull*x"
    press(page, "Make pull a parameter")
    assert not field.message.words and not page._transport.failure.words
    assert "pull" in page._controls.prior.equation.object


def test_an_error_opens_the_fold_that_hides_its_control(page):
    page.study.parameters["tau"].prior = "Normal(0, -1)"
    settle(page)
    assert widget(page, "prior").value == "Normal(0, -1)"
    assert "must be positive" in words(page._controls.prior.parameters.rows["tau"].form.fold.body)


@pytest.mark.parametrize("label", ["seed", "tau value"])
def test_text_that_is_no_number_is_kept_and_blocks_a_run(page, label):
    enter(page, label, "<b>1</b>")
    run(page)
    assert page.result is None and widget(page, label).value == "<b>1</b>"
    assert "<b>1</b>" in page._transport.failure.words and "Expected a number" in words(page._controls.view)
    enter(page, label, "3")
    assert not page._transport.failure.words


def test_frames_go_on_until_a_preview_that_ends_during_one_is_drawn(page, monkeypatch):
    monkeypatch.setattr(page._board, "show", lambda *trees: page._session.inspector.wait(240))
    page.study.likelihoods[0].sd = -1
    while page._ticker.running:
        asyncio.run(page._tick())
    assert "must be positive" in page._transport.failure.words


def test_a_new_state_gets_its_noise_and_initial_law(page):
    add = next(each for each in page._controls.view.select(pn.widgets.Button) if each.label == "+ state")
    add.clicks += 1
    enter(page, "drift 2 state", "v")
    assert (widget(page, "noise 2 state").value, widget(page, "initial 2 sd").value) == ("v", "1")
    assert [chart.y_label for chart in page._board.bands.charts][1:] == ["v"]


def test_a_method_that_declines_is_disabled_with_its_reason():
    method = Explorer()._controls.method
    assert "kalman" in method.kind.disabled_options
    assert "Chose ep" in method.reasons.words and "Not kalman" in method.reasons.words


def test_a_new_method_and_a_new_view_need_only_be_registered(monkeypatch):
    @dataclass(frozen=True, kw_only=True)
    class Novel(METHODS["kalman"]):
        """Does something new."""

        kind, title = "novel", "Novel"
        vigour: float = setting("number", "How hard it tries.", 2.5)

    view = View("Novelty", lambda result: result.attrs["method"] == "novel", lambda result: pn.pane.Str("drawn"))
    monkeypatch.setitem(METHODS, "novel", Novel)
    monkeypatch.setattr(tabs, "VIEWS", [view, *VIEWS])
    page = Explorer("nile")
    enter(page, "method", "novel")
    press(page, "▸ settings")
    enter(page, "vigour", "4")
    assert page.study.method.vigour == 4 and page._board.tabs.view[0][0].object == "drawn"
    page._board.tabs.view.active = len(page._board.tabs.view) - 1
    settle(page)
    assert "Does something new." in words(page._board.tabs.view)
