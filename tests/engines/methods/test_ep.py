"""With one non-Gaussian point term EP is exact, so quadrature in one dimension is an independent answer."""

import numpy as np
import pytest
import scipy.optimize
import scipy.stats

from tests.support import make_study, run, set_values

PAIR = """
[data]
file = "data.csv"
time = "time"
window = [0, 2]
[prior]
kind = "equations"
drift = {{ x = "0", z = "0" }}
noise = {{ x = "sigma", z = "sigma" }}
initial = {{ x = {{ mean = "centre", sd = "spread" }}, z = {{ mean = 0, sd = "spread" }} }}
[parameters]
sigma = 0.5
centre = 0.3
spread = 1
low = 0
high = 1
[[likelihood]]
{}
[method]
kind = "ep"
accuracy = 0
"""


def assert_exact(study, log_factor, around):
    """The term sits at time 1 and depends on x - z."""
    value = {name: builder.start for name, builder in study.parameters.items()}
    variance = value["spread"] ** 2 + value["sigma"] ** 2
    edges = np.linspace(*around, 400_001)
    u = (edges[1:] + edges[:-1]) / 2
    log_weights = scipy.stats.norm.logpdf(u, value["centre"], np.sqrt(2 * variance)) + log_factor(u)
    weights = np.exp(log_weights - log_weights.max())
    mean = np.average(u, weights=weights)
    sd = np.sqrt(variance / 2 + np.average((u - mean) ** 2, weights=weights) / 4)
    result = run(study)
    x = result["path"].to_dataset().sel(time=1, state="x")
    assert float(x["mean"]) == pytest.approx((value["centre"] + mean) / 2, abs=2e-4 * sd)
    assert float(x["sd"]) == pytest.approx(sd, rel=2e-4)
    evidence = log_weights.max() + np.log(weights.sum() * (u[1] - u[0]))
    assert result.attrs["log_evidence"] == pytest.approx(evidence, abs=1e-3)


@pytest.mark.parametrize(("count", "spread"), [(0, 1), (3, 1), (800, 10), (100_000, 0.1)])
def test_a_count_with_exposure(count, spread):
    text = PAIR.format('kind = "poisson"\ncolumn = "n"\nrate = "exp(x - z)"\nexposure = "area (ha)"')
    study = set_values(make_study(text, data={"time": [1], "n": [count], "area (ha)": [2.5]}), spread=spread)
    assert_exact(study, lambda u: scipy.stats.poisson.logpmf(count, 2.5 * np.exp(u)), (-15, 15))


@pytest.mark.parametrize(("low", "high"), [(-0.5, 0.25), (1, 1.001), (20, 21), (-30, 0)])
def test_a_gate(low, high):
    text = PAIR.format('kind = "box"\nof = "x - z"\nlow = "low"\nhigh = "high"\ntimes = [1]')
    assert_exact(set_values(make_study(text, data={"time": [1]}), low=low, high=high), np.zeros_like, (low, high))


def test_a_one_sided_gate_on_a_curve():
    text = PAIR.format('kind = "box"\nof = "exp(x - z)"\nlow = 2\ntimes = [1]')
    assert_exact(make_study(text, data={"time": [1]}), np.zeros_like, (np.log(2), 15))


def test_noise_that_depends_on_another_state():
    text = PAIR.format('kind = "gaussian"\ncolumn = "y"\nmean = "x"\nsd = "exp(z/2)"')
    path = run(make_study(text, data={"time": [1], "y": [3.0]}))["path"].to_dataset().sel(time=1)
    x, z = grid = np.meshgrid(*[np.linspace(-9, 9, 1500)] * 2)
    weights = np.exp(-((x - 0.3) ** 2 + z**2) / 2.5) * scipy.stats.norm.pdf(3, x, np.exp(z / 2))
    means = [np.average(each, weights=weights) for each in grid]
    sds = [np.average((each - mean) ** 2, weights=weights) ** 0.5 for each, mean in zip(grid, means, strict=True)]
    np.testing.assert_allclose(path["mean"], means, atol=0.02)
    np.testing.assert_allclose(path["sd"], sds, rtol=0.02)


TYPES = """
[data]
file = "data.csv"
kind = "events"
time = "time"
mark = "type"
series = "trial"
window = [0, 4]
recorded = { short = [0, 1], empty = [0, 2] }
[prior]
kind = "brownian"
sigma = "sigma"
initial = { x = { mean = "centre", sd = "spread" } }
[parameters]
sigma = 0
centre = 0
spread = 1
[[likelihood]]
kind = "cox"
intensity = { up = "exp(x)", down = "3*exp(-x)", never = 0.5 }
[method]
kind = "ep"
"""


def events(ups):
    generator = np.random.default_rng(0)
    trial = ["long"] * (ups + 2) + ["short"] * 3
    time = generator.uniform(size=len(trial)) * np.where(np.array(trial) == "long", 4, 1)
    time[1] = time[0]
    return {"time": time, "trial": trial, "type": ["up"] * ups + ["down"] * 4 + ["up"]}


@pytest.mark.parametrize(("centre", "spread", "ups"), [(0, 1, 10), (0, 100, 10), (-8, 5, 14), (20, 3, 12)])
def test_typed_events_reach_the_variational_optimum_from_any_prior(centre, spread, ups):
    """For a constant state, the bound that EP's updates maximise has two unknowns in each series."""
    result, total = run(set_values(make_study(TYPES, data=events(ups)), centre=centre, spread=spread)), 0.0
    for label, length, up, down in (("long", 4, ups, 2), ("short", 1, 1, 2), ("empty", 2, 0, 0)):

        def negative_bound(point, length=length, up=up, down=down):
            mean, variance = point[0], np.exp(2 * point[1])
            void = length * (np.exp(variance / 2) * (np.exp(mean) + 3 * np.exp(-mean)) + 0.5)
            divergence = (variance + (mean - centre) ** 2) / (2 * spread**2) - 0.5 + np.log(spread) - point[1]
            return void + divergence - (up - down) * mean - down * np.log(3)

        best = scipy.optimize.minimize(negative_bound, [0, -1], tol=1e-10)
        path = result["path"].to_dataset().sel(series=label)
        np.testing.assert_allclose(path["mean"], best.x[0], atol=1e-5)
        np.testing.assert_allclose(path["sd"], np.exp(best.x[1]), atol=1e-5)
        band = result["signals"].to_dataset().sel(series=label, signal="intensity of down", quantile=0.95)
        np.testing.assert_allclose(band["quantiles"], 3 * np.exp(1.6448536 * np.exp(best.x[1]) - best.x[0]), rtol=1e-4)
        total -= best.fun
    assert result.attrs["log_evidence"] == pytest.approx(total, abs=1e-6)


def test_running_out_of_iterations_is_said():
    study = make_study(TYPES, data=events(10))
    study.method.iterations = 2
    snapshot = study.run().finish()
    assert (snapshot.status, snapshot.result.attrs["converged"]) == ("unconverged", 0)
    assert "did not converge in 2 iterations" in snapshot.result.attrs["warnings"]


def test_a_gate_that_a_known_path_misses_is_a_failure_with_its_time():
    text = PAIR.format('kind = "box"\nof = "x - z"\nlow = "low"\nhigh = "high"\ntimes = [1]')
    snapshot = set_values(make_study(text, data={"time": [1]}), sigma=0, spread=0, low=0.5).run().finish()
    assert snapshot.status == "failed"
    assert "at time 1," in snapshot.failure and "widen the prior" in snapshot.failure
