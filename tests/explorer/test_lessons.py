"""The lessons and their notebooks. `benchmarks/lessons.py` runs them in full, and tests what they say."""

import json
import warnings

import nbformat
import pytest

import explorer
from explorer import Explorer, InputError
from explorer.lessons import Lesson, titles
from explorer.lessons.notebook import file_name, notebook
from explorer.panels.views import VIEWS
from explorer.samples import bundled
from explorer.session.visit import restate
from tests.explorer.panels.driver import served

SHORT = {"training_steps": 8, "accuracy": 0, "runs": 4, "check_paths": 0, "paths": 20, "compared": 1}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.long] * (name not in ("priors", "ep"))) for name in titles()]
)
@pytest.mark.long
def test_a_notebook_is_its_lesson_and_runs(name, visit, monkeypatch):
    """Compiling is the cost. So every step's study is checked, but a later one is given the first's shortened fit."""
    lesson, text = Lesson.named(name), (bundled("apps") / file_name(name)).read_text("utf-8")
    assert text == notebook(lesson), "Write them again: python -m explorer.lessons.notebook apps"
    nbformat.validate(json.loads(text))
    asked, results, whole_fit = [], [], explorer.fit

    def fit(study):
        study.check()
        study.marginals = None
        asked.append(study.to_toml())
        if not results:
            document = study.to_dict()
            document["method"] |= {key: value for key, value in SHORT.items() if key in study.method.param}
            if times := [step.time for step in lesson.steps if step.time is not None]:
                document["marginals"] = {"times": times[:1]}
            if "parameters.sigma.learn" in {place for step in lesson.steps for place in step.set}:
                document["parameters"]["sigma"]["learn"] = True
            with warnings.catch_warnings(action="ignore", category=explorer.FitWarning):
                results.append(whole_fit(explorer.Study.from_dict(document)))
        return results[0]

    monkeypatch.setattr(explorer, "fit", fit)
    names = {}
    for cell in json.loads(text)["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert names["page"].lesson == name and not visit(names["page"]).errors
    assert results[0].attrs["status"] != "failed"
    assert asked == [lesson.study(number + 1).to_toml() for number in range(len(lesson.steps))]


@pytest.mark.parametrize("name", titles())
def test_a_step_gives_its_study_from_any_other(name):
    lesson, study = Lesson.named(name), explorer.Study.example("lynx_hare")
    for number in (2, 1, len(lesson.steps), 0):
        restate(study, lesson.study(number))
        assert study.to_toml() == lesson.study(number).to_toml()
    assert {step.tab for step in lesson.steps} <= {"", *(view.title for view in VIEWS)}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [({"lesson": "prior"}, "'priors'"), ({"theme": "drak"}, "'dark'"), ({"hide": ["data", "metod"]}, "'method'")],
)
def test_a_mistyped_keyword_is_refused(keys, cause):
    with pytest.raises(InputError, match=f"Did you mean {cause}"):
        Explorer(**keys)


def test_start_again_resets_the_study(visit):
    page, lesson = visit(lesson="priors"), Lesson.named("priors")
    page.enter("sigma value", "7")
    page.press(*["Next"] * len(lesson.steps), "Start again")
    assert page.study.to_toml() == lesson.study().to_toml()
    assert page.explorer.lesson == "priors" and lesson.idea in page.words("lesson")


def test_a_reload_keeps_the_step_and_the_study(visit):
    page = visit(served(query={"lesson": "priors"}))
    page.press("Next", "Next")
    page.enter("sigma value", "7")
    address = page.frames[-1]["address"]
    assert (address["lesson"], address["step"]) == ("priors", "2")
    reloaded = visit(served(query={key: value for key, value in address.items() if value}))
    assert "step 2 of" in reloaded.words("lesson") and reloaded.value("sigma value") == "7"
    reloaded.press("close")
    assert reloaded.frames[-1]["address"] == address | {"lesson": "", "step": ""}


@pytest.mark.parametrize(("step", "found"), [("99", len(Lesson.named("priors").steps)), ("-1", 0), ("two", 0)])
def test_a_step_that_the_lesson_lacks_is_mended(visit, step, found):
    assert visit(served(query={"lesson": "priors", "step": step})).explorer._visit.step == found


def test_a_step_whose_controls_are_hidden_says_so_and_can_still_be_taken(visit):
    page = visit(lesson="priors", hide="parameters")
    page.press("Next")
    assert "are hidden" not in page.words("lesson")
    page.press("Next")
    assert "are hidden" in page.words("lesson") and not page.controls("sigma value")
    page.press("Do it for me")
    assert page.study.to_toml() == Lesson.named("priors").study(2).to_toml() and "converged" in page.status
