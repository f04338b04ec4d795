"""Exact forecasts of linear Gaussian models, against statsmodels and closed forms."""

import numpy as np
import pytest
import scipy.stats
from statsmodels.tsa.statespace.mlemodel import MLEModel

from engines.analyses.forecast.mixtures import mixture_of_normals
from engines.inference.summary import LEVELS
from explorer import Study
from explorer.plots.paths import band_charts
from tests.support import make_study, run

ROWS, FITTED = 40, 30
TREND = """
data = {{ file = "rows.csv", time = "time" }}
likelihood = {{ kind = "gaussian", column = "y", mean = "level + 2 * slope + 3", sd = "tau" }}
parameters = {{ tau = 0.4, wide = 1 }}
forecast = {forecast}
[prior]
kind = "equations"
drift = {{ level = "slope", slope = "0" }}
noise = {{ level = 0.5, slope = 0.1 }}
initial = {{ level = {{ mean = 0, sd = {sd} }}, slope = {{ mean = 0, sd = {sd} }} }}
"""
VALUES = 50 + np.cumsum(0.7 + np.random.default_rng(1).normal(size=ROWS))
VALUES[[7, 33]] = np.nan


def trend(sd, forecast="{ held_out = 29 }", wide=1.0):
    study = make_study(TREND.format(sd=sd, forecast=forecast), rows={"time": np.arange(ROWS), "y": VALUES})
    study.parameters["wide"].start = wide
    return study


def peer(values, sd):
    model = MLEModel(values, k_states=2)
    model["design"], model["obs_intercept"], model["obs_cov"] = [[1.0, 2.0]], [3.0], [[0.16]]
    model["transition"], model["selection"] = [[1.0, 1.0], [0.0, 1.0]], np.eye(2)
    model["state_cov"] = [[0.25 + 0.01 / 3, 0.005], [0.005, 0.01]]
    model.ssm.tolerance = 0
    if sd > 1e6:
        model.ssm.initialize_diffuse()
    else:
        model.ssm.initialize_known(np.zeros(2), sd**2 * np.eye(2))
    return model.ssm.filter()


@pytest.mark.parametrize(("sd", "wide"), [('"wide"', 30), ('"wide"', 1e9), ("inf", np.inf)])
def test_bands_and_scores_agree_with_statsmodels_under_any_start(sd, wide):
    forecast = run(trend(sd, wide=min(wide, 1e9)))["forecast"]
    later = np.arange(FITTED, ROWS)
    expected = peer(np.where(np.arange(ROWS) < FITTED, VALUES, np.nan), wide)
    mean, spread = expected.forecasts[0, later], np.sqrt(expected.forecasts_error_cov[0, 0, later])
    found = forecast["measurements"].to_dataset().sel(time=later, column="y")
    np.testing.assert_allclose(found["mean"], mean, rtol=1e-9)
    np.testing.assert_allclose(found["sd"], spread, rtol=1e-8)
    np.testing.assert_allclose(found["quantiles"].T, scipy.stats.norm(mean, spread).ppf(np.c_[list(LEVELS)]), rtol=1e-8)
    np.testing.assert_allclose(
        forecast["path"]["mean"].sel(time=later).T, expected.predicted_state[:, later], rtol=1e-7
    )

    seen = np.flatnonzero(~np.isnan(VALUES))
    np.testing.assert_allclose(forecast["scores"]["score"][0], peer(VALUES, wide).llf_obs[seen[seen >= FITTED]], 1e-7)
    for score, row in zip(forecast["scores"]["score"][1], seen[seen >= FITTED], strict=True):
        without_last = np.where(np.arange(ROWS) == seen[seen < row][-1], np.nan, VALUES)
        assert score == pytest.approx(peer(without_last, wide).llf_obs[row], rel=1e-7)


def test_under_a_flat_start_rows_are_scored_once_the_start_is_determined():
    scores = run(trend("inf", "{}"))["forecast/scores"]["score"].values
    assert np.isnan(scores).sum(axis=1).tolist() == [1, 2]
    np.testing.assert_allclose(scores[0, 1:], peer(VALUES, np.inf).llf_obs[~np.isnan(VALUES)][2:], rtol=1e-7)


def test_the_quantiles_of_a_mixture_have_their_levels():
    generator = np.random.default_rng(0)
    means, sds = 5 * generator.normal(size=(6, 20, 2)), np.exp(2 * generator.normal(size=(6, 20, 2)))
    quantiles = mixture_of_normals(means, sds).quantiles
    levels = scipy.stats.norm(means[..., None], sds[..., None]).cdf(quantiles).mean(axis=0)
    np.testing.assert_allclose(levels, np.broadcast_to(LEVELS, levels.shape), atol=1e-7)


def test_the_interval_for_new_data_is_drawn_beside_the_data():
    result = run(trend('"wide"', wide=30))
    signal, level, _ = band_charts(result)
    time, low, high = signal.layers["forecast data"]
    quantiles = result["forecast/measurements"]["quantiles"].sel(column="y", time=time)
    np.testing.assert_allclose([low, high], quantiles.sel(quantile=[0.05, 0.95]).T)
    assert "forecast data" in signal.legend and "forecast data" not in level.layers


LEVEL = """
data = { file = "rows.csv", time = "time" }
prior = { kind = "brownian", sigma = 0, initial = { x = { mean = 0, sd = inf } } }
likelihood = { kind = "gaussian", column = "y", mean = "2 * x", sd = "tau" }
parameters = { tau = { start = 5, range = [0, inf], prior = "LogNormal(0, 1)" } }
method = { kind = "kalman", parameters = "integrated" }
forecast = { horizon = 1 }
"""


@pytest.mark.long
def test_an_integrated_forecast_mixes_over_the_true_posterior():
    values = np.array([0.3, 1.9, -0.8, 1.1])
    result = run(make_study(LEVEL, rows={"time": np.arange(4), "y": values}))
    log_tau = np.linspace(-5, 6, 4001)
    tau = np.exp(log_tau)
    weights = scipy.stats.norm.pdf(log_tau) * tau**-3 * np.exp(-2 * values.var() / tau**2)
    quantiles = result["forecast/measurements"]["quantiles"].values[-1, 0]
    levels = weights @ scipy.stats.norm(values.mean(), 1.25**0.5 * tau[:, None]).cdf(quantiles) / weights.sum()
    np.testing.assert_allclose(levels, LEVELS, atol=0.012)  # Some three standard errors of 256 draws.


def test_a_curved_quantity_is_forecast_beside_an_affine_one():
    study = Study.from_dict(trend('"wide"').to_dict() | {"quantities": {"grown": "exp(slope)", "gap": "level - slope"}})
    study.set_data({"time": np.arange(ROWS), "y": VALUES})
    forecast = run(study)["forecast"]
    path, signals = (forecast[name].to_dataset().isel(time=-1) for name in ("path", "signals"))
    slope, level = path.sel(state="slope"), path.sel(state="level")
    np.testing.assert_allclose(signals["quantiles"].sel(signal="grown"), np.exp(slope["quantiles"]))
    assert signals["mean"].sel(signal="gap").item() == pytest.approx((level["mean"] - slope["mean"]).item())


WALKS = """
data = { file = "rows.csv", time = "time", series = "unit" }
prior = { kind = "brownian", sigma = "sigma", initial = { x = { mean = 0, sd = 2 } } }
likelihood = { kind = "gaussian", column = "y", mean = "x", sd = "tau" }
parameters = { sigma = { start = 10, range = [0, inf] }, tau = { start = 0.05, range = [0, inf] } }
forecast = { held_out = 7, ahead = 0, draws = 4 }
"""


@pytest.mark.long
def test_intervals_for_measurements_cover_nine_in_ten():
    generator, shape = np.random.default_rng(0), (400, 11)
    path = np.cumsum(generator.normal(size=shape) * np.append(2, np.full(10, 0.5)), axis=1)
    values = path + generator.normal(size=shape)
    unit, time = np.divmod(np.arange(values.size), shape[1])
    result = run(make_study(WALKS, rows={"unit": unit, "time": time, "y": values.ravel()}))
    quantiles = result["forecast/measurements"]["quantiles"].sel(column="y", quantile=[0.05, 0.95])
    for row in (8, 10):
        low, high = quantiles.sel(time=row).values.T
        inside = np.mean((low <= values[:, row]) & (values[:, row] <= high))
        assert inside == pytest.approx(0.9, abs=3 * (0.09 / shape[0]) ** 0.5)
