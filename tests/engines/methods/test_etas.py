"""Productivity, the power-law kernel and the history, against sums over pairs of events."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
import scipy

from engines.inference.training_set import with_series
from engines.model.hawkes.power_law import exponentials
from explorer import InputError, Study
from explorer.plots.hawkes import excitation_maps, kernel_charts
from explorer.session.edits import Edits
from explorer.session.point_edits import Band, PointEdits
from tests.support import make_study, run

STUDY = """
[data]
file = "events.csv"
kind = "events"
time = "time"
mark = "type"
window = [5, 25]
history = true
[parameters]
mu = 0.6
a = 0.8
[[likelihood]]
kind = "hawkes"
baseline = "mu"
"""
MATRIX = np.array([[0.04, 0.01], [0.02, 0.03]])
KERNELS = {
    "power": """
kernel = "power"
offset = 0.05
exponent = 0.9
productivity = [["0.04*exp(a*size)", "0.01*exp(a*size)"], ["0.02*exp(a*size)", "0.03*exp(a*size)"]]
""",
    "exponential": 'branching = [[0.04, 0.01], [0.02, 0.03]]\ndecay = 0.7\nproductivity = "exp(a*size)"\n',
}
FADING = {"power": lambda lag: (lag + 0.05) ** -0.9, "exponential": lambda lag: 0.7 * np.exp(-0.7 * lag)}
AREAS = {"power": lambda lag: (lag + 0.05) ** 0.1 / 0.1, "exponential": lambda lag: -np.exp(-0.7 * lag)}


def case(kernel, extra="", **changes):
    """Two types, with a history, ties of unlike sizes, and an event at each end of the window."""
    generator = np.random.default_rng(0)
    time = np.append(generator.uniform(0, 25, 46).round(1), [5, 12, 12, 25])
    mark, size = generator.integers(0, 2, 50), generator.exponential(0.6, 50)
    columns = {"time": time, "type": np.array(["a", "b"])[mark], "size": size} | changes
    weights = MATRIX[:, mark] * np.exp(0.8 * size)

    def rates(at):
        return 0.6 + weights @ (FADING[kernel]((at - time).clip(0)) * (time < at))

    def integrals(start, end):
        areas = AREAS[kernel]((end - time).clip(0)) - AREAS[kernel]((start - time).clip(0))
        return 0.6 * (end - start) + weights @ areas

    logs = sum(np.log(rates(at)[which]) for at, which in zip(time, mark, strict=True) if at >= 5)
    return SimpleNamespace(
        study=make_study(STUDY + KERNELS[kernel] + extra, events=columns),
        log_likelihood=logs - integrals(5, 25).sum(),
        **{"time": time, "mark": mark, "size": size, "rates": rates, "integrals": integrals},
    )


def changed(study, **tables):
    copy = Study.from_dict(study.to_dict() | tables)
    copy.files = study.files
    return copy


@pytest.mark.parametrize(("least_offset", "error"), [(1e-6, 1e-5), (1e-10, 1e-4), (1e-14, 1e-3)])
def test_the_exponentials_give_the_power_law_and_its_integral(least_offset, error):
    with jax.enable_x64():
        compiled = jax.jit(exponentials)
        for offset in np.geomspace(least_offset, 100, 9):
            lags = np.append(0, np.geomspace(offset / 1000, 1, 400))
            span = np.log1p(lags / offset)
            for exponent in (0.01, 0.3, 0.7, 0.99, 1.0, 1.01, 1.3, 2.0, 3.0, 6.0, 20.0):
                areas, rates = map(np.asarray, compiled(offset, exponent, 1.0))
                kernel = np.exp(-np.outer(lags, rates)) @ (areas * rates) * offset**exponent
                np.testing.assert_allclose(kernel, np.exp(-exponent * span), rtol=error, atol=1e-17)
                integral = -np.expm1(-np.outer(lags, rates)) @ areas * offset ** (exponent - 1)
                np.testing.assert_allclose(integral, span * scipy.special.exprel((1 - exponent) * span), rtol=error)


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_likelihood_intensity_and_rescaling_match_the_direct_sum(kernel):
    known = case(kernel)
    result = run(known.study)
    assert result.attrs["log_evidence"] == pytest.approx(known.log_likelihood, abs=1e-5)
    at = known.time[known.time >= 5]
    found = result["path"]["mean"].interp(time=at)
    np.testing.assert_allclose(found, [known.rates(each) for each in at], rtol=1e-5)
    edges = np.append(5, np.sort(known.time[(known.time >= 5) & (known.mark == 0)]))
    exact = [-np.expm1(-known.integrals(*ends)[0]) for ends in zip(edges[:-1], edges[1:], strict=True)]  # noqa: RUF007
    np.testing.assert_allclose(result["rescaling"]["uniform"][: len(exact)], exact, atol=1e-6)


def test_the_branching_ratio_and_the_plots_of_a_power_law():
    known = case("power")
    result = run(known.study)
    means = [np.exp(0.8 * known.size[(known.time >= 5) & (known.mark == mark)]).mean() for mark in (0, 1)]
    ratio = np.linalg.eigvals(MATRIX * means).max() * (AREAS["power"](20) - AREAS["power"](0))
    assert float(result["excitation"]["ratio_in_window"]) == pytest.approx(ratio)
    assert float(result["excitation"]["ratio"]) == np.inf
    assert "infinite, since the exponent is at most 1" in result.attrs["warnings"]
    x, y = kernel_charts(result)[0].layers["curve 1"]
    np.testing.assert_allclose(10**y, 0.01 * means[1] * FADING["power"](10**x))
    assert len(excitation_maps(result)) == 1


def hidden(known, **tables):
    study = changed(
        known.study, prior={"kind": "brownian", "sigma": 0, "initial": {"x": {"mean": 0, "sd": 1e-5}}}, **tables
    )
    study.likelihoods[0].baseline = "mu*exp(x)"
    return study


@pytest.mark.long
@pytest.mark.parametrize("method", ["ep", "laplace", "particle"])
def test_a_hidden_baseline_that_is_known_gives_the_same_likelihood(method):
    known = case("power")
    result = run(hidden(known, method={"kind": method}))
    assert result.attrs["log_evidence"] == pytest.approx(known.log_likelihood, abs=0.01)
    at = known.time[known.time >= 5]
    np.testing.assert_allclose(
        result["intensity"]["mean"].interp(time=at), [known.rates(each) for each in at], rtol=1e-3
    )


def test_each_series_has_its_own_history():
    known = case("exponential", trial=np.where(np.arange(50) % 3, "x", "y"))
    known.study.data[0].series = "trial"
    problem = known.study.prepare()[0]
    is_earlier, first = known.time < 5, problem.dataset.labels[0]
    own = known.time[is_earlier & (np.where(np.arange(50) % 3, "x", "y") == first)] - 5
    for history in (problem.events.earlier(0), with_series(problem, [1, 0]).events.earlier(1)):
        np.testing.assert_allclose(history.time[history.live], own)


def test_simulated_events_have_observed_sizes_and_rescale_to_uniform_intervals():
    known = case("power")
    study = changed(known.study, simulate={"parameters": {"a": 0.3}})
    study.data[0].window = [5, 400]
    events = study.prepare()[0].events
    for mark in (0, 1):
        observed = known.size[(known.time >= 5) & (known.mark == mark)]
        np.testing.assert_allclose(np.unique(events.columns["size"][events.mark == mark]), np.sort(observed))
    every = [
        np.append(*(read(each) for each in (events.history, events)))
        for read in (lambda e: e.time, lambda e: e.mark, lambda e: e.columns["size"])
    ]
    time, weights = every[0], MATRIX[:, every[1]] * np.exp(0.3 * every[2])
    areas = AREAS["power"]((events.time[:, None] - time).clip(0))
    compensator = 1.2 * events.time + areas @ weights.sum(axis=0)
    assert len(compensator) > 500
    assert scipy.stats.kstest(np.diff(compensator), "expon").pvalue > 0.01


@pytest.mark.long
def test_a_forecast_starts_from_the_intensity_at_the_end_and_replicates_are_drawn():
    known = case("power")
    result = run(changed(known.study, forecast={}, predictive={}))
    np.testing.assert_allclose(result["forecast/path"]["mean"][0], known.rates(25 + 1e-12), rtol=1e-5)
    assert np.isfinite(result["forecast/events"]["median_wait"]).all()
    assert "predictive" in result.children


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("decay", 3, "The power kernel has no decay"),
        ("offset", None, "A value is needed"),
        ("offset", 0, "The offset must be positive"),
        ("offset", 1e-20, "the offset must be at least"),
        ("exponent", -1, "The exponent must be positive"),
        ("exponent", "size", "cannot name 'size'"),
        ("productivity", "t", "cannot name 't'"),
        ("productivity", "sise", "Unknown name 'sise'"),
        ("productivity", "size - 1", "zero or more, but is -0.* at time"),
    ],
)
def test_a_bad_setting_is_refused_at_its_key(key, value, message):
    study = case("power").study
    setattr(study.likelihoods[0], key, value)
    with pytest.raises(InputError, match=message) as caught:
        study.prepare()
    assert caught.value.where == ("likelihood", 0, key)


@pytest.mark.parametrize("is_history", [False, True])
def test_a_missing_size_is_refused_with_its_row(is_history):
    known = case("power")
    row = int(np.argmax((known.time < 5) == is_history))
    study = case("power", size=np.where(np.arange(50) == row, np.nan, known.size)).study
    with pytest.raises(InputError, match=f"'size' is missing for the event at time {known.time[row]:g}"):
        study.prepare()


def test_an_event_that_is_added_before_the_window_joins_the_history():
    known = case("power")
    known.study.data[0].added = [{"time": 1.234, "mark": "a", "values": {"size": 2}}]
    history = known.study.prepare()[0].events.history
    assert len(history.time) == (known.time < 5).sum() + 1
    assert (history.time[-1], history.columns["size"][-1]) == pytest.approx((1.234 - 5, 2))


def test_a_clicked_event_has_the_median_size():
    known = case("power")
    band = Band(dimension="state", name="a", table="data", mark="a", window=(5.0, 25.0), heights=(0, 9))
    said = PointEdits(known.study).add(band, None, np.float64(7.77), 1.0)
    events = known.study.prepare()[0].events
    median = np.quantile(known.size[known.time >= 5], 0.5, method="lower")
    assert events.columns["size"][-1] == pytest.approx(median)
    assert f"median size of {median:g}" in said


def test_choosing_a_kernel_on_the_page_gives_a_working_study_and_loses_nothing():
    study = Study.example("ridgecrest_hawkes")
    edits, before = Edits(study), study.to_dict()
    edits.set(study.likelihoods[0], "kernel", "power")
    assert set(study.prepare()[0].parameters) == {"first", "delay", "K", "c", "p"}
    edits.set(study.likelihoods[0], "kernel", "exponential")
    assert all(study.to_dict()[key] == before[key] for key in ("likelihood", "parameters"))
