"""The samplers' results as ArviZ reads them."""

import numpy as np
import pytest
import scipy

import explorer
from engines.inference.sampling import pointwise
from tests.support import make_study, run

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::FutureWarning")]

TIME = np.arange(12.0)
MEASURED = np.array([0.3, -0.2, 0.9, 1.1, 0.4, np.nan, -0.6, 0.2, 0.1, 1.3, 0.8, -0.4])
WALK = """
[data]
file = "data.csv"
time = "time"
[prior]
kind = "brownian"
sigma = 0.3
initial = { x = { mean = 0, sd = 1 } }
[[likelihood]]
kind = "gaussian"
column = "y"
mean = "x"
sd = 1
[method]
kind = "nuts"
steps = 22
warmup = 60
"""
# The state is known, so each draw's log likelihoods follow from its parameter alone.
RATES = """
[[data]]
name = "events"
kind = "events"
file = "events.csv"
time = "time"
window = [0, 4]
[[data]]
name = "counts"
kind = "counts"
file = "counts.csv"
time = "time"
[prior]
kind = "brownian"
sigma = 0
initial = { x = { mean = 0, sd = 0 } }
[parameters]
a = { start = 1, prior = "LogNormal(0, 1)" }
[[likelihood]]
kind = "cox"
intensity = "a*exp(x)"
[[likelihood]]
kind = "poisson"
data = "counts"
column = "n"
rate = "3*a*exp(x)"
bin = 1
[quantities]
wait = "1/a"
[method]
kind = "slice"
draws = 100
warmup = 30
steps = 100
"""


def test_arviz_finds_the_exact_leave_one_out_score_and_the_trajectories(tmp_path):
    import arviz

    explorer.save(run(make_study(WALK, data={"time": TIME, "y": MEASURED})), tmp_path / "result.nc")
    result = explorer.load(tmp_path / "result.nc")
    time, y = TIME[~np.isnan(MEASURED)], MEASURED[~np.isnan(MEASURED)]
    precision = np.linalg.inv(1 + 0.09 * np.minimum.outer(time, time) + np.eye(len(y)))
    exact = scipy.stats.norm.logpdf(precision @ y / np.diag(precision), scale=np.diag(precision) ** -0.5)
    np.testing.assert_array_equal(result["log_likelihood"]["time"], time)
    assert set(result["log_likelihood"]["source"].values) == {"y"}
    for data in (arviz.from_datatree(result), arviz.from_netcdf(tmp_path / "result.nc")):
        np.testing.assert_allclose(arviz.loo(data, pointwise=True).loo_i, exact, atol=0.05)

    stats, trace = result["sample_stats"], result["trace"].to_dataset()
    kept = trace.isel(iteration=trace["warmup"].values == 0)
    assert stats["diverging"].dtype == bool
    np.testing.assert_array_equal(stats["diverging"].sum("draw"), result["diagnostics"]["divergences"])
    np.testing.assert_allclose(stats["lp"].mean("chain"), kept["objective"])
    assert (stats["energy"] > -stats["lp"]).all() and (arviz.bfmi(stats["energy"].values) > 0.3).all()
    assert ((2 ** (stats["tree_depth"] - 1) <= stats["n_steps"]) & (stats["n_steps"] < 2 ** stats["tree_depth"])).all()
    assert "Divergent trajectories: 0." in explorer.summary(result).diagnostics


def test_events_are_scored_by_stretches_and_thinned_draws_keep_their_numbers(monkeypatch):
    monkeypatch.setattr(pointwise, "STORED_NUMBERS", 1)
    study = explorer.Study.from_toml(RATES)
    study.files.uploads["events.csv"] = b"time\n0.5\n1.3\n1.31\n2.9\n3.5\n"
    study.files.uploads["counts.csv"] = b"time,n\n1,4\n2,0\n3,6\n"
    result = run(study)
    logs = result["log_likelihood"]["data"]
    assert logs.sizes["draw"] == pointwise.FEWEST_DRAWS and logs["draw"][-1] == 99
    a = result["posterior"]["a"].sel(draw=logs["draw"]).values
    np.testing.assert_allclose(logs[..., logs["source"] == "stretch"].sum("observation"), 5 * np.log(a) - 4 * a)
    np.testing.assert_allclose(
        logs[..., logs["source"] == "n"], scipy.stats.poisson.logpmf([4, 0, 6], 3 * a[..., None])
    )

    table = explorer.summary(result).table
    assert table.loc["wait", "estimate"] == pytest.approx(float((1 / result["posterior"]["a"]).mean()))
    assert table.loc["a", "r_hat"] == result["diagnostics"]["r_hat"].sel(parameter="a")
