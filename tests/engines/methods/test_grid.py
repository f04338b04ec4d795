"""The grid against closed forms, the Kalman smoother and the finite-volume references."""

import numpy as np
import pytest
import scipy.optimize
import scipy.stats

from engines.errors import InputError
from engines.inference.summary import LEVELS
from explorer import Study
from tests.support import REFERENCE, condition, dense_prior, errors_of, make_study, rms, run, set_values

DATA = '[data]\nfile = "data.csv"\ntime = "time"\nwindow = [0, 5]\n'
COARSE = '[method]\nkind = "grid"\nsteps = 8\naccuracy = 0\n'
TIMES = np.array([0.7, 1.5, 1.5, 2.2, 3.0, 4.1, 5.0])
VALUES = np.array([0.4, 1.1, 0.8, np.nan, -0.6, 0.3, 1.5])
DEFAULTS = {"pull": 0.5, "push": 0.0, "sigma": 0.8, "start": 0.0, "spread": 1.0, "tau": 0.3}
LINEAR = """
[prior]
kind = "equations"
drift = { x = "push - pull*x" }
noise = { x = "sigma" }
initial = { x = { mean = "start", sd = "spread" } }
[[likelihood]]
kind = "gaussian"
column = "y"
mean = "x"
sd = "tau"
"""


def table(values):
    return "[parameters]\n" + "".join(f"{name} = {value}\n" for name, value in values.items())


def linear_study(values, parameters, data=DATA, **columns):
    return make_study(data + LINEAR + table(parameters) + COARSE, data={"time": TIMES, "y": values, **columns})


def closed_form(values, pull, push, sigma, start, spread, tau, times=TIMES):
    one = np.ones((1, 1))
    prior = dense_prior(-pull * one, push * one[0], sigma**2 * one, start * one[0], spread**2 * one, times)
    return condition(*prior, np.eye(len(times)), values, tau)


def at_times(result, name, times=TIMES):
    return result["path"][name].sel(state="x").sel(time=times, method="nearest").values


@pytest.mark.parametrize(
    ("values", "changes"),
    [
        pytest.param(VALUES, {}, id="ties and gaps"),
        pytest.param(VALUES * np.nan, {}, id="no data"),
        pytest.param(VALUES, {"spread": 0.0}, id="known start"),
        pytest.param(1000 + 100 * VALUES, {"pull": 0.0, "spread": 1e4, "sigma": 40.0, "tau": 100.0}, id="wide prior"),
        pytest.param(VALUES + 500 * TIMES, {"pull": 0.0, "push": 500.0}, id="steady drift"),
        pytest.param(VALUES, {"tau": 0.03, "sigma": 30.0}, id="sharp measurements"),
        pytest.param(VALUES + 15 * (TIMES == 3), {}, id="outlier"),
        pytest.param(VALUES, {"sigma": 0.0}, id="no noise"),
        pytest.param(VALUES, {"pull": 20.0}, id="stiff"),
        *[
            pytest.param(VALUES * unit, {"sigma": unit, "spread": unit, "tau": unit / 3}, id=f"units of {unit}")
            for unit in (1e-6, 1e6)
        ],
    ],
)
def test_it_finds_its_bounds_and_matches_the_closed_form(values, changes):
    snapshot = linear_study(values, DEFAULTS | changes).run().finish()
    assert (snapshot.status, list(snapshot.warnings)) == ("converged", [])
    result, (mean, sd, evidence) = snapshot.result, closed_form(values, **DEFAULTS | changes)
    assert np.abs((at_times(result, "mean") - mean) / sd).max() < 1e-3
    assert at_times(result, "sd") == pytest.approx(sd, rel=1e-3)
    assert result.attrs["log_evidence"] == pytest.approx(evidence, abs=1e-3)
    standard = (at_times(result, "quantiles") - mean[:, None]) / sd[:, None]
    assert np.abs(standard - scipy.stats.norm.ppf(LEVELS)).max() < 3e-3


def test_an_impossible_measurement_is_never_passed_in_silence():
    snapshot = linear_study(VALUES + 1e4 * (TIMES == 3), DEFAULTS).run().finish()
    assert "at time" in snapshot.failure + " ".join(snapshot.warnings)


@pytest.mark.long
def test_pooled_learning_finds_the_maximum_of_the_closed_form():
    trial = np.array([0, 0, 1, 1, 1, 0, 1])

    def loss(log_sigma):
        parameters = DEFAULTS | {"sigma": np.exp(log_sigma)}
        return -sum(closed_form(VALUES[trial == k], **parameters, times=TIMES[trial == k])[2] for k in (0, 1))

    learned = DEFAULTS | {"sigma": "{ start = 5, range = [0, inf] }"}
    result = run(linear_study(VALUES, learned, DATA + 'series = "trial"\n', trial=trial))
    best = scipy.optimize.minimize_scalar(loss, (-1, 1))
    curvature = (loss(best.x + 0.01) + loss(best.x - 0.01) - 2 * best.fun) / 0.01**2
    assert result["parameters"]["estimate"].item() == pytest.approx(np.exp(best.x), rel=2e-3)
    assert result["parameters"]["sd"].item() == pytest.approx(np.exp(best.x) / np.sqrt(curvature), rel=1e-2)
    assert result.attrs["log_evidence"] == pytest.approx(-best.fun, abs=1e-4)


PLANE = """
[prior]
kind = "linear"
states = ["x", "v"]
matrix = [[-0.2, 1], [-1, -0.5]]
noise = [["own", "shared"], [0, 0.7]]
initial = { x = { mean = 1, sd = "spread" }, v = { mean = 0, sd = 1 } }
[[likelihood]]
kind = "gaussian"
column = "y"
mean = "x"
sd = 0.3
"""


@pytest.mark.parametrize(("own", "shared", "spread"), [(0.3, 0.6, 1), (0, -0.5, 0), (0, 0, 1)])
@pytest.mark.long
def test_two_states_with_correlated_or_degenerate_noise_match_kalman(own, shared, spread):
    text = DATA + PLANE + table({"own": own, "shared": shared, "spread": spread}) + COARSE
    data = {"time": TIMES, "y": VALUES}
    ours, exact = (run(make_study(each, data=data)) for each in (text, text.replace('"grid"', '"kalman"')))
    path, truth = (each["path"].to_dataset().sel(time=TIMES, method="nearest") for each in (ours, exact))
    assert rms((path["mean"] - truth["mean"]) / truth["sd"]) < 0.005
    assert rms(path["sd"] / truth["sd"] - 1) < 0.005
    assert rms((path["quantiles"] - truth["quantiles"]) / truth["sd"]) < 0.02
    assert ours.attrs["log_evidence"] == pytest.approx(exact.attrs["log_evidence"], abs=0.01)


GROWTH = """
[prior]
kind = "equations"
drift = { x = "x*(sigma^2/2 + rise*cos(t) - pull*log(x))" }
noise = { x = "sigma*x" }
positive = ["x"]
initial = { x = { mean = 1, sd = 0 } }
[[likelihood]]
kind = "gaussian"
column = "y"
mean = "log(x)"
sd = 0.3
"""


@pytest.mark.long
def test_the_error_falls_as_the_square_of_the_time_step():
    """The logarithm of this state is an Ornstein-Uhlenbeck process, which the grid does not know."""
    _, _, evidence = closed_form(VALUES, **DEFAULTS | {"spread": 0.0})
    text = DATA + GROWTH + table({"sigma": 0.8, "rise": 0, "pull": 0.5}) + COARSE
    studies = [
        make_study(text.replace("steps = 8", f"steps = {steps}"), data={"time": TIMES, "y": VALUES})
        for steps in (50, 100)
    ]
    coarse, fine = (run(study).attrs["log_evidence"] - evidence for study in studies)
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.25)


def test_geometric_brownian_motion_has_log_normal_quantiles():
    text = DATA + GROWTH + table({"sigma": 1, "rise": 1, "pull": 0}) + COARSE.replace("steps = 8", "steps = 100")
    result = run(make_study(text, data={"time": TIMES, "y": VALUES * np.nan}))
    standard = (np.log(at_times(result, "quantiles")) - np.sin(TIMES)[:, None]) / np.sqrt(TIMES)[:, None]
    assert np.abs(standard - scipy.stats.norm.ppf(LEVELS)).max() < 0.01


GATE = """
[data]
window = [0, 1]
[prior]
kind = "equations"
drift = { x = "0" }
noise = { x = "1" }
initial = { x = { mean = 0, sd = 1 } }
[parameters]
low = 0
[[likelihood]]
kind = "box"
of = "x"
low = "low"
times = [1]
"""


@pytest.mark.long
def test_with_a_gate_the_error_falls_as_the_square_of_the_cell():
    """The error depends on where in a cell the gate falls, so it is averaged over gates."""
    lows = np.linspace(0, 2, 12)

    def error(cells):
        study = make_study(GATE + COARSE + f"cells = {cells}\n")
        found = [run(set_values(study, low=low)).attrs["log_evidence"] for low in lows]
        return rms(found - scipy.stats.norm.logsf(lows, scale=np.sqrt(2)))

    coarse, fine = error(32), error(128)
    assert np.log(coarse / fine) / np.log(4) == pytest.approx(2, abs=0.4)
    assert fine < 1e-3


def test_two_peaks_keep_their_weights_or_draw_a_warning():
    def study(tau):
        text = DATA + LINEAR.replace('mean = "x"', 'mean = "x^2"') + table(DEFAULTS | {"start": 2, "tau": tau}) + COARSE
        return make_study(text, data={"time": [5.0], "y": [1.0]})

    (mean,), (sd,), _ = closed_form(np.array([np.nan]), **DEFAULTS | {"start": 2}, times=np.array([5.0]))
    result = run(study(0.2))
    values, density = result["density"]["value"].values[0], result["density"]["density"].values[-1, 0]
    exact = scipy.stats.norm.pdf(values, mean, sd) * scipy.stats.norm.pdf(1, values**2, 0.2)
    evidence = np.trapezoid(exact, values)
    assert np.trapezoid(np.abs(density - exact / evidence), values) < 0.01
    assert result.attrs["log_evidence"] == pytest.approx(np.log(evidence), abs=1e-3)
    assert any("cannot resolve" in warning for warning in study(0.002).run().finish().warnings)


def test_counts_in_the_hundreds_do_not_overflow():
    """With no noise or drift the state is one number, whose posterior is a plain integral."""
    counts = np.array([640, 700, 610, 655, 690, 720, 605])
    prior = LINEAR.split("[[likelihood]]")[0] + table({"pull": 0, "push": 0, "sigma": 0, "start": 0, "spread": 3})
    text = DATA + 'kind = "counts"\n' + prior + '[[likelihood]]\nkind = "poisson"\ncolumn = "y"\nrate = "exp(x)"\n'
    result = run(make_study(text + COARSE, data={"time": TIMES, "y": counts}))
    values = np.linspace(6, 7, 2001)
    joint = scipy.stats.norm.pdf(values, 0, 3) * scipy.stats.poisson.pmf(counts[:, None], np.exp(values)).prod(axis=0)
    assert result.attrs["log_evidence"] == pytest.approx(np.log(np.trapezoid(joint, values)), abs=1e-3)
    assert at_times(result, "mean") == pytest.approx(np.average(values, weights=joint), abs=1e-5)


def test_default_settings_match_the_soft_box_reference():
    assert max(errors_of(run(Study.load(REFERENCE / "soft_box" / "study.toml", "grid")), "soft_box")) < 0.005


def test_three_states_are_declined():
    text = GATE.replace('{ x = "0" }', '{ x = "0", y = "0", z = "0" }').replace('"1" }', '"1", y = "1", z = "1" }')
    text = text.replace("sd = 1 } }", "sd = 1 }, y = { mean = 0, sd = 1 }, z = { mean = 0, sd = 1 } }")
    with pytest.raises(InputError, match="one state or two"):
        make_study(text + COARSE).run()
