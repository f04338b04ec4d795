"""The posterior SDE, corrected marginals, gradient drifts, EM and fits by series."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats

from explorer import InputError, Study
from tests.support import REFERENCE, errors_of, make_study, run, set_values

COUPLED = """
[data]
file = "data.csv"
kind = "events"
time = "time"
window = [0, 2]
[prior]
kind = "linear"
states = ["x", "v"]
matrix = [[-1, 1], [-2, -0.5]]
offset = [0, 1]
noise = [[0.5, 0], [0.4, 1]]
initial = { x = { mean = 0, sd = 1 }, v = { mean = 0, sd = 0.5 } }
[[likelihood]]
kind = "cox"
intensity = "exp(1 + x)"
[[likelihood]]
kind = "gaussian"
column = "y"
mean = "v"
sd = 0.7
[method]
kind = "ep"
paths = 2000
"""


@pytest.fixture(scope="module")
def coupled():
    data = {"time": [0.2, 0.3, 0.35, 0.5, 1.7], "y": [1, np.nan, np.nan, -1, 0.5]}
    return run(make_study(COUPLED, data=data))


def assert_moments(draws, path, times):
    """`draws` is over times, states and paths."""
    path, count = path.to_dataset().interp(time=times), draws.shape[-1]
    standardised = (draws - path["mean"].values[..., None]) / path["sd"].values[..., None]
    assert np.abs(standardised.mean(axis=-1)).max() < 4 / np.sqrt(count)
    assert np.abs(standardised.std(axis=-1) - 1).max() < 4 / np.sqrt(2 * count)


def test_sample_paths_reproduce_the_moments(coupled):
    times = coupled["path"]["time"].values[::40]
    assert_moments(coupled["path"]["samples"].sel(time=times).values, coupled["path"], times)


def test_euler_steps_of_the_posterior_sde_reproduce_the_moments(coupled):
    generator, times = np.random.default_rng(0), np.linspace(0, 2, 2001)
    sde = coupled["posterior_sde"].to_dataset().sel(time=times + 5e-4, method="ffill")
    states, kept = generator.multivariate_normal(sde["initial_mean"], sde["initial_covariance"], 4000).T, []
    for matrix, offset, diffusion in zip(
        *(sde[name].values for name in ("matrix", "offset", "diffusion")), strict=True
    ):
        kept.append(states)
        noise = np.linalg.cholesky(diffusion * 1e-3) @ generator.normal(size=states.shape)
        states = states + (matrix @ states + offset[:, None]) * 1e-3 + noise
    assert_moments(np.array(kept[::200]), coupled["path"], times[::200])


def test_the_corrected_density_has_the_skew_that_the_gaussian_lacks():
    study = Study.from_dict(
        Study.load(REFERENCE / "soft_box" / "study.toml").to_dict() | {"marginals": {"times": [0.3351]}}
    )
    found = run(study)["marginals"].to_dataset().sel(time=0.3351, state="x")
    value, exact = pd.read_csv(REFERENCE / "soft_box" / "density_at_0.3351.csv").to_numpy().T

    def distance(kind):
        return np.trapezoid(
            np.abs(np.interp(value, found["value"], found["density"].sel(kind=kind), 0, 0) - exact), value
        )

    assert found["node_time"] == 0.3351
    assert distance("corrected") <= 0.03 and distance("Gaussian") > 0.1


def test_a_gate_moves_with_its_parameter():
    study = set_values(Study.example("soft_box"), entry=0.1)
    assert run(study)["annotations"]["start"].values.tolist() == [0.1, 0.6667, 0.1]
    study.parameters["entry"].learn = True
    with pytest.raises(InputError, match="entry sets a time, so it cannot be learned"):
        study.check()


def test_a_double_well_is_close_to_its_exact_answer_and_its_evidence_a_bound():
    result = run(Study.load(REFERENCE / "double_well" / "study.toml", "ep"))
    mean, sd, _ = errors_of(result, "double_well")
    assert mean < 0.1 and sd < 0.15
    assert -14.0505 - 3 < result.attrs["log_evidence"] < -14.0505


GRADIENT = """
[data]
file = "data.csv"
time = "time"
window = [0, 2]
[prior]
kind = "equations"
drift = {{ x = "{}", z = "{}" }}
noise = {{ x = 1, z = 2 }}
initial = {{ x = {{ mean = 1, sd = 3 }}, z = {{ mean = 0, sd = 0.5 }} }}
[[likelihood]]
kind = "gaussian"
column = "y"
mean = "x + z"
sd = 0.5
[method]
paths = 0
kind = "{}"
"""


@pytest.mark.long
def test_the_rewriting_is_exact_for_a_linear_drift_in_disguise():
    """With its end terms, and the potential's change in time. The wide start makes the forward filter improper."""
    data, disguise = {"time": [0.5, 1.2], "y": [1, -1]}, "(sin(x)^2 + cos(x)^2)*"
    drift = "(-2*x + 0.25*z + sin(3*t))", "x - z"
    exact = run(make_study(GRADIENT.format(*drift, "kalman"), data=data))
    found = run(make_study(GRADIENT.format(disguise + drift[0], drift[1], "ep"), data=data))
    assert found.attrs["log_evidence"] == pytest.approx(exact.attrs["log_evidence"], abs=0.005)
    for name in ("mean", "sd"):
        np.testing.assert_allclose(
            found["path"][name].interp(time=exact["path"]["time"]), exact["path"][name], atol=0.005
        )


@pytest.mark.parametrize(
    ("drift", "cause"), [(("z - x^3", "x - z"), "nor the gradient"), (("1 - 2*step(x)", "-z"), "jumps")]
)
def test_other_drifts_are_declined(drift, cause):
    with pytest.raises(InputError, match=f"{cause}.*It can be fitted by"):
        make_study(GRADIENT.format(*drift, "ep"), data={"time": [1], "y": [1]}).check()


TRIALS = """
[data]
file = "data.csv"
kind = "events"
time = "time"
series = "trial"
group = "odour"
window = [0, 3]
[prior]
kind = "equations"
drift = { x = "c - a*x" }
noise = { x = 1 }
initial = { x = { mean = "start", sd = 0.5 } }
[parameters]
a = { start = 2, learn = false, range = [0, inf] }
c = { start = 0 }
mu = { start = 1 }
start = 0
[[likelihood]]
kind = "cox"
intensity = "exp(mu + x)"
[method]
kind = "ep"
per_series = true
em_steps = 300
accuracy = 0
paths = 0
"""


def trials(labels="pqr"):
    generator, rows = np.random.default_rng(0), []
    for label, odour, count, shape in (("p", "mint", 20, 1.0), ("q", "mint", 26, 0.6), ("r", "lime", 31, 1.4)):
        rows += [(3 * share**shape, label, odour) for share in generator.uniform(size=count) if label in labels]
    return dict(zip(("time", "trial", "odour"), zip(*rows, strict=True), strict=True))


def test_em_climbs_to_the_maximum_of_the_evidence():
    study = make_study(TRIALS, data=trials("q"))
    study.parameters["mu"].learn, study.parameters["start"].learn = False, True
    result = run(study)
    trace = result["trace"].to_dataset()
    em = trace.isel(iteration=trace["em"].values == 1)
    assert 3 < em.sizes["iteration"] < 300 and (np.diff(em["objective"]) > -1e-9).all()
    assert (
        float(np.abs((em["estimate"][-1] - result["parameters"]["estimate"]) / result["parameters"]["sd"]).max()) < 0.01
    )


def test_each_series_gets_what_it_would_get_alone():
    together, alone = (run(make_study(TRIALS, data=trials(labels))) for labels in ("pqr", "r"))
    estimates = together["parameters"].to_dataset()
    assert estimates["group"].values.tolist() == ["mint", "mint", "lime"]
    assert together["posterior"]["mu"].dims == ("chain", "draw", "series")
    for name in ("estimate", "sd"):
        np.testing.assert_allclose(estimates[name].sel(series="r"), alone["parameters"][name], rtol=1e-6)
    np.testing.assert_allclose(
        together["path"]["mean"].sel(series="r", time=alone["path"]["time"]), alone["path"]["mean"], atol=1e-6
    )


def test_freeing_too_much_names_the_parameters_that_trade_off():
    study = make_study(TRIALS, data=trials("q"))
    study.parameters["start"].learn = True
    assert "c, mu and start trade off" in study.run().finish().result.attrs["warnings"]


def test_rescaled_intervals_are_uniform_under_the_true_intensity_and_not_under_a_wrong_one():
    text = """
        [data]
        file = "data.csv"
        kind = "events"
        time = "time"
        time_scale = 1e-3
        window = [0, 1]
        [prior]
        kind = "brownian"
        sigma = 0
        initial = { x = { mean = 0, sd = 0 } }
        [parameters]
        tilt = 1
        [[likelihood]]
        kind = "cox"
        intensity = "500*(1 + tilt*(2*t - 1)) + 1e-9"
        [method]
        kind = "kalman"
        paths = 0
        accuracy = 0
    """
    arrivals = np.cumsum(np.random.default_rng(0).exponential(size=800))
    arrivals = arrivals[arrivals < 500]
    study = make_study(text, data={"time": 1000 * np.sqrt(arrivals / 500)})
    np.testing.assert_allclose(run(study)["rescaling"]["uniform"], -np.expm1(-np.diff(arrivals, prepend=0)), atol=1e-6)
    assert scipy.stats.kstest(run(set_values(study, tilt=-1))["rescaling"]["uniform"], "uniform").pvalue < 1e-6
