"""Replicated data and calibration studies, both ways: they pass what is right and catch what is wrong."""

from dataclasses import replace

import holoviews as hv
import numpy as np
import pytest
import scipy.stats
import xarray as xr

from engines.analyses.calibration.coverage import NOMINAL, coverage
from engines.fitting import stepping
from engines.inference.summary import LEVELS
from engines.numerics.quantiles import at_scores
from engines.run import Run
from explorer import InputError, Study, export, fit, load, plots, save
from tests.engines.test_check import case, finished
from tests.support import set_values


def followed(running, section, **keys):
    *_, last = running.follow(section, **keys)
    return last.result[section]


def nile(**values):
    study = set_values(Study.example("nile"), **values)
    for name in values:
        study.parameters[name].learn = False
    return study


@pytest.mark.parametrize("law", [scipy.stats.norm(3, 2), scipy.stats.lognorm(1.5)])
def test_a_law_is_rebuilt_from_its_quantiles(law):
    scores = np.linspace(-4, 4, 17)[:, None]
    found = at_scores(law.ppf(LEVELS)[None], LEVELS, scores, law.support()[0] == 0)
    assert found == pytest.approx(law.ppf(scipy.stats.norm.cdf(scores)))


def test_replicated_measurements_have_the_exact_predictive_law(tmp_path):
    running = finished(case("ou_gaussian"))
    group = followed(running, "predictive", replicates=5000)
    at = running.latest.result["path"].to_dataset().sel(state="x", time=group["time"].values)
    scores = (group["quantiles"].values - at["mean"].values[:, None]) / np.hypot(at["sd"].values, 0.25)[:, None]
    assert scores.mean(axis=0) == pytest.approx(scipy.stats.norm.ppf(LEVELS), abs=0.03)
    assert group.attrs["outcome"] == "good" and group.attrs["coverage"] > 0.9
    assert hv.render(plots.predictive(running.latest), backend="bokeh").children
    save(running.latest.result, tmp_path / "result.nc")
    export(load(tmp_path / "result.nc"), tmp_path / "report.html")
    assert "The 90% range holds" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("sigma", "tau", "said"),
    [(38, 123, ""), (10, 50, "more scatter"), (38, 400, "less scatter"), (0.1, 170, "in runs")],
)
def test_a_model_that_does_not_suit_the_data_is_caught(sigma, tau, said):
    found = followed(finished(nile(sigma=sigma, tau=tau)), "predictive").attrs
    assert found["outcome"] == ("poor" if said else "good") and said in found["words"]


@pytest.mark.long
def test_events_are_counted_in_bins_and_gates_are_not_replicated():
    running = finished(case("log_cox"))
    group, signal = followed(running, "predictive", bins=12), running.latest.result["signals"].to_dataset()
    assert list(group["observed"]) == list(np.histogram(running.problem.tables[0].time, np.arange(13))[0])
    means = [signal["mean"].sel(time=slice(start, start + 1)).integrate("time").item() for start in range(12)]
    assert group["quantiles"].sel(quantile=0.5).values == pytest.approx(means, abs=2)
    assert group.attrs["outcome"] == "good"
    assert followed(finished(case("soft_box")), "predictive").attrs["outcome"] == "unknown"


@pytest.mark.long
def test_hawkes_replicates_have_the_mean_count_of_the_fitted_process():
    likelihood = {"kind": "hawkes", "baseline": "mu", "branching": "alpha", "decay": 5}
    tables = {"data": {"kind": "events", "window": [0, 200]}, "simulate": {}, "likelihood": [likelihood]}
    study = Study.from_dict(tables | {"parameters": {"mu": 2, "alpha": 0.5}})
    group = followed(finished(study), "predictive", bins=4)
    low, middle, high = group["quantiles"].sel(quantile=[0.05, 0.5, 0.95]).mean("row").values
    # In a long bin of length T the mean is mu T / (1 - alpha), and the variance mu T / (1 - alpha)^3.
    assert middle == pytest.approx(200, rel=0.03) and (high - low) / 3.29 == pytest.approx(800**0.5, rel=0.1)
    assert group.attrs["outcome"] == "good"
    study.simulate.parameters = {"mu": 2, "alpha": 0.8}
    set_values(study, mu=10, alpha=0)
    assert followed(finished(study), "predictive").attrs["outcome"] == "poor"


def test_kalman_is_calibrated_and_compiles_nothing_more():
    running = finished(case("ou_gaussian"))
    compiled = set(stepping._advance._entries)
    group = followed(running, "calibration", sets=40)
    assert set(stepping._advance._entries) <= compiled
    assert group.attrs["outcome"] == "good" and group["error"].max() < 0.02
    assert (np.abs(group["coverage"] - group["level"]) < 4 * group["error"]).all()
    assert hv.render(plots.calibration(running.latest), backend="bokeh").children


def expected_count(events, step=0.01):
    """The posterior mean of the integrated rate in the model `log_cox`, by a forward filter on a lattice of states.

    It is minus the derivative of the log evidence in a factor on the integrated rate.
    """
    x, time = np.linspace(-4, 7, 221), np.linspace(0, 12, round(12 / step) + 1)
    kernel = scipy.stats.norm.pdf(x, 2.5 + (x[:, None] - 2.5) * np.exp(-step), np.sqrt(-np.expm1(-2 * step) / 2))
    counts = np.bincount(np.rint(events / step).astype(int), minlength=len(time))
    lengths = np.where((time == 0) | (time == 12), step / 2, step)

    def log_evidence(factor):
        mass, total = scipy.stats.norm.pdf(x, 2.5, 0.7), 0.0
        for count, length in zip(counts, lengths, strict=True):
            mass = mass * np.exp(count * x - factor * length * np.exp(x))
            total += np.log(mass.sum())
            mass = mass / mass.sum() @ kernel
        return total

    return (log_evidence(0.999) - log_evidence(1.001)) / 0.002


def test_sets_with_fewer_events_share_the_padded_sizes_of_the_data():
    running = finished(case("log_cox"))
    few = replace(running.problem, tables=[running.problem.tables[0].take(np.arange(0, 140, 20))])
    alone, padded = Run(few, running.method), Run(few, running.method)
    padded.padded_like = shapes = case("log_cox").run().first_shapes()
    assert alone.first_shapes() != shapes == padded.first_shapes()
    compiled = set(stepping._advance._entries)
    assert padded.finish().status == "converged" and set(stepping._advance._entries) <= compiled
    rate = padded.latest.result["signals"]["mean"].integrate("time").item()
    # EP's bands are good to 0.02 sd on such data, and the log rate's sd is about 0.5, so the count is good to 1%.
    # If the padding added or lost one event, the exact count of 30 would move by 0.5, which is nearly 2%.
    assert rate == pytest.approx(expected_count(few.tables[0].time), rel=0.01)


@pytest.mark.parametrize(("true", "said"), [(250, "too narrow"), (20, "too wide")])
def test_bands_under_the_wrong_noise_are_caught(true, said):
    found = followed(finished(nile(sigma=38, tau=123)), "calibration", sets=20, parameters={"tau": true}).attrs
    assert found["outcome"] == "poor" and said in found["words"]


@pytest.mark.long
def test_a_learned_parameter_has_a_coverage_of_its_own():
    study = nile(sigma=38)
    group = followed(finished(study), "calibration", sets=20)
    assert list(group["quantity"].values) == [*study.run().problem.diffusion.states, "tau"]
    held = group["held"].sel(quantity="tau", level=0.5).values
    assert set(held) == {0, 1} and scipy.stats.binomtest(int(held.sum()), 20).pvalue > 0.001


def test_the_verdict_seldom_cries_wolf_and_owns_up_to_failures():
    def trial(score, status="converged"):
        held = (score < np.array([NOMINAL])) + (0.0 if status == "converged" else np.nan)
        variables = {"held": (("quantity", "level"), held), "status": status, "failure": "It overflowed."}
        return xr.Dataset(variables, {"quantity": ["a"], "level": list(NOMINAL), "sort": ("quantity", ["parameter"])})

    scores, generator = [trial(each) for each in (np.arange(100) + 0.5) / 100], np.random.default_rng(0)
    outcomes = [coverage([scores[each] for each in generator.integers(100, size=30)], False) for _ in range(100)]
    assert sum(each.attrs["outcome"] == "poor" for each in outcomes) <= 4
    found = coverage(scores + [trial(0, "failed")] * 20, False).attrs
    assert found["outcome"] == "unknown" and "20 gave no answer" in found["words"] and "overflowed" in found["words"]


@pytest.mark.parametrize("keys", [{"parameters": {"tua": 1}}, {"parameters": {"tau": -1}}, {"from_priors": True}])
def test_a_calibration_is_refused_before_the_fit(keys):
    with pytest.raises(InputError) as error:
        fit(Study.from_dict(nile().to_dict() | {"calibration": keys}))
    assert error.value.where == ("calibration", *keys)
