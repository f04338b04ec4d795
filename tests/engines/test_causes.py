"""Faults are blamed on their true causes, and no figure is reported that means nothing."""

import jax
import numpy as np
import pytest
import scipy.stats

from engines.errors import InputError, apart, in_full, remedy_of
from engines.inference.normal_approximation import LaplaceCovariance
from engines.limits import check_memory
from engines.methods import METHODS
from engines.model.likelihoods.poisson import log_poisson
from engines.model.switches import switches
from explorer import Study
from tests.support import make_study, run, set_values

TIME = np.arange(40.0)
KERNEL = np.exp(-np.abs(TIME[:, None] - TIME) / 2)
PATH = np.linalg.cholesky(KERNEL) @ np.random.default_rng(0).normal(size=40)
FIXED = "theta = 0.5\nmu = 0\nsigma = 1\ntau = 0.5"
LEARNED = "theta = { start = 0.5 }\nmu = 0\nsigma = { start = 1, range = [0, inf] }\ntau = 0.5"
OU = 'kind = "ou"\nrate = "theta"\nmean = "mu"\nsigma = "sigma"'
MEASURED = 'kind = "gaussian"\nmean = "x"\nsd = "tau"'


def study(y, likelihood=MEASURED, parameters=FIXED, prior=OU, method="auto"):
    text = f"""
        [data]
        file = "data.csv"
        time = "t"
        [prior]
        {prior}
        [parameters]
        {parameters}
        [[likelihood]]
        column = "y"
        {likelihood}
        [method]
        kind = "{method}"
    """
    return make_study(text, data={"t": TIME, "y": y})


def test_the_poisson_density_is_scipys_and_smooth_at_huge_counts():
    counts = np.array([0.0, 1, 7, 999, 1000, 20_000])
    with jax.enable_x64(True):
        found = log_poisson(counts, np.log(1.1 * counts + 0.3))
        ends = log_poisson(np.array([0.0, 2.0]), np.full(2, -np.inf))
        huge = log_poisson(1e14, np.log(1e14) + 1e-7 * np.arange(3))
    np.testing.assert_allclose(found, scipy.stats.poisson.logpmf(counts, 1.1 * counts + 0.3), rtol=1e-11)
    np.testing.assert_array_equal(ends, [0, -np.inf])
    np.testing.assert_allclose(huge, scipy.stats.norm.logpdf(np.arange(3)) - np.log(1e7), atol=1e-6)


SUM_OF_TWO = """kind = "equations"
drift = { x = "(mu - x)/2", z = "-z" }
noise = { x = 1, z = "sqrt(2)" }
initial = { x = { mean = "mu", sd = 1 }, z = { mean = 0, sd = 1 } }"""


@pytest.mark.long
@pytest.mark.parametrize(
    ("prior", "rate", "kernel", "levels"),
    [(OU, "exp(x)", KERNEL, (22, 33)), (SUM_OF_TWO, "exp(x + 0.7*z)", KERNEL + 0.49 * KERNEL**2, (22,))],
    ids=["one state", "a sum of states"],
)
def test_ep_takes_huge_counts_as_measurements_of_the_log_rate(prior, rate, kernel, levels):
    for level in levels:
        y = np.exp(level + PATH).round()
        result = run(set_values(study(y, f'kind = "poisson"\nrate = "{rate}"', prior=prior, method="ep"), mu=level))
        exact = scipy.stats.multivariate_normal(cov=kernel + np.diag(1 / y)).logpdf(np.log(y) - level) - np.log(y).sum()
        assert result.attrs["log_evidence"] == pytest.approx(exact, abs=1e-5)


@pytest.mark.long
def test_unsettled_sites_give_no_evidence_and_name_the_term():
    squared = study(PATH**2, 'kind = "gaussian"\nmean = "x^2"\nsd = "tau"', method="ep")
    squared.method.iterations = 40
    snapshot = set_values(squared, mu=0.3, tau=0.1).run().finish()
    assert snapshot.status == "unconverged"
    assert "log_evidence" not in snapshot.result.attrs
    (warning,) = (each for each in snapshot.warnings if "no evidence" in each)
    assert "x^2 is not log-concave at time" in warning
    assert remedy_of(warning).value == "grid"


@pytest.mark.parametrize("parameters", [FIXED, LEARNED])
@pytest.mark.parametrize("rate", [-0.5, 0])
def test_a_stationary_start_needs_a_positive_rate(parameters, rate):
    with pytest.raises(InputError, match=f"stationary start the rate must be positive, but theta comes to {rate}") as e:
        set_values(study(PATH, parameters=parameters), theta=rate).check()
    assert e.value.where == ("prior", "rate")
    set_values(study(PATH, prior=OU + "\ninitial = { x = { mean = 0, sd = 1 } }"), theta=rate).check()


@pytest.mark.long
def test_a_learned_rate_that_reaches_zero_is_named():
    warnings = study(np.exp(TIME / 10), parameters=LEARNED).run().finish().warnings
    (warning,) = (each for each in warnings if "no stationary law" in each)
    assert remedy_of(warning)[1:] == (("parameters", "theta", "range"), [0, np.inf])


@pytest.mark.long
def test_a_constant_series_is_named_in_a_proposed_model():
    snapshot = Study.from_data({"t": TIME, "y": np.full(40, 5.5)}).run().finish()
    assert "Column 'y' is constant at 5.5" in " ".join([snapshot.failure, *snapshot.warnings])
    assert not Study.from_data({"t": TIME, "y": PATH}).run().finish().warnings


@pytest.mark.parametrize(
    ("mean", "names"),
    [
        ("x + mu*step(t - theta)", {"theta"}),
        ("x*step(theta + mu - t)", {"theta", "mu"}),
        ("x + step(t^2 - theta)", {"theta"}),
        ("x + mu*(t - theta)*step(t - theta)", set()),
        ("x + mu*step(t - 3)", set()),
        ("step(x - theta)", set()),
    ],
)
def test_parameters_that_place_a_jump_are_found(mean, names):
    problem = study(PATH, f'kind = "gaussian"\nmean = "{mean}"\nsd = "tau"').run().problem
    assert set(switches(problem.model)) == names


@pytest.mark.long
def test_a_learned_time_of_a_jump_has_a_warning_and_no_sd():
    prior = 'kind = "ou"\nrate = 2\nmean = "3*step(t - c)"\nsigma = 0.3\ninitial = { x = { mean = 0, sd = 1 } }'
    jumping = study(PATH / 5 + 3 * (TIME > 17), parameters="c = { start = 15 }\ntau = 0.2", prior=prior)
    snapshot = jumping.run().finish()
    assert any("the evidence is a staircase in c" in each for each in snapshot.warnings)
    assert np.isnan(snapshot.result["parameters"]["sd"].item())


def test_a_value_never_reads_the_same_as_its_limit():
    with pytest.raises(InputError, match=r"at most 1000000, and is 1000001\."):
        METHODS["ep"](steps=10**6 + 1)
    with pytest.raises(InputError, match=r"at most 1, and is 1\.00000001\."):
        METHODS["ep"](damping=1 + 1e-8)
    with pytest.raises(InputError, match=r"about 8\.0001 GB of memory, and the limit is 8 GB"):
        check_memory({("data",): 1.0000125e9})
    assert [apart(each, 1.05) for each in (1.05004, 1.04996, 1.05, 1.3123)] == ["1.05004", "1.04996", "1.05", "1.31"]
    assert [in_full(each) for each in (0.5, 2.0, 1e-9, 1e100, -np.inf)] == ["0.5", "2", "1e-09", "1e+100", "-inf"]


def test_the_covariances_factor_is_continuous_in_the_curvature():
    generator = np.random.default_rng(1)
    curvature = 0.7 * np.eye(4) + 0.3  # Three eigenvalues are equal, so round-off chooses their eigenvectors.
    with jax.enable_x64(True):
        factors = [
            np.asarray(LaplaceCovariance.of(curvature + noise + noise.T, np.ones(4, bool)).factor)
            for noise in 1e-12 * generator.normal(size=(5, 4, 4))
        ]
    assert np.ptp(factors, axis=0).max() < 1e-10
    np.testing.assert_allclose(factors[0] @ factors[0].T, np.linalg.inv(curvature), atol=1e-10)
