"""The wider search, against maxima of likelihoods that are written out here."""

import numpy as np
import pytest
import scipy.optimize
import scipy.stats

from engines.errors import remedy_of
from engines.fitting.search.magnitudes import magnitudes
from engines.fitting.stepping import Stepper
from engines.runtime import Program
from explorer import Study
from explorer.exports.standing import evidence
from explorer.panels.reports.report import report
from explorer.session.edits import Edits
from explorer.session.remedies import mend
from tests.support import set_values, with_method

GENERATOR = np.random.default_rng(5)
TIME = np.sort(GENERATOR.uniform(0, 50, 60))
LAGS = np.abs(TIME[:, None] - TIME)
WAVE = np.sin(2.1 * TIME + 1) + 0.5 * GENERATOR.normal(size=60)
WANDERING = GENERATOR.multivariate_normal(np.zeros(60), np.exp(-0.3 * LAGS) + 0.16 * np.eye(60))

OSCILLATING = {
    "kind": "equations",
    "drift": {"x": "rate*v", "v": "-rate*x"},
    "noise": {"x": 0, "v": 0},
    "initial": {state: {"mean": 0, "sd": "size"} for state in "xv"},
}
REVERTING = {
    "kind": "equations",
    "drift": {"x": "-rate*x"},
    "noise": {"x": "size*sqrt(2*rate)"},
    "initial": {"x": {"mean": 0, "sd": "size"}},
}
# The prior, the data, the prior's correlation as a function of the rate times the lag, and the true parameters.
CASES = {
    "oscillating": (OSCILLATING, WAVE, np.cos, [2.1, 0.7, 0.5]),
    "reverting": (REVERTING, WANDERING, lambda lags: np.exp(-lags), [0.3, 1.0, 0.4]),
}


def measured(prior, starts, data, **method):
    parameters = zip(("rate", "size", "tau"), starts, strict=True)
    document = {
        "prior": prior,
        "parameters": {name: {"start": float(start), "range": [0, np.inf]} for name, start in parameters},
        "likelihood": {"kind": "gaussian", "column": "y", "mean": "x", "sd": "tau"},
        "method": {"kind": "kalman", "paths": 0} | method,
    }
    study = Study.from_dict(document)
    study.set_data(data, **({"series": "series"} if "series" in data else {}))
    return study


def dense_maximum(values, correlation, truth):
    def loss(point):
        rate, size, tau = np.exp(point)
        covariance = size**2 * correlation(rate * LAGS) + tau**2 * np.eye(len(TIME))
        return -scipy.stats.multivariate_normal(cov=covariance).logpdf(values)

    found = scipy.optimize.minimize(loss, np.log(truth), method="Nelder-Mead", options={"xatol": 1e-6})
    return -found.fun, np.exp(found.x)


def poorly_started(**method):
    return measured(OSCILLATING, [0.5, 1, 1], {"time": TIME, "y": WAVE}, **method)


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_the_best_peak_is_found_from_any_start_in_any_units(case):
    prior, values, correlation, truth = CASES[case]
    height, best = dense_maximum(values, correlation, truth)
    generator = np.random.default_rng(0)
    for _ in range(10):
        second, metre = 10 ** generator.uniform(-6, 6, 2)
        units = np.array([1 / second, metre, metre])
        starts = truth * units * 10 ** generator.uniform(-4, 4, 3)
        result = measured(prior, starts, {"time": TIME * second, "y": values * metre}).run().finish().result
        assert (result.attrs["status"], result.attrs["search"]) == ("converged", "wide")
        assert result.attrs["log_evidence"] + len(TIME) * np.log(metre) == pytest.approx(height, abs=1e-3)
        np.testing.assert_allclose(result["parameters"]["estimate"] / units, best, rtol=0.01)


def test_magnitudes_follow_the_units_of_each_parameter():
    problem, _ = Study.example("oscillator").prepare()
    np.testing.assert_allclose(magnitudes(problem, 0.1).power, [-2, -1.5, 0], atol=0.01)  # k, sigma and tau.


@pytest.mark.long
def test_without_the_search_a_fit_says_that_it_is_local():
    wide, local = (poorly_started(search=search).run().finish().result for search in (True, False))
    assert wide.attrs["log_evidence"] > local.attrs["log_evidence"] + 10
    assert "near the start" in evidence(local) and "near the start" not in evidence(wide)
    assert wide["trace"]["objective"].values[-1] == pytest.approx(wide.attrs["log_evidence"])


@pytest.mark.long
def test_a_search_can_be_stepped_through_or_stopped():
    whole, stepped, stopped = (poorly_started().run() for _ in range(3))
    stepped.steps_per_snapshot = 1
    assert list(stepped)[-1].result.identical(whole.finish().result)
    drawn = next(snapshot for snapshot in stopped if snapshot.status == "searching")
    last = stopped.stop()
    assert last.status == "stopped" and last.has_bands
    assert last.result.attrs["log_evidence"] == drawn.result.attrs["log_evidence"]


@pytest.mark.long
def test_finer_grids_do_not_learn_and_a_refit_neither_searches_nor_compiles(monkeypatch):
    study = poorly_started()
    first = study.run()
    result = first.finish().result
    assert result["path"].sizes["time"] > 4 * len(TIME)
    assert not first.stepper.discretised.learns
    assert np.isfinite(result["parameters"]["sd"]).all()

    monkeypatch.setattr(Program, "_compile", lambda *_: pytest.fail("It compiled."))
    monkeypatch.setattr(Stepper, "objectives", lambda *_: pytest.fail("It searched."))
    study.parameters["tau"].learn = False
    again = set_values(study, tau=0.6).run(previous=first)
    refitted = again.finish().result
    assert again.is_refit and refitted.attrs["status"] == "converged"
    assert refitted["parameters"]["estimate"][0] == pytest.approx(float(result["parameters"]["estimate"][0]), rel=1e-2)
    np.testing.assert_array_equal(refitted["path"]["time"], result["path"]["time"])


@pytest.mark.long
def test_each_series_that_is_fitted_alone_is_searched():
    slower = np.sin(1.2 * TIME) + 0.5 * np.random.default_rng(1).normal(size=60)
    data = {"time": np.tile(TIME, 2), "y": np.append(WAVE, slower), "series": np.repeat(["a", "b"], 60)}
    result = measured(OSCILLATING, [0.5, 1, 1], data, per_series=True).run().finish().result
    np.testing.assert_allclose(result["parameters"]["estimate"].sel(parameter="rate"), [2.1, 1.2], atol=0.03)


@pytest.mark.long
def test_a_start_that_fails_is_searched_from_and_otherwise_named():
    data = {"time": TIME, "y": WANDERING}
    study = measured(REVERTING, [0.3, 1e200, 1], data)
    height, _ = dense_maximum(*CASES["reverting"][1:])
    assert study.run().finish().result.attrs["log_evidence"] == pytest.approx(height, abs=1e-3)
    failure = measured(REVERTING, [0.3, 1e200, 1], data, search=False).run().finish().failure
    assert failure.startswith("Learning began at rate = 0.3, size = 1e+200, tau = 1.")


@pytest.mark.long
def test_a_rival_peak_is_listed_and_its_button_starts_there():
    study = set_values(Study.example("ridgecrest_hawkes"), beta=1)
    snapshot = study.run().finish()
    peaks = snapshot.result["peaks"]
    np.testing.assert_allclose(peaks["objective"], [3358.353, 3356.126], atol=0.01)  # By the direct double sum.
    assert "3356.13" in report(snapshot.result)

    mend(Edits(study), remedy_of(snapshot.warnings[0]))
    assert study.run().finish().result.attrs["log_evidence"] == pytest.approx(3356.126, abs=0.01)


@pytest.mark.long
def test_the_sign_of_an_sd_is_no_rival():
    study = measured(REVERTING, [0.3, 1, 1], {"time": TIME, "y": WANDERING})
    study.parameters["size"].range = [-np.inf, np.inf]
    snapshot = study.run().finish()
    assert snapshot.status == "converged" and not snapshot.warnings


@pytest.mark.long
def test_the_grid_searches_too():
    study = with_method(measured(REVERTING, [1e3, 1e-3, 1], {"time": TIME, "y": WANDERING}), kind="grid", cells=48)
    height, _ = dense_maximum(*CASES["reverting"][1:])
    assert study.run().finish().result.attrs["log_evidence"] == pytest.approx(height, abs=0.02)
