"""The editor of equations, driven through its controls."""

import math

import pytest


def equation(page):
    return page.part("equation").attributes["tex"]


def learned(page):
    return page.study.prepare()[0].learned


def test_typing_is_typeset_and_only_entering_makes_parameters(page):
    before = page.study.to_toml()
    page.type("drift 1 formula", "theta*(mu -")
    assert r"\theta \,\left(\mu  - \square \right)" in equation(page)
    assert "Enter makes theta and mu parameters." in page.tree.text and page.study.to_toml() == before
    page.enter("drift 1 formula", "theta*(mu - x) + sin(t)*Volume")
    assert learned(page) == ["sigma", "tau", "theta", "mu"] and list(page.study.prepare()[0].covariates) == ["Volume"]
    assert page.value("theta value") == "1" and "Enter makes" not in page.tree.text
    page.enter("drift 1 formula", "-rate*x")
    assert list(page.study.parameters) == ["sigma", "tau", "rate"]


def test_an_error_is_pointed_at_and_loses_no_parameter(page):
    page.type("noise 1 formula, or several", "2sigma")
    assert "at character 2" in page.tree.text
    page.enter("noise 1 formula, or several", "2sigma")
    assert "2sigma\n ^^^^^" in page.tree.text and list(page.study.parameters) == ["sigma", "tau"]


@pytest.mark.long
def test_a_second_state_is_named_first_and_correlated_after(page):
    page.enter("method", "auto")
    page.enter("drift 1 formula", "v")
    page.press("+ state", within=page.part("field", "drift"))
    page.enter("drift 2 state", "v")
    page.enter("noise 2 formula, or several", "s*exp(b*v)")
    page.press("+ pair")
    page.enter("correlation 1 formula", "rho")
    ranges = {name: each.range for name, each in page.study.parameters.items()}
    assert not page.errors and "v" not in ranges and r"dW_{x}\,dW_{v} = \rho" in equation(page)
    assert [ranges[name] for name in ("s", "b", "rho")] == [[0, math.inf], [-math.inf, math.inf], [-1, 1]]
    page.enter("drift 2 state", "slope")
    assert not page.errors and page.study.prior.correlation == {"x, slope": "rho"}
    page.session.edits.set(page.study.prior, "drift", {"x": 0})
    assert learned(page) == ["sigma", "tau"]


def test_a_python_function_is_shown_and_keeps_its_parameters(page):
    page.study.prior.noise = {"x": lambda sigma: 2 * sigma}
    page.settle()
    page.enter("sd", "3*tau")
    assert learned(page) == ["sigma", "tau"]
    assert "the function lambda(sigma)" in page.tree.text and "holds a Python function" in page.tree.text
