"""The observation families, against SciPy's laws and against sums over a grid of states."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from scipy import stats

from engines.errors import InputError
from engines.model.laws import Beyond, Normal
from engines.model.terms import VALUE
from engines.numerics.special import log_normal_cdf
from explorer import Study
from tests.support import make_study, run

# The keys of each kind, and its law in SciPy given the state.
FAMILIES = {
    "gaussian": ('mean = "x"\nsd = 0.7', lambda x: stats.norm(x, 0.7)),
    "student_t": ('mean = "x"\nscale = 0.7\ndf = 4.5', lambda x: stats.t(4.5, x, 0.7)),
    "log_normal": ('median = "3*exp(x)"\nsd = 0.4', lambda x: stats.lognorm(0.4, scale=3 * np.exp(x))),
    "gamma": ('mean = "exp(x)"\nshape = 2.5', lambda x: stats.gamma(2.5, scale=np.exp(x) / 2.5)),
    "poisson": ('rate = "exp(x)"\nexposure = 3', lambda x: stats.poisson(3 * np.exp(x))),
    "negative_binomial": (
        'rate = "exp(x)"\nexposure = 3\nsize = 1.5',
        lambda x: stats.nbinom(1.5, 1.5 / (1.5 + 3 * np.exp(x))),
    ),
    "binomial": ('probability = "sigmoid(x)"\ntrials = 9', lambda x: stats.binom(9, scipy.special.expit(x))),
}
PRIOR = '[prior]\nkind = "ou"\nrate = 0.5\nsigma = 1\ninitial = { x = { mean = 0, sd = 1 } }\n'


def study_of(kind, keys, y, more="", **columns):
    text = f'[data]\nfile = "d.csv"\ntime = "at"\nwindow = [0, {len(y)}]\n{PRIOR}'
    text += f'[[likelihood]]\nkind = "{kind}"\ncolumn = "y"\n{keys}\n{more}'
    return make_study(text, d={"at": np.arange(len(y)), "y": y, **columns})


def term_of(kind, keys):
    return study_of(kind, keys, [1, 1]).prepare()[0].model.points[0]


def log_density(term, state, value):
    with jax.enable_x64(True):
        return term.log_density(jnp.array([state], float), {VALUE: jnp.array(value, float), "y": value})


def scipy_log_density(law, value):
    return law.logpmf(value) if hasattr(law.dist, "logpmf") else law.logpdf(value)


@pytest.mark.parametrize("kind", FAMILIES)
def test_densities_moments_and_tails_are_scipys(kind):
    keys, exact = FAMILIES[kind]
    term, states = term_of(kind, keys), np.array([-3, -0.4, 0, 1.1, 3])
    law = term.family.of(*(formula.on_host({"x": states}) for formula in term.formulas))
    np.testing.assert_allclose(np.broadcast_arrays(*law.moments()), exact(states).stats("mv"), rtol=1e-12)
    for value in [0, 1, 4, 9] if law.is_count else [0.01, 1.3, 20]:
        wanted = scipy_log_density(exact(states), value)
        np.testing.assert_allclose([log_density(term, x, value) for x in states], wanted, rtol=1e-11, atol=1e-13)
        np.testing.assert_allclose(law.log_density(value), wanted, rtol=1e-11, atol=1e-13)
        own = np.exp(wanted) * law.is_count
        tails = exact(states).cdf(value) - 0.75 * own, exact(states).sf(value) + 0.75 * own
        np.testing.assert_allclose(law.tails(value, 0.25), tails, rtol=1e-9, atol=1e-14)
    if not law.is_count:
        np.testing.assert_allclose(law.at_score(-1.5), exact(states).ppf(stats.norm.cdf(-1.5)), rtol=1e-8)


@pytest.mark.parametrize("kind", FAMILIES)
def test_simulated_values_have_scipys_law_given_the_true_path(kind):
    keys, exact = FAMILIES[kind]
    text = (
        f'[data]\nwindow = [0, 50]\n[simulate]\npoints = 3000\n{PRIOR}[[likelihood]]\nkind = "{kind}"\ncolumn = "y"\n'
    )
    problem = Study.from_toml(text + keys).prepare()[0]
    (points,) = problem.points
    law = exact(np.interp(points.time, problem.truth.time[0], problem.truth.path[0, :, 0]))
    values = points.data[VALUE]
    ranks = law.cdf(values)
    if points.term.family.is_count:
        shares = np.random.default_rng([0, 1]).random(len(values))  # Not the stream that drew the values.
        ranks -= shares * law.pmf(values)
    assert stats.kstest(ranks, "uniform").pvalue > 1e-3


@pytest.mark.parametrize(
    ("kind", "keys", "limit"),
    [
        ("negative_binomial", 'rate = "exp(x)"\nsize = 1e15', stats.poisson(np.exp(1.5))),
        ("student_t", 'mean = "x"\nscale = 2\ndf = 1e15', stats.norm(1.5, 2)),
    ],
)
def test_a_huge_size_or_df_gives_the_limiting_law(kind, keys, limit):
    term = term_of(kind, keys)
    law = term.family.of(*(formula.on_host({"x": 1.5}) for formula in term.formulas))
    for value in (0, 3, 11):
        assert float(log_density(term, 1.5, value)) == pytest.approx(scipy_log_density(limit, value), abs=1e-11)
        assert law.log_density(value) == pytest.approx(scipy_log_density(limit, value), abs=1e-9)
        assert law.tails(value, 1.0)[0] == pytest.approx(limit.cdf(value), abs=1e-6)


@pytest.mark.parametrize("probability", ["sigmoid(x)", "1/(1 + exp(-x))"])
@pytest.mark.parametrize("logit", [-800.0, 0.0, 50.0])
def test_a_binomial_keeps_its_value_and_derivatives_at_any_logit(probability, logit):
    term, chance = term_of("binomial", f'probability = "{probability}"\ntrials = 9'), scipy.special.expit(logit)
    with jax.enable_x64(True):
        slope = jax.grad(lambda x: log_density(term, x, 2.0))
        found = [float(each) for each in (log_density(term, logit, 2.0), slope(logit), jax.grad(slope)(logit))]
    value = np.log(36) + 2 * scipy.special.log_expit(logit) + 7 * scipy.special.log_expit(-logit)
    assert found == pytest.approx([value, 2 - 9 * chance, -9 * chance * (1 - chance)], abs=1e-10)


@pytest.mark.parametrize("score", [-1e6, -300.0, -20.01, -19.99, -1.0, 0.0, 6.0, 50.0])
def test_a_censored_tail_keeps_its_value_and_derivatives(score):
    with jax.enable_x64(True):
        slope = jax.grad(log_normal_cdf)
        value, first, second = (float(each(jnp.array(score))) for each in (log_normal_cdf, slope, jax.grad(slope)))
    hazard = np.sqrt(2 / np.pi) / scipy.special.erfcx(-score / np.sqrt(2))
    assert value == pytest.approx(scipy.special.log_ndtr(score), rel=1e-12)
    assert first == pytest.approx(hazard, rel=1e-10)
    assert second == pytest.approx(-1 if score < -1e5 else -hazard * (score + hazard), rel=1e-7)


def test_the_rank_of_a_censored_value_is_spread_over_its_tail():
    law = Normal(np.array(1.0), np.array(2.0))
    assert Beyond(law, -1).tails(0.0, 0.5)[0] == pytest.approx(stats.norm(1, 2).cdf(0) / 2)
    assert Beyond(law, 1).tails(0.0, 0.5)[1] == pytest.approx(stats.norm(1, 2).sf(0) / 2)


def test_a_typed_density_with_lgamma_is_the_named_family():
    term = term_of("density", 'log_density = "y*x - exp(x) - lgamma(y + 1)"')
    wanted = stats.poisson(np.exp(0.3)).logpmf(4)
    assert float(log_density(term, 0.3, 4)) == pytest.approx(wanted)
    assert term.formula.on_host({"x": 0.3, "y": 4}) == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("kind", "keys", "cell", "words"),
    [
        ("gamma", None, 0, "above 0, but 'y' is 0 at time 1"),
        ("log_normal", None, -2, "above 0, but 'y' is -2 at time 1"),
        ("negative_binomial", None, 1.5, "whole numbers from 0 up, but 'y' is 1.5 at time 1"),
        ("binomial", None, 10, "'y' is 10 at time 1, out of 9"),
        ("binomial", 'probability = "sigmoid(x)"\ntrials = "n"', 1, "'n' is 2.5 at time 1"),
        ("binomial", "probability = 1.2\ntrials = 3", 1, "from 0 to 1, but is 1.2"),
        ("student_t", 'mean = "x"\nscale = 1\ndf = 0', 1, "df must be positive"),
        ("density", 'log_density = "log(y) - y*exp(x)"', -1, "'y' is -1 at time 1, where the log density is not"),
        ("student_t", None, "<0.5", "censored at time 1: <0.5"),
        ("poisson", None, ">9", "censored at time 1: >9"),
        ("gaussian", 'mean = "x"\nsd = 0', "<1", "censored at time 1, where the sd is 0"),
        ("gaussian", 'mean = "x*y"\nsd = 1', "<1", "censored at time 1"),
        ("gaussian", 'mean = "x"\nsd = 1\ncensored = [2, 1]', 1, "lower limit must be below"),
    ],
)
def test_what_a_family_cannot_take_is_refused_with_its_row(kind, keys, cell, words):
    with pytest.raises(InputError, match=words):
        study_of(kind, keys or FAMILIES[kind][0], [1, cell, 2], n=[3, 2.5, 3]).prepare()


def filtered_on_a_grid(log_factors):
    """The log predictive density of each row under `PRIOR`, and the grid with the law of the state one step later."""
    states = np.linspace(-7, 7, 701)
    step = stats.norm(states[:, None] * np.exp(-0.5), np.sqrt(1 - np.exp(-1))).pdf(states) * 0.02
    law, scores = stats.norm.pdf(states) * 0.02, []
    for log_factor in log_factors:
        law = law * np.exp(log_factor(states))
        scores.append(np.log(law.sum()))
        law = law / law.sum() @ step
    return np.array(scores), states, law


@pytest.mark.parametrize(
    ("kind", "cells"),
    [
        ("log_normal", [2.5, "<1.5", "<2", 4, ">6", 5]),
        pytest.param("gaussian", [0.5, "<-0.5", "<0", 0.4, ">1", 0.8], marks=pytest.mark.long),
        pytest.param("student_t", [0.5, 0.1, 4, 0.4, 1, 0.8], marks=pytest.mark.long),
        pytest.param("gamma", [0.5, 0.1, 2, 0.4, 1, 0.8], marks=pytest.mark.long),
        pytest.param("negative_binomial", [0, 3, 12, 4, 1, 5], marks=pytest.mark.long),
        pytest.param("binomial", [0, 3, 9, 4, 6, 5], marks=pytest.mark.long),
    ],
)
def test_the_evidence_residuals_and_forecast_match_a_filter_on_a_grid(kind, cells):
    keys, exact = FAMILIES[kind]

    def log_factor(cell):
        if not isinstance(cell, str):
            return lambda x: scipy_log_density(exact(x), cell)
        return lambda x: (exact(x).logcdf if cell[0] == "<" else exact(x).logsf)(float(cell[1:]))

    scores, states, ahead = filtered_on_a_grid(map(log_factor, cells))
    result = run(study_of(kind, keys, cells, "[residuals]\nparticles = 20000\n[predictive]\n[forecast]\nhorizon = 1"))
    assert result.attrs["log_evidence"] == pytest.approx(scores.sum(), abs=0.03)
    np.testing.assert_allclose(result["residuals"]["log_score"].values[:, 0], scores, atol=0.08)
    assert list(result["predictive"]["time"].values) == list(range(6))
    quantiles = result["forecast/measurements"]["quantiles"].isel(time=0, column=0)
    for level, value in zip(quantiles["quantile"].values, quantiles.values, strict=True):
        assert ahead @ exact(states).cdf(value - 1e-9) - 0.1 < level < ahead @ exact(states).cdf(value) + 0.1


def test_a_log_normal_column_is_exact_and_has_the_evidence_of_its_own_values():
    values = np.array([2.5, 1.2, 4.0, 7.0])
    result = run(study_of("log_normal", FAMILIES["log_normal"][0], values))
    covariance = np.exp(-0.5 * abs(np.subtract.outer(range(4), range(4)))) + 0.16 * np.eye(4)
    wanted = stats.multivariate_normal(cov=covariance).logpdf(np.log(values / 3)) - np.log(values).sum()
    assert result.attrs["log_evidence"] == pytest.approx(wanted, abs=1e-8)


@pytest.mark.long
def test_a_typed_density_says_what_it_cannot_do():
    keys = 'log_density = "-abs(y - x) - log(2)"'
    snapshot = study_of("density", keys, [0.1, 0.5, 0.2], "[residuals]\n[predictive]\n[forecast]\nhorizon = 1").run()
    snapshot = snapshot.finish()
    assert "typed density gives no residuals" in snapshot.result["residuals"].attrs["words"]
    assert "typed density gives no replicates" in snapshot.result["predictive"].attrs["words"]
    assert any("typed density gives no forecasts" in each for each in snapshot.warnings)
    with pytest.raises(InputError, match="cannot be simulated"):
        study_of("density", keys, [0.1, 0.5], "[simulate]").prepare()
    with pytest.raises(InputError, match="corner"):
        study_of("density", keys, [0.1, 0.5], '[method]\nkind = "laplace"').run()


@pytest.mark.long
def test_the_residuals_of_overdispersed_counts_point_to_the_family_that_mends_them():
    counts = np.random.default_rng(0).negative_binomial(2, 2 / 52, 150)
    words = {}
    for kind, size in ("poisson", ""), ("negative_binomial", "size = 2"):
        result = run(study_of(kind, f'rate = "50*exp(x/20)"\n{size}', counts, "[residuals]"))
        words[kind] = result["residuals"].attrs
    assert "A negative binomial likelihood" in words["poisson"]["words"]
    assert words["negative_binomial"]["outcome"] == "good"
