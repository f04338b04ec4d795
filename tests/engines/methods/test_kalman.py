import numpy as np
import pytest
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from tests.support import condition, dense_prior, make_study, run, set_values, van_loan

COUPLED = """
[data]
file = "data.csv"
time = "time"
series = "trial"
window = [100, 105]
[prior]
kind = "linear"
states = ["x", "v"]
matrix = [["a", 1], ["b", "c"]]
offset = [0, "push"]
noise = [["rough"], ["sigma"]]
initial = { x = { mean = "start", sd = "spread" }, v = { mean = 0, sd = "spread" } }
[parameters]
a = 0
b = -1
c = -0.5
push = 0.3
rough = 0
sigma = 0.7
start = 1
spread = 1
tau = 0.3
[[likelihood]]
kind = "gaussian"
column = "p"
mean = "x"
sd = "tau"
[[likelihood]]
kind = "gaussian"
column = "q"
mean = "2*v - x*w"
sd = "tau*e"
[method]
kind = "kalman"
accuracy = 0
"""


def awkward_data(seed, scale=1.0):
    """Unsorted, irregular and tied times, in series of unequal length, with each channel missing in turn."""
    generator = np.random.default_rng(seed)
    time = 100 + np.round(generator.uniform(0, 5, 12), 1)
    time[[0, 1, 2, 3]] = 100, 102.5, 102.5, 105
    p, q = generator.normal(size=(2, 12)) * scale
    p[[0, 4, 6]], q[[5, 6]] = np.nan, np.nan
    covariates = {"w": generator.normal(size=12), "e": generator.uniform(0.5, 2, 12)}
    return {"time": time, "trial": np.array(["b"] * 9 + ["a"] * 3), "p": p, "q": q, **covariates}


def assert_exact(data, scale=1.0, **changes):
    study = set_values(make_study(COUPLED, data=data), **changes)
    value = {name: builder.start for name, builder in study.parameters.items()}
    result, evidence = run(study), 0.0
    for label in "ab":
        rows = np.flatnonzero(data["trial"] == label)
        rows = rows[np.argsort(data["time"][rows])]
        noise = np.array([[value["rough"]], [value["sigma"]]])
        dynamics = np.array([[value["a"], 1], [value["b"], value["c"]]]), np.array([0, value["push"]]), noise @ noise.T
        initial = np.array([value["start"], 0]), np.eye(2) * value["spread"] ** 2
        prior = dense_prior(*dynamics, *initial, data["time"][rows] - 100)
        pick = np.eye(2 * len(rows))
        design = np.vstack([pick[::2], 2 * pick[1::2] - data["w"][rows, None] * pick[::2]])
        sds = value["tau"] * np.append(np.ones(len(rows)), data["e"][rows])
        mean, sd, share = condition(*prior, design, np.append(data["p"][rows], data["q"][rows]), sds)
        path = result["path"].to_dataset().sel(series=label, time=data["time"][rows])
        np.testing.assert_allclose(path["mean"].values.ravel(), mean, atol=1e-8 * scale)
        np.testing.assert_allclose(path["sd"].values.ravel(), sd, atol=1e-7 * scale)
        evidence += share
    assert result.attrs["log_evidence"] == pytest.approx(evidence, abs=1e-7)
    assert (result.attrs["evidence_kind"], result.attrs["evidence_parameters"]) == ("exact", "fixed")


@pytest.mark.parametrize("seed", range(6))
def test_random_models_match_a_dense_gaussian(seed):
    draws = np.random.default_rng(seed).uniform(-1, 0.3, 5)
    assert_exact(awkward_data(seed), **dict(zip(["a", "b", "c", "push", "rough"], draws, strict=True)))


@pytest.mark.parametrize("changes", [{"spread": 0}, {"b": 0, "c": 0}, {"sigma": 0}, {"sigma": 0, "spread": 0}])
def test_singular_drifts_and_covariances(changes):
    assert_exact(awkward_data(0), **changes)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_do_not_matter(scale):
    sizes = {"push": 0.3, "sigma": 0.7, "start": 1, "spread": 1, "tau": 0.3}
    assert_exact(awkward_data(1, scale), scale, **{name: size * scale for name, size in sizes.items()})


def test_with_every_value_missing_the_prior_comes_back():
    assert_exact(awkward_data(2) | {"p": np.full(12, np.nan), "q": np.full(12, np.nan)})


def test_almost_noiseless_measurements_are_passed_through():
    data = awkward_data(3) | {"time": 100 + np.arange(12) / 3, "q": np.full(12, np.nan)}
    path = run(set_values(make_study(COUPLED, data=data), tau=1e-9))["path"].to_dataset().sel(state="x", series="b")
    seen = [1, 2, 3, 5, 7, 8]
    np.testing.assert_allclose(path["mean"].sel(time=data["time"][seen]), data["p"][seen], atol=1e-9)
    np.testing.assert_allclose(path["sd"].sel(time=data["time"][seen]), 1e-9, rtol=1e-3)


def test_an_explosion_is_a_failure_with_its_time_and_a_remedy():
    data = awkward_data(0) | {"p": np.full(12, np.nan), "q": np.full(12, np.nan)}
    snapshot = set_values(make_study(COUPLED, data=data), a=200).run().finish()
    assert snapshot.status == "failed"
    assert "at time 101.7" in snapshot.failure and "explosive" in snapshot.failure
    assert snapshot.result.attrs["converged"] == 0


def test_a_long_series_matches_statsmodels_where_its_covariances_settle_and_where_they_are_upset():
    """By a gap in the times, a tie, missing values, a change in the noise and one in what is measured."""
    generator, rows = np.random.default_rng(0), np.arange(3000)
    steps = np.where(rows == 700, 0.0213, np.where(rows == 1400, 0.0, 0.00125))
    time, (p, q) = 100 + np.append(0, np.cumsum(steps[:-1])), generator.normal(size=(2, len(rows)))
    p[1000:1010], q[2000] = np.nan, np.nan
    data = {"time": time, "trial": "a", "p": p, "q": q, "w": 1.0 + (rows > 2300), "e": 1.0 + (rows > 2700)}
    study = set_values(make_study(COUPLED, data=data), sigma=70, rough=3, a=-50, c=-80)
    study.method.param.update(paths=0, steps=1)
    result = run(study)

    noise = np.array([[3], [70]])
    each = [van_loan(np.array([[-50, 1], [-1, -80]]), np.array([0, 0.3]), noise @ noise.T, step) for step in steps]
    peer = KalmanSmoother(2, 2, selection=np.eye(2), tolerance=0)
    peer.bind(np.column_stack([p, q]))
    for name, part in zip(("transition", "state_intercept", "state_cov"), zip(*each, strict=True), strict=True):
        peer[name] = np.stack(part, axis=-1)
    peer["design"] = np.stack([[[1, 0], [-w, 2]] for w in data["w"]], axis=-1)
    peer["obs_cov"] = np.stack([np.diag([0.3**2, (0.3 * e) ** 2]) for e in data["e"]], axis=-1)
    peer.initialize_known(np.array([1.0, 0]), np.eye(2))
    exact, path = peer.smooth(), result["path"].to_dataset().sel(time=time, method="nearest")
    np.testing.assert_allclose(path["mean"], exact.smoothed_state.T, atol=1e-7)
    np.testing.assert_allclose(path["sd"] ** 2, np.diagonal(exact.smoothed_state_cov), rtol=1e-7)
    assert result.attrs["log_evidence"] == pytest.approx(exact.llf, rel=1e-9)

    end = set_values(study, a=400, tau=1e200).run().finish()
    assert end.status == "failed" and "at time 100.8" in end.failure


def test_a_quadratic_loss_gives_the_cameron_martin_formula():
    study = make_study("""
        [data]
        window = [0, 3]
        [prior]
        kind = "brownian"
        sigma = 1
        initial = { x = { mean = 0, sd = 0 } }
        [[likelihood]]
        kind = "loss"
        loss = "(2*x)^2/2"
    """)
    result = run(study)
    time = result["path"]["time"].values
    variance = np.sinh(2 * time) * np.cosh(2 * (3 - time)) / (2 * np.cosh(6))
    assert result.attrs["method"] == "kalman"
    assert result.attrs["log_evidence"] == pytest.approx(-np.log(np.cosh(6)) / 2, abs=3e-4)
    np.testing.assert_allclose(result["path"]["sd"][:, 0], np.sqrt(variance), atol=1e-4)
    dense = np.linspace(0, 3, 20001)
    exact_sd = np.sqrt(np.sinh(2 * dense) * np.cosh(2 * (3 - dense)) / (2 * np.cosh(6)))
    assert np.abs(np.interp(dense, time, result["path"]["sd"][:, 0]) - exact_sd).max() < 0.003


def test_a_recorded_signal_is_held_between_rows_and_pauses_where_missing():
    """For a constant state the posterior has a closed form in the time that each value was held."""
    text = """
        [data]
        file = "data.csv"
        time = "time"
        window = [0, 5]
        [prior]
        kind = "brownian"
        sigma = 0
        initial = { x = { mean = 0, sd = 1 } }
        [[likelihood]]
        kind = "loss"
        loss = "(y - x)^2/2"
        during = [0, 4.5]
    """
    result = run(make_study(text, data={"time": [0.5, 1, 2, 4], "y": [2, -1, np.nan, 3]}))
    values, held = np.array([2, -1, 3]), np.array([0.5, 1, 0.5])
    precision, shift = 1 + held.sum(), held @ values
    np.testing.assert_allclose(result["path"]["mean"], shift / precision)
    np.testing.assert_allclose(result["path"]["sd"], precision**-0.5)
    assert result.attrs["log_evidence"] == pytest.approx(
        (shift**2 / precision - held @ values**2 - np.log(precision)) / 2
    )


def test_dates_covariates_and_time_in_the_prior():
    text = """
        [data]
        file = "data.csv"
        time = "day"
        unit = "week"
        [prior]
        kind = "equations"
        drift = { x = "dose + cos(t)" }
        noise = { x = "sqrt(t)" }
        initial = { x = { mean = 1, sd = 0 } }
    """
    days = ["2020-02-01", "2020-02-15", "2020-03-07"]
    path = run(make_study(text, data={"day": days, "dose": [1, -2, 9]}))["path"].to_dataset()
    at_rows = path.sel(time=np.array(days, "datetime64[ns]"), state="x")
    np.testing.assert_allclose(at_rows["mean"], 1 + np.sin([0, 2, 5]) + [0, 2, 2 - 6], atol=1e-8)
    np.testing.assert_allclose(at_rows["sd"] ** 2, np.array([0, 2, 5]) ** 2 / 2, atol=1e-8)
