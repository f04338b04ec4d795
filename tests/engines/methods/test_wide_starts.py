"""Wide and flat initial laws, against generalised least squares on the whole series at once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

from engines.errors import InputError
from engines.inference.gaussian.learning import value_and_gradient
from explorer import Study
from tests.support import dense_prior, run, with_method

LEVEL_NOISE, SLOPE_NOISE, TAU = 0.3, 0.05, 0.2


def trend_data(seed, rows=30):
    generator = np.random.default_rng(seed)
    time = np.sort(generator.uniform(0.5, 10, rows))
    return time, 40 + 1.5 * time + generator.normal(size=rows) * 0.4


def trend(time, values, sd, unit=1.0, likelihood=None, **method):
    """A level and a slope. With `unit`, the same process is timed in that many parts of the usual unit."""
    initial = {state: {"mean": 0, "sd": "width" if np.isfinite(sd) else sd} for state in ("level", "slope")}
    prior = {"drift": {"level": "slope", "slope": "0"}, "noise": {"level": "a", "slope": "b"}, "initial": initial}
    parameters = {"a": LEVEL_NOISE / unit**0.5, "b": SLOPE_NOISE / unit**1.5} | ({"width": sd} if sd < np.inf else {})
    study = Study.from_dict(
        {
            "prior": {"kind": "equations", **prior},
            "parameters": parameters,
            "likelihood": likelihood or {"kind": "gaussian", "column": "y", "mean": "level", "sd": TAU},
            "method": {"kind": "kalman", "accuracy": 0, "paths": 0} | method,
        }
    )
    study.set_data({"time": time * unit, "y": values}, window=[0, 10 * unit])
    return study


def exact(time, values, sds, noise=TAU):
    """The means and sds of both states at each time, and the evidence, with the start as regression coefficients."""
    dynamics = np.array([[0.0, 1], [0, 0]]), np.zeros(2), np.diag([LEVEL_NOISE, SLOPE_NOISE]) ** 2
    _, joint = dense_prior(*dynamics, np.zeros(2), np.zeros((2, 2)), time)
    effects = np.concatenate([[[1, each], [0, 1]] for each in time])
    spread = joint[::2, ::2] + np.diag(np.broadcast_to(noise, time.shape) ** 2)
    design, weights = effects[::2], np.linalg.inv(spread)
    precision = design.T @ weights @ design + np.diag(1 / np.square(sds))
    start = np.linalg.solve(precision, design.T @ weights @ values)
    gain = joint[:, ::2] @ weights
    left = effects - gain @ design
    covariance = joint - gain @ joint[::2] + left @ np.linalg.solve(precision, left.T)
    at_start = scipy.stats.multivariate_normal(design @ start, spread).logpdf(values)
    prior = sum(scipy.stats.norm.logpdf(each, 0, sd) for each, sd in zip(start, sds, strict=True) if sd < np.inf)
    evidence = at_start + prior + np.log(2 * np.pi) - np.linalg.slogdet(precision)[1] / 2
    return (gain @ values + left @ start).reshape(-1, 2), np.sqrt(np.diag(covariance)).reshape(-1, 2), evidence


def assert_exact(sd, unit, seed, **method):
    time, values = trend_data(seed)
    result = run(trend(time, values, sd, unit, **method))
    mean, spread, evidence = exact(time, values, [sd, sd * unit])
    path = result["path"].to_dataset().sel(time=time * unit, method="nearest").squeeze().transpose("time", "state", ...)
    np.testing.assert_allclose(path["sd"].values * [1, unit], spread, rtol=1e-6)
    np.testing.assert_allclose((path["mean"].values * [1, unit] - mean) / spread, 0, atol=1e-6)
    # Lebesgue measure on a slope depends on the unit of time.
    assert result.attrs["log_evidence"] == pytest.approx(evidence - (np.log(unit) if sd == np.inf else 0), abs=1e-6)


@pytest.mark.parametrize("sd", [0.01, 10, 1e5, 1e12, np.inf])
@pytest.mark.parametrize("unit", [1e-3, 1, 3.15e7])
def test_no_width_of_the_start_or_unit_of_time_costs_precision(sd, unit):
    assert_exact(sd, unit, seed=0)


@pytest.mark.long
@pytest.mark.parametrize("sd", [1e9, np.inf])
def test_the_parallel_sweep_is_as_precise(sd):
    assert_exact(sd, 1, seed=1, sweep="parallel")


@pytest.mark.long
def test_a_long_series_is_as_precise():
    """Past 2048 nodes the filter is streamed, which only suits a narrow start."""
    assert_exact(1e9, 1, seed=2, steps=3000)
    assert_exact(1, 1, seed=2, steps=3000)


def test_a_flat_start_that_the_data_leave_open_is_named():
    snapshot = trend(np.full(30, 4.0), trend_data(0)[1], np.inf).run().finish()
    assert snapshot.status == "failed"
    assert "do not determine the flat start of level or slope" in snapshot.failure


@pytest.mark.parametrize("kind", ["particle", "grid", "nuts"])
def test_other_methods_name_those_that_take_a_flat_start(kind):
    with pytest.raises(InputError, match=r"finite initial sd for level and slope.*kalman"):
        with_method(trend(*trend_data(0), np.inf), kind=kind).run()


@pytest.mark.long
def test_counts_with_a_flat_start_are_the_limit_of_wide_starts():
    time, _ = trend_data(3)
    counts = np.random.default_rng(3).poisson(np.exp(3 + 0.3 * time))
    likelihood = {"kind": "poisson", "column": "y", "rate": "exp(level)"}
    flat, wide = (run(trend(time, counts, sd, likelihood=likelihood, kind="ep")) for sd in (np.inf, 1e3))
    for name in ("mean", "sd"):
        np.testing.assert_allclose(flat["path"][name], wide["path"][name], atol=1e-4)
    density = 2 * scipy.stats.norm.logpdf(0, 0, 1e3)
    assert flat.attrs["log_evidence"] + density == pytest.approx(wide.attrs["log_evidence"], abs=1e-4)


def test_a_difference_stands_in_for_each_slope_that_is_undefined():
    def objective(point):
        return jnp.sqrt(point[0] ** 4) + 3 * point[0] + point[1] ** 2 + jnp.sqrt(point[2] ** 4) - point[2] + point[3]

    with jax.enable_x64(True):
        value, gradient = value_and_gradient(objective, jnp.array([0.0, 2, 0, 1]), jnp.array([True, True, True, False]))
    assert float(value) == 5
    np.testing.assert_allclose(gradient, [3, 4, -1, 0], atol=1e-8)


@pytest.mark.long
def test_many_parameters_are_learned_to_the_peak_of_the_dense_evidence():
    time, values = trend_data(4)
    groups = np.arange(len(time)) % 5
    values = values + np.random.default_rng(4).normal(size=len(time)) * 0.3 * (1 + groups)
    names = [f"s{group}" for group in range(5)]
    document = trend(time, values, np.inf).to_dict()
    document["parameters"] |= {name: {"start": 30, "range": [0, np.inf]} for name in names}
    document["likelihood"] = {"kind": "gaussian", "column": "y", "mean": "level"}
    document["likelihood"]["sd"] = " + ".join(f"{name}*is_{name}" for name in names)
    del document["data"]
    study = Study.from_dict(document)
    indicators = {f"is_{name}": 1.0 * (groups == group) for group, name in enumerate(names)}
    study.set_data({"time": time, "y": values} | indicators, window=[0, 10])

    best = scipy.optimize.minimize(
        lambda logs: -exact(time, values, [np.inf] * 2, np.exp(logs)[groups])[2], np.zeros(5)
    )
    result = run(study)
    assert result.attrs["log_evidence"] == pytest.approx(-best.fun, abs=1e-5)
    np.testing.assert_allclose(result["parameters"]["estimate"].sel(parameter=names), np.exp(best.x), rtol=0.01)
