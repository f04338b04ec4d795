import itertools
import math

import pytest

from engines.errors import InputError
from engines.settings import FORMS
from explorer import Study
from explorer.builders.builder import KINDS
from explorer.session import cells
from explorer.session.edits import Edits
from explorer.session.slider import Scale, describe

CONTINUOUS = [kind for kind in KINDS["prior"] if kind not in ("autoregression", "volatility", "none")]


def editing(name):
    study = Study.example(name)
    return study, Edits(study)


@pytest.mark.parametrize("name", ["coal", "nile", "soft_box"])
@pytest.mark.parametrize(("first", "second"), list(itertools.permutations(CONTINUOUS, 2)))
def test_switching_the_prior_lands_on_a_working_study(name, first, second):
    study, edits = editing(name)
    for kind in (first, second):
        edits.choose_prior(kind)
        assert study.prepare()[0].prior.kind == kind


@pytest.mark.parametrize("kind", ["gaussian", "poisson", "box", "loss", "loadings", "returns"])
def test_a_likelihood_is_added_in_working_order_whatever_the_state_is_called(kind):
    study, edits = editing("nile")
    edits.set(study.prior, "drift", {"level": 0})
    edits.choose_prior("ou")
    edits.put_likelihood(kind)
    problem = study.prepare()[0]
    assert (problem.diffusion.states, problem.likelihoods[1].kind) == (("level",), kind)


def test_a_parameter_out_of_use_is_set_aside_and_comes_back_as_it_was():
    study, edits = editing("nile")
    tau = study.parameters["tau"]
    edits.set(study.likelihoods[0], "sd", 100)
    assert study.prepare()[0].learned == ["sigma"]
    edits.set(study.likelihoods[0], "sd", "2*tau")
    assert study.parameters["tau"] is tau


def test_matrices_and_laws_follow_the_states():
    study, edits = editing("oscillator")
    edits.set(study.prior, "states", ["v", "x", "w"])
    assert study.prior.matrix == [[-0.3, "-k", 0], [1, 0, 0], [0, 0, 0]]
    assert study.prior.noise == [["sigma"], [0], [0]]
    assert study.prior.initial["x"] == {"mean": 2, "sd": 0.5} and "w" in study.prior.initial


def test_another_file_brings_its_own_columns():
    study, edits = editing("nile")
    edits.upload(study.data[0], "mine.csv", b"depth,date\n1.5,2020-01-01\n2.5,2020-01-05\n")
    problem = study.prepare()[0]
    assert (problem.likelihoods[0].column, problem.clock.length, study.description) == ("depth", 4, "")


def test_a_second_table_leaves_the_likelihood_with_the_first():
    study, edits = editing("nile")
    edits.add_table()
    edits.upload(study.data[1], "more.csv", b"year,rain\n1900,1\n1901,2\n")
    edits.set(study.data[0], "name", "flow")
    edits.put_likelihood("gaussian")
    assert [(each.data, each.column) for each in study.prepare()[0].likelihoods] == [
        ("flow", "volume"),
        ("table2", "rain"),
    ]


def test_simulating_pins_the_truth_of_every_parameter():
    study, edits = editing("nile")
    edits.simulate(True)
    study.parameters["sigma"].start = 5
    edits.add_parameter("gain")
    assert study.simulate.parameters == {"sigma": 100, "tau": 30, "gain": 1}
    with pytest.raises(InputError, match="already"):
        edits.add_parameter("gain")


@pytest.mark.parametrize(
    ("form", "value"),
    [
        ("rows", {"x": "max(a, b)", "y": ["min(a, 1)", 2], "z": [1e-9]}),
        ("laws", {"x": {"mean": "mu", "sd": 0.1}}),
        ("matrix", [[0, 1], ["-k", -0.3]]),
        ("spans", {"first": ["2020-01-01", "2020-02-01 12:00"]}),
        ("formula or formulas", "exp(x)"),
    ],
)
def test_nested_values_survive_their_boxes(form, value):
    layout = cells.GRIDS[form]
    assert layout.value(layout.rows(value), may_be_unnamed=True) == value


def test_every_form_has_an_editor():
    others = {"boolean", "span", "range", "text", "column", "table", "network", "observations"}
    assert set(FORMS) == {*cells.GRIDS, *cells.LINES, *others}


@pytest.mark.parametrize(
    ("value", "low", "high"),
    [(3e-7, 0, math.inf), (0.5, 0, 1), (-2, -math.inf, -1), (1e6 + 1, 1e6, math.inf), (0, -math.inf, math.inf)],
)
def test_a_slider_rises_within_the_range(value, low, high):
    scale = Scale.around(value, low, high, keeps_sign=False)
    values = [scale.value(notch) for notch in range(201)]
    assert values == sorted(values) and low < values[0] < value < values[-1] < high


def test_an_estimate_has_the_digits_that_its_sd_warrants():
    assert [describe(122.876, 12.8), describe(0.14312, 0.048), describe(2.0, math.inf)] == [
        "123 ± 13",
        "0.143 ± 0.048",
        "2",
    ]


@pytest.mark.parametrize("kind", ["autoregression", "volatility"])
def test_a_prior_in_discrete_time_can_be_chosen_and_left(kind):
    study, edits = editing("nile")
    for each in (kind, "ou"):
        edits.choose_prior(each)
        assert study.prepare()[0].diffusion.is_discrete == (each == kind)


def test_a_hawkes_process_loses_its_prior_and_gets_one_back():
    study, edits = editing("coal")
    edits.put_likelihood("hawkes", replaces=study.likelihoods[0])
    edits.choose_prior("none")
    assert sorted(study.prepare()[0].learned) == ["beta", "x"] and "prior" not in study.to_dict()
    edits.choose_prior("ou")
    assert study.prepare()[0].diffusion.states == ("x",)


@pytest.mark.parametrize("value", [0.5, "a[]", [1, "max(a, b)"], [[["a[x,y]", 2]], [[0, "b[]"]]]])
def test_an_array_survives_its_box(value):
    assert cells.LINES["array"](cells.write_array(value)) == value
