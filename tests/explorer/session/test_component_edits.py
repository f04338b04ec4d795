"""Adding, renaming and removing the components of a prior."""

import pytest

from engines.errors import InputError
from explorer import Study
from explorer.session import components
from explorer.session.edits import Edits


@pytest.mark.parametrize("kind", ["brownian", "ou", "trend", "seasonal", "matern", "linear", "equations", "volatility"])
def test_a_component_is_added_twice_and_removed_without_a_trace(kind):
    study = Study.example("nile")
    edits, before = Edits(study), study.to_dict()
    for _ in range(2):
        edits.add_component(kind)
        assert not components.is_observed(study, study.priors[-1])
        edits.set(*components.offers(study, study.priors[-1])[0])
        assert components.is_observed(study, study.priors[-1])
    assert len(study.prepare()[0].written.components) == 3
    assert Study.from_toml(study.to_toml()).to_dict() == study.to_dict()
    for component in study.priors[1:]:
        edits.remove_component(component)
    assert study.to_dict()["likelihood"] == before["likelihood"]
    assert (study.to_dict()["prior"], list(study.parameters)) == (before["prior"], ["sigma", "tau"])


def test_formulas_follow_a_component_through_a_name_that_clashes():
    study = Study.example("co2")
    edits = Edits(study)
    edits.set(study.priors[1], "state", "level")
    with pytest.raises(InputError, match="already has a state"):
        study.check()
    edits.set(study.priors[1], "state", "cycle")
    edits.set(study.prior, "initial", {"level_slope": {"mean": 1, "sd": 1}})
    edits.set(study.prior, "state", "base")
    assert study.likelihoods[0].mean == "base + cycle"
    assert (list(study.prior.initial), study.labels["base_slope"]) == (["base_slope"], "growth (ppm a year)")
    study.check()


@pytest.mark.parametrize(
    ("text", "is_positive", "expected"),
    [
        ("x", False, "x + s"),
        ("c*exp(x)", True, "c*exp(x + s)"),
        ("sigmoid(a - x)", False, "sigmoid(a - x + s)"),
        ("exp(a)*abs(x)", True, "exp(a)*abs(x)*exp(s)"),
    ],
)
def test_a_state_joins_a_formula_inside_its_link(text, is_positive, expected):
    assert components.with_term(text, "s", is_positive) == expected
    assert components.without_term(expected, "s") == text
