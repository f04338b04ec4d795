"""The search for a better model: its quick fits against independent answers, its choices, and its command."""

import numpy as np
import pandas as pd
import pytest
import scipy

import explorer
from explorer import InputError, Study
from explorer.cli import main
from explorer.session.session import Session
from explorer.suggestions.forms import Form, Season
from explorer.suggestions.hawkes import HawkesFit
from explorer.suggestions.integration import integrate
from explorer.suggestions.levels import LevelFit
from explorer.suggestions.record import record_of
from explorer.suggestions.search import Trial
from explorer.suggestions.studies import Template

VALUES = {"sigma": 0.2, "sigma_slope": 0.02, "amplitude": 0.5, "length": 4.0, "tau": 0.3, "size": 6.0}
VALUES |= {"baseline": 0.5, "branching": 0.6, "decay": 3.0, "offset": 0.1, "tail": 0.7}
SEASON = (Season(7.0, "cycle of 7", 0, 2),)


def of(time, values, kind="measurements", **columns):
    keys = {"series": "site"} if "site" in columns else {}
    return Study.from_data({"time": time, "y": values, **columns}, "y", time="time", kind=kind, **keys)


def two_sites(is_counted=False):
    """Irregular times with a tie, in two series of which one starts late."""
    generator = np.random.default_rng(1)
    time = np.concatenate([np.sort(generator.choice(160, 40, replace=False)) / 4 + late for late in (0, 3)])
    time[5] = time[4]
    values = np.exp(2 + 0.5 * np.sin(time) + 0.3 * generator.normal(size=80))
    values, kind = (generator.poisson(values), "counts") if is_counted else (values, "measurements")
    return of(time, values, kind, site=np.repeat(["a", "b"], 40))


def clustered():
    generator = np.random.default_rng(2)
    events, parents = [], generator.uniform(0, 300, 120)
    while len(parents):
        events += list(parents)
        parents = np.repeat(parents, generator.poisson(0.6, len(parents)))
        parents = parents + generator.exponential(0.1, len(parents))
    return Study.from_data(np.sort(events))


def quick(study, form):
    whole, record = record_of(study.prepare()[0])
    return HawkesFit(record, form) if form.family == "hawkes" else LevelFit(whole, record, form)


def covariance(fit):
    """Of the sum of the components at all the rows, from the textbook kernels."""
    record, priors, values = fit.record, fit.priors, VALUES
    first, second = np.meshgrid(record.time, record.time)
    early, lag = np.minimum(first, second), np.abs(first - second)
    scaled, walk = np.sqrt(3) * lag / values["length"], values["sigma"] ** 2 * early
    slope = priors.slope_sd**2 * first * second + values["sigma_slope"] ** 2 * (early**3 / 3 + lag * early**2 / 2)
    level = {
        "walk": walk,
        "trend": walk + slope,
        "reverting": values["amplitude"] ** 2 * np.exp(-lag / values["length"]),
        "smooth": values["amplitude"] ** 2 * (1 + scaled) * np.exp(-scaled),
    }[fit.form.level]
    return (priors.level_sd**2 + level) * np.equal.outer(record.series, record.series)


@pytest.mark.parametrize("level", ["walk", "trend", "reverting", "smooth"])
def test_evidence_and_residuals_are_those_of_the_dense_gaussian(level):
    fit = quick(two_sites(), Form("log_normal", level))
    logs, joint = np.log(fit.record.values), covariance(fit) + VALUES["tau"] ** 2 * np.eye(80)
    expected = scipy.stats.multivariate_normal(np.full(80, fit.priors.centre), joint).logpdf(logs) - logs.sum()
    assert fit.log_evidence(VALUES) == pytest.approx(expected, abs=1e-6)
    whitened = np.linalg.solve(np.linalg.cholesky(joint), logs - fit.priors.centre)
    assert fit.residuals(VALUES)[0] == pytest.approx(whitened, abs=1e-6)


@pytest.mark.parametrize("level", ["walk", "trend"])
def test_heavy_tails_agree_with_sampling_the_scale_mixture(level):
    generator = np.random.default_rng(3)
    fit = quick(
        of(np.arange(12.0), 0.3 * generator.normal(size=12) + 2 * (np.arange(12) == 5)), Form("student_t", level)
    )
    noises = VALUES["tau"] ** 2 / generator.gamma(2, 1 / 2, (40_000, 12))
    joint, errors = covariance(fit) + noises[:, None] * np.eye(12), fit.record.values - fit.priors.centre
    logs = -(np.linalg.solve(joint, errors) @ errors + np.linalg.slogdet(2 * np.pi * joint)[1]) / 2
    assert fit.log_evidence(VALUES) == pytest.approx(scipy.special.logsumexp(logs) - np.log(len(logs)), abs=0.2)


def test_the_power_law_is_the_sum_over_all_pairs():
    fit = quick(clustered(), Form("hawkes", "power"))
    (times,), offset, tail = fit.record.events, VALUES["offset"], VALUES["tail"]
    lags = np.maximum(np.subtract.outer(times, times), 0)
    rates = 0.5 + 0.6 * np.sum((lags > 0) * tail * offset**tail * (lags + offset) ** (-1 - tail), axis=1)
    spent = 0.5 * times + 0.6 * np.sum(1 - (1 + lags / offset) ** -tail, axis=1)
    assert fit.log_evidence(VALUES) == pytest.approx(np.log(rates).sum() - spent[-1], abs=1e-2)
    assert fit.compensators(VALUES)[0] == pytest.approx(spent, abs=1e-2)


def test_parameters_are_integrated_out():
    steps = integrate(lambda values: scipy.stats.norm.logpdf(np.log(values["a"]), 5, 0.1), {"a": 1.0}, {})
    with pytest.raises(StopIteration) as ended:
        while True:
            next(steps)
    assert ended.value.value[0] == pytest.approx(scipy.stats.norm.logpdf(5, 0, np.hypot(2, 0.1)), abs=0.02)


@pytest.mark.parametrize(
    ("make", "form", "tolerance"),
    [
        pytest.param(two_sites, Form("log_normal", "trend", SEASON), 0.05, marks=pytest.mark.long),
        pytest.param(lambda: two_sites(True), Form("negative_binomial", "smooth", SEASON), 0.5, marks=pytest.mark.long),
        pytest.param(clustered, Form("hawkes", "exponential"), 0.01, marks=pytest.mark.long),
        pytest.param(clustered, Form("hawkes", "power"), 0.05, marks=pytest.mark.long),
        pytest.param(lambda: Study.example("coal"), Form("cox"), 0.5, marks=pytest.mark.long),
    ],
)
def test_the_written_study_is_the_model_that_was_scored(make, form, tolerance):
    fit = quick(source := make(), form)
    study = Template(source, fit.record).study(Trial(form, None, estimates=VALUES, fit=fit))
    for parameter in study.parameters.values():
        parameter.learn = False
    expected = fit.log_evidence({name: VALUES[name] for name in fit.medians})
    assert study.run().finish().result.attrs["log_evidence"] == pytest.approx(expected, abs=tolerance)


def test_the_ranking_does_not_depend_on_units():
    generator, time = np.random.default_rng(4), np.arange(150.0)
    values = 20 + np.cumsum(0.2 * generator.normal(size=150)) + np.sin(time / 1.5) + 0.4 * generator.normal(size=150)
    plain, scaled = explorer.suggest(of(time, values)), explorer.suggest(of(time * 1e4, values * 1e-6))
    assert plain.best.periods == pytest.approx([3 * np.pi], rel=0.02)
    assert [each.gain for each in scaled] == pytest.approx([each.gain for each in plain], abs=0.01)


def test_the_nile_gets_no_season():
    found = explorer.suggest(Study.example("nile"))
    assert not found.best.periods and "No candidate is clearly better" in found.verdict


def test_growth_gets_a_trend_a_year_and_a_log_scale():
    generator, months = np.random.default_rng(5), np.arange(144)
    logs = 0.02 * months + 0.2 * np.sin(np.pi * months / 6) + np.cumsum(0.01 * generator.normal(size=144))
    dates = pd.date_range("2000-01-01", periods=144, freq="MS")
    best = explorer.suggest(of(dates, np.exp(logs + 0.03 * generator.normal(size=144)), level=months % 5)).best
    assert (best.level, best.periods, best.family) == ("trend", (12,), "log_normal")
    best.study.check()  # Its state must not take the name of the column `level`.


def test_outliers_get_heavy_tails_and_a_failure_stops_nothing():
    generator = np.random.default_rng(6)
    values = np.cumsum(0.2 * generator.normal(size=200)) + generator.standard_t(2, 200)
    found = explorer.suggest(of(np.arange(200.0), values))
    assert found.best.family == "student_t" and "above zero" in found[-1].failure
    with pytest.raises(InputError, match="no fit"):
        found[-1].study  # noqa: B018


def test_overdispersed_counts_keep_their_exposure():
    generator, days = np.random.default_rng(7), np.arange(200)
    exposure = generator.uniform(1, 5, 200)
    counts = generator.poisson(exposure * np.exp(2 + 0.5 * np.sin(2 * np.pi * days / 7)) * generator.gamma(5, 0.2, 200))
    study = of(pd.date_range("2020-01-01", periods=200), counts, "counts", staff=exposure)
    study.likelihoods[0].exposure = "staff"
    best = explorer.suggest(study).best
    assert (best.periods, best.family, best.study.likelihoods[0].exposure) == ((7,), "negative_binomial", "staff")
    assert 3 < best.study.parameters["size"].start < 8


def test_clustered_events_get_a_hawkes_process_and_coal_does_not():
    assert explorer.suggest(clustered()).best.family == "hawkes"
    assert explorer.suggest(Study.example("coal")).best.family == "cox"


@pytest.mark.parametrize(("values", "cause"), [([1.5] * 20, "are the same"), ([1.5, 2.5, 2.0], "takes 10 values")])
def test_data_that_cannot_choose_are_refused(values, cause):
    with pytest.raises(InputError, match=cause):
        explorer.suggest(of(np.arange(len(values)), values))


def test_the_command_writes_a_study_that_finds_its_data(tmp_path, capsys):
    (out := tmp_path / "out" / "best.toml").parent.mkdir()
    (data := tmp_path / "flow.csv").write_text("time,y\n" + "".join(f"{day},{day**2 % 17}.5\n" for day in range(30)))
    for source in (str(data), "leftover_cycle"):
        assert main(["suggest", source, "--out", str(out)]) == 0
        Study.load(out).check()
    assert "yearly season" in capsys.readouterr().out
    assert main(["suggest", str(data), "--out", str(out), "--pick", "99"]) == 1
    assert "--pick" in capsys.readouterr().err


def test_adopting_keeps_simulated_data_and_can_be_undone():
    study = Study.example("leftover_cycle")
    before, values = study.to_toml(), study.prepare()[0].tables[0].column("y")
    advice = (session := Session(study)).advice
    try:
        session.suggest()
        assert advice.suggester.wait(120)
        for candidate in advice.suggester.latest.found[:2]:
            advice.adopt(candidate)
            assert advice.adopted is candidate and not advice.is_stale
        assert study.prepare()[0].tables[0].column("y") == pytest.approx(values)
        advice.undo()
        assert study.to_toml() == before
        study.seed += 1
        assert advice.is_stale
        session.suggest()
        advice.suggester.cancel()
        assert advice.suggester.wait(120) and "cancelled" in advice.suggester.latest.note
    finally:
        session.close()


@pytest.mark.long
def test_random_walks_seldom_get_a_season():
    dates, seasonal = pd.date_range("2000-01-01", periods=120, freq="MS"), 0
    for generator in map(np.random.default_rng, range(20)):
        values = np.cumsum(generator.normal(size=120)) + 0.5 * generator.normal(size=120)
        seasonal += bool(explorer.suggest(of(dates, values)).best.periods)
    assert seasonal <= 1


@pytest.mark.long
def test_the_bikes_get_a_daily_cycle_and_overdispersion():
    found = explorer.suggest(Study.from_data(explorer.samples.data_files()["bike_hourly.csv"], "rentals"))
    assert 24 in found.best.periods and "overdispers" in found.best.title
    assert "4,000 of the 8,645 rows" in " ".join(found.notes)
