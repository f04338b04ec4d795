"""Stochastic comparisons allow four Monte Carlo standard errors."""

import holoviews as hv
import jax
import numpy as np
import pytest
import scipy.stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from engines.analyses.projections import Projections
from engines.inference.smc.scores import differentiate
from engines.model.discretisation.discretised import lay_out
from engines.model.discretisation.mesh import initial_meshes
from engines.runtime import Program
from explorer import InputError, Study, plots
from tests.support import REFERENCE, errors_of, make_study, run, set_values, with_method


def laid_out(study):
    problem, method = study.prepare()[0], study.method.build()
    return method, lay_out(problem, initial_meshes(problem, method.plan(problem).mesh))


@Program
def _estimates(method, discretised):
    parameters = discretised.model.space.named(discretised.values)
    keys = jax.random.split(jax.random.key(0), 400)
    return jax.lax.map(lambda key: method.log_evidence(discretised, parameters, key, "accumulator"), keys)


def log_evidences(study, **method):
    return np.asarray(_estimates(*laid_out(with_method(study, kind="particle", **method))))


def standard_error(draws):
    return draws.std(axis=0, ddof=1) / np.sqrt(len(draws))


def assert_near(draws, expected, most_error):
    """The mean is within four standard errors. Those are capped, or else noisier draws would pass more easily."""
    assert np.all(standard_error(draws) < most_error), standard_error(draws) / most_error
    assert np.all(np.abs(draws.mean(axis=0) - expected) < 4 * standard_error(draws))


def ratio_error(observations, particles, divergence):
    """The standard error of the mean of `log_evidences`' 400 runs, as ratios to the true evidence.

    Each observation adds to a run's variance the chi-squared divergence of the target from the proposal, over the
    number of particles.
    """
    return np.sqrt(observations * divergence / particles / 400)


def closed_form(study):
    """The log likelihood of Brownian motion with drift, given its first observation (Subramani, eq. A.8)."""
    table = study.prepare()[0].tables[0]
    lag, rise = table.time[1:] - table.time[0], table.column("y")[1:] - table.column("y")[0]

    def log_likelihood(values):
        mu, sigma, tau = values
        covariance = sigma**2 * np.minimum.outer(lag, lag) + tau**2 * (1 + np.eye(len(lag)))
        return scipy.stats.multivariate_normal(mu * lag, covariance).logpdf(rise)

    return log_likelihood


@pytest.mark.parametrize("case", ["soft_box", "double_well"])
def test_reference(case):
    result = run(Study.load(REFERENCE / case / "study.toml", "particle"))
    errors = errors_of(result, case)
    assert all(error <= limit for error, limit in zip(errors, (0.1, 0.1, 0.5), strict=True)), errors
    assert float(result["shares"]["share"].sum()) == pytest.approx(result.attrs["log_evidence"], abs=0.1)
    assert len(hv.render(plots.filtering(result), backend="bokeh").children) == 2


def test_the_estimate_is_unbiased_and_the_bridge_is_far_less_variable():
    study = Study.example("gradient_bias")
    options = {"resolution": 4, "score_particles": 300}
    found = log_evidences(study, proposal="bootstrap", **options)
    # The noise is about as wide as a step, so the divergence is near 1, and a few times that at a surprising value.
    assert_near(np.exp(found - closed_form(study)([0.5, 0.6, 0.4])), 1, ratio_error(10, 300, divergence=3))
    tau = 0.6 * np.sqrt(0.5) / 10
    study.simulate.parameters = {"mu": 0.5, "sigma": 0.6, "tau": tau}
    bootstrap, bridge = (
        log_evidences(set_values(study, tau=tau), proposal=each, **options) for each in ("bootstrap", "bridge")
    )
    # Here the bridge is the exact law of each step, so only the ancestors' scatter, a tenth of a step, varies a weight.
    assert_near(np.exp(bridge - closed_form(study)([0.5, 0.6, tau])), 1, ratio_error(10, 300, divergence=0.1))
    assert bridge.var() <= bootstrap.var() / 10


TWO_CHANNELS = """
[data]
file = "data.csv"
time = "time"
series = "trial"
window = [0, 2]
[prior]
kind = "linear"
states = ["x", "v"]
matrix = [[-0.3, 0.5], [-0.5, 0]]
noise = [[0.7, 0], [0.3, 0.6]]
initial = { x = { mean = 1, sd = 1 }, v = { mean = 0, sd = 0 } }
[[likelihood]]
kind = "gaussian"
column = "p"
mean = "x"
sd = 0.2
[[likelihood]]
kind = "gaussian"
column = "q"
mean = "x - v"
sd = 0.2
[method]
kind = "kalman"
paths = 0
accuracy = 0
"""


@pytest.mark.long
def test_proposals_keep_the_evidence_with_missing_channels_ties_and_several_series():
    data = {"time": [0, 0.5, 0.5, 1.2, 2, 1], "trial": list("aaaaab"), "p": [0.5, None, 1, 0.2, None, 2]}
    study = make_study(TWO_CHANNELS, data=data | {"q": [None, 1.2, None, 0.9, 0.1, 1.5]})
    exact = run(study).attrs["log_evidence"]
    bridge = log_evidences(study, proposal="bridge", resolution=5)
    assert_near(np.exp(bridge - exact), 1, ratio_error(6, 400, divergence=1))
    np.testing.assert_allclose(log_evidences(study, proposal="guided", resolution=5), exact, atol=1e-8)


@pytest.mark.long
def test_the_accumulator_matches_the_exact_score_and_hessian_and_plain_differentiation_does_not():
    study = Study.example("gradient_bias")
    trials = study.run()
    trials.steps_per_snapshot = 1
    next(snapshot for snapshot in trials if snapshot.iteration == 50)
    result, exact, truth = trials.stop().result, closed_form(study), np.array([0.5, 0.6, 0.4])
    scores = result["scores"].to_dataset()
    score, hessian = approx_fprime(truth, exact, centered=True), approx_hess(truth, exact)
    np.testing.assert_allclose(scores["exact_score"], score, atol=1e-6)
    np.testing.assert_allclose(scores["exact_hessian"], hessian, atol=1e-4)
    assert scores.sizes["trial"] == 50 and scores["particles"].sel(estimator="accumulator") == 10_000
    # Errors fall as the root of particles times trials. The unit of a score is the root of the information with the
    # path known: 9 steps of 0.5 for mu and sigma, and 10 measurements for tau. A particle's own score varies by about
    # one unit, and resampling at each of the 10 observations can multiply that variance by their number and by a
    # divergence of up to 3. A Hessian is a variance of such scores, and so is allowed twice the relative error.
    unit = np.sqrt([4.5 / 0.6**2, 2 * 9 / 0.6**2, 2 * 10 / 0.4**2])
    for estimator in ("accumulator", "marginal"):
        found = scores.sel(estimator=estimator)
        error = np.sqrt(10 * 3 / (50 * found["particles"].item()))
        assert_near(found["score"].values, score, error * unit)
        assert_near(found["hessian"].values, hessian, 2 * error * np.outer(unit, unit))
    biased = scores["score"].sel(estimator="autodiff").values
    assert np.any(np.abs(biased.mean(axis=0) - score) > 4 * standard_error(biased))
    assert len(hv.render(plots.scores(result), backend="bokeh").children) == 6


@pytest.fixture(scope="module")
def brownian():
    study = Study.example("brownian_drift")
    fitted = Study.from_dict(study.to_dict() | {"variations": {"of": "resolution", "at": [4]}})
    fitted.method.resolution = 4
    fitted = fitted.run()
    fitted.finish()
    return study, fitted


@pytest.mark.long
def test_from_ones_it_reaches_the_exact_mode_and_its_sds(brownian):
    study, fitted = brownian
    exact, found = run(with_method(study, kind="kalman", paths=0)), fitted.latest.result
    assert exact.attrs["log_evidence"] == pytest.approx(closed_form(study)(exact["parameters"]["estimate"].values))
    assert (found.attrs["status"], found.attrs["evidence_kind"]) == ("converged", "estimate")
    ours, theirs = found["parameters"], exact["parameters"]
    assert np.all(np.abs(ours["estimate"] - theirs["estimate"]) < 0.25 * theirs["sd"])
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.25)
    early = [each["path"]["sd"].interp(time=np.arange(5.0)) for each in (found, exact)]
    np.testing.assert_allclose(*early, rtol=0.15, err_msg="the band must not collapse at early times")
    np.testing.assert_array_equal(found["variations"]["estimate"].sel(variation="4"), ours["estimate"])
    assert len(hv.render(plots.variations(found), backend="bokeh").children) == 3 + 1


@pytest.mark.long
@pytest.mark.parametrize("common", [True, False])
def test_projections_have_error_bars_about_the_exact_curve(brownian, common):
    study, fitted = brownian
    *_, last = fitted.project(Projections(points=3, common_random_numbers=common))
    curves = last.result["projections"].to_dataset()
    values = curves["estimate"].values.copy()
    values[1] = curves["value"][1, 0]
    assert float(curves["exact"][1, 0]) == pytest.approx(closed_form(study)(values))
    assert np.all(
        np.abs(curves["objective"] - curves["exact"]) < 4 * np.sqrt(np.mean(curves["error"] ** 2)) + 2 * curves["error"]
    )
    assert (np.ptp(curves["objective"].values[:, 1]) < 1e-6) == common


def test_the_accumulators_memory_does_not_grow_with_the_steps():
    @Program
    def score(method, discretised):
        def log_evidence(values):
            return method.log_evidence(
                discretised, discretised.model.space.named(values), jax.random.key(0), "accumulator"
            )

        return differentiate(log_evidence, discretised.values, twice=False)

    def memory(resolution):
        study = with_method(
            Study.example("gradient_bias"),
            kind="particle",
            proposal="bootstrap",
            score_particles=10_000,
            resolution=resolution,
        )
        return score.prepare(*laid_out(study)).memory_analysis().temp_size_in_bytes

    assert memory(100) < 1.2 * memory(1) < 100 * 8 * 10_000


ROOT = """
[data]
file = "data.csv"
kind = "counts"
time = "time"
window = [0, 1]
[prior]
kind = "brownian"
sigma = 0.3
initial = { x = { mean = 1, sd = 0.4 } }
[[likelihood]]
kind = "gaussian"
column = "y"
mean = "sqrt(x)"
sd = 0.2
[method]
kind = "particle"
proposal = "bootstrap"
"""


def test_a_particle_that_goes_nan_gets_no_weight_and_is_counted():
    result = run(make_study(ROOT, data={"time": [1], "y": [0.9]}))
    below = scipy.stats.norm.cdf(0, 1, 0.5) * 2000 * result.attrs["iterations"]
    assert abs(int(result["filter"]["lost"]) - below) < 4 * np.sqrt(below)
    assert f"{int(result['filter']['lost'])} particles became NaN" in result.attrs["warnings"]
    x = np.linspace(0, 4, 4001)
    evidence = np.trapezoid(scipy.stats.norm.pdf(x, 1, 0.5) * scipy.stats.norm.pdf(0.9, np.sqrt(x), 0.2), x)
    assert result.attrs["log_evidence"] == pytest.approx(np.log(evidence), abs=4 * result.attrs["evidence_error"])


def test_an_observation_that_no_particle_explains_ends_the_run_with_its_time_and_a_remedy():
    snapshot = make_study(ROOT, data={"time": [0.25, 0.6, 1], "y": [1, 50, 1]}).run().finish()
    assert snapshot.status == "failed"
    assert "No particle can explain the observation at time 0.6." in snapshot.failure and "widen" in snapshot.failure


def test_a_flat_start_needs_a_first_measurement():
    flat, data = ROOT.replace("sd = 0.4", "sd = inf"), {"time": [0, 1], "y": [1, 1]}
    with pytest.raises(InputError, match=r"needs a finite initial sd for x\. It can be fitted by ep"):
        make_study(flat, data=data).check()
    nonlinear = 'kind = "equations"\ndrift = { x = "-x^3" }\nnoise = { x = 0.3 }'
    study = make_study(flat.replace('kind = "brownian"\nsigma = 0.3', nonlinear), data=data)
    with pytest.raises(InputError, match="flat initial law needs a Gaussian measurement") as refusal:
        study.check()
    assert refusal.value.where == ("prior", "initial", "x", "sd")
