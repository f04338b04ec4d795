"""Counts in bins, against closed forms and a plain Monte Carlo."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm, poisson

from engines.errors import InputError
from engines.inference.suitability import refusal
from engines.methods import METHODS
from engines.model.discretisation.bins import along_path
from engines.model.discretisation.discretised import accumulate, lay_out
from engines.model.discretisation.mesh import MeshPlan, initial_meshes
from explorer import Study
from explorer.plots.observed import measurements
from tests.support import make_study, run, set_values, with_method

TEXT = """
[data]
file = "d.csv"
kind = "counts"
time = "time"

[prior]
kind = "equations"
drift = { x = "-k * x" }
noise = { x = "sigma" }
initial = { x = { mean = "start", sd = "spread" } }

[parameters]
k = 1
sigma = 1
start = 0
spread = 0.5

[[likelihood]]
kind = "poisson"
column = "y"
rate = "exp(x)"
exposure = "e"
bin = "width"

[method]
kind = "auto"
"""

# A missing count, a gap, and counts on both sides of the grid's change of axis.
DATA = {
    "time": np.array([0, 1, 1.5, 2, 3]),
    "width": np.array([1, 0.5, 0.5, 0.5, 1]),
    "y": np.array([9, 0, np.nan, 3, 60]),
    "e": np.array([4, 2, 1, 5, 40]),
}
SEEN = ~np.isnan(DATA["y"])
START, END, COUNT, EXPOSURE = (
    each[SEEN] for each in (DATA["time"], DATA["time"] + DATA["width"], DATA["y"], DATA["e"])
)


def study_of(method="auto", data=DATA, sections=None, **likelihood):
    study = make_study(TEXT, d=data)
    document = study.to_dict() | {"method": {"kind": method}} | (sections or {})
    document["likelihood"][0] |= likelihood
    changed = Study.from_dict(document)
    changed.files = study.files
    return changed


@pytest.fixture(scope="module")
def monte_carlo():
    """The prior's paths, weighted: the log evidence, and the mean and sd at some times."""
    generator, count, step = np.random.default_rng(0), 400_000, 1 / 32
    state, integrals, kept = generator.normal(0, 0.5, count), np.zeros((len(START), count)), {}
    for time in np.arange(0, 4, step):
        kept |= {time: state} if time % 0.25 == 0 else {}
        later = state * np.exp(-step) + generator.normal(0, np.sqrt(-np.expm1(-2 * step) / 2), count)
        for index in np.flatnonzero((time >= START) & (time < END)):
            integrals[index] += step * (np.exp(state) + np.exp(later)) / 2
        state = later
    weights = poisson.pmf(COUNT[:, None], EXPOSURE[:, None] * integrals).prod(axis=0)
    paths = np.array(list(kept.values()))
    mean = np.average(paths, 1, weights)
    return np.log(weights.mean()), list(kept), mean, np.sqrt(np.average((paths - mean[:, None]) ** 2, 1, weights))


@pytest.mark.parametrize(("method", "tolerance"), [("particle", 0.1), ("ep", 0.04), ("grid", 0.04), ("nuts", 0.1)])
@pytest.mark.long
def test_the_posterior_is_that_of_a_plain_monte_carlo(monte_carlo, method, tolerance):
    log_evidence, time, mean, sd = monte_carlo
    result = run(study_of(method))
    path = result["path"].to_dataset().sel(state="x").interp(time=time)
    assert np.abs((path["mean"] - mean) / sd).max() < tolerance
    assert np.abs(path["sd"] / sd - 1).max() < tolerance
    assert method == "nuts" or abs(result.attrs["log_evidence"] - log_evidence) < tolerance


def test_a_known_path_gives_the_poisson_probability_of_its_integral():
    result = run(set_values(study_of("particle"), k=0, sigma=0, start=0.3, spread=0))
    exact = poisson.logpmf(COUNT, EXPOSURE * np.exp(0.3) * (END - START)).sum()
    assert result.attrs["log_evidence"] == pytest.approx(exact)


@pytest.mark.long
def test_the_grid_finds_a_static_level_from_large_counts():
    data = DATA | {"y": np.array([900, 410, np.nan, 500, 47]), "e": np.array([90, 90, 1, 90, 5])}
    result = run(set_values(study_of("grid", data), k=0, sigma=0, spread=2))
    level = np.linspace(2, 2.6, 2001)
    means = (data["e"] * data["width"])[SEEN, None] * np.exp(level)
    density = norm.pdf(level, 0, 2) * poisson.pmf(data["y"][SEEN, None], means).prod(axis=0)
    mean = np.average(level, weights=density)
    sd = np.sqrt(np.average((level - mean) ** 2, weights=density))
    assert result.attrs["log_evidence"] == pytest.approx(np.log(np.trapezoid(density, level)), abs=0.005)
    np.testing.assert_allclose(result["path"]["mean"], mean, atol=0.005 * sd)
    np.testing.assert_allclose(result["path"]["sd"], sd, rtol=0.005)


def test_sums_follow_the_rate_and_have_derivatives_where_it_is_undefined():
    data = DATA | {"time": DATA["time"] + DATA["width"]}
    problem, _ = study_of(data=data, rate="k * sqrt(x) * (1 + t) * width", bin_time="end").prepare()
    assert (problem.clock.start, problem.clock.end) == (0, 4)
    means = EXPOSURE * (END - START) ** 2 * (1 + (START + END) / 2)
    with jax.enable_x64():
        discretised = lay_out(problem, initial_meshes(problem, MeshPlan(18)))
        model, series = discretised.model, jax.tree.map(lambda each: jnp.asarray(each[0]), discretised.series)
        path = jnp.where((series.time > 2.5) & (series.time < 3), -1.0, 1.0)[:, None]

        def total(k):
            def visit(sums, node):
                return accumulate(model, series, {"k": k}, node, k**2 * path[node], sums)[::-1]

            return jax.lax.scan(visit, jnp.zeros(1), jnp.arange(discretised.capacity))[1].sum()

        assert total(1.0) == pytest.approx(poisson.logpmf(COUNT, means).sum())
        assert jax.jit(jax.grad(jax.grad(jax.grad(total))))(1.0) == pytest.approx(4 * COUNT.sum())
        found = jax.jit(lambda: along_path(model.bins[0], series.bins[0], {"k": 1.0}, path))()
        np.testing.assert_allclose(np.asarray(found)[np.asarray(series.bins[0].closes)], means)


def test_simulated_counts_integrate_the_rate_and_are_drawn_at_mid_bin():
    result = study_of(sections={"simulate": {}}, rate="1e9 * t^2").preview()
    time, drawn = measurements(result, "signal", "rate of y", None)
    np.testing.assert_allclose(time, (START + END) / 2)
    np.testing.assert_allclose(drawn, 1e9 * (END**3 - START**3) / 3 / (END - START), rtol=2e-4)


def test_a_bin_that_is_open_at_the_cut_is_held_out_and_scored():
    forecast = {"held_out": 2.25, "ahead": 1, "draws": 2, "particles": 4}
    result = run(set_values(study_of("particle", sections={"forecast": forecast}), k=0, sigma=0, spread=0))
    logs = poisson.logpmf(COUNT, EXPOSURE * (END - START))
    assert result.attrs["log_evidence"] == pytest.approx(logs[:2].sum())
    np.testing.assert_allclose(result["forecast/scores"]["score"][0], logs[2:])
    np.testing.assert_array_equal(measurements(result, "signal", "rate of y", None)[0], (START + END) / 2)


def test_dated_bins_meet_despite_rounding():
    data = {"time": np.arange("2020-01-01T00", "2020-01-03T00", dtype="datetime64[h]"), "y": 1, "e": 1}
    study = study_of(data=data, bin="1/24")
    study.data[0].unit = "day"
    problem, _ = study.prepare()
    assert problem.clock.end == np.datetime64("2020-01-03")
    np.testing.assert_array_equal(problem.bins[0].end[:-1], problem.bins[0].start[1:])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bin": 1.25}, "at time 0 and at time 1 overlap by 0.25"),
        ({"bin": 0}, "must be positive, but is 0"),
        ({"bin": "wdith"}, "no column 'wdith'"),
        ({"bin": 1e-30}, "too narrow"),
        ({"bin": None, "bin_time": "end"}, "Give the width"),
        ({"sections": {"data": {"file": "d.csv", "time": "time", "window": [0, 3]}}}, "window run from 0 to 4"),
    ],
)
def test_bad_bins_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        study_of(**changes).check()


def test_no_method_ignores_bins():
    study = study_of()
    problem, _ = study.prepare()
    for kind in ("kalman", "moments", "vsmc"):
        assert '"exposure"' in refusal(METHODS[kind](), problem)
    with pytest.raises(InputError, match='needs "cells" of at least'):
        with_method(study_of(data=DATA | {"y": DATA["y"] * 100}), kind="grid").check()
