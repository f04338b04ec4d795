"""Components of a prior, against dense Gaussian algebra on their covariance functions."""

import numpy as np
import pytest
import scipy

from engines.errors import InputError
from explorer import Study
from explorer.session.edits import Edits
from explorer.session.remedies import mend
from tests.support import run

TAU = 0.3
TREND = {"kind": "trend", "sigma": 0.2, "slope_sigma": 0.1}
QUARTERS = np.arange(40) / 4


def season(harmonics, **keys):
    return {"kind": "seasonal", "period": 1, "harmonics": harmonics, "sigma": 0.15, **keys}


def values_at(time):
    waves = np.sin(2 * np.pi * time) + 0.5 * np.cos(4 * np.pi * time)
    return 3 + 0.2 * time + waves + np.random.default_rng(0).normal(0, TAU, len(time))


def study_of(priors, mean, time, values=None, likelihood=None, **tables):
    likelihood = likelihood or {"kind": "gaussian", "mean": mean, "sd": TAU}
    document = {
        "prior": priors,
        "likelihood": {"column": "y", **likelihood},
        "method": {"accuracy": 0, "kind": "kalman"},
    }
    study = Study.from_dict(document | tables)
    study.set_data({"time": time, "y": values_at(time) if values is None else values}, time="time")
    return study


def trend_kernel(time):
    low, high = np.minimum.outer(time, time), np.maximum.outer(time, time)
    return 0.2**2 * low + 0.1**2 * low**2 * (3 * high - low) / 6


def season_kernel(time, harmonics, period=1):
    lags = np.subtract.outer(time, time)
    return (
        0.15**2
        * np.minimum.outer(time, time)
        * sum(np.cos(2 * np.pi * (k + 1) * lags / period) for k in range(harmonics))
    )


def waves(time, harmonics, period=1):
    return [wave(2 * np.pi * (k + 1) * time / period) for k in range(harmonics) for wave in (np.cos, np.sin)]


def flat_evidence(values, kernel, columns):
    """The integral over the coefficients of the columns; and the matrix that gives the precision-weighted residuals."""
    design, precision = np.column_stack(columns), np.linalg.inv(kernel + TAU**2 * np.eye(len(values)))
    information = design.T @ precision @ design
    residual = precision - precision @ design @ np.linalg.solve(information, design.T @ precision)
    logs = np.linalg.slogdet(information)[1] - np.linalg.slogdet(precision)[1]
    return -(logs + values @ residual @ values + (len(values) - len(columns)) * np.log(2 * np.pi)) / 2


def band(result, state, time):
    found = result["path"].to_dataset().sel(state=state).sel(time=time, method="nearest")
    return found["mean"].values, found["sd"].values


@pytest.mark.parametrize("order", [0.5, pytest.param(1.5, marks=pytest.mark.long), 2.5])
def test_a_matern_prior_is_the_dense_gaussian_process(order):
    time = np.sort(np.random.default_rng(1).uniform(0, 10, 40))
    result = run(study_of({"kind": "matern", "order": order, "length": 0.7, "sd": 2}, "x", time))
    nodes = result["path"]["time"].values

    def kernel(left, right):
        lag = np.maximum(np.sqrt(2 * order) * np.abs(np.subtract.outer(left, right)) / 0.7, 1e-14)
        return 4 * 2 ** (1 - order) / scipy.special.gamma(order) * lag**order * scipy.special.kv(order, lag)

    covariance, cross = kernel(time, time) + TAU**2 * np.eye(40), kernel(nodes, time)
    evidence = scipy.stats.multivariate_normal(cov=covariance).logpdf(values_at(time))
    gain = np.linalg.solve(covariance, cross.T).T
    assert result.attrs["log_evidence"] == pytest.approx(evidence, abs=1e-7)
    expected = gain @ values_at(time), np.sqrt(4 - (gain * cross).sum(axis=1))
    np.testing.assert_allclose(band(result, "x", nodes), expected, atol=1e-7)


def test_a_trend_and_two_seasons_match_generalised_least_squares():
    time = np.sort(np.random.default_rng(2).choice(200, 60, replace=False)) / 20
    time -= time[0]
    priors = [TREND, season(2), season(1, state="slow", period=3.3)]
    study = study_of(priors, "level + season + slow", time)
    assert study.prepare()[0].diffusion.blocks == (2, 4, 2)
    result = run(study)
    own = season_kernel(time, 2)
    kernel = trend_kernel(time) + own + season_kernel(time, 1, 3.3)
    columns = [time**0, time, *waves(time, 2), *waves(time, 1, 3.3)]
    assert result.attrs["log_evidence"] == pytest.approx(flat_evidence(values_at(time), kernel, columns), abs=1e-7)

    design, picked = np.column_stack(columns), np.column_stack(columns) * np.isin(np.arange(8), [2, 3, 4, 5])
    kriging = np.block([[kernel + TAU**2 * np.eye(60), design], [design.T, np.zeros((8, 8))]])
    weights = np.linalg.solve(kriging, target := np.vstack([own, picked.T]))
    expected = weights[:60].T @ values_at(time), np.sqrt(np.diag(own - target.T @ weights))
    np.testing.assert_allclose(band(result, "season", time), expected, atol=1e-7)


def test_quarterly_data_give_the_evidence_of_the_states_that_they_see():
    result = run(study_of([TREND, season(2)], "level + season", QUARTERS))
    columns = [QUARTERS**0, QUARTERS, *waves(QUARTERS, 2)[:3]]
    expected = flat_evidence(values_at(QUARTERS), trend_kernel(QUARTERS) + season_kernel(QUARTERS, 2), columns)
    assert result.attrs["log_evidence"] == pytest.approx(expected, abs=1e-7)
    assert result["path"]["start"].values.tolist() == ["flat"] * 5 + ["unseen"]
    at_rows, between = (band(result, "season", QUARTERS[:-1] + shift)[1] for shift in (0, 1 / 8))
    assert at_rows.max() < TAU and 0.5 < between.min() < between.max() < 3


@pytest.mark.parametrize(
    ("time", "period", "harmonics", "count"),
    [
        (QUARTERS, 1, 1, 0),
        (QUARTERS, 1, 4, 5),
        (np.round(np.arange(60) / 12, 3), 1, 6, 1),
        (np.flatnonzero(np.arange(70) % 7 < 5), 7, 3, 2),
        (np.arange(20) * 7, 7, 2, 4),
        (np.arange(250), 365.25, 3, 0),
    ],
)
def test_so_many_states_are_unseen(time, period, harmonics, count):
    diffusion = study_of([TREND, season(harmonics, period=period)], "level + season", time).prepare()[0].diffusion
    assert diffusion.diffuse.count(False) == count


@pytest.mark.long
def test_a_component_in_discrete_time_stands_beside_a_trend():
    start = {"x": {"mean": 0, "sd": 0.5}}
    steps = {"kind": "autoregression", "states": ["x"], "matrix": 0.6, "noise": 0.4, "initial": start}
    time = np.cumsum(np.arange(40) % 3 + 1) / 8 - 1 / 8
    result = run(study_of([TREND, steps], "level + x", time))
    kernel = trend_kernel(time) + 0.25 * scipy.linalg.toeplitz(0.6 ** np.arange(40))
    assert result.attrs["log_evidence"] == pytest.approx(flat_evidence(values_at(time), kernel, [time**0, time]))


OU = {"kind": "ou", "rate": 1, "sigma": 1}


@pytest.mark.parametrize(
    ("second", "key", "words"),
    [
        (OU, "state", "already has a state named 'x'"),
        (OU | {"state": "z", "mean": "x"}, "mean", "components are independent"),
        (OU | {"state": "z", "rate": "typo"}, "rate", "Unknown name"),
        (season(2, period=0), "period", "The period must be positive"),
        ({"kind": "matern", "state": "z", "order": 2, "length": 1, "sd": 1}, "order", "0.5, 1.5 or 2.5"),
        ({"kind": "none"}, "kind", "needs a hidden state"),
    ],
)
def test_an_error_names_its_component_and_its_remedy_works(second, key, words):
    study = study_of([OU, second], "x", QUARTERS)
    with pytest.raises(InputError, match=words) as caught:
        study.check()
    assert caught.value.where == ("prior", 1, key)
    if key in ("state", "order"):
        mend(Edits(study), caught.value.remedy)
        study.check()
        assert study.likelihoods[0].mean == "x"


@pytest.mark.parametrize("is_curved", [False, True])
def test_remedies_give_a_finite_start_where_one_is_needed(is_curved):
    well = {"kind": "double_well", "rate": 1, "sigma": 1, "initial": {"x": {"mean": 0, "sd": 1}}}
    study = study_of(
        [TREND, season(2), well if is_curved else OU], "level + season + x", QUARTERS, method={"kind": "particle"}
    )
    for index in range(2):
        with pytest.raises(InputError, match="finite") as caught:
            study.check()
        assert caught.value.remedy.where == ("prior", index, "initial")
        mend(Edits(study), caught.value.remedy)
    study.check()


@pytest.mark.long
@pytest.mark.parametrize("family", [{"kind": "poisson"}, {"kind": "negative_binomial", "size": 400}])
def test_large_counts_are_forecast_as_their_logarithms_would_be(family):
    """The log of a count near m is close to Gaussian, with the variance 1/m + 1/size."""
    time = np.arange(72) / 12
    rate = np.exp(5 + 0.1 * time + 0.3 * np.sin(2 * np.pi * time))
    counts = np.random.default_rng(3).poisson(rate)
    priors = [{"kind": "trend", "sigma": 0.03, "slope_sigma": 0.02}, season(2, sigma=0.02)]
    tables = {"forecast": {"held_out": 5}, "residuals": {}}
    likelihood = family | {"rate": "exp(level + season)"}
    ours = run(study_of(priors, "", time, counts, likelihood, method={"kind": "ep", "accuracy": 0}, **tables))
    normal = study_of(priors, "", time, likelihood={"kind": "gaussian", "mean": "level + season", "sd": "s"}, **tables)
    sd = np.sqrt(1 / rate + 1 / family.get("size", np.inf))
    normal.set_data({"time": time, "y": np.log(counts), "s": sd}, time="time")
    theirs = run(normal)

    found, exact = (each["forecast/path"].to_dataset().sel(state=["level", "season"]) for each in (ours, theirs))
    assert np.abs((found["mean"] - exact["mean"]) / exact["sd"]).max() < 0.2
    np.testing.assert_allclose(found["sd"], exact["sd"], rtol=0.1)
    scores = ours["forecast/scores"]["score"].values
    expected = theirs["forecast/scores"]["score"].values - np.log(counts[-scores.shape[1] :])
    assert np.isnan(scores).sum() == 1 and np.nanmean(np.abs(scores - expected)) < 0.1
    residuals = (each["residuals"]["residual"].values[12:, 0] for each in (ours, theirs))
    assert np.sqrt(np.mean(np.subtract(*residuals) ** 2)) < 0.25
