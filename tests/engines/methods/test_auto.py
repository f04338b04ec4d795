"""`auto` tries `laplace`, tests it with the particle filter, and goes on to an exact method if it does not hold."""

import numpy as np
import pytest
import xarray as xr

from engines.fitting import stepping
from explorer.session.edits import Edits
from explorer.session.remedies import mend
from tests.support import distances, make_study, run, set_values, with_method

# With `square` at 1 the sign of x cannot be seen, and the prior is even in it.
MODEL = """
[data]
file = "data.csv"
time = "t"
series = "trial"
[prior]
kind = "equations"
drift = { x = "0.3*x - 0.1*x^3", v = "x - v" }
noise = { x = 0.2, v = 0.3 }
initial = { x = { mean = "start", sd = 1 }, v = { mean = 0, sd = 1 } }
[parameters]
start = { start = 0.2, learn = false }
square = { start = 0, learn = false }
tau = { start = 0.3, range = [0, inf], learn = false }
[[likelihood]]
kind = "gaussian"
column = "y"
mean = "square*x^2 + (1 - square)*x"
sd = "tau"
"""
AGREES = "A short run of the particle filter agrees with the fit, and finds no other peak."


def study_of(square, seed=0, rows=16, trials=1):
    generator = np.random.default_rng(seed)
    states = [np.full(trials, 1.7)]
    for _ in range(10 * rows - 1):
        last = states[-1]
        states.append(last + 0.05 * (0.3 * last - 0.1 * last**3) + 0.2 * 0.05**0.5 * generator.normal(size=trials))
    values = np.array(states[::10]) ** (1 + square) + 0.3 * generator.normal(size=(rows, trials))
    data = {"t": np.repeat(np.arange(rows) / 2, trials), "trial": np.tile(np.arange(trials), rows), "y": values.ravel()}
    study = set_values(make_study(MODEL, data=data), square=square)
    study.seed = seed
    return study


@pytest.mark.parametrize("seed", range(8))
def test_a_fit_with_one_peak_passes(seed):
    result = run(study_of(square=0, seed=seed))
    assert result.attrs["method"] == "laplace"
    assert result.attrs["reason"].startswith("Chose laplace") and result.attrs["reason"].endswith(AGREES)


@pytest.mark.long
def test_a_second_peak_is_found_and_an_exact_method_weighs_both():
    study = study_of(square=1)
    assert abs(run(with_method(study, kind="laplace"))["path"]["mean"].sel(state="x")).min() > 1
    result = run(study)
    assert result.attrs["method"] == "particle"
    assert "another peak. So particle took over." in result.attrs["reason"]
    xr.testing.assert_identical(run(study), result)

    # The peaks are mirror images, so their odds are those of the initial law, at about the first value of x.
    first = result["path"].to_dataset().sel(state="x").isel(time=0).squeeze()
    size = float(np.hypot(first["mean"], first["sd"]))
    assert float(first["mean"]) / size == pytest.approx(np.tanh(0.2 * size), abs=0.15)


@pytest.mark.parametrize("seed", range(8))
def test_the_second_peak_is_found_whatever_the_seed(seed):
    fit = study_of(square=1, seed=seed).run()
    assert "another peak" in next(each for each in fit if each.method.kind != "laplace").reason
    assert fit.stop().status == "stopped"


def test_a_fit_that_stalls_is_given_up_unless_the_user_cut_it_short(monkeypatch):
    study = study_of(square=0)
    short = with_method(study, kind="auto", iterations=1).run().finish()
    assert (short.method.kind, short.status) == ("laplace", "unconverged")
    limit = stepping.iteration_limit
    monkeypatch.setattr(stepping, "iteration_limit", lambda method: 1 if method.kind == "laplace" else limit(method))
    later = next(each for each in study.run() if each.method.kind != "laplace")
    assert later.reason.endswith("laplace did not converge. So particle took over.")


def test_a_remedy_for_the_method_that_took_over_names_it():
    study = study_of(square=1)
    mend(Edits(study), with_method(study, kind="particle").method.build().raising(("method", "particles"), 500, 900))
    assert (study.method.settings.kind, study.method.particles) == ("particle", 900)


@pytest.mark.long
def test_the_exact_method_starts_from_the_estimates():
    study = set_values(study_of(square=1), tau=3)
    study.parameters["tau"].learn = True
    estimate = run(with_method(study, kind="laplace"))["parameters"]["estimate"].sel(parameter="tau").item()
    fit = study.run()
    next(each for each in fit if each.method.kind != "laplace")
    assert fit.stated.parameters["tau"].start == pytest.approx(estimate) and estimate < 0.6
    assert fit.problem.parameters["tau"].start == 3


@pytest.mark.long
@pytest.mark.parametrize(("rows", "trials"), [(2000, 1), (16, 100)])
def test_long_windows_and_many_series_raise_no_false_alarm(rows, trials):
    assert run(study_of(square=0, rows=rows, trials=trials)).attrs["reason"].endswith(AGREES)


@pytest.mark.long
def test_laplace_leads_the_filter_and_so_is_checked():
    study = study_of(square=0)
    fit = study.run()
    approximate = fit.finish().result
    led = run(with_method(study, kind="particle", proposal="laplace"))
    assert max(distances(led, approximate, state="x")) < 0.06
    assert led.attrs["log_evidence"] == pytest.approx(approximate.attrs["log_evidence"], abs=0.1)
    *_, last = fit.follow("verdict", reference="particle")
    assert last.result["verdict"].attrs["outcome"] == "good"


@pytest.mark.long
def test_counts_in_bins_raise_no_false_alarm():
    prior = MODEL.partition("[[likelihood]]")[0].replace('series = "trial"', "window = [0, 40]")
    counts = '[[likelihood]]\nkind = "poisson"\ncolumn = "n"\nrate = "5*exp(x)"\nbin = 1\n'
    study = make_study(prior + counts, data={"t": np.arange(1, 40), "n": np.random.default_rng(0).poisson(27, 39)})
    study.prior.initial = {"x": {"mean": 1.7, "sd": 0.3}, "v": {"mean": 0, "sd": 1}}
    for seed in range(6):
        study.seed = seed
        assert run(study).attrs["reason"].endswith(AGREES)
