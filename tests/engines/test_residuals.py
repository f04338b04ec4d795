"""One-step predictions against statsmodels, closed forms and a lattice filter; and the verdict on their residuals."""

import holoviews as hv
import numpy as np
import pytest
import scipy.stats
import xarray as xr
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from engines.analyses.residuals.leftovers import FALSE_ALARMS, leftovers
from engines.model.data.clock import Clock
from explorer import fit, load, plots, save
from tests.support import make_study, van_loan

TREND = """
[data]
file = "data.csv"
time = "t0"
series = "unit"
[prior]
kind = "equations"
drift = { x = "v", v = "0" }
noise = { x = 0.5, v = 0.1 }
initial = { x = { mean = 0, sd = WIDTH }, v = { mean = 0, sd = WIDTH } }
[parameters]
width = 3
[[likelihood]]
kind = "gaussian"
column = "a"
mean = "x"
sd = 0.3
[[likelihood]]
kind = "gaussian"
column = "b"
mean = "2*x"
sd = 0.7
[residuals]
"""
WALK = """
[data]
file = "data.csv"
time = "t0"
[prior]
kind = "equations"
drift = { x = "0" }
noise = { x = 0.2 }
initial = { x = { mean = 1, sd = "width" } }
[parameters]
width = 1
[[likelihood]]
column = "y"
LIKELIHOOD
[residuals]
particles = 8000
"""


def peer(time, values, width):
    """The filter of statsmodels for `TREND`, with its exact diffuse start if there is no `width`."""
    steps = [van_loan(np.eye(2, k=1), np.zeros(2), np.diag([0.25, 0.01]), gap) for gap in np.diff(time, append=99)]
    model = KalmanFilter(2, 2, tolerance=0)
    model.bind(np.ascontiguousarray(values))
    model["design"], model["obs_cov"], model["selection"] = [[1, 0], [2, 0]], np.diag([0.09, 0.49]), np.eye(2)
    model["transition"], model["state_cov"] = (np.stack([each[part] for each in steps], -1) for part in (0, 2))
    model.filter_univariate = True
    model.initialize_known(np.zeros(2), width**2 * np.eye(2)) if width else model.initialize_diffuse()
    return model.filter()


@pytest.mark.long
@pytest.mark.parametrize("width", [3, 1e9, np.inf])
def test_exact_residuals_agree_with_statsmodels(width):
    generator = np.random.default_rng(0)
    time = np.tile(np.append(0, generator.uniform(0.2, 1, 24).cumsum()), 2)
    time[10] = time[9]
    values = 50 + generator.normal(size=(50, 2)) + [0, 50]
    values[[4, 30], 0] = values[[4, 7], 1] = np.nan
    unit, order = np.repeat(["p", "q"], 25), np.arange(50).reshape(2, -1).T.ravel()
    data = {"t0": time[order], "unit": unit[order], "a": values[order, 0], "b": values[order, 1]}
    text = TREND.replace("WIDTH", "inf" if width == np.inf else '"width"').replace("= 3", f"= {min(width, 1e9)}")
    result = fit(make_study(text, data=data))
    group = result["residuals"].to_dataset()
    for name in "pq":
        ours, own = group.isel(row=group["series"].values == name), unit == name
        theirs = peer(time[own], values[own], width if width == 3 else None)
        known = np.isfinite(values[own]) & (width == 3 or theirs.forecasts_error_diffuse_cov.diagonal() < 1e-9)
        sd = np.sqrt(theirs.forecasts_error_cov.diagonal()[known])
        assert ours["sd"].values[known] == pytest.approx(sd, rel=1e-6)
        assert ours["mean"].values[known] == pytest.approx(theirs.forecasts.T[known], abs=1e-6)
        assert ours["residual"].values[known] == pytest.approx(theirs.forecasts_error.T[known] / sd, abs=1e-6)
        assert np.array_equal(np.isfinite(ours["residual"]), known if width == np.inf else np.isfinite(values[own]))
        filtered = result["filtered"].to_dataset().sel(series=name).sel(time=time[own][11:], method="nearest")
        assert filtered["mean"].values == pytest.approx(theirs.filtered_state.T[11:], abs=1e-6)
        assert filtered["sd"].values ** 2 == pytest.approx(theirs.filtered_state_cov.diagonal()[11:], rel=1e-6)
    if width == np.inf:
        assert list(np.isinf(result["filtered"]["sd"].sel(series="p", time=0).values)) == [False, True]
    else:
        assert float(group["log_score"].sum()) == pytest.approx(result.attrs["log_evidence"], abs=1e-6)
    assert hv.render(plots.bands(result, filtered=True, series="q"), backend="bokeh").children


@pytest.mark.long
@pytest.mark.parametrize("width", [1, 30])
def test_counts_are_ranked_at_random_within_their_exact_probabilities(width, tmp_path):
    generator = np.random.default_rng(1)
    counts = generator.poisson(np.exp(1.5 + 0.2 * generator.normal(size=40).cumsum()))
    text = WALK.replace("LIKELIHOOD", 'kind = "poisson"\nrate = "exp(x)"').replace("width = 1", f"width = {width}")
    result = fit(make_study(text, data={"t0": np.arange(40), "y": counts}))
    group = result["residuals"].to_dataset().sel(column="y")
    x = np.linspace(-6, 8, 701)
    mass, kernel = 0.02 * scipy.stats.norm.pdf(x, 1, width), 0.02 * scipy.stats.norm.pdf(x, x[:, None], 0.2)
    shares = []
    for row, count in enumerate(counts):
        law = scipy.stats.poisson(np.exp(x))
        below, own = mass @ law.cdf(count - 1), mass @ law.pmf(count)
        assert float(group["log_score"][row]) == pytest.approx(np.log(own), abs=0.2)
        if row:
            rank = scipy.stats.norm.cdf(float(group["residual"][row]))
            assert below - 0.02 < rank < below + own + 0.02
            shares.append((rank - below) / own)
        mass = mass * law.pmf(count) / own
        assert result["filtered"]["mean"].sel(time=row).item() == pytest.approx(mass @ x, abs=0.05)
        mass = mass @ kernel
    assert scipy.stats.kstest(shares, "uniform").pvalue > 0.001
    for plot in (plots.residuals, plots.autocorrelation, plots.quantiles):
        assert hv.render(plot(result), backend="bokeh")
    save(result, tmp_path / "result.nc")
    xr.testing.assert_equal(load(tmp_path / "result.nc")["residuals"].to_dataset(), result["residuals"].to_dataset())


@pytest.mark.long
def test_particles_survive_a_wide_start_and_an_outlier():
    values = 20 + 0.2 * np.random.default_rng(2).normal(size=40).cumsum()
    values[25:] += 2
    exact, by_particles = (
        fit(make_study(text.replace("width = 1", "width = 1e4"), data={"t0": np.arange(40), "y": values}))["residuals"]
        for mean in ("x", "x + 1e-30*sin(x)")
        for text in [WALK.replace("LIKELIHOOD", f'kind = "gaussian"\nmean = "{mean}"\nsd = 0.05')]
    )
    assert (exact.attrs["filter"], by_particles.attrs["filter"]) == ("exact", "particle")
    assert by_particles["residual"].values == pytest.approx(exact["residual"].values, abs=0.1, rel=0.05)
    assert "outlier in y at 25" in by_particles.attrs["words"]


def faults(residual, time=None, sort="measurements"):
    time = np.arange(len(residual), dtype=float) if time is None else time
    variables = {"residual": residual, "sd": np.ones(len(time))}
    coordinates = {"time": ("row", time, {"long_name": "month"}), "series": ("row", [""] * len(time))}
    group = xr.Dataset(
        {name: (("row", "column"), values[:, None]) for name, values in variables.items()},
        coordinates | {"column": ["y"], "sort": ("column", [sort])},
    )
    return " ".join(leftovers(group, Clock(time[0], time[-1]), 1).faults)


@pytest.mark.parametrize(("rows", "is_even"), [(20, True), (200, True), (200, False)])
def test_white_noise_passes_at_the_stated_rate(rows, is_even):
    generator = np.random.default_rng(3)
    time = None if is_even else np.sort(generator.uniform(0, 100, rows))
    alarms = sum(bool(faults(generator.normal(size=rows), time)) for _ in range(300))
    assert alarms <= scipy.stats.binom.ppf(0.999, 300, FALSE_ALARMS)


def test_what_is_left_over_is_named():
    generator = np.random.default_rng(4)
    noise, even, uneven = generator.normal(size=300), np.arange(300), np.sort(generator.uniform(0, 300, 300))
    assert faults(0.8 * noise + np.sin(2 * np.pi * even / 12)).startswith("A cycle of about 12 months remains in y")
    assert faults(0.8 * noise + np.cos(2 * np.pi * uneven / 7), uneven).startswith("A cycle of about 7 months")
    assert faults(scipy.signal.lfilter([0.6], [1, -0.8], noise)).startswith("The errors of y come in runs")
    assert "more scatter than Poisson" in faults(1.5 * noise, sort="counts")
    assert faults(np.where(even == 70, -7, noise)) == "There is an outlier in y at 70 (-7.0 sd)."
    assert "too low" in faults(noise + 0.5)
    assert "changes over time: from 225 to 299" in faults(np.where(even < 225, 0.6, 1.7) * noise)
