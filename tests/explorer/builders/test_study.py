import copy
import datetime
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from explorer import InputError, Study, examples

NILE, COAL, BOX = (Study.example(name).to_dict() for name in ("nile", "coal", "soft_box"))


def changed(document, path, value):
    document = target = copy.deepcopy(document)
    for key in path[:-1]:
        target = target[key]
    target[path[-1]] = value
    return document


@pytest.mark.parametrize(
    ("document", "path", "value", "cause"),
    [
        (NILE, ("likelihood", 0, "sd"), -1, "The sd must be zero or more, but is -1"),
        (NILE, ("likelihood", 0, "sd"), "1 - tau", "1 - tau comes to -29"),
        (NILE, ("likelihood", 0, "column"), "volum", "Did you mean 'volume'"),
        (NILE, ("likelihood", 0, "kind"), "gausian", "Did you mean 'gaussian'"),
        (NILE, ("prior", "noise", "x"), "-sigma", "The noise must be zero or more"),
        (NILE, ("prior", "drift", "x"), "sigmma*x", "Unknown name 'sigmma'.*Did you mean 'sigma'"),
        (NILE, ("prior", "initial", "x", "sd"), -2, "initial sd must be zero or more"),
        (NILE, ("prior", "initial", "x", "mean"), "x", "cannot depend on a state"),
        (NILE, ("prior", "positive"), ["y"], "'y' is not a state"),
        (NILE, ("parameters", "tau", "start"), math.nan, "Expected a number"),
        (NILE, ("parameters", "tau", "prior"), "LogNormal(0, -1)", "scale of LogNormal must be positive"),
        (NILE, ("parameters", "tau", "prior"), "Lognormal(0, 1)", "Did you mean 'LogNormal'"),
        (NILE, ("parameters", "tau", "range"), [5, 1], "is empty"),
        (NILE, ("parameters", "sigma", "start"), 0, r"not inside \(0, inf\)"),
        (NILE, ("parameters", "idle"), {"start": 1}, "Nothing in the model uses 'idle'"),
        (NILE, ("parameters", "t"), 1, "cannot name a parameter"),
        (NILE, ("data", "file"), "../pyproject.toml", "neither a sample nor an upload"),
        (NILE, ("data", "window"), [1900, 1970], "1871 lies outside the window.*28 more"),
        (NILE, ("data", "window"), ["1871-01-01", "1970-01-01"], "all numbers or all dates"),
        (NILE, ("data", "time"), "yaer", "Did you mean 'year'"),
        (NILE, ("method", "iterations"), 0, "at least 1"),
        (NILE, ("seed",), -1, "at least 0"),
        (COAL, ("data", "window"), [1851, 1962], r"The event at 1962\.2.* outside the window from 1851 to 1962"),
        (COAL, ("likelihood", 0, "intensity"), {"a": "exp(x)"}, "need a mark column"),
        (BOX, ("likelihood", 0, "low"), 0.25, "The box is empty"),
        (BOX, ("likelihood", 0, "times"), [2], "The gate at 2 lies outside"),
        (BOX, ("likelihood", 1, "during"), [0.6, 0.4], "is empty"),
    ],
)
def test_invalid_settings_are_refused_with_their_cause_and_place(document, path, value, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        Study.from_dict(changed(document, path, value)).check()
    assert refusal.value.where == path


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[methd]", "Unknown key 'methd'. Did you mean 'method'"),
        ("[prior]\nkind = 'ou'\nrate = 1\nsgima = 1", "prior: Unknown key 'sgima'. Did you mean 'sigma'"),
        ("[prior]\nkind = 'ou'\nrate = 1", "prior.sigma: A value is needed"),
        ("title = ", "not valid TOML"),
        ("format_version = 99\nnew_key = 1", "newer Driftscope"),
    ],
)
def test_malformed_files(text, cause):
    with pytest.raises(InputError, match=cause):
        Study.from_toml(text)


def test_counts_must_be_whole():
    study = Study.from_dict(changed(NILE, ("likelihood", 0), {"kind": "poisson", "column": "volume", "rate": "tau*x"}))
    study.files.uploads["nile.csv"] = b"year,volume\n1871,3\n1872,2.5\n"
    with pytest.raises(InputError, match=r"'volume' is 2\.5 at time 1872"):
        study.check()


@pytest.mark.parametrize("name", examples())
def test_examples_survive_a_round_trip(name):
    study = Study.example(name)
    assert Study.from_toml(study.to_toml()).to_dict() == study.to_dict()
    assert study.title and study.description


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(st.text(), st.text())
def test_users_text_survives_a_round_trip(title, label):
    document = NILE | {"title": title, "labels": {label: title}}
    again = Study.from_toml(Study.from_dict(document).to_toml())
    assert (again.title, again.labels) == (title, {label: title})


def paths(node, prefix=()):
    for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        yield (*prefix, key)
        yield from paths(node[key], (*prefix, key))


@pytest.mark.parametrize("document", [NILE, COAL, BOX])
def test_any_value_anywhere_is_taken_or_refused_with_our_own_error(document):
    values = [True, -1, 0, 1e308, math.inf, "", "x", "1/0", [], [[]], [1, "a"], {}, {"": 1}, datetime.date(2020, 1, 1)]
    study, refused = Study.from_dict(document), 0
    for path in paths(document):
        for value in values:
            try:
                other = Study.from_dict(changed(document, path, value))
                other.files = study.files
                other.check()
            except InputError:
                refused += 1
    assert refused > 200


def test_edits_reach_the_text_and_raise_the_revision():
    study = Study.example("nile")
    study.parameters["tau"].learn = False
    study.likelihoods[0].mean = "2*x"
    assert study.revision == 2
    again = Study.from_toml(study.to_toml())
    assert (again.parameters["tau"].learn, again.parameters["tau"].range) == (False, [0, math.inf])
    assert again.likelihoods[0].mean == "2*x"
    assert Study.example("nile").likelihoods[0].mean == "x"
    with pytest.raises(InputError, match="Did you mean 'noise'"):
        study.prior.nois = {"x": 1}
