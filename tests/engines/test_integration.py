"""Parameters integrated out, against brute-force sums over a dense Gaussian evidence and other closed forms."""

import numpy as np
import pytest
import scipy

import explorer
from engines.analyses.compare.evidence import on_models
from engines.fitting.integration.importance import by_importance, pareto_smoothed
from engines.fitting.integration.lattice import by_quadrature
from engines.fitting.integration.mixture import Shape, mixed_bands
from engines.fitting.integration.modes import Mode
from engines.inference.summary import LEVELS, Bands
from explorer import Study

pytestmark = pytest.mark.filterwarnings("ignore::explorer.FitWarning")

GENERATOR = np.random.default_rng(11)
TIME = np.arange(20.0)
WALK = np.cumsum(0.5 * GENERATOR.normal(size=20)) + 0.6 * GENERATOR.normal(size=20)
NOISE = 0.6 * (-1) ** TIME + 0.2 * GENERATOR.normal(size=20)  # Its likelihood is highest with no wandering at all.
WITH_PRIORS = {"sigma": {"start": 9, "prior": "LogNormal(-1, 1)"}, "tau": {"start": 0.01, "prior": "LogNormal(0, 1)"}}
WITHOUT = {"sigma": {"start": 1, "range": [0, np.inf]}, "tau": {"start": 2, "range": [0, np.inf]}}


def study(document, data, **options):
    made = Study.from_dict(document)
    made.set_data(data, **options, **({"series": "unit"} if "unit" in data else {}))
    return made


def level(data, learned, tables=None, **method):
    document = {
        "prior": {"kind": "brownian", "sigma": "sigma", "initial": {"x": {"mean": 0, "sd": 3}}},
        "parameters": learned,
        "likelihood": {"kind": "gaussian", "column": "y", "mean": "x", "sd": "tau"},
        "method": {"kind": "kalman", "parameters": "integrated"} | method,
    }
    return study(document | (tables or {}), data if isinstance(data, dict) else {"time": TIME, "y": data})


class Dense:
    """The joint normal law of the level and the data, on a fine grid of log sigma and log tau."""

    def __init__(self, data, sigma_prior, tau_prior, largest_sigma=np.inf):
        edges = np.linspace(-14, min(3, np.log(largest_sigma)), 341), np.linspace(-6, 2.5, 171)
        self.axes = [(each[1:] + each[:-1]) / 2 for each in edges]
        self.edges = edges
        logs, means, variances = [], [], []
        for sigma in np.exp(self.axes[0]):
            values, vectors = np.linalg.eigh(9 + sigma**2 * np.minimum.outer(TIME, TIME))
            values, turned = np.maximum(values, 0), vectors.T @ data
            total = values + np.exp(2 * self.axes[1])[:, None]
            logs.append(-(np.log(2 * np.pi * total) + turned**2 / total).sum(axis=1) / 2)
            means.append((values / total * turned) @ vectors.T)
            variances.append((values * (1 - values / total)) @ (vectors**2).T)
        logs = np.array(logs) + sigma_prior.logpdf(self.axes[0])[:, None] + tau_prior.logpdf(self.axes[1])
        cell = np.prod([each[1] - each[0] for each in edges]) / sigma_prior.cdf(np.log(largest_sigma))
        self.log_evidence, self.weights = scipy.special.logsumexp(logs) + np.log(cell), scipy.special.softmax(logs)
        self.means, self.sds = np.array(means), np.sqrt(variances)
        self.mean = np.tensordot(self.weights, self.means)
        self.sd = np.sqrt(np.tensordot(self.weights, self.sds**2 + (self.means - self.mean) ** 2))

    def below(self, path):
        return np.tensordot(self.weights, scipy.special.ndtr((path - self.means) / self.sds))

    def parameter_below(self, axis, values):
        return np.interp(np.log(values), self.edges[axis], np.cumsum([0, *self.weights.sum(axis=1 - axis)]))


def assert_agrees(result, dense):
    assert result.attrs["status"] == "converged" and result.attrs["evidence_parameters"] == "integrated"
    assert result.attrs["log_evidence"] == pytest.approx(dense.log_evidence, abs=0.02)
    path = result["path"].to_dataset().sel(state="x", time=TIME)
    assert np.abs((path["mean"].values - dense.mean) / dense.sd).max() < 0.03
    np.testing.assert_allclose(path["sd"], dense.sd, rtol=0.03)
    for share in (0.05, 0.5, 0.95):
        below = dense.below(path["quantiles"].sel(quantile=share).values)
        np.testing.assert_allclose(scipy.special.ndtri(below), scipy.special.ndtri(share), atol=0.05)
    for axis, name in enumerate(("sigma", "tau")):
        below = dense.parameter_below(axis, np.quantile(result["posterior"][name], LEVELS))
        np.testing.assert_allclose(below, LEVELS, atol=0.01)
        curve = result["parameters"].to_dataset().sel(parameter=name)
        values = curve["value"].values
        area = scipy.integrate.cumulative_trapezoid(curve["density"].values, values, initial=0)
        np.testing.assert_allclose(area, dense.parameter_below(axis, values), atol=0.015)


@pytest.fixture(scope="module")
def dense():
    return Dense(WALK, scipy.stats.norm(-1, 1), scipy.stats.norm(0, 1))


@pytest.mark.parametrize("kind", ["auto", *(pytest.param(kind, marks=pytest.mark.long) for kind in ("ep", "grid"))])
def test_a_skewed_posterior_from_a_poor_start(dense, kind):
    result = explorer.fit(level(WALK, WITH_PRIORS, kind=kind))
    assert_agrees(result, dense)
    assert result.attrs["integration"] == "quadrature" and "weak_priors" not in result.attrs


def test_a_maximum_at_the_end_of_a_range_with_weak_priors():
    result = explorer.fit(level(NOISE, WITHOUT))
    assert_agrees(result, Dense(NOISE, scipy.stats.norm(0, 3), scipy.stats.norm(np.log(2), 3)))
    assert result.attrs["weak_priors"].split() == ["sigma", "tau"]
    assert "weak ones" in result.attrs["warnings"] and "no draws" not in result.attrs["warnings"]


def test_a_prior_that_its_range_cuts_is_normalised():
    cut = WITH_PRIORS | {"sigma": {"start": 0.1, "prior": "LogNormal(-1, 1)", "range": [0, 0.4]}}
    assert_agrees(explorer.fit(level(WALK, cut)), Dense(WALK, scipy.stats.norm(-1, 1), scipy.stats.norm(0, 1), 0.4))


def test_the_fit_at_the_mode_comes_first():
    snapshots = list(level(WALK, WITH_PRIORS).run())
    first = next(each for each in snapshots if each.status == "integrating").result
    plain = explorer.fit(level(WALK, WITH_PRIORS, parameters="maximised"))
    assert first.attrs["evidence_parameters"] == "maximised"
    np.testing.assert_array_equal(first["path"]["sd"], plain["path"]["sd"])
    assert snapshots[-1].result["path"]["sd"].mean() > plain["path"]["sd"].mean()


def test_the_marginal_densities_are_the_mixtures(dense):
    group = explorer.fit(level(WALK, WITH_PRIORS, {"marginals": {"times": [7]}}))["marginals"]
    values, density = group["value"].values.ravel(), group["density"].values.ravel()
    area = scipy.integrate.cumulative_trapezoid(density, values, initial=0)
    np.testing.assert_allclose(area[::20], [dense.below(value)[7] for value in values[::20]], atol=0.01)


def test_series_that_are_fitted_alone_are_integrated_alone(dense):
    data = {"time": np.tile(TIME, 2), "y": np.append(NOISE, WALK), "unit": np.repeat(["a", "b"], 20)}
    result = explorer.fit(level(data, WITH_PRIORS, per_series=True))
    other = Dense(NOISE, scipy.stats.norm(-1, 1), scipy.stats.norm(0, 1))
    assert result.attrs["log_evidence"] == pytest.approx(dense.log_evidence + other.log_evidence, abs=0.03)
    below = dense.parameter_below(0, np.quantile(result["posterior"]["sigma"].sel(series="b"), LEVELS))
    np.testing.assert_allclose(below, LEVELS, atol=0.01)


@pytest.mark.long
def test_five_coefficients_by_importance_sampling():
    """With normal priors, a regression has a normal posterior."""
    design = np.random.default_rng(2).normal(size=(20, 5))
    data = {"time": TIME, "y": WALK} | {f"z{index}": column for index, column in enumerate(design.T)}
    mean = "x + " + " + ".join(f"b{index}*z{index}" for index in range(5))
    parameters = {f"b{index}": {"start": 3, "prior": "Normal(0, 1)"} for index in range(5)}
    likelihood = {"kind": "gaussian", "column": "y", "mean": mean, "sd": 0.6}
    result = explorer.fit(
        level(data, parameters | {"sigma": {"start": 0.5, "learn": False}}, {"likelihood": likelihood})
    )

    prior = 9 + 0.25 * np.minimum.outer(TIME, TIME)
    total = prior + design @ design.T + 0.36 * np.eye(20)
    assert result.attrs["integration"] == "importance sampling" and result.attrs["pareto_k"] < 0.7
    exact = scipy.stats.multivariate_normal(cov=total).logpdf(WALK)
    assert result.attrs["log_evidence"] == pytest.approx(exact, abs=4 * result.attrs["evidence_error"])
    sd = np.sqrt(np.diag(prior - prior @ np.linalg.solve(total, prior)))
    np.testing.assert_allclose(result["path"]["sd"].sel(state="x", time=TIME), sd, rtol=0.03)
    sd = np.sqrt(np.diag(np.eye(5) - design.T @ np.linalg.solve(total, design)))
    np.testing.assert_allclose(result["parameters"]["sd"], sd, rtol=0.08)


@pytest.mark.long
def test_rival_peaks_are_weighed():
    """Whole-numbered times cannot tell a frequency from its alias, so only the prior does."""
    data = np.sin(2.2 * TIME) + 0.4 * np.random.default_rng(3).normal(size=20)
    prior = {
        "kind": "equations",
        "drift": {"x": "rate*v", "v": "-rate*x"},
        "noise": {"x": 0, "v": 0},
        "initial": {state: {"mean": 0, "sd": 1} for state in "xv"},
    }
    parameters = {"rate": {"start": 1, "prior": "Uniform(0.5, 4.6)"}, "tau": {"start": 0.4, "learn": False}}
    result = explorer.fit(level(data, parameters, {"prior": prior}))

    rates, lags = np.linspace(0.5, 4.6, 1500), TIME[:, None] - TIME
    covariances = np.cos(rates[:, None, None] * lags) + 0.16 * np.eye(20)
    logs = -(np.linalg.slogdet(2 * np.pi * covariances)[1] + np.linalg.inv(covariances) @ data @ data) / 2
    assert result.attrs["log_evidence"] == pytest.approx(np.log(np.exp(logs).mean()), abs=0.02)
    assert (result["posterior"]["rate"] < np.pi).mean() == pytest.approx(0.5, abs=0.01)
    assert "2 peaks" in result.attrs["warnings"] and "highest peak alone" not in result.attrs["warnings"]


@pytest.mark.long
def test_a_hawkes_process_against_its_likelihood_written_out():
    events = np.sort(np.random.default_rng(4).uniform(0, 29, 15)[:, None] + [0, 0.3], axis=None)
    document = {
        "parameters": {"mu": {"start": 5, "prior": "Gamma(2, 2)"}, "eta": {"start": 0.1, "prior": "Beta(1, 1)"}},
        "likelihood": {"kind": "hawkes", "baseline": "mu", "branching": "eta", "decay": 2},
        "method": {"parameters": "integrated"},
    }
    result = explorer.fit(study(document, {"time": events}, kind="events", window=[0, 30]))

    def excitation(times):
        lags = times[:, None] - events
        return np.where(lags > 0, 2 * np.exp(-2 * np.abs(lags)), 0).sum(axis=1)

    mu, eta = np.meshgrid((np.arange(300) + 0.5) / 100, (np.arange(100) + 0.5) / 100)
    logs = np.log(mu[..., None] + eta[..., None] * excitation(events)).sum(axis=-1) - 30 * mu
    logs += scipy.stats.gamma(2, scale=0.5).logpdf(mu) + eta * np.expm1(-2 * (30 - events)).sum()
    assert result.attrs["method"] == "mle"
    assert result.attrs["log_evidence"] == pytest.approx(scipy.special.logsumexp(logs) + np.log(1e-4), abs=0.02)
    path, weights = result["path"].to_dataset().squeeze().isel(time=slice(5, None, 24)), scipy.special.softmax(logs)
    rates = mu[..., None] + eta[..., None] * excitation(path["time"].values)
    mean = np.tensordot(weights, rates)
    np.testing.assert_allclose(path["mean"], mean, rtol=0.02)
    np.testing.assert_allclose(path["sd"], np.sqrt(np.tensordot(weights, (rates - mean) ** 2)), rtol=0.03)


@pytest.mark.long
def test_moments_integrates_its_elbo(dense):
    """The ELBO of a linear Gaussian model is nearly its evidence."""
    result = explorer.fit(level(WALK, {name: own | {"start": 1} for name, own in WITH_PRIORS.items()}, kind="moments"))
    assert result.attrs["log_evidence"] == pytest.approx(dense.log_evidence, abs=0.2)
    np.testing.assert_allclose(
        np.interp(TIME, result["path"]["time"], result["path"]["sd"].squeeze()), dense.sd, rtol=0.06
    )


def finished(work):
    try:
        while True:
            next(work)
    except StopIteration as ended:
        return ended.value


def as_work(function):
    def log_density(points):
        yield
        return function(points)

    return log_density


def banana(points):
    return scipy.stats.norm.logpdf(points[:, 0]) + scipy.stats.norm.logpdf(points[:, 1] - points[:, 0] ** 2)


def heavy(points):
    return scipy.stats.t(2).logpdf(points).sum(axis=1)


@pytest.mark.parametrize(
    ("function", "size", "marginal"),
    [(banana, 2, scipy.stats.norm()), (heavy, 1, scipy.stats.t(2)), (heavy, 3, scipy.stats.t(2))],
)
def test_the_lattice_follows_curves_and_heavy_tails(function, size, marginal):
    found = finished(by_quadrature(as_work(function), Mode(np.zeros(size), np.eye(size))))
    assert found.is_resolved and found.log_mass == pytest.approx(0, abs=0.02)
    draws = found.draw(4000, np.random.default_rng(0))
    np.testing.assert_allclose(marginal.cdf(np.quantile(draws[:, 0], LEVELS)), LEVELS, atol=0.006)


def test_importance_sampling_knows_when_it_fails():
    def cauchy(points):
        return scipy.stats.cauchy.logpdf(points).sum(axis=1)

    found = finished(by_importance(as_work(cauchy), Mode(np.zeros(20), np.eye(20)), np.random.default_rng(0)))
    assert not found.is_resolved


def test_importance_sampling_of_a_skewed_law():
    law = scipy.stats.loggamma(1.5)
    work = as_work(lambda points: law.logpdf(points).sum(axis=1))
    found = finished(by_importance(work, Mode(np.zeros(6), np.eye(6)), np.random.default_rng(0)))
    assert found.is_resolved and found.log_mass == pytest.approx(0, abs=4 * found.error)
    np.testing.assert_allclose(law.cdf(np.quantile(found.draw(4000, None), LEVELS)), LEVELS, atol=0.02)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k_is_the_shape_of_the_tail(shape):
    weights = scipy.stats.genpareto(shape).ppf((np.arange(20_000) + 0.5) / 20_000)
    assert pareto_smoothed(np.log(weights))[1] == pytest.approx(shape, abs=0.03)


@pytest.mark.parametrize("family", [scipy.stats.norm, lambda mean, sd: scipy.stats.lognorm(sd, scale=np.exp(mean))])
def test_the_quantiles_of_a_mixture_with_two_peaks(family):
    laws, weights = [family(0, 0.3), family(4, 1)], np.array([0.6, 0.4])
    each = [Bands(np.array([law.mean()]), np.array([law.std()]), law.ppf([LEVELS])) for law in laws]
    (quantiles,) = mixed_bands(each, weights).quantiles
    np.testing.assert_allclose(weights @ [law.cdf(quantiles) for law in laws], LEVELS, atol=1e-4)


def test_a_few_sharp_components_give_the_quantiles_of_their_continuum():
    """The components are points at the nodes of a rule for a mildly skewed law: five, as for one parameter."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    each = [Bands(np.array([at]), np.zeros(1), np.full((1, 7), at)) for at in np.expm1(0.15 * nodes) / 0.15]
    (quantiles,) = mixed_bands(each, weights / weights.sum(), Shape.SMOOTH).quantiles
    np.testing.assert_allclose(quantiles, np.expm1(0.15 * scipy.special.ndtri(LEVELS)) / 0.15, atol=0.05)


def test_a_bayes_factor_names_the_weak_priors(dense):
    words = on_models({"A": [explorer.fit(level(WALK, WITH_PRIORS))], "B": [explorer.fit(level(WALK, WITHOUT))]})
    gap = dense.log_evidence - Dense(WALK, scipy.stats.norm(0, 3), scipy.stats.norm(np.log(2), 3)).log_evidence
    assert f"a Bayes factor of about {np.exp(abs(gap)):.2g}" in words
    assert "a weak one was supplied for sigma and tau in B" in words


@pytest.mark.parametrize("reference", ["kalman", pytest.param("particle", marks=pytest.mark.long)])
def test_check_judges_an_integrated_band(reference):
    verdict = explorer.fit(level(WALK, WITH_PRIORS, {"verdict": {"reference": reference}}))["verdict"].attrs
    assert verdict["outcome"] == "good" and "Both bands include the uncertainty" in verdict["words"]


@pytest.mark.long
def test_check_judges_a_samplers_band():
    document = level(WALK, WITH_PRIORS).to_dict()
    del document["data"]
    starts = {name: own | {"start": 0.5} for name, own in WITH_PRIORS.items()}
    document |= {"method": {"kind": "nuts"}, "parameters": starts, "verdict": {}}
    verdict = explorer.fit(study(document, {"time": TIME, "y": WALK}))["verdict"].attrs
    assert verdict["outcome"] == "good" and verdict["reference"] == "kalman"


@pytest.mark.long
@pytest.mark.parametrize("kind", ["kalman", "ep"])
def test_bands_and_intervals_cover_over_simulations_from_the_priors(kind):
    tables = {"calibration": {"sets": 60, "from_priors": True}}
    parameters = {"sigma": {"start": 0.3, "prior": "LogNormal(-1.5, 0.5)"}, "tau": WITH_PRIORS["tau"] | {"start": 1}}
    data = WALK
    if kind == "ep":
        tables["likelihood"] = {"kind": "poisson", "column": "y", "rate": "tau*exp(x)"}
        tables["prior"] = {"kind": "brownian", "sigma": "sigma", "initial": {"x": {"mean": 1, "sd": 0.3}}}
        data = np.round(np.exp(WALK / 2))
    group = explorer.fit(level(data, parameters, tables, kind=kind))["calibration"].to_dataset().sel(level=0.9)
    assert (np.abs(group["coverage"] - 0.9) < 3 * group["error"]).all()
