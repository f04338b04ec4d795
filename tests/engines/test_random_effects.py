"""Parameters that vary between series, against statsmodels, dense Gaussian algebra and quadrature."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.formula.api as smf

import explorer
from engines.errors import InputError
from engines.model.parameters import Parameter
from engines.model.spreads import effects_of
from explorer import Study
from explorer.plots.checks import by_series_charts
from explorer.session.edits import Edits
from explorer.session.remedies import mend
from tests.support import make_study, run, with_method

DATA = '[data]\nfile = "rows.csv"\ntime = "time"\nseries = "unit"\nwindow = [0, 4]\n'
MEASURED = '[[likelihood]]\nkind = "gaussian"\ncolumn = "y"\nmean = "x"\nsd = "tau"\n'
OU = '[prior]\nkind = "ou"\nrate = "theta"\nmean = "mu"\nsigma = "sigma"\n'
VALUES = {"theta": 1.0, "mu": 2.0, "sigma": 0.5, "tau": 0.4}
SPREAD = 0.7


def rows(counts=(9, 2, 5, 12, 1, 7), seed=0):
    generator = np.random.default_rng(seed)
    unit = np.repeat(np.arange(len(counts)), counts)
    time = np.concatenate([np.sort(generator.uniform(0, 4, count)) for count in counts])
    level, slope = generator.normal([2, 0.5], [SPREAD, 0.3], (len(counts), 2))[unit].T
    y = level + slope * time + 0.4 * generator.standard_normal(len(time))
    return pd.DataFrame({"unit": [f"u{each}" for each in unit], "time": time, "y": y, "dose": 1.0 + unit})


def study_of(prior=OU, likelihood=MEASURED, rest="", table=None, **changed):
    parameters = {name: str(value) for name, value in VALUES.items()} | changed
    lines = "".join(f"{name} = {entry}\n" for name, entry in parameters.items())
    return make_study(f"{DATA}{prior}[parameters]\n{lines}{likelihood}{rest}", rows=rows() if table is None else table)


def varying(start, spread=SPREAD, more=""):
    return f"{{ start = {start}, learn = false, spread = {spread}{more} }}"


def ou_covariance(first, second, sigma=VALUES["sigma"]):
    return sigma**2 / 2 * np.exp(-np.abs(first[:, None] - second))


@cache
def random_level():
    rest = '[quantities]\ntwice = "2*mu"\n[marginals]\ntimes = [2]\n[forecast]\nhorizon = 30\n[residuals]\n'
    return run(study_of(rest=rest, mu=varying(2.0)))


def test_a_random_level_matches_the_dense_posterior():
    result, evidence = random_level(), 0.0
    assert result.attrs["method"] == "kalman"
    for unit, own in rows().groupby("unit"):
        time, error = own["time"].values, own["y"].values - 2
        within = ou_covariance(time, time) + 0.4**2 * np.eye(len(time))
        precision, ones = np.linalg.inv(within + SPREAD**2), np.ones(len(time))
        evidence += scipy.stats.multivariate_normal(cov=within + SPREAD**2).logpdf(error)

        effect = result["effects"].dataset.sel(series=unit, parameter="mu")
        mean, variance = 2 + SPREAD**2 * ones @ precision @ error, SPREAD**2 - SPREAD**4 * precision.sum()
        assert [effect["mean"], effect["sd"] ** 2] == pytest.approx([mean, variance])
        assert effect["quantiles"].sel(quantile=0.975) == pytest.approx(mean + 1.959964 * variance**0.5)
        weights = np.linalg.solve(within, ones)
        assert effect["unpooled"] == pytest.approx(2 + weights @ error / weights.sum())
        assert result["effects"]["mean"].sel(series=unit, parameter="twice") == pytest.approx(2 * mean)

        cross = ou_covariance(np.array([2.0]), time)[0] + SPREAD**2
        law = scipy.stats.norm(2 + cross @ precision @ error, (0.125 + SPREAD**2 - cross @ precision @ cross) ** 0.5)
        path = result["path"].dataset.sel(series=unit, state="x", time=2)
        assert [path["mean"], path["sd"]] == pytest.approx([law.mean(), law.std()])
        marginal = result["marginals"].dataset.sel(series=unit, state="x", kind="Gaussian", time=2)
        assert marginal["density"].values == pytest.approx(law.pdf(marginal["value"]))

        far = result["forecast/path"].dataset.sel(series=unit, state="x").isel(time=-1)
        assert [far["mean"], far["sd"] ** 2] == pytest.approx([mean, variance + 0.125])
    assert result.attrs["log_evidence"] == pytest.approx(evidence)
    assert float(result["residuals"]["log_score"].sum()) == pytest.approx(evidence)


def test_the_added_states_stay_out_of_sight(tmp_path):
    explorer.save(random_level(), tmp_path / "saved.nc")
    result = explorer.load(tmp_path / "saved.nc")
    for group in ("path", "filtered", "forecast/path", "marginals"):
        assert list(result[group]["state"].values) == ["x"]
    assert "signals" not in result.children
    assert result["observed_data"]["y"].attrs["state"] == "x"
    assert list(result["forecast/measurements"]["state"].values) == ["x"]
    assert Study.from_toml(result.attrs["study"]).parameters["mu"].spread == SPREAD

    path = result["path"].dataset
    scores = ((path["samples"] - path["mean"]) / path["sd"]).values
    assert abs(scores.mean()) < 0.3 and 0.8 < scores.std() < 1.2

    summary, means = explorer.summary(result), result["effects"]["mean"].sel(parameter="mu").values
    assert summary.effects.loc["mu", "estimate"].values == pytest.approx(means)
    assert f"{means[3]:.6g}" in summary.text() and f"{means[3]:.6g}" in summary.html()
    chart = by_series_charts(result)[0]
    assert chart.layers["dots"][1] == pytest.approx(means)
    assert (np.abs(chart.layers["unpooled"][1] - 2) > np.abs(means - 2)).all()


def test_random_intercepts_and_slopes_match_statsmodels():
    table = rows(counts=(9, 4, 5, 12, 3, 7, 8, 6, 10, 11), seed=1)
    prior = """[prior]
        kind = "equations"
        drift = { x = "slope" }
        noise = { x = 0 }
        initial = { x = { mean = "level", sd = 0 } }
    """
    parameters = """[parameters]
        level = { start = -10, spread = "level_spread" }
        slope = { start = 5, spread = "slope_spread" }
        level_spread = { start = 5 }
        slope_spread = { start = 0.01 }
        tau = { start = 3, range = [0, inf] }
    """
    result = run(make_study(DATA + prior + parameters + MEASURED, rows=table))
    model = smf.mixedlm("y ~ time", table, groups="unit", re_formula="1", vc_formula={"slope": "0 + time"})
    peer = model.fit(reml=False, gtol=1e-9)
    spreads = np.sqrt([peer.cov_re.iloc[0, 0], peer.vcomp[0], peer.scale])
    assert result.attrs["log_evidence"] == pytest.approx(peer.llf, abs=1e-4)
    assert result["parameters"]["estimate"].values == pytest.approx([*peer.fe_params, *spreads], rel=2e-3)
    own = np.array([peer.random_effects[unit].values for unit in result["effects"]["series"].values])
    assert result["effects"]["mean"].values == pytest.approx(own + peer.fe_params.values, abs=2e-3)


@pytest.mark.long
def test_a_level_in_discrete_time_may_vary_and_name_a_column():
    prior = """[prior]
        kind = "autoregression"
        states = ["x"]
        matrix = 0.5
        offset = "mu*dose/2"
        noise = "sigma"
        initial = { x = { mean = "mu*dose", sd = "sigma/sqrt(0.75)" } }
    """
    table = rows(counts=(5, 5, 5)).assign(time=np.tile(np.arange(5.0), 3))
    result = run(study_of(prior, table=table, mu=varying(2.0)))
    lags = np.abs(np.arange(5)[:, None] - np.arange(5))
    within = 0.5**2 / 0.75 * 0.5**lags + 0.4**2 * np.eye(5)
    expected = sum(
        scipy.stats.multivariate_normal(cov=within + (SPREAD * dose) ** 2).logpdf(own["y"] - 2 * dose)
        for dose, own in table.groupby("dose")
    )
    assert result.attrs["log_evidence"] == pytest.approx(expected)


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0, np.inf), (-3, np.inf), (-np.inf, 2), (0, 1), (-1, 4)])
def test_a_parameter_varies_on_the_scale_that_it_is_learned_on(bounds):
    (effect,) = effects_of({"a": Parameter(start=0.3, range=list(bounds), spread=1)})
    points = np.linspace(-2, 2, 5)
    assert effect.natural(points) == pytest.approx(np.asarray(effect.domain.constrain(points)), rel=1e-5, abs=1e-6)
    assert effect.natural(np.array(effect.centre({"a": 0.3}))) == pytest.approx(0.3)


def test_simulation_draws_each_series_own_values():
    """The noise sets the stationary start too, and the sd of the measurements varies as well."""
    positive = ", range = [0, inf]"
    text = f"""
        data = {{ window = [0, 1] }}
        simulate = {{ series = 200, points = 40 }}
        {OU}
        [parameters]
        theta = 2
        mu = {varying(2.0)}
        sigma = {varying(0.5, 0.8, positive)}
        tau = {varying(0.01, 1.0, positive)}
        {MEASURED}
    """
    problem, _ = Study.from_toml(text).prepare()
    truth, table = problem.truth, problem.tables[0]
    mu, sigma, tau = (truth.own_values[name] for name in ("mu", "sigma", "tau"))
    path = truth.path[..., 0]
    for scores in ((mu - 2) / SPREAD, np.log(sigma / 0.5) / 0.8, *((path[:, [0, -1]].T - mu) / (sigma / 2))):
        assert scipy.stats.kstest(scores, "norm").pvalue > 1e-3
    assert np.sqrt(np.sum(np.diff(path) ** 2, axis=1)) == pytest.approx(sigma, rel=0.06)
    along = [np.interp(table.time[:40], *each) for each in zip(truth.time, path, strict=True)]
    errors = (table.column("y").reshape(200, 40) - along) / tau[:, None]
    assert errors.std() == pytest.approx(1, abs=0.04)


def test_a_positive_state_starts_at_its_own_value():
    text = f"""
        data = {{ window = [0, 2], kind = "events" }}
        simulate = {{ series = 30 }}
        likelihood = [{{ kind = "cox", intensity = "gain*x" }}]
        [prior]
        kind = "equations"
        drift = {{ x = "1 - x" }}
        noise = {{ x = 0 }}
        positive = ["x"]
        initial = {{ x = {{ mean = "first", sd = 0 }} }}
        [parameters]
        first = {varying(3, 0.5, ", range = [0, inf]")}
        gain = {varying(100, 1, ", range = [0, inf]")}
    """
    problem, _ = Study.from_toml(text).prepare()
    first, gain = (problem.truth.own_values[name] for name in ("first", "gain"))
    assert problem.truth.path[..., 0] == pytest.approx(1 + (first[:, None] - 1) * np.exp(-problem.truth.time), rel=1e-6)
    expected = gain * (2 + (first - 1) * (1 - np.exp(-2)))
    counts = np.bincount(problem.dataset.rows(problem.tables[0])[1], minlength=30)
    assert np.abs((counts - expected) / np.sqrt(expected)).max() < 4


def test_a_spread_of_zero_is_no_spread():
    assert study_of(mu=varying(2.0, 0)).prepare()[0].model == study_of().prepare()[0].model


def test_each_entry_of_an_array_varies_on_its_own():
    prior = '[prior]\nkind = "autoregression"\nstates = ["x", "z"]\noffset = "mu[]"\nnoise = 1\n'
    problem, _ = study_of(prior, mu=varying(2.0)).prepare()
    assert problem.effects.names == ["mu[x]", "mu[z]"]
    assert problem.model.is_gaussian


POSITIVE = '[prior]\nkind = "equations"\ndrift = { x = "-x" }\nnoise = { x = "x" }\npositive = ["x"]\n'
POSITIVE += 'initial = { x = { mean = "mu", sd = 1 } }\n'
STEPPING = '[prior]\nkind = "autoregression"\nstates = ["x"]\nmatrix = "theta"\noffset = "mu"\nnoise = 1\n'
HAWKES = '[[likelihood]]\nkind = "hawkes"\nbaseline = "exp(x)"\nbranching = "tau"\ndecay = 1\n'
GATE = '[[likelihood]]\nkind = "box"\nof = "x"\nlow = -5\nhigh = "{}"\ntimes = [{}]\n'
COUNTED = '[[likelihood]]\nkind = "poisson"\ncolumn = "dose"\nrate = "exp(x)"\nexposure = "tau"\n'
LEARNED = {"mu": '{ start = 2, spread = "s" }', "s": "{ start = 1 }"}


@pytest.mark.parametrize(
    ("keys", "words", "is_mended"),
    [
        ({"mu": varying(2, -1)}, "A spread must be zero or more", False),
        ({"mu": varying(2, '"mu"')}, "cannot name mu, which varies", False),
        ({"mu": varying(2, '"tau"'), "tau": varying(1)}, "cannot name tau, which varies", False),
        ({"mu": varying(2, '"x"')}, "'x' is neither", False),
        ({"mu": varying(2, '"dose"')}, "'dose' is neither", False),
        ({"mu": varying(2, '"s[]"'), "s": "1"}, "Declare each entry", False),
        ({"mu": varying(0, 1, ", range = [0, inf]")}, "must then be inside", True),
        ({**LEARNED, "table": rows((9,))}, "One series cannot tell", True),
        ({**LEARNED, "rest": "[method]\nper_series = true\n"}, "fitted alone", True),
        ({"prior": POSITIVE, "mu": varying(2, 1, ", range = [0, inf]")}, "initial sd must then be 0", True),
        ({"tau": varying(0.4)}, "could fall below zero in some, but it scales an sd", True),
        ({"theta": varying(1)}, "scales an initial sd", True),
        ({"prior": STEPPING, "mu": varying(2), "theta": varying(0.5)}, "does not if theta varies", True),
        ({"likelihood": COUNTED, "tau": varying(1)}, "cannot be in an exposure", True),
        ({"likelihood": GATE.format("tau", 1), "tau": varying(1)}, "limit of a gate", True),
        ({"likelihood": GATE.format(5, '"tau"'), "tau": varying(1)}, "sets a time", False),
        ({"mu": varying(2), "rest": '[method]\nkind = "neural"\n'}, "varies between series", True),
    ],
)
def test_what_cannot_vary_is_refused_with_its_cause(keys, words, is_mended):
    study = study_of(**keys)
    with pytest.raises(InputError, match=words) as caught:
        study.check()
    assert bool(caught.value.remedy) == is_mended
    if is_mended:
        mend(Edits(study), caught.value.remedy)
        study.check()


def test_the_kernel_of_a_hawkes_process_cannot_vary():
    study = study_of(likelihood=HAWKES, tau=varying(0.4))
    study.data[0].kind = "events"
    with pytest.raises(InputError, match="kernel of a Hawkes process") as caught:
        study.check()
    assert caught.value.where == ("likelihood", 0, "branching")


def test_a_name_typed_as_a_spread_becomes_a_parameter_while_it_is_there():
    study = study_of()
    edits = Edits(study)
    edits.set(study.parameters["mu"], "spread", "between")
    assert study.parameters["between"].range == [0, np.inf]
    assert not edits.unused_parameters()
    assert study.prepare()[0].learned == ["between"]
    edits.set(study.parameters["mu"], "spread", None)
    assert list(study.parameters) == list(VALUES)


def assert_near(effects, mean, sd, within):
    assert np.abs((effects["mean"].values - mean) / sd).max() < within
    assert effects["sd"].values == pytest.approx(sd, rel=within)


@pytest.mark.long
@pytest.mark.parametrize("method", [{"kind": "nuts"}, {"kind": "slice", "sweeps": 2}], ids=["nuts", "slice"])
def test_the_samplers_match_quadrature_over_the_shared_value_and_the_spread(method):
    table = rows(counts=(6, 2, 5, 1))
    study = study_of(
        table=table,
        mu='{ start = 0, spread = "s", prior = "Normal(0, 3)" }',
        s='{ start = 3, prior = "LogNormal(0, 0.7)" }',
    )
    result = run(with_method(study, steps=1, **method))
    mu, log_s = np.meshgrid(np.linspace(-3, 8, 301), np.linspace(-4, 2.5, 301))
    log_weight = scipy.stats.norm(0, 3).logpdf(mu) + scipy.stats.norm(0, 0.7).logpdf(log_s)
    between, moments = np.exp(2 * log_s), []
    for _, own in table.groupby("unit"):
        time = own["time"].values
        weights = np.linalg.solve(ou_covariance(time, time) + 0.4**2 * np.eye(len(time)), np.ones(len(time)))
        alone, variance = weights @ own["y"].values / weights.sum(), 1 / weights.sum()
        log_weight += scipy.stats.norm(mu, np.sqrt(variance + between)).logpdf(alone)
        pooled = mu + between / (between + variance) * (alone - mu)
        moments.append((pooled, pooled**2 + between * variance / (between + variance)))
    weight = np.exp(log_weight) / np.exp(log_weight).sum()
    mean, square = np.sum(weight * np.array(moments), axis=(2, 3)).T
    assert_near(result["effects"].dataset.sel(parameter="mu"), mean, np.sqrt(square - mean**2), 0.1)
    shared = [np.sum(weight * mu), np.sum(weight * np.exp(log_s))]
    assert (np.abs(result["parameters"]["estimate"] - shared) < 0.15 * result["parameters"]["sd"]).all()
    draws = result["posterior"]["mu_by_series"]
    assert draws.mean(["chain", "draw"]).values == pytest.approx(result["effects"]["mean"].values[:, 0])


@pytest.mark.long
def test_laplace_matches_the_exact_answer_for_a_random_level():
    result, exact = run(with_method(study_of(mu=varying(2.0)), kind="laplace", accuracy=0)), random_level()
    expected = exact["effects"].dataset.sel(parameter="mu")
    assert_near(result["effects"].dataset.sel(parameter="mu"), expected["mean"].values, expected["sd"].values, 0.01)
    assert result.attrs["log_evidence"] == pytest.approx(exact.attrs["log_evidence"], abs=0.02)
