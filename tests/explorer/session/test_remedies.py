"""Each remedy is tried as a user would: provoke the notice, press its button, and the notice is gone."""

import copy
import pickle

import pytest

from engines.errors import InputError, Notice, Remedy, remedy_of, within
from explorer.builders.study import Study
from explorer.session.edits import Edits
from explorer.session.remedies import in_page_words, mend

WALK = {"kind": "brownian", "sigma": 1, "initial": {"x": {"mean": 0, "sd": 1}}}
MEASURED = {"kind": "gaussian", "column": "y", "mean": "x", "sd": 1}
PLAIN = "t,y\n1,0.5\n2,1.5\n3,1\n"


def study_of(text, likelihood=MEASURED, **keys):
    data = {"file": "a.csv", "time": "t", **keys}
    study = Study.from_dict({"data": data, "prior": WALK, "likelihood": [likelihood]})
    study.files.uploads["a.csv"] = text.encode()
    return study


def mend_error(study, words):
    with pytest.raises(InputError, match=words) as caught:
        study.check()
    mend(Edits(study), remedy_of(caught.value))
    study.check()


def mend_warning(study, words):
    fit = study.run().finish()
    warning = next(each for each in fit.warnings if words in each)
    assert type(fit.result.attrs["warnings"]) is type(fit.result.attrs["failure"]) is str
    mend(Edits(study), remedy_of(warning))
    assert not [each for each in study.run().finish().warnings if words in each]


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        ("t,y\n01/02/2020,1\n03/04/2020,2\n", {"unit": "day"}, "date order"),
        ("t;y\n1;1,234\n2;2,345\n", {}, "decimals or thousands"),
        ("t;y\n1;1,5\n2;2,5\n", {"decimal": "."}, "decimal point"),
        ("t,y\n2020-01-01,1\n2020-02-01,2\n", {"unit": "day", "time_scale": 2}, "cannot be scaled"),
        ("t,y\n2020-01-01,1\n2020-02-01,2\n", {"unit": "day", "window": ["2020-01-05", "2020-03-01"]}, "outside"),
        (PLAIN, {"window": [0, 2]}, "outside the window"),
        ("t,y\na,b\n1,2\n2,3\n", {"header": 2}, "if it is the header"),
    ],
)
def test_a_reading_is_mended(text, keys, words):
    mend_error(study_of(text, **keys), words)


def test_rows_become_events():
    mend_error(study_of(PLAIN, {"kind": "cox", "intensity": "exp(x)"}), 'set the kind to "events"')


def test_the_window_grows_to_hold_the_bins():
    counts = {"kind": "poisson", "column": "y", "rate": "exp(x)", "bin": 1}
    mend_error(study_of("t,y\n1,2\n2,0\n3,1\n", counts, window=[1, 3]), "bin .* outside the window")


@pytest.mark.parametrize("text", ["t;z\n1;1,234\n2;2,345\n", "t,z\n01/02/2020,1\n03/04/2020,2\n"])
def test_a_remedy_reaches_the_second_table(text):
    is_dated = "/" in text
    first = "t,y\n2020-01-01,1\n2020-06-01,2\n" if is_dated else PLAIN
    study = Study.from_dict(
        {
            "data": [{"file": name, "name": name, "time": "t", "unit": "day" if is_dated else None} for name in "ab"],
            "prior": WALK,
            "likelihood": [MEASURED | {"column": "z", "data": "b"}],
        }
    )
    study.files.uploads |= {"a": first.encode(), "b": text.encode()}
    mend_error(study, "ambiguous")
    assert study.data[0].decimal is study.data[0].date_order is None


def test_a_marker_joins_those_already_given():
    study = study_of("t,y\n1,0.5\n2,-999\n3,gap\n4,1\n5,2\n6,1.5\n", missing=["gap"])
    (note,) = study.prepare()[1].notes
    mend(Edits(study), remedy_of(note))
    assert study.data[0].missing == ["gap", "-999"]
    assert not study.prepare()[1].notes


def test_a_start_moves_into_its_range():
    study = Study.example("nile")
    next(each for each in study.parameters.values() if each.learn and each.range[0] == 0).start = 0
    mend_error(study, "not inside")


def test_another_method_takes_the_problem():
    study = Study.example("coal")
    mend(Edits(study), Remedy("Use kalman", ("method", "kind"), "kalman"))
    mend_error(study, "kalman cannot take")


def test_more_iterations_converge():
    study = Study.example("coal")
    study.method.iterations = 2
    mend_warning(study, "did not converge")


@pytest.mark.long
def test_more_particles_lift_the_ess():
    study = study_of("t,y\n1,0.5\n2,4.5\n3,4\n")
    mend(Edits(study), Remedy("", ("method", "kind"), "particle"))
    study.method.param.update(proposal="bootstrap", particles=50)
    mend_warning(study, "The ESS falls")


@pytest.mark.long
def test_more_cells_resolve_the_posterior():
    study = study_of(PLAIN)
    mend(Edits(study), Remedy("", ("method", "kind"), "grid"))
    study.method.cells = 16
    mend_warning(study, "cannot resolve")


def test_auto_gives_way_to_the_method_whose_setting_is_raised():
    study = study_of(PLAIN)
    study.method.iterations = 7
    mend(Edits(study), Remedy("", ("method", "steps"), 512))
    assert study.method.table() == {"kind": "kalman", "iterations": 7, "steps": 512}


@pytest.mark.parametrize(
    "where", [("method", "cells"), ("forecast", "particles"), ("likelihood", 3, "sd"), ("likelihood", 0, "quadrature")]
)
def test_an_outdated_remedy_changes_nothing(where):
    study = study_of(PLAIN)
    before = study.to_toml()
    with pytest.raises(InputError, match="has changed"):
        mend(Edits(study), Remedy("", where, 64))
    assert study.to_toml() == before


def test_remedies_survive_copying():
    remedy = Remedy("Use ep", ("method", "kind"), "ep")
    for each in (Notice("No.", remedy), InputError("No.", remedy=remedy), InputError(Notice("No.", remedy))):
        assert remedy_of(pickle.loads(pickle.dumps(each))) == remedy_of(copy.deepcopy(each)) == remedy
    assert remedy_of("No.") is None


@pytest.mark.parametrize(
    ("given", "whole"),
    [(("data", "kind"), ("data", 1, "kind")), (("data", 0, "kind"),) * 2, (("method", "kind"),) * 2],
)
def test_within_adds_only_a_missing_index(given, whole):
    with pytest.raises(InputError) as caught, within("data", 1), within("derived"):
        raise InputError("No.", remedy=Remedy("", given, 0))
    assert caught.value.remedy.where == whole


def test_an_unknown_name_is_given_apart_from_the_message():
    with pytest.raises(InputError) as caught:
        study_of(PLAIN, MEASURED | {"sd": "tau"}).check()
    assert caught.value.unknown_name == "tau"


@pytest.mark.parametrize(
    ("where", "words"),
    [
        ((), ""),
        (("likelihood", 0, "sd"), "Likelihood 1, sd: "),
        (("prior", "drift", "x_1"), "Prior, drift of x_1: "),
        (("prior", "initial", "x", "sd"), "Prior, initial of x, sd: "),
        (("parameters", "tau", "range"), "Parameter tau, range: "),
        (("data", "date_order"), "Data, date order: "),
        (("data", 1, "time"), "Data, table 2, time: "),
        (("marginals", "times"), "Densities at times, times: "),
    ],
)
def test_places_are_named_as_on_the_page(where, words):
    assert in_page_words(InputError("No.", where)) == f"{words}No."
