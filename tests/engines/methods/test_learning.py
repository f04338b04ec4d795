import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.signal
import scipy.stats
import statsmodels.api as sm
from statsmodels.tools.numdiff import approx_hess

from explorer import Study
from explorer.samples import data_files
from tests.support import make_study, run, set_values

NILE = pd.read_csv(data_files()["nile.csv"])


def local_level(values):
    model = sm.tsa.UnobservedComponents(np.asarray(values, float), "local level", loglikelihood_burn=0, tolerance=0)
    model.ssm.initialize_known(np.array([1000.0]), np.array([[1e8]]))
    return model


def estimates(result, name="estimate"):
    return result["parameters"][name].to_series()


def test_the_nile_matches_the_textbook_and_statsmodels():
    result = run(Study.example("nile"))
    found, model = estimates(result)[["tau", "sigma"]].to_numpy(), local_level(NILE["volume"])
    np.testing.assert_allclose(found**2, [15099, 1469.1], rtol=0.01)
    peer, path = model.smooth(found**2), result["path"].to_dataset().sel(time=NILE["year"].to_numpy(), state="x")
    np.testing.assert_allclose(path["mean"], peer.smoothed_state[0], atol=1e-6, rtol=0)
    np.testing.assert_allclose(path["sd"], np.sqrt(peer.smoothed_state_cov[0, 0]), atol=1e-6, rtol=0)
    assert result.attrs["log_evidence"] == pytest.approx(peer.llf_obs.sum(), abs=1e-6)
    assert result.attrs["evidence_parameters"] == "maximised"
    curvature = -approx_hess(np.log(found), lambda point: model.loglikeobs(np.exp(2 * point)).sum())
    log_sd = np.sqrt(np.diag(np.linalg.inv(curvature)))
    np.testing.assert_allclose(estimates(result, "sd")[["tau", "sigma"]], found * log_sd, rtol=2e-3)
    assert float(np.log(result["posterior"]["sigma"]).std()) == pytest.approx(log_sd[1], rel=4 / np.sqrt(4000))
    density = result["parameters"].to_dataset().sel(parameter="tau")
    assert np.trapezoid(density["density"], density["value"]) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(("sigma", "tau"), [(1, 1), (1e5, 1e5), (0.1, 3000), (3000, 1)])
def test_the_start_does_not_matter(sigma, tau):
    found = estimates(run(set_values(Study.example("nile"), sigma=sigma, tau=tau)))
    np.testing.assert_allclose(found[["tau", "sigma"]] ** 2, [15099, 1469.1], rtol=0.01)


def test_a_variance_that_the_data_put_at_zero_is_reported():
    study = Study.example("nile")
    study.files.uploads["nile.csv"] = NILE.assign(volume=1000 + 100 * (-1) ** NILE.index).to_csv().encode()
    result = run(study)
    assert estimates(result)["sigma"] < 0.1
    assert "sigma" in result.attrs["warnings"] and "tau" not in result.attrs["warnings"]


REGRESSION = """
[data]
file = "data.csv"
time = "time"
[prior]
kind = "brownian"
sigma = 0
initial = { x = { mean = "level", sd = 0 } }
[parameters]
level = { start = 0 }
shift = 0
tau = { start = 1, prior = "LogNormal(0, 30)" }
[[likelihood]]
kind = "gaussian"
column = "y"
mean = "x + shift"
sd = "tau"
"""


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6, 1e9])
def test_a_prior_enters_with_its_jacobian_in_any_units(scale, seed):
    y = np.random.default_rng(seed).normal(5, 2, 12) * scale
    result = run(make_study(REGRESSION, data={"time": np.arange(12), "y": y}))

    def evidence(log_tau):
        return scipy.stats.norm.logpdf(y, y.mean(), np.exp(log_tau)).sum()

    best = scipy.optimize.minimize_scalar(lambda u: u**2 / 1800 - evidence(u), np.log(scale) + np.array([0, 1])).x
    np.testing.assert_allclose(estimates(result), [y.mean(), np.exp(best)], rtol=2e-4)
    assert estimates(result, "sd")["level"] == pytest.approx(np.exp(best) / np.sqrt(12), rel=1e-3)
    assert result.attrs["log_evidence"] == pytest.approx(evidence(best), abs=1e-4)


def test_parameters_that_trade_off_are_named():
    y = np.random.default_rng(0).normal(5, 2, 12)
    study = make_study(REGRESSION, data={"time": np.arange(12), "y": y})
    study.parameters["shift"].learn = True
    result = run(study)
    assert estimates(result)[["level", "shift"]].sum() == pytest.approx(y.mean(), abs=1e-3)
    assert "level and shift trade off" in result.attrs["warnings"]
    assert list(np.isinf(estimates(result, "sd"))) == [True, True, False]


def test_ep_learns_a_poisson_regression_as_statsmodels_does():
    text = """
        [data]
        file = "data.csv"
        kind = "counts"
        time = "time"
        [prior]
        kind = "brownian"
        drift = "slope"
        sigma = 0
        initial = { x = { mean = "level", sd = 0 } }
        [parameters]
        level = { start = 0 }
        slope = { start = 0, range = [-2, 2] }
        [[likelihood]]
        kind = "poisson"
        column = "n"
        rate = "exp(x)"
        [method]
        kind = "ep"
    """
    time = np.arange(15.0)
    counts = np.random.default_rng(1).poisson(np.exp(3 - 0.2 * time))
    result = run(make_study(text, data={"time": time, "n": counts}))
    peer = sm.GLM(counts, sm.add_constant(time), sm.families.Poisson()).fit()
    assert np.abs((estimates(result) - peer.params) / peer.bse).max() < 0.002
    np.testing.assert_allclose(estimates(result, "sd"), peer.bse, rtol=0.002)
    assert result.attrs["log_evidence"] == pytest.approx(peer.llf, abs=1e-5)


@pytest.mark.long
def test_many_parameters_with_sites_reach_the_peak_that_differences_find():
    """Seven parameters take gradients. With one of them fixed at its estimate, the other six take differences."""
    generator = np.random.default_rng(0)
    path = scipy.signal.lfilter([0.3], [1, -0.85], generator.normal(size=80))
    rates = {"a": "exp(a0 + x)", "b": "exp(b0 + b1*x)", "c": "exp(c0 + c1*x)"}
    counts = {
        name: generator.poisson(np.exp(2 + slope * path)) for name, slope in zip(rates, (1, 0.6, -1), strict=True)
    }

    def fitted(**fixed):
        parameters = {name: {"start": 0.1} for name in ("a0", "b0", "b1", "c0", "c1")}
        parameters |= {name: {"start": 4.0, "range": [0, np.inf]} for name in ("k", "s")}
        prior = {"drift": {"x": "-k*x"}, "noise": {"x": "s"}, "initial": {"x": {"mean": 0, "sd": 0.5}}}
        study = Study.from_dict(
            {
                "prior": {"kind": "equations", **prior},
                "parameters": parameters | fixed,
                "likelihood": [{"kind": "poisson", "column": name, "rate": rate} for name, rate in rates.items()],
                "method": {"kind": "ep", "accuracy": 0, "paths": 0, "search": False},
            }
        )
        study.set_data({"time": np.arange(80) / 4} | counts)
        return run(study)

    by_gradients = fitted()
    estimates = by_gradients["parameters"]["estimate"]
    by_differences = fitted(c1=float(estimates.sel(parameter="c1")))
    others = ["a0", "b0", "b1", "c0", "k", "s"]
    found = by_differences["parameters"]["estimate"].sel(parameter=others)
    np.testing.assert_allclose(estimates.sel(parameter=others), found, rtol=1e-3)
    assert by_gradients.attrs["log_evidence"] == pytest.approx(by_differences.attrs["log_evidence"], abs=1e-5)
