"""Forecasts by particles: their intervals for new data, their guide, and their warnings."""

import numpy as np
import pytest
import scipy.stats

from explorer.plots.paths import band_charts
from tests.support import make_study, run

COUNTS = """
data = { file = "rows.csv", time = "time", series = "unit" }
prior = { kind = "brownian", sigma = 0.3, initial = { x = { mean = 0, sd = 1 } } }
likelihood = { kind = "poisson", column = "y", rate = "exp(x)", exposure = "e" }
method = { kind = "ep" }
forecast = { held_out = 5, draws = 4, particles = 200 }
"""
ROWS = 9


def simulated_counts(series, exposure):
    generator = np.random.default_rng(0)
    path = np.cumsum(generator.normal(size=(series, ROWS)) * np.append(1, np.full(ROWS - 1, 0.3)), axis=1)
    counts = generator.poisson(exposure * np.exp(path))
    unit, time = np.divmod(np.arange(counts.size), ROWS)
    return counts, {"unit": unit, "time": time, "y": counts.ravel(), "e": exposure}


@pytest.mark.long
def test_scores_of_sharp_counts_agree_with_a_filter_on_a_grid():
    (counts,), rows = simulated_counts(1, 2000)
    result = run(make_study(COUNTS, rows=rows))
    grid = np.linspace(-4, 4, 2001)
    step = scipy.stats.norm(0, 0.3).pdf(grid[:, None] - grid) * (grid[1] - grid[0])
    likelihoods = scipy.stats.poisson.pmf(counts[:, None], 2000 * np.exp(grid))
    law, filtered = scipy.stats.norm.pdf(grid), []
    for likelihood in likelihoods:
        filtered.append(law * likelihood / (law @ likelihood))
        law = step @ filtered[-1]
    scores = result["forecast/scores"]
    for row, one, two in zip(range(6, ROWS), *scores["score"].values, strict=True):
        assert one == pytest.approx(np.log(likelihoods[row] @ step @ filtered[row - 1]), abs=0.05)
        assert two == pytest.approx(np.log(likelihoods[row] @ step @ (step @ filtered[row - 2])), abs=0.25)
    assert scores["effective_particles"][0].min() > 400  # Of 800. Unguided, about a tenth would count.


@pytest.mark.long
def test_intervals_for_counts_cover_nine_in_ten():
    counts, rows = simulated_counts(200, 100)
    result = run(make_study(COUNTS.replace("draws = 4", "ahead = 0, draws = 4"), rows=rows))
    quantiles = result["forecast/measurements"]["quantiles"].sel(column="y", quantile=[0.05, 0.95])
    for row in (6, 8):
        low, high = quantiles.sel(time=row).values.T
        inside = np.mean((low <= counts[:, row]) & (counts[:, row] <= high))
        assert inside == pytest.approx(0.9, abs=3 * (0.09 / 200) ** 0.5)
    _, low, high = band_charts(result)[0].layers["forecast data"]
    np.testing.assert_allclose([low[-1], high[-1]], quantiles[0, -1] / 100)


BINS = """
data = { file = "rows.csv", time = "time" }
prior = { kind = "brownian", sigma = "sigma", initial = { x = { mean = 0, sd = 0 } } }
likelihood = { kind = "poisson", column = "y", rate = "t * exp(x)", exposure = "size", bin = 1 }
parameters = { sigma = 0, size = 10 }
method = { kind = "particle" }
forecast = { held_out = 3, draws = 4, particles = 50 }
"""


@pytest.mark.long
def test_a_count_in_a_future_bin_is_poisson_about_the_integral_of_its_rate():
    result = run(make_study(BINS, rows={"time": np.arange(6), "y": 5 + 10 * np.arange(6)}))
    found = result["forecast/measurements"].to_dataset().sel(column="y")
    assert found["mean"].sel(time=slice(5.001, None)).isnull().all()
    found = found.sel(time=[3, 4, 5])
    np.testing.assert_allclose([found["mean"], found["sd"] ** 2, 10 * found["middle"]], [[35, 45, 55]] * 3)
    exact = scipy.stats.poisson(np.c_[[35, 45, 55]]).ppf(found["quantile"])
    np.testing.assert_allclose(found["quantiles"], exact, atol=1)
    assert not result.attrs["warnings"]


@pytest.mark.long
def test_scores_that_rest_on_few_particles_are_said_to_be_doubtful():
    study = make_study(BINS, rows={"time": np.arange(6), "y": 50_000 + 100_000 * np.arange(6)})
    study.parameters["sigma"].start, study.parameters["size"].start = 0.3, 100_000
    (warning,) = [each for each in study.run().finish().warnings if "scores cannot be trusted" in each]
    assert (warning.remedy.where, warning.remedy.value) == (("forecast", "particles"), 500)


SKEWED = """
data = { file = "rows.csv", time = "time" }
prior = { kind = "brownian", sigma = 0.5, initial = { x = { mean = 0, sd = 0 } } }
likelihood = { kind = "gaussian", column = "y", mean = "exp(x)", sd = 0.7 }
method = { kind = "particle" }
forecast = { held_out = 0.001, ahead = 0 }
"""


@pytest.mark.long
def test_intervals_for_a_nonlinear_measurement_agree_with_quadrature():
    result = run(make_study(SKEWED, rows={"time": [0, 1], "y": [1.0, 1.0]}))
    found = result["forecast/measurements"].to_dataset().sel(column="y", time=1)
    means = np.exp(0.5 * scipy.stats.norm.ppf((np.arange(5000) + 0.5) / 5000))
    levels = scipy.stats.norm(means[:, None], 0.7).cdf(found["quantiles"]).mean(axis=0)
    wanted = found["quantile"].values
    assert np.all(np.abs(levels - wanted) < 4 * np.sqrt(wanted * (1 - wanted) / 2048))
    assert found["sd"] == pytest.approx(np.sqrt(means.var() + 0.49), rel=0.05)
