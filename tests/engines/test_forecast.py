"""Forecasts and predictions, against closed forms."""

import numpy as np
import pytest
import scipy.stats
import xarray as xr

from explorer import InputError, Study, save
from tests.support import make_study, run

WALK = """
data = { file = "rows.csv", time = "time", unit = "day" }
prior = { kind = "brownian", drift = 0.3, sigma = 1, initial = { x = { mean = 0, sd = 2 } } }
likelihood = { kind = "gaussian", column = "y", mean = "x", sd = 0.8 }
forecast = { held_out = 2020-01-15 }
"""
DAYS = np.array([0, 1, 3, 4, 7, 9, 10, 12, 14, 15, 17, 17, 18, 21])
VALUES = 0.3 * DAYS + np.random.default_rng(0).normal(size=len(DAYS))


def walk(text=WALK):
    return make_study(text, rows={"time": np.datetime64("2020-01-01") + DAYS, "y": VALUES})


def log_density(rows):
    covariance = 4 + np.minimum.outer(DAYS[rows], DAYS[rows]) + 0.64 * np.eye(rows.sum())
    return scipy.stats.multivariate_normal(0.3 * DAYS[rows], covariance).logpdf(VALUES[rows])


def test_a_random_walk_is_forecast_and_scored_as_its_closed_form_says(tmp_path):
    save(run(walk()), tmp_path / "result.nc")
    result = xr.load_datatree(tmp_path / "result.nc")
    assert result.attrs["log_evidence"] == pytest.approx(log_density(DAYS < 15))
    last, ahead = result["path"].to_dataset().isel(time=-1), result["forecast/path"].to_dataset().isel(time=-1)
    sd = float(np.sqrt(last["sd"].item() ** 2 + 7))
    assert ahead["time"] == np.datetime64("2020-01-22") and result["forecast/observed_data"].sizes["row"] == 5
    assert ahead["mean"].item() == pytest.approx(last["mean"].item() + 2.1, abs=1e-9)
    assert ahead["sd"].item() == pytest.approx(sd, rel=1e-9)
    days, scores = np.unique(DAYS), result["forecast/scores"]
    for lag in (1, 2):
        origins = [(days[index - lag] >= DAYS, days[index] == DAYS) for index in np.flatnonzero(days > 14)]
        exact = np.mean([log_density(seen | target) - log_density(seen) for seen, target in origins])
        assert scores["mean"].sel(ahead=lag) == pytest.approx(exact, abs=1e-9)
    assert scores["error"].max() == 0


@pytest.mark.long
def test_a_hawkes_forecast_relaxes_to_its_mean_rate_and_predicts_the_next_event():
    time, marks = np.array([1, 4, 9.7, 9.9, 10.2, 13]), list("abaaba")
    study = make_study(
        """
        data = { file = "events.csv", kind = "events", time = "time", mark = "type", window = [0, 15] }
        likelihood = { kind = "hawkes", baseline = { a = 0.5, b = 1 }, branching = 0.5, decay = 2 }
        forecast = { held_out = 10, draws = 64 }
        """,
        events={"time": time, "type": marks},
    )
    forecast, baseline = run(study)["forecast"], np.array([0.5, 1])

    def excitation(at):
        return np.array([np.sum(np.exp(-2 * (at - time)) * (time <= at) * (np.array(marks) == each)) for each in "ab"])

    def next_event(at):
        lags = np.linspace(0, 20, 200_001)[:, None]
        survival = np.exp(-np.sum(baseline * lags - excitation(at) * np.expm1(-2 * lags) / 2, axis=1, keepdims=True))
        chances = np.trapezoid(survival * (baseline + excitation(at) * np.exp(-2 * lags)), lags, axis=0)
        return chances, lags[np.argmax(survival < 0.5), 0]

    path = forecast["path"].to_dataset().isel(time=[0, 50, -1])
    exact = 2 * baseline + (excitation(10) - baseline) * np.exp(-(path["time"].values[:, None] - 10))
    assert np.all(np.abs(path["mean"] - exact) <= 4 * path["sd"] / 2048**0.5 + 1e-9)
    chances, median = next_event(10)
    np.testing.assert_allclose(forecast["next_event"]["probability"], chances, atol=4 * 0.5 / 2048**0.5)
    assert forecast["next_event"]["time"].sel(quantile=0.5) == pytest.approx(10 + median, abs=0.04)
    events, expected = forecast["events"], [next_event(at) for at in (9.9, 10.2)]
    np.testing.assert_allclose(events["probability"], [each[0] for each in expected], atol=1e-3)
    np.testing.assert_allclose(events["median_wait"], [each[1] for each in expected], rtol=0.01)
    wrong = np.mean([each[0].argmax() for each in expected] != np.array([1, 0]))
    assert (events["error_rate"], events["commonest_error_rate"]) == (wrong, 0.5)


@pytest.mark.parametrize(
    ("example", "settings", "words"),
    [
        ("nile", {"held_out": 1970}, "inside the window"),
        ("nile", {"held_out": "1900-01-01"}, "is a date"),
        ("nile", {"horizon": -1}, "at least"),
        ("soft_box", {"held_out": 0.5}, "With the later data held out"),
        ("explaining_away", {"horizon": 1e6}, "the limit is"),
    ],
)
def test_refusals(example, settings, words):
    with pytest.raises(InputError, match=words):
        Study.from_dict(Study.example(example).to_dict() | {"forecast": settings}).check()
