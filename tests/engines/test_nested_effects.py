"""Random effects that `laplace` integrates outside the path, against dense quadrature of closed forms and a grid."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import scipy

from engines.errors import InputError
from engines.methods.laplace.effects import given, outer_effects
from tests.support import make_study, run

DATA = '[data]\nfile = "rows.csv"\ntime = "time"\nseries = "unit"\nwindow = [0, 15]\n'
OU = '[prior]\nkind = "ou"\nrate = "theta"\nmean = "mu"\nsigma = "sigma"\n'
MEASURED = '[[likelihood]]\nkind = "gaussian"\ncolumn = "y"\nmean = "x"\nsd = "tau"\n'
COUNTED = '[[likelihood]]\nkind = "poisson"\ncolumn = "y"\nrate = "exp(x)"\n'
VALUES = {"theta": 1.0, "mu": 3.0, "sigma": 0.8, "tau": 0.3}
TIME = np.linspace(0, 15, 31)[:-1]
LAGS = np.abs(TIME[:, None] - TIME)
SPREAD = 0.5


def paths(series, seed=0):
    generator = np.random.default_rng(seed)
    theta, sigma = (VALUES[name] * np.exp(SPREAD * generator.standard_normal(series)) for name in ("theta", "sigma"))
    laws = [each**2 / (2 * rate) * np.exp(-rate * LAGS) for rate, each in zip(theta, sigma, strict=True)]
    return VALUES["mu"] + np.array([np.linalg.cholesky(law) @ generator.standard_normal(len(TIME)) for law in laws])


def measured(series=6):
    return paths(series) + VALUES["tau"] * np.random.default_rng(1).standard_normal((series, len(TIME)))


def varying(name, start=None, spread=SPREAD, learn=False):
    bounds = "" if name == "mu" else ", range = [0, inf]"
    return f"{{ start = {start or VALUES[name]}, learn = {str(learn).lower()}, spread = {spread!r}{bounds} }}"


def study_of(y, prior=OU, likelihood=MEASURED, rest="", **changed):
    unit = np.repeat([f"u{index:03}" for index in range(len(y))], len(TIME))
    table = pd.DataFrame({"unit": unit, "time": np.tile(TIME, len(y)), "y": y.ravel()})
    lines = "".join(f"{name} = {entry}\n" for name, entry in (VALUES | changed).items())
    return make_study(f"{DATA}{prior}[parameters]\n{lines}{likelihood}{rest}", rows=table)


def lattice(spreads, values, count):
    """The parameters on an even lattice over those that vary, and the log of the weight of each of its points."""
    axis = np.linspace(-5, 5, count)
    scores = np.stack([each.ravel() for each in np.meshgrid(*[axis] * len(spreads))])
    own = {name: np.full(scores.shape[1], value) for name, value in values.items()}
    for (name, spread), score in zip(spreads.items(), scores, strict=True):
        own[name] = own[name] + spread * score if name == "mu" else own[name] * np.exp(spread * score)
    return own, np.sum(scipy.stats.norm.logpdf(scores) + np.log(axis[1] - axis[0]), axis=0)


def dense(y, spreads, values=VALUES, count=41):
    """The log of each series' mass at each point of the lattice, and the mean and variance of x at `TIME[7]` there."""
    own, log_weights = lattice(spreads, values, count)
    theta, mu, sigma, tau = (own[name][:, None, None] for name in VALUES)
    prior = sigma**2 / (2 * theta) * np.exp(-theta * LAGS)
    covariance = prior + tau**2 * np.eye(len(TIME))
    precision, errors = np.linalg.inv(covariance), y.T - mu
    solved = precision @ errors
    logs = log_weights - np.linalg.slogdet(2 * np.pi * covariance)[1] / 2 - np.sum(errors * solved, axis=1).T / 2
    variance = np.diagonal(prior - prior @ precision @ prior, axis1=1, axis2=2)[:, 7]
    return own, logs, (mu + prior @ solved)[:, 7].T, variance


def assert_moments(found, weights, values, variances=0.0):
    mean = np.sum(weights * values, axis=1)
    sd = np.sqrt(np.sum(weights * (values**2 + variances), axis=1) - mean**2)
    assert np.abs((found["mean"].values - mean) / sd).max() < 0.05
    assert found["sd"].values == pytest.approx(sd, rel=0.05)
    return sd


def assert_effects(result, own, logs):
    weights, evidences = scipy.special.softmax(logs, axis=1), scipy.special.logsumexp(logs, axis=1)
    assert result.attrs["method"] == "laplace" and not result.attrs["warnings"]
    assert result.attrs["log_evidence"] == pytest.approx(evidences.sum(), abs=0.05 * len(logs))
    for name in result["effects"]["parameter"].values:
        assert_moments(result["effects"].dataset.sel(parameter=name), weights, own[name])
    return weights


@cache
def learned():
    """From a poor start, by whatever `auto` chooses."""
    poor = {"theta": varying("theta", 20, "a", True), "sigma": varying("sigma", 0.02, "b", True)}
    return run(study_of(measured(12), **poor, a="{ start = 2 }", b="{ start = 0.05 }"))


def at_estimates(changes=(0, 0, 0, 0)):
    theta, sigma, a, b = learned()["parameters"]["estimate"].values * np.exp(changes)
    return dense(measured(12), {"theta": a, "sigma": b}, VALUES | {"theta": theta, "sigma": sigma})


def test_a_random_rate_and_noise_match_dense_quadrature():
    result, (own, logs, means, variances) = learned(), at_estimates()
    assert "particles do not test this" in result.attrs["reason"]
    weights = assert_effects(result, own, logs)
    path = result["path"].dataset.sel(state="x", time=TIME[7])
    assert_moments(path, weights, means, variances)
    for level in path["quantile"].values:
        scores = (path["quantiles"].sel(quantile=level).values[:, None] - means) / np.sqrt(variances)
        assert np.sum(weights * scipy.special.ndtr(scores), axis=1) == pytest.approx(level, abs=0.01)
    whole = result["path"].dataset
    scores = ((whole["samples"] - whole["mean"]) / whole["sd"]).values
    assert abs(scores.mean()) < 0.1 and scores.std() == pytest.approx(1, abs=0.1)


def test_the_estimates_are_at_the_maximum_of_the_dense_evidence():
    def evidence(changes):
        return scipy.special.logsumexp(at_estimates(changes)[1], axis=1).sum()

    peak = evidence(np.zeros(4))
    for step in 0.05 * np.eye(4):
        ahead, behind = evidence(step) - peak, evidence(-step) - peak
        assert abs(ahead - behind) / 2 < 0.03 * np.sqrt(-ahead - behind)  # In the sd with the others held.


@pytest.mark.long
@pytest.mark.parametrize(("names", "tau"), [(["tau"], 0.3), (["theta", "mu"], 0.3), (["sigma"], 0)])
def test_other_effects_match_dense_quadrature(names, tau):
    """One in a measurement's sd, one beside a level that stays a state, and one with values that are seen exactly."""
    y, likelihood = measured(), MEASURED if tau else MEASURED.replace('"tau"', "0")
    result = run(study_of(y, likelihood=likelihood, **{name: varying(name) for name in names}))
    own, logs, _, _ = dense(y, dict.fromkeys(names, SPREAD), VALUES | {"tau": tau}, count=201 // len(names))
    assert_effects(result, own, logs)


def counts_on_a_grid(y, names):
    """The evidence by a filter on a fine grid of x, at each point of a lattice."""
    own, log_weights = lattice(dict.fromkeys(names, SPREAD), VALUES, 41)
    logs = []
    for theta, mu, sigma in zip(own["theta"], own["mu"], own["sigma"], strict=True):
        x = mu + np.linspace(-5, 5, 501)
        sd, decay = sigma / np.sqrt(2 * theta), np.exp(-theta * TIME[1])
        kernel = scipy.stats.norm(mu + decay * (x[:, None] - mu), sd * np.sqrt(1 - decay**2)).pdf(x) * (x[1] - x[0])
        mass, total = scipy.stats.norm(mu, sd).pdf(x) * (x[1] - x[0]), 0.0
        for factor in scipy.stats.poisson.pmf(y.T[..., None], np.exp(x)):
            mass = mass * factor + 1e-300
            total, mass = total + np.log(mass.sum(axis=1)), mass / mass.sum(axis=1, keepdims=True) @ kernel
        logs.append(total)
    return own, np.transpose(logs) + log_weights


@pytest.mark.long
def test_a_random_noise_under_counts_matches_a_grid():
    y = np.random.default_rng(2).poisson(np.exp(paths(6)))
    assert_effects(run(study_of(y, likelihood=COUNTED, sigma=varying("sigma"))), *counts_on_a_grid(y, ["sigma"]))


@pytest.mark.parametrize(
    ("names", "mean", "outer"),
    [
        (["mu"], "x", []),
        (["tau"], "tau*exp(x)", []),
        (["tau"], "tau*x", ["tau"]),
        (["mu", "theta"], "x", ["theta"]),
        (["sigma", "tau"], "x + tau", ["sigma", "tau"]),
    ],
)
def test_only_the_effects_that_need_it_are_integrated_outside_the_path(names, mean, outer):
    likelihood = f'[[likelihood]]\nkind = "gaussian"\ncolumn = "y"\nmean = "{mean}"\nsd = 1\n'
    model = study_of(measured(), likelihood=likelihood, **{name: varying(name) for name in names}).prepare()[0].model
    assert outer_effects(model) == tuple(f"{name} of the series" for name in outer)
    assert given(model, outer_effects(model)).is_gaussian == ("exp" not in mean)


def test_too_many_effects_in_a_noise_are_declined():
    spreads = {name: varying("sigma") for name in "abcd"} | {"sigma": varying("sigma")}
    study = study_of(
        measured(), OU.replace('"sigma"', '"sigma*a*b*c*d"'), rest='[method]\nkind = "laplace"\n', **spreads
    )
    with pytest.raises(InputError, match="integrates over 4 such at most"):
        study.check()


def test_laplace_does_not_lead_particles_through_such_effects():
    study = study_of(measured(), rest='[method]\nkind = "particle"\nproposal = "laplace"\n', sigma=varying("sigma"))
    with pytest.raises(InputError, match="laplace cannot lead it"):
        study.check()
