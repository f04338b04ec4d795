"""`[quantities]`, against closed forms."""

import numpy as np
import pytest
import scipy

import explorer
from engines.errors import InputError
from explorer import Study
from explorer.exports.bands import bands_csv
from explorer.plots.learning import density_charts
from explorer.plots.paths import band_charts

TIME, MEASURED, NOISE = np.arange(5.0), np.array([0.4, 1.9, 2.2, 0.8, 1.5]), 0.3


def two_walks(method):
    """Only the sum of two walks is measured, so given the data they are strongly correlated."""
    start = {"mean": 0, "sd": 1}
    prior = {"drift": {"a": 0, "b": 0}, "noise": {"a": 0.5, "b": 0.5}, "initial": {"a": start, "b": start}}
    study = Study.from_dict(
        {
            "prior": {"kind": "equations", **prior},
            "parameters": {"weight": 2},
            "likelihood": [{"kind": "gaussian", "column": "y", "mean": "a + b", "sd": NOISE}],
            "quantities": {"total": "weight*(a + b) - 10", "clock": "weight*t", "square": "weight^2"},
            "method": {"kind": method},
        }
    )
    study.set_data({"time": TIME, "y": MEASURED}, time="time", kind="measurements")
    return study


def nile(**quantities):
    study = Study.example("nile")
    study.quantities = quantities
    return study


@pytest.mark.parametrize(
    ("method", "within"),
    [("kalman", 1e-6), *(pytest.param(each, 0.15, marks=pytest.mark.long) for each in ("grid", "particle", "slice"))],
)
def test_a_band_comes_from_the_joint_law_of_the_states(method, within):
    prior = 2 * (1 + 0.25 * np.minimum.outer(TIME, TIME))
    gain = prior @ np.linalg.inv(prior + NOISE**2 * np.eye(5))
    mean, sd = 2 * gain @ MEASURED - 10, 2 * np.sqrt(np.diag(prior - gain @ prior))
    result = explorer.fit(two_walks(method))
    bands = result["signals"].to_dataset().sel(time=TIME)
    total = bands.sel(signal="total")
    np.testing.assert_allclose(total["sd"], sd, rtol=within)
    np.testing.assert_allclose((total["quantiles"].sel(quantile=0.75) - mean) / sd, 0.67448975, atol=2 * within)
    np.testing.assert_allclose(bands["mean"].sel(signal="clock"), 2 * TIME, atol=1e-9)
    assert result["parameters"]["estimate"].sel(parameter="square") == 4
    assert "below zero" not in result.attrs["warnings"]
    assert "total" in [chart.y_label for chart in band_charts(result)] and '"total"' in bands_csv(result)


def test_a_quantity_of_parameters_has_their_joint_draws_and_leaves_the_fit_alone(tmp_path):
    plain, result = explorer.fit(nile()), explorer.fit(nile(ratio="sigma/tau"))
    assert result["path"].identical(plain["path"])
    draws, found = result["posterior"], result["parameters"].to_dataset()
    np.testing.assert_allclose(draws["ratio"], draws["sigma"] / draws["tau"])
    ratio, sigma, tau = (found.sel(parameter=name) for name in ("ratio", "sigma", "tau"))
    assert float(ratio["estimate"]) == pytest.approx(float(sigma["estimate"] / tau["estimate"]))
    # The parameters' draws are jointly log-normal, and so their ratio is log-normal.
    law = scipy.stats.lognorm(float(np.log(draws["ratio"]).std()), scale=float(ratio["estimate"]))
    assert float(ratio["sd"]) == pytest.approx(law.std(), rel=0.1)
    assert np.trapezoid(np.abs(ratio["density"] - law.pdf(ratio["value"])), ratio["value"]) < 0.1
    assert density_charts(result)[-1].x_label == "density of ratio"
    explorer.save(result, tmp_path / "result.nc")
    loaded = explorer.load(tmp_path / "result.nc")
    assert list(loaded["parameters"]["expression"].values) == ["", "", "sigma/tau"]
    assert Study.from_toml(loaded.attrs["study"]).quantities == {"ratio": "sigma/tau"}


def test_a_quantity_that_is_undefined_in_some_draws_says_so():
    with pytest.warns(explorer.FitWarning, match="The quantity root is undefined or overflows in"):
        result = explorer.fit(nile(root="sqrt(sigma - 30)"))
    assert np.isnan(result["parameters"]["sd"].sel(parameter="root"))


def test_simulated_data_give_the_true_values_and_are_not_moved():
    study = Study.example("oscillator")
    before = study.preview()
    study.quantities = {"period": "2*pi/sqrt(k)", "both": "x + v"}
    after = study.preview()
    assert after["observed_data"].identical(before["observed_data"])
    truth = after["truth"].to_dataset()
    assert float(truth["value"].sel(parameter="period")) == pytest.approx(2 * np.pi / np.sqrt(1.5))
    np.testing.assert_allclose(truth["signals"].sel(signal="both"), truth["path"].sum("state"))


@pytest.mark.parametrize(
    ("quantities", "cause"),
    [
        ({"q": "sigm/2"}, "Unknown name 'sigm'"),
        ({"p": "sigma", "q": "2*p"}, "is a quantity too"),
        ({"tau": "sigma"}, "already names a parameter"),
        ({"x": "sigma"}, "already names a state"),
        ({"draw": "sigma"}, "dimension of results"),
        ({"a b": "sigma"}, "cannot name a quantity"),
        ({"q": ["sigma"]}, "Expected a number"),
    ],
)
def test_a_bad_quantity_is_refused_at_its_place(quantities, cause):
    with pytest.raises(InputError, match=cause) as refused:
        nile(**quantities).check()
    assert refused.value.where == ("quantities", list(quantities)[-1])
