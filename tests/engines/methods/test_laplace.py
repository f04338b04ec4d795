"""`laplace` for SDEs, against closed forms, the Kalman smoother, the exact grid and particles."""

import numpy as np
import pytest
import scipy

from engines.errors import InputError
from explorer import Study
from tests.support import REFERENCE, distances, make_study, reference_errors, rms, run, set_values, with_method

SAMPLES = REFERENCE.parents[1] / "sample_data"


def path_of(result, **selection):
    return result["path"].to_dataset().sel(selection)


def estimates(result):
    return result["parameters"]["estimate"].values, result["parameters"]["sd"].values


def assert_close(result, reference, states, mean=0.05, sd=0.05):
    for state in states:
        errors = distances(result, reference, state=state)
        assert errors[0] < mean, (state, errors)
        assert errors[1] < sd, (state, errors)


@pytest.mark.parametrize(
    "case",
    [
        "root_counts",
        pytest.param("growth", marks=pytest.mark.long),
        pytest.param("log_cox", marks=pytest.mark.long),
        pytest.param("cox_hawkes", marks=pytest.mark.long),
    ],
)
def test_means_and_not_modes(case):
    """The modes are 0.1 to 0.3 sd from these means."""
    mean, sd, evidence = reference_errors(case, "laplace")
    assert mean < 0.02
    assert sd < 0.04
    assert evidence < 0.15


def oscillator(parameters):
    """Two series, with singular noise, a flat start, tied rows, a missing value and one exact value."""
    generator = np.random.default_rng(0)
    time = np.tile([0.5, 1, 1, 2, 2.7, 3, 4, 4.4, 5, 6], 2)
    values = np.cos(1.3 * time) + 0.2 * generator.normal(size=20)
    values[4] = np.nan
    text = f"""
    data = {{ file = "data.csv", time = "time", series = "name", window = [0, 6] }}
    parameters = {parameters}
    likelihood = [{{ kind = "gaussian", column = "y", mean = "x", sd = "error" }}]
    [prior]
    kind = "equations"
    drift = {{ x = "v", v = "-k*x - 0.2*v" }}
    noise = {{ x = 0, v = "sigma" }}
    initial = {{ x = {{ mean = 1, sd = 0.5 }}, v = {{ mean = 0, sd = inf }} }}
    """
    error = np.where(np.arange(20) == 6, 0, 0.2)
    return make_study(text, data={"time": time, "name": np.repeat(["a", "b"], 10), "y": values, "error": error})


def test_it_equals_kalman_on_a_linear_gaussian_model():
    study = oscillator("{ k = 1.5, sigma = 0.4 }")
    ours, exact = (
        run(with_method(study, kind=kind, steps=48, accuracy=0, paths=paths))
        for kind, paths in (("laplace", 2000), ("kalman", 0))
    )
    assert ours.attrs["log_evidence"] == pytest.approx(exact.attrs["log_evidence"], abs=1e-5)
    for name in ("mean", "sd"):
        np.testing.assert_allclose(ours["path"][name], exact["path"][name], atol=1e-5)
    samples = path_of(ours, state="v")["samples"]
    assert rms(samples.std("sample") / path_of(exact, state="v")["sd"] - 1) < 0.04


@pytest.mark.long
def test_it_learns_what_kalman_learns():
    study = oscillator('{ k = { start = 1, range = [0, inf] }, sigma = { start = 1, prior = "LogNormal(-1, 1)" } }')
    ours, exact = (estimates(run(with_method(study, kind=kind, search=False))) for kind in ("laplace", "kalman"))
    np.testing.assert_allclose(ours, exact, rtol=2e-3)


def rates(values, start="{ mean = 5, sd = inf }"):
    text = f"""
    data = {{ file = "data.csv", time = "time" }}
    parameters = {{ sigma = 0.7, start = 5, spread = 0 }}
    prior = {{ kind = "square_root", rate = 1.2, mean = 3, sigma = "sigma", initial = {{ x = {start} }} }}
    likelihood = [{{ kind = "gaussian", column = "y", mean = "x", sd = 0 }}]
    method = {{ kind = "laplace", steps = 400, accuracy = 0 }}
    """
    return make_study(text, data={"time": np.arange(len(values)) / 4, "y": values})


@pytest.fixture(scope="module")
def square_root_path():
    """Exact draws of a square-root diffusion, and the log density of their transitions."""
    generator, decay = np.random.default_rng(1), np.exp(-1.2 / 4)
    scale, freedom = 0.7**2 * (1 - decay) / (4 * 1.2), 4 * 1.2 * 3 / 0.7**2
    values = [5.0]
    for _ in range(30):
        values.append(scale * generator.noncentral_chisquare(freedom, values[-1] * decay / scale))
    values = np.array(values)
    return values, scipy.stats.ncx2.logpdf(values[1:], freedom, values[:-1] * decay / scale, scale=scale).sum()


KNOWN_START = '{ mean = "start", sd = "spread" }'


@pytest.mark.parametrize("start", [KNOWN_START, pytest.param("{ mean = 1, sd = inf }", marks=pytest.mark.long)])
def test_exact_values_have_the_density_of_the_transitions(square_root_path, start):
    values, log_density = square_root_path
    study = rates(values, start)
    result = run(study)
    assert result.attrs["log_evidence"] == pytest.approx(log_density, abs=0.001 * len(values))
    seen = path_of(result, state="x").sel(time=np.arange(len(values)) / 4, method="nearest")
    np.testing.assert_allclose(seen["mean"], values, rtol=1e-12)
    assert not seen["sd"].any()


def test_an_exact_value_that_cannot_be_reached_is_a_failure(square_root_path):
    ending = set_values(rates(square_root_path[0], KNOWN_START), start=4).run().finish()
    assert ending.status == "failed"
    assert "exact value at time 0" in ending.failure


def test_an_exact_value_of_a_positive_state_must_be_positive():
    with pytest.raises(InputError, match="x is positive, but is seen exactly at -1"):
        rates([5, 2, -1, 3]).run()


def one_state(likelihood, method, drift="1 - x", kind="counts", **columns):
    text = f"""
    data = {{ file = "data.csv", time = "time", kind = "{kind}", window = [0, 7] }}
    likelihood = [{likelihood}]
    method = {{ kind = "{method}" }}
    [prior]
    kind = "equations"
    drift = {{ x = "{drift}" }}
    noise = {{ x = 0.4 }}
    initial = {{ x = {{ mean = 1, sd = 0.3 }} }}
    """
    return make_study(text, data={"time": np.arange(1.0, 7), **columns})


BINS = '{ kind = "poisson", column = "y", rate = "8*exp(x)", bin = 1 }'
BUMP = '{ kind = "poisson", column = "y", rate = "5 + 40*sigmoid(2*x - 2)" }'  # Its log density is not concave.


@pytest.mark.parametrize(
    "likelihood", [pytest.param(BINS, id="bins"), pytest.param(BUMP, id="bump", marks=pytest.mark.long)]
)
def test_counts_agree_with_the_grid(likelihood):
    ours, exact = (
        run(one_state(likelihood, kind, "1 - x^3", y=[25, 14, 9, 30, 34, 18])) for kind in ("laplace", "grid")
    )
    assert_close(ours, exact, ["x"])
    assert ours.attrs["log_evidence"] == pytest.approx(exact.attrs["log_evidence"], abs=0.15)


def test_a_jump_in_the_state_is_declined():
    with pytest.raises(InputError, match=r"jumps as the state changes.*fitted by"):
        one_state(BUMP, "laplace", "1 - 2*step(x)", y=[1] * 6).run()


def test_a_failure_names_the_time_and_another_method():
    impossible = '{ kind = "poisson", column = "y", rate = "max(x - 2, 0)" }'
    ending = one_state(impossible, "laplace", y=[0, 0, 1, 0, 0, 0]).run().finish()
    assert ending.status == "failed"
    assert "at time 3" in ending.failure
    assert "It can be fitted by" in ending.failure


@pytest.mark.long
def test_a_stiff_state_follows_the_slow_one():
    """As its rate grows, the fast state becomes white noise about the slow one, which the Kalman smoother can fit."""
    text = """
    data = { file = "data.csv", time = "time", window = [0, 7] }
    likelihood = [{ kind = "gaussian", column = "y", mean = "fast", sd = 0.1 }]
    method = { kind = "laplace", accuracy = 0, steps = 6000 }
    [prior]
    kind = "equations"
    drift = { x = "1 - x", fast = "1e4*sinh(x - fast)" }
    noise = { x = 0.4, fast = "0.1*sqrt(2e4)" }
    initial = { x = { mean = 1, sd = 0.3 }, fast = { mean = 1, sd = 0.1 } }
    """
    values = [1.3, 0.9, 0.6, 1.1, 1.5, 1.0]
    ours = run(make_study(text, data={"time": np.arange(1.0, 7), "y": values}))
    measured = '{ kind = "gaussian", column = "y", mean = "x", sd = "sqrt(0.02)" }'
    limit = run(one_state(measured, "kalman", kind="measurements", y=values))
    assert_close(ours, limit, ["x"], mean=0.02, sd=0.02)
    assert ours.attrs["log_evidence"] == pytest.approx(limit.attrs["log_evidence"], abs=0.03)


def example(name, method, **fixed):
    table = Study.load(SAMPLES / f"{name}.toml")
    study = Study.from_dict(table.to_dict() | {"method": method} | ({"parameters": fixed} if fixed else {}))
    study.files = table.files
    return study


LYNX = {"alpha": 0.54, "beta": 0.0266, "gamma": 0.78, "delta": 0.0236, "sigma": 0.145, "tau": 0.096}


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "values", "states"),
    [("lynx_hare", LYNX, ["prey", "predator"]), ("epidemic", {"infection": 0.57, "recovery": 0.19}, ["S", "I"])],
)
def test_it_agrees_with_a_particle_smoother(name, values, states):
    ours = run(example(name, {"kind": "laplace"}, **values))
    exact = run(example(name, {"kind": "particle", "proposal": "laplace", "particles": 2000}, **values))
    assert_close(ours, exact, states)
    assert ours.attrs["log_evidence"] == pytest.approx(exact.attrs["log_evidence"], abs=0.2)


@pytest.mark.long
@pytest.mark.parametrize(
    "start",
    [
        {"alpha": 3, "beta": 0.3, "gamma": 4, "delta": 0.1},
        {"alpha": 0.05, "beta": 0.002, "gamma": 0.1, "delta": 0.002, "sigma": 0.02},
        {"alpha": 2, "beta": 0.01, "gamma": 0.2, "delta": 0.2, "sigma": 0.02, "tau": 1},
    ],
)
def test_it_finds_the_cycle_from_a_poor_start(start):
    found, sds = estimates(run(set_values(example("lynx_hare", {"kind": "laplace"}), **start)))
    assert np.all(np.abs(found - list(LYNX.values())) < 0.1 * sds)


@pytest.mark.long
def test_a_refit_ends_where_a_fresh_fit_does():
    study = example("lynx_hare", {"kind": "laplace"}, **LYNX)
    first = study.run()
    first.finish()
    refit = set_values(study, alpha=0.8, tau=0.2).run(first)
    assert refit.is_refit
    assert_close(refit.finish().result, run(study), ["prey", "predator"], mean=0.02, sd=0.02)


@pytest.mark.long
def test_parameters_that_trade_off_are_reported():
    study = one_state('{ kind = "poisson", column = "y", rate = "a*b*exp(x)" }', "laplace", "1 - x^3", y=[25] * 6)
    free = {"start": 2, "range": [0, float("inf")]}
    other = Study.from_dict(study.to_dict() | {"parameters": {"a": free, "b": free}})
    other.files = study.files
    assert any("a and b trade off" in each for each in other.run().finish().warnings)


@pytest.mark.long
def test_a_population_that_touches_zero_earns_a_warning():
    text = """
    data = { file = "data.csv", kind = "events", time = "time", window = [0, 2] }
    prior = { kind = "square_root", rate = 1, mean = 0.05, sigma = 0.4, initial = { x = { mean = 0.05, sd = 0 } } }
    likelihood = { kind = "cox", intensity = "10*x" }
    method = { kind = "laplace" }
    """
    (warning,) = make_study(text, data={"time": []}).run().finish().warnings
    assert "far from Gaussian" in warning
    assert "It can be fitted by grid" in warning


@pytest.mark.long
def test_a_hidden_volatility_of_exact_prices():
    """Given the variance's path the returns are normal, so a filter over that path alone is exact."""
    generator, parts, gap = np.random.default_rng(2), 10, 0.02

    def advance(variance):
        total, step = 0.0, gap / parts
        for _ in range(parts):
            shocks = 0.2 * np.sqrt(variance * step) * generator.normal(size=variance.shape)
            later = np.abs(variance + 3 * (0.04 - variance) * step + shocks)
            total, variance = total + (variance + later) * step / 2, later
        return variance, total

    truth, cloud = np.array([0.04]), np.abs(generator.normal(0.04, 0.01, 20_000))
    prices, log_evidence = [0.0], 0.0
    for _ in range(100):
        (truth, total), (cloud, totals) = advance(truth), advance(cloud)
        prices.append(generator.normal(prices[-1], np.sqrt(total[0])))
        weights = scipy.stats.norm.pdf(prices[-1], prices[-2], np.sqrt(totals))
        log_evidence += np.log(weights.mean())
        cloud = generator.choice(cloud, len(cloud), p=weights / weights.sum())
    text = """
    data = { file = "data.csv", time = "time" }
    likelihood = [{ kind = "gaussian", column = "y", mean = "x", sd = 0 }]
    method = { kind = "laplace", accuracy = 0, steps = 800 }
    [prior]
    kind = "equations"
    drift = { x = 0, v = "3*(0.04 - v)" }
    noise = { x = "sqrt(v)", v = "0.2*sqrt(v)" }
    positive = ["v"]
    initial = { x = { mean = 0, sd = inf }, v = { mean = 0.04, sd = 0.01 } }
    """
    result = run(make_study(text, data={"time": gap * np.arange(101), "y": prices}))
    end = path_of(result, state="v").isel(time=-1)
    assert result.attrs["log_evidence"] == pytest.approx(log_evidence, abs=0.3)
    assert end["mean"].item() == pytest.approx(cloud.mean(), abs=0.1 * cloud.std())
    assert end["sd"].item() == pytest.approx(cloud.std(), rel=0.15)
