"""The editor of equations, driven through its widgets. The study is checked, but no prior is drawn."""

import math

import panel as pn
import pytest

from engines.errors import InputError
from explorer import Study
from explorer.panels import look
from explorer.panels.controls import Controls


class Editor:
    refits = False

    def __init__(self):
        self.study = Study.example("nile")
        self.controls = Controls(self, lambda: None)

    def widget(self, label):
        return next(each for each in self.controls.view.select(pn.widgets.Widget) if each.label == label)

    def type(self, label, text):
        for length in range(len(text) + 1):
            self.widget(label).value_input = text[:length]
            self.controls.sync()

    def enter(self, label, text):
        self.type(label, text)
        self.widget(label).value = text
        self.settle()

    def press(self, label):
        self.widget(label).clicks += 1
        self.settle()

    def settle(self):
        self.controls.sync()
        try:
            self.problem, self.error = self.study.prepare()[0], None
        except InputError as error:
            self.error = error
        self.controls.show_error(self.error)

    @property
    def words(self):
        return "\n".join(each.words for each in self.controls.view.select(look.Text))


@pytest.fixture
def editor():
    return Editor()


def test_typing_is_typeset_and_only_entering_makes_parameters(editor):
    before = editor.study.to_toml()
    editor.type("drift 1 formula", "theta*(mu -")
    assert r"\theta \,\left(\mu  - \square \right)" in editor.controls.prior.equation.object
    assert "Enter makes theta and mu parameters." in editor.words and editor.study.to_toml() == before
    editor.enter("drift 1 formula", "theta*(mu - x) + sin(t)*Volume")
    assert editor.problem.learned == ["sigma", "tau", "theta", "mu"] and list(editor.problem.covariates) == ["Volume"]
    assert editor.widget("theta value").value == "1" and "Enter makes" not in editor.words
    editor.enter("drift 1 formula", "-rate*x")
    assert list(editor.study.parameters) == ["sigma", "tau", "rate"]


def test_an_error_is_pointed_at_and_loses_no_parameter(editor):
    editor.type("noise 1 formula, or several", "2sigma")
    assert "at character 2" in editor.words
    editor.enter("noise 1 formula, or several", "2sigma")
    assert "2sigma\n ^^^^^" in editor.words and list(editor.study.parameters) == ["sigma", "tau"]


def test_a_second_state_is_named_first_and_correlated_after(editor):
    editor.enter("drift 1 formula", "v")
    editor.press("+ state")
    editor.enter("drift 2 state", "v")
    editor.enter("noise 2 formula, or several", "s*exp(b*v)")
    editor.press("+ pair")
    editor.enter("correlation 1 formula", "rho")
    ranges = {name: each.range for name, each in editor.study.parameters.items()}
    assert (
        editor.error is None and "v" not in ranges and r"dW_{x}\,dW_{v} = \rho" in editor.controls.prior.equation.object
    )
    assert [ranges[name] for name in ("s", "b", "rho")] == [[0, math.inf], [-math.inf, math.inf], [-1, 1]]
    editor.enter("drift 2 state", "slope")
    assert editor.error is None and editor.study.prior.correlation == {"x, slope": "rho"}
    editor.controls.edits.set(editor.study.prior, "drift", {"x": 0})
    assert editor.study.prepare()[0].learned == ["sigma", "tau"]


def test_a_python_function_is_shown_and_keeps_its_parameters(editor):
    editor.study.prior.noise = {"x": lambda sigma: 2 * sigma}
    editor.enter("sd", "3*tau")
    assert editor.problem.learned == ["sigma", "tau"]
    assert "the function lambda(sigma)" in editor.words and "holds a Python function" in editor.words
