"""States that are seen exactly (`sd = 0`), against closed forms, a dense Gaussian and statsmodels."""

import numpy as np
import pytest
import scipy.optimize
import scipy.stats

from engines.errors import InputError
from tests.support import condition, dense_prior, make_study, run, set_values, with_method

OU = """
[data]
file = "data.csv"
time = "t"
[prior]
kind = "equations"
drift = {{ x = "-rate*(x - level)" }}
noise = {{ x = "sigma" }}
initial = {{ x = {{ mean = 1, sd = {start} }} }}
[parameters]
rate = {{ start = 0.7, range = [0, inf], learn = {learn} }}
level = {{ start = 1.5, learn = {learn} }}
sigma = {{ start = 0.4, range = [0, inf], learn = {learn} }}
tau = {{ start = 0, learn = false }}
[[likelihood]]
kind = "gaussian"
column = "y"
mean = "x"
sd = {sd}
"""
PAIR = """
[data]
file = "data.csv"
time = "t"
[prior]
kind = "equations"
drift = {{ x = "v", v = "-x - 0.3*v" }}
noise = {{ x = 0, v = "sigma" }}
initial = {{ x = {{ mean = 0, sd = "{width}" }}, v = {{ mean = 0, sd = "{width}" }} }}
[parameters]
sigma = {{ start = 0.5, learn = false }}
width = {{ start = 2, learn = false }}
[[likelihood]]
kind = "gaussian"
column = "y"
mean = "x + 0.5*v"
sd = 0
[[likelihood]]
kind = "gaussian"
column = "z"
mean = "v"
sd = "w"
"""
MATRIX = np.array([[0, 1], [-1, -0.3]])
GENERATOR = np.random.default_rng(0)
TIME = np.append(0, np.cumsum(GENERATOR.uniform(0.2, 1, 59))).round(3)


def transitions(values, rate=0.7, level=1.5, sigma=0.4, gaps=None):
    """The law of each value of an OU process given the one before."""
    decay = np.exp(-rate * (np.diff(TIME) if gaps is None else gaps))
    return scipy.stats.norm(level + decay * (values - level), sigma * np.sqrt((1 - decay**2) / (2 * rate)))


def ou_values():
    values = [1.0]
    for gap in np.diff(TIME):
        values.append(transitions(values[-1], gaps=gap).rvs(random_state=GENERATOR))
    return np.round(values, 6)


VALUES = ou_values()
GIVEN_FIRST = transitions(VALUES[:-1]).logpdf(VALUES[1:]).sum()


def ou(start="inf", learn="false", sd="0", more="", **columns):
    return make_study(OU.format(start=start, learn=learn, sd=sd) + more, data={"t": TIME, "y": VALUES} | columns)


def at_rows(result, name, time=TIME):
    return result["path"][name].sel(time=time, method="nearest").values


@pytest.mark.parametrize(("start", "first"), [("inf", 0), ("0", 0), ("2", scipy.stats.norm(1, 2).logpdf(1))])
def test_the_evidence_is_the_product_of_the_transition_densities(start, first):
    result = run(ou(start))
    assert result.attrs["method"] == "kalman"
    assert result.attrs["log_evidence"] == pytest.approx(GIVEN_FIRST + first, abs=1e-9)
    np.testing.assert_allclose(at_rows(result, "mean")[:, 0], VALUES, atol=1e-12)
    assert at_rows(result, "sd").max() < 1e-12
    assert np.isfinite(result["path"]["quantiles"]).all()


def test_a_slider_goes_to_zero_and_back():
    study, previous = ou(sd='"tau"'), None
    for tau in (1e-5, 0, 1e-5):
        previous = set_values(study, tau=tau).run(previous)
        result = previous.finish().result
        assert result.attrs["log_evidence"] == pytest.approx(GIVEN_FIRST, abs=1e-5)
        assert at_rows(result, "sd").max() == pytest.approx(tau, abs=1e-9)


def test_a_repeated_value_adds_nothing_and_another_is_refused():
    time = np.append(TIME, TIME[7])
    assert run(ou(t=time, y=np.append(VALUES, VALUES[7]))).attrs["log_evidence"] == pytest.approx(GIVEN_FIRST)
    with pytest.raises(InputError, match=f"cannot be both .* and 9 at time {TIME[7]:g}") as caught:
        ou(t=time, y=np.append(VALUES, 9)).check()
    assert caught.value.where == ("likelihood", 0, "sd")


@pytest.mark.long
def test_two_columns_that_fix_one_state_must_agree():
    twice = '[[likelihood]]\nkind = "gaussian"\ncolumn = "z"\nmean = "3*x"\nsd = 0\n'
    assert run(ou(more=twice, z=3 * VALUES)).attrs["log_evidence"] == pytest.approx(GIVEN_FIRST)
    failed = ou(more=twice, z=3 * VALUES + (TIME[5] == TIME)).run().finish()
    assert failed.status == "failed"
    assert f"The exact value at time {TIME[5]:g} is impossible" in failed.failure


def test_a_value_that_contradicts_a_known_start_fails_with_its_cause():
    assert "The exact value at time 0 is impossible" in ou("0", y=VALUES + 1).run().finish().failure


def test_other_methods_decline_and_name_one_that_can():
    with pytest.raises(InputError, match="needs noise on every measurement") as caught:
        with_method(ou(), kind="particle").check()
    assert caught.value.remedy.value == "kalman"


def test_an_sd_that_is_negative_or_learned_from_zero_is_refused():
    with pytest.raises(InputError, match="The sd must be zero or more"):
        ou(sd="-1").check()
    with pytest.raises(InputError, match="The sd must be positive"):
        ou(learn="true", sd='"level - 1.5"').check()


def test_residuals_and_forecasts_are_the_transition_laws():
    result = run(ou(more=f"[residuals]\n[predictive]\n[forecast]\nheld_out = {TIME[49]}\n"))
    law = transitions(VALUES[:-1])
    residuals = result["residuals"]["residual"].values[:, 0]
    np.testing.assert_allclose(residuals[1:], ((VALUES[1:] - law.mean()) / law.std())[:49], atol=1e-9)
    np.testing.assert_allclose(result["forecast/scores"]["score"].sel(ahead=1), law.logpdf(VALUES[1:])[49:], atol=1e-9)
    ahead, last = transitions(VALUES[49], gaps=TIME[-1] - TIME[49]), result["forecast/measurements"].isel(time=-1)
    assert (last["mean"].item(), last["sd"].item()) == pytest.approx((ahead.mean(), ahead.std()))
    assert result["predictive"].attrs["outcome"] == "good"


def test_it_learns_the_maximum_of_the_transition_densities_from_a_poor_start():
    def loss(point):
        return -transitions(VALUES[:-1], np.exp(point[0]), point[1], np.exp(point[2])).logpdf(VALUES[1:]).sum()

    best = scipy.optimize.minimize(loss, [0, 1, -1])
    result = run(set_values(ou(learn="true"), rate=30, level=-20, sigma=50))
    assert result.attrs["log_evidence"] == pytest.approx(-best.fun, abs=1e-5)
    expected = [np.exp(best.x[0]), best.x[1], np.exp(best.x[2])]
    np.testing.assert_allclose(result["parameters"]["estimate"].values[:3], expected, rtol=2e-3)


def pair(width="width", more="", **columns):
    time = TIME[:12]
    data = {"t": time, "y": np.sin(time), "z": np.cos(time), "w": np.where(np.arange(12) % 3, 0.3, 0)} | columns
    return make_study(PAIR.format(width=width) + more, data=data), data


def dense(data, width, sigma=0.5):
    """The means, the sds and the log evidence."""
    prior = dense_prior(MATRIX, np.zeros(2), np.diag([0, sigma**2]), np.zeros(2), width**2 * np.eye(2), data["t"])
    design = np.vstack([np.kron(np.eye(12), [1, 0.5]), np.kron(np.eye(12), [0, 1])])
    return condition(*prior, design, np.append(data["y"], data["z"]), np.append(np.zeros(12), data["w"]))


def test_a_mixture_of_states_and_a_column_of_sds_with_zeros_match_a_dense_gaussian():
    study, data = pair(more="[method]\nkind = 'kalman'\npaths = 400\n[residuals]\n[forecast]\n")
    result, (mean, sd, evidence) = run(study), dense(data, 2)
    assert result.attrs["log_evidence"] == pytest.approx(evidence, abs=1e-7)
    np.testing.assert_allclose(at_rows(result, "mean", data["t"]).ravel(), mean, atol=1e-7)
    np.testing.assert_allclose(at_rows(result, "sd", data["t"]).ravel(), sd, atol=1e-6)
    scores = result["residuals"]["log_score"]
    assert list(scores["column"].values) == list(result["forecast/measurements"]["column"].values) == ["y", "z"]
    assert scores.values.sum() == pytest.approx(evidence, abs=1e-7)
    ahead = result["forecast/scores"]["score"].sel(ahead=1)
    np.testing.assert_allclose(ahead, scores.values.sum(axis=1)[1:], atol=1e-7)

    paths = result["path"]["samples"].transpose("time", "state", ...)
    seen = paths.sel(time=data["t"], method="nearest").values
    assert np.abs(seen[:, 0] + 0.5 * seen[:, 1] - data["y"][:, None]).max() < 1e-6
    band = result["path"]["sd"].values
    assert np.abs(paths.values.std(axis=2)[band > 1e-3] / band[band > 1e-3] - 1).max() < 0.2


@pytest.mark.long
def test_a_wide_start_tends_to_a_flat_one():
    wide, flat = run(set_values(pair()[0], width=1e9)), run(pair("inf")[0])
    assert wide.attrs["log_evidence"] + np.log(2 * np.pi * 1e18) == pytest.approx(flat.attrs["log_evidence"], abs=1e-6)
    np.testing.assert_allclose(at_rows(wide, "mean", TIME[:12]), at_rows(flat, "mean", TIME[:12]), atol=1e-7)


def test_with_no_noise_the_first_values_fix_the_path_and_later_ones_must_lie_on_it():
    path = np.array([scipy.linalg.expm(MATRIX * time) @ [1, -1] for time in TIME[:12]])
    study, _ = pair(y=path @ [1, 0.5], z=path[:, 1])
    result = run(set_values(study, sigma=0))
    expected = scipy.stats.norm(0, 2).logpdf([1, -1]).sum() + 8 * scipy.stats.norm(0, 0.3).logpdf(0)
    assert result.attrs["log_evidence"] == pytest.approx(expected)
    np.testing.assert_allclose(at_rows(result, "mean", TIME[:12]), path, atol=1e-9)
    assert f"at time {TIME[1]:g} is impossible" in set_values(pair()[0], sigma=0).run().finish().failure


COUNTS = '[[likelihood]]\nkind = "poisson"\ncolumn = "n"\nrate = "exp(x)"\n'


@pytest.mark.long
def test_ep_takes_counts_beside_exact_values():
    counts = np.arange(60) % 7
    result = run(ou(more=COUNTS, n=counts))
    assert result.attrs["method"] == "ep"
    expected = GIVEN_FIRST + scipy.stats.poisson(np.exp(VALUES)).logpmf(counts).sum()
    assert result.attrs["log_evidence"] == pytest.approx(expected, abs=1e-5)


@pytest.mark.long
def test_the_parameters_are_integrated_out():
    study = ou(more='[method]\nkind = "kalman"\nparameters = "integrated"\nsweep = "parallel"\n')
    study.parameters["level"].learn, study.parameters["level"].prior = True, "Normal(0, 3)"
    levels = np.linspace(0, 3, 601)
    logs = [transitions(VALUES[:-1], level=level).logpdf(VALUES[1:]).sum() for level in levels]
    expected = np.log(np.trapezoid(np.exp(logs) * scipy.stats.norm(0, 3).pdf(levels), levels))
    assert run(study).attrs["log_evidence"] == pytest.approx(expected, abs=0.01)


@pytest.mark.long
def test_a_trend_with_no_irregular_term_matches_statsmodels():
    structural = pytest.importorskip("statsmodels.tsa.statespace.structural")
    values = np.cumsum(np.cumsum(GENERATOR.normal(0, 0.1, 80)) + GENERATOR.normal(0, 0.5, 80)).round(6)
    text = """
        [data]
        file = "data.csv"
        time = "t"
        [prior]
        kind = "autoregression"
        states = ["x", "v"]
        matrix = [[1, 1], [0, 1]]
        noise = [[0.5, 0], [0, 0.1]]
        initial = { x = { mean = 0, sd = inf }, v = { mean = 0, sd = inf } }
        [[likelihood]]
        kind = "gaussian"
        column = "y"
        mean = "x"
        sd = 0
    """
    result = run(make_study(text, data={"t": np.arange(80), "y": values}))
    peer = structural.UnobservedComponents(values, "local linear trend", use_exact_diffuse=True).smooth([0, 0.25, 0.01])
    # The peer's diffuse likelihood has a factor of 1/sqrt(2 pi) for each flat state.
    assert result.attrs["log_evidence"] == pytest.approx(peer.llf_obs.sum() + np.log(2 * np.pi), abs=1e-6)
    np.testing.assert_allclose(result["path"]["mean"].values, peer.smoothed_state.T, atol=1e-7)
    np.testing.assert_allclose(result["path"]["sd"].values[:, 1] ** 2, peer.smoothed_state_cov[1, 1], rtol=1e-6)


ROOT = """
[data]
file = "data.csv"
time = "t"
[prior]
kind = "square_root"
rate = 0.7
mean = 1.5
sigma = 0.35
initial = { x = { mean = 1, sd = inf } }
[[likelihood]]
kind = "gaussian"
column = "y"
mean = "x"
sd = 0
"""


def root_transitions(values, gaps, rate=0.7, level=1.5, sigma=0.35):
    """The noncentral chi-squared law of a square-root process."""
    scale = sigma**2 * (1 - np.exp(-rate * gaps)) / (4 * rate)
    return scipy.stats.ncx2(4 * rate * level / sigma**2, values * np.exp(-rate * gaps) / scale, scale=scale)


@pytest.mark.long
def test_an_interest_rate_has_residuals_and_a_forecast_from_its_last_value():
    more = f"[residuals]\n[predictive]\n[verdict]\n[forecast]\nheld_out = {TIME[49]}\n"
    result = run(make_study(ROOT + more, data={"t": TIME, "y": VALUES}))
    assert result.attrs["method"] == "laplace" and "not tested by particles" in result.attrs["reason"]
    law = root_transitions(VALUES[:49], np.diff(TIME[:50]))
    residuals = result["residuals"].to_dataset().isel(row=slice(1, None), column=0)
    np.testing.assert_allclose(residuals["residual"], scipy.stats.norm.ppf(law.cdf(VALUES[1:50])), atol=0.25)
    np.testing.assert_allclose(residuals["sd"], law.std(), rtol=0.08)
    assert abs((residuals["log_score"] - law.logpdf(VALUES[1:50])).mean()) < 0.05

    forecast = result["forecast/path"].to_dataset().sel(state="x", time=TIME[49:52], method="nearest")
    ahead = root_transitions(VALUES[49], TIME[50:52] - TIME[49])
    np.testing.assert_allclose(forecast["mean"], [VALUES[49], *ahead.mean()], rtol=0.02)
    np.testing.assert_allclose(forecast["sd"], [0, *ahead.std()], rtol=0.06, atol=1e-9)
    assert "held-out rows are not scored" in result.attrs["warnings"]
    assert result["predictive"].attrs["outcome"] == "good"
    assert result["verdict"].attrs["outcome"] == "unknown" and "an sd is 0" in result["verdict"].attrs["words"]


@pytest.mark.long
def test_particles_predict_a_hidden_velocity_from_exact_positions_as_the_kalman_filter_does():
    text = PAIR.format(width="width").replace('"x + 0.5*v"', '"x"').replace('sd = "w"', "sd = 1")
    data, more = pair()[1], "[residuals]\n[forecast]\n"
    exact = run(make_study(text + more, data=data))
    drawn = run(make_study(text.replace("0.3*v", "0.3*v - 1e-9*x^3") + more, data=data))
    assert drawn["residuals"].attrs["filter"] == "particle"
    np.testing.assert_allclose(drawn["residuals"]["residual"], exact["residuals"]["residual"], atol=0.25)
    ours, theirs = (each["forecast/path"].to_dataset().isel(time=slice(20, None)) for each in (drawn, exact))
    assert (abs(ours["mean"] - theirs["mean"]) / theirs["sd"]).max() < 0.25
    assert abs(ours["sd"] / theirs["sd"] - 1).max() < 0.15


def test_simulated_values_are_the_path_itself():
    result = run(ou("2", more="[simulate]\n"))
    truth = result["truth"]["path"].sel(time=TIME, method="nearest").values
    np.testing.assert_allclose(at_rows(result, "mean"), truth, atol=1e-9)
    assert np.abs(truth[:, 0] - VALUES).max() > 0.1
