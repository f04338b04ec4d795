"""An edit that is taken back loses nothing, and an example's words last as long as they are true."""

import pytest

from engines.errors import InputError
from explorer import Study, examples
from explorer.lessons import Lesson
from explorer.session import formulas
from explorer.session.edits import Edits


def editing(name):
    study = Study.example(name)
    return study, Edits(study)


@pytest.mark.parametrize("name", examples())
def test_a_typo_in_any_formula_or_state_and_its_mending_leave_an_example_as_it_was(name):
    study, edits = editing(name)
    text, states = study.to_toml(), formulas.states(study.prior)
    assert not edits.unused_parameters()
    for builder in (study.prior, *study.likelihoods):
        for key, value in builder.values().items():
            if builder.settings.specs()[key].form in formulas.FORMULA_FORMS:
                for word in formulas.names_read(value):
                    edits.set(builder, key, formulas.with_names(value, {word: "typo"}))
                    edits.set(builder, key, value)
                    assert study.to_toml() == text, (key, word)
    if (key := formulas.states_key(study.prior)) is None:
        return
    for typo in ("typo", *list(study.parameters)[:1]):
        for names in ([typo, *states[1:]], states):
            value = getattr(study.prior, key)
            if isinstance(value, dict):
                edits.set(study.prior, key, dict(zip(names, value.values(), strict=True)))
            else:
                edits.set(study.prior, key, names[0] if isinstance(value, str) else names)
        assert study.to_toml() == text, typo


def test_the_truth_outlasts_a_typo_and_other_edits_meanwhile():
    study, edits = editing("nile")
    edits.set(study.prior, "drift", {"x": "a*x"})
    edits.simulate(True)
    edits.set(study.simulate, "parameters", study.simulate.parameters | {"a": -0.3})
    edits.set(study.prior, "drift", {"x": "ax"})
    assert "a" not in study.simulate.parameters
    edits.add_parameter("gain")
    edits.set(study.prior, "drift", {"x": "a*x"})
    assert study.simulate.parameters == {"sigma": 100, "tau": 30, "a": -0.3, "gain": 1}
    assert edits.unused_parameters() == {"gain"}


def test_a_state_that_was_dropped_returns_with_its_settings_but_for_those_edited_since():
    study, edits = editing("oscillator")
    matrix, initial = study.prior.matrix, study.prior.initial
    edits.set(study.prior, "states", ["xv"])
    edits.set(study.prior, "noise", [[7]])
    edits.set(study.prior, "states", ["x", "v"])
    assert (study.prior.matrix, study.prior.initial) == (matrix, initial)
    assert study.prior.noise != Study.example("oscillator").prior.noise


def test_a_typo_in_how_a_file_is_read_loses_no_column():
    study, edits = editing("lynx_hare")
    text = study.to_toml()
    for header in (3, None):
        edits.set(study.data[0], "header", header)
    assert study.to_toml() == text


def test_an_examples_words_go_when_they_no_longer_hold_and_return():
    study, edits = editing("coal")
    title, labels = study.title, study.labels
    edits.set(next(iter(study.parameters.values())), "start", 0.7)
    edits.set(study.likelihoods[0], "intensity", "exp( x )")
    assert study.title == title
    edits.set(study.likelihoods[0], "intensity", "x^2")
    assert (study.title, study.description, list(study.labels)) == ("", "", ["time", "intensity"])
    edits.set(study.likelihoods[0], "intensity", "exp(x)")
    assert (study.title, study.labels) == (title, labels) and study.description
    edits.choose_prior("double_well")
    assert (study.title, study.labels) == ("", labels)
    edits.set(study.prior, "state", "level")
    assert study.labels["level"] == labels["x"]
    edits.paste(study.data[0], b"1\n2\n4\n")
    assert study.labels == {}


def test_the_users_own_words_stay():
    study = Study.example("nile")
    study.param.update(title="Mine", description="My words.", labels={"time": "when", "x": "what"})
    edits = Edits(study)
    edits.set(study.likelihoods[0], "mean", "exp(x)")
    edits.paste(study.data[0], b"t,y\n1,2\n2,4\n")
    assert (study.title, study.description, study.labels) == ("Mine", "My words.", {"time": "when", "x": "what"})


def test_a_parameter_that_is_a_time_is_in_use():
    assert not Edits(Lesson.named("ep").study()).unused_parameters()


def test_an_unknown_name_is_offered_as_a_parameter():
    study, edits = editing("nile")
    edits.remove_parameter("tau")
    with pytest.raises(InputError) as refusal:
        study.prepare()
    assert edits.unknown_name(refusal.value) == "tau"
    assert edits.unknown_name(InputError("Unknown name 'tau'")) is None
