"""`laplace` with no noise in the prior, against SciPy's solvers, closed forms and brute-force quadrature."""

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.special
import scipy.stats

from engines.errors import InputError
from explorer import Study
from tests.support import run, set_values

DAYS = np.arange(1.0, 15)
IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])  # British Medical Journal, 4 March 1978.
SIR = {"S": "-R0*gamma*S*I/763", "I": "R0*gamma*S*I/763 - gamma*I"}


def ode(drift, initial, parameters, likelihoods, data, positive=(), layout=None, **more):
    """An initial state is a value or a pair of mean and sd, and a parameter is a table or a positive one's start."""
    laws = {name: law if isinstance(law, tuple) else (law, 0) for name, law in initial.items()}
    prior = {"kind": "equations", "drift": drift, "noise": dict.fromkeys(drift, 0), "positive": list(positive)}
    prior["initial"] = {name: {"mean": mean, "sd": sd} for name, (mean, sd) in laws.items()}
    tables = {
        name: each if isinstance(each, dict) else {"start": each, "range": [0, np.inf]}
        for name, each in parameters.items()
    }
    study = Study.from_dict({"prior": prior, "parameters": tables, "likelihood": likelihoods, **more})
    study.set_data(data, **(layout or {}))
    return study


def gaussian(mean, sd, column="y"):
    return {"kind": "gaussian", "column": column, "mean": mean, "sd": sd}


def held(value):
    return {"start": value, "learn": False}


def solved(slope, start, times, method="DOP853"):
    return scipy.integrate.solve_ivp(slope, (0, times[-1]), start, method, times, rtol=1e-11, atol=1e-14).y


def epidemic(r0=3.0, gamma=0.5, **more):
    parameters = {
        "R0": {"start": r0, "prior": "LogNormal(1.2, 0.7)"},
        "gamma": {"start": gamma, "prior": "LogNormal(-0.8, 0.7)"},
    }
    counts = [{"kind": "poisson", "column": "in_bed", "rate": "I"}]
    layout = {"kind": "counts", "window": [0, 14]}
    return ode(SIR, {"S": 762, "I": 1}, parameters, counts, {"time": DAYS, "in_bed": IN_BED}, "SI", layout, **more)


def infected(r0, gamma, times=DAYS):
    """Over the shape of the parameters, and then the times."""
    r0, gamma = np.broadcast_arrays(r0, gamma)

    def slope(_, state):
        susceptible, ill = state.reshape(2, -1)
        new = (r0 * gamma).ravel() * susceptible * ill / 763
        return np.concatenate([-new, new - gamma.ravel() * ill])

    return solved(slope, np.repeat([762.0, 1.0], r0.size), times)[r0.size :].reshape(*r0.shape, -1)


def epidemic_log_posterior(log_r0, log_gamma):
    likelihood = scipy.stats.poisson.logpmf(IN_BED, infected(np.exp(log_r0), np.exp(log_gamma))).sum(axis=-1)
    return likelihood + scipy.stats.norm.logpdf(log_r0, 1.2, 0.7) + scipy.stats.norm.logpdf(log_gamma, -0.8, 0.7)


def estimates(result, *names):
    return result["parameters"]["estimate"].sel(parameter=list(names)).values


def test_auto_solves_an_epidemic_and_its_likelihood_is_exact():
    result = run(epidemic())
    r0, gamma = estimates(result, "R0", "gamma")
    path = result["path"].to_dataset().sel(state="I")
    assert (result.attrs["method"], result.attrs["evidence_kind"]) == ("laplace", "exact")
    assert result.attrs["log_evidence"] == pytest.approx(
        scipy.stats.poisson.logpmf(IN_BED, infected(r0, gamma)).sum(), abs=1e-3
    )
    np.testing.assert_allclose(path["mean"], infected(r0, gamma, path["time"].values), rtol=1e-5)
    assert not path["sd"].any()


@pytest.mark.parametrize("start", [(3, 0.5), (0.3, 0.02), (40, 5), (1.01, 30)])
def test_an_epidemic_is_found_from_a_poor_start(start):
    best = scipy.optimize.minimize(lambda point: -epidemic_log_posterior(*point), [1.2, -0.7], method="Nelder-Mead")
    np.testing.assert_allclose(estimates(run(epidemic(*start)), "R0", "gamma"), np.exp(best.x), rtol=1e-3)


def test_integrated_parameters_give_the_evidence_and_the_bands_of_quadrature():
    result = run(epidemic(method={"parameters": "integrated"}))
    offsets = np.linspace(-0.15, 0.15, 41)
    log_r0, log_gamma = np.meshgrid(*(np.log(estimates(result, "R0", "gamma"))[:, None] + offsets))
    heights = epidemic_log_posterior(log_r0, log_gamma).ravel()
    weights, paths = scipy.special.softmax(heights), infected(np.exp(log_r0), np.exp(log_gamma)).reshape(-1, 14)
    mean = weights @ paths
    sd = np.sqrt(weights @ (paths - mean) ** 2)
    path = result["path"].to_dataset().sel(state="I", time=DAYS)
    evidence = scipy.special.logsumexp(heights) + 2 * np.log(offsets[1] - offsets[0])
    assert result.attrs["log_evidence"] == pytest.approx(evidence, abs=0.02)
    assert np.abs((path["mean"] - mean) / sd).max() < 0.05
    np.testing.assert_allclose(path["sd"], sd, rtol=0.05)
    np.testing.assert_allclose(path["quantiles"].isel(quantile=-1), mean + 1.96 * sd, rtol=0.01)


def test_a_refit_equals_a_fresh_fit():
    study = epidemic()
    first = study.run()
    first.finish()
    study.parameters["gamma"].learn = False
    refit = set_values(study, gamma=0.6).run(first)
    best = scipy.optimize.minimize_scalar(lambda log_r0: -epidemic_log_posterior(log_r0, np.log(0.6)), (1, 1.2))
    assert estimates(refit.finish().result, "R0") == pytest.approx(np.exp(best.x), rel=1e-4)
    assert refit.is_refit


@pytest.mark.long
@pytest.mark.parametrize("seed", range(4))
def test_a_cycle_is_found_from_the_wrong_period(seed):
    generator, truth, time = np.random.default_rng(seed), np.array([1.1, 0.4, 0.1, 0.4]), np.linspace(0, 40, 81)

    def logs(values):
        a, b, c, d = values
        return np.log(solved(lambda _, x: [a * x[0] - b * x[0] * x[1], c * x[0] * x[1] - d * x[1]], [10, 5], time))

    prey, hunters = seen = logs(truth) + 0.2 * generator.normal(size=(2, 81))
    best = scipy.optimize.least_squares(lambda values: (logs(values) - seen).ravel(), truth, diff_step=1e-6)
    starts = dict(zip("abcd", map(float, truth * np.exp(generator.normal(size=4))), strict=True))
    drift = {"x": "a*x - b*x*y", "y": "c*x*y - d*y"}
    likelihoods = [gaussian("log(x)", 0.2, "prey"), gaussian("log(y)", 0.2, "hunters")]
    result = run(
        ode(drift, {"x": 10, "y": 5}, starts, likelihoods, {"time": time, "prey": prey, "hunters": hunters}, "xy")
    )
    np.testing.assert_allclose(estimates(result, *"abcd"), best.x, rtol=1e-3)


def test_a_stiff_system_is_solved_over_nine_decades_of_time():
    """Robertson's reactions, which would take an explicit method some hundred million steps."""

    def slope(_, x):
        return [-0.04 * x[0] + 1e4 * x[1] * x[2], 0.04 * x[0] - 1e4 * x[1] * x[2] - 3e7 * x[1] ** 2, 3e7 * x[1] ** 2]

    time = np.append(0, np.geomspace(1e-4, 1e5, 19))
    exact = solved(slope, [1, 0, 0], time, "LSODA")
    drift = {"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"}
    result = run(ode(drift, {"a": 1, "b": 0, "c": 0}, {}, [gaussian("a", 0.01)], {"time": time, "y": exact[0]}))
    found = result["path"]["mean"].sel(time=time).transpose("state", "time")
    np.testing.assert_allclose(found, exact, rtol=1e-4, atol=1e-10)


def test_the_drift_may_name_the_time_and_a_column_and_the_tolerance_follows_the_data():
    """dx = (u + cos t) x^2 dt, so that 1/x falls by the integral of u + cos t."""
    time, push = np.arange(7.0), np.array([0.3, -0.5, 0.2, 0.0, -1.0, 0.4, 0.4])
    exact = 1 / (2 - np.append(0, np.cumsum(push[:-1])) - np.sin(time))
    values = exact + 1e-8 * np.random.default_rng(0).normal(size=7)
    data = {"time": time, "u": push, "y": values}
    result = run(ode({"x": "(u + cos(t))*x^2"}, {"x": 0.5}, {}, [gaussian("x", 1e-8)], data))
    assert result.attrs["log_evidence"] == pytest.approx(scipy.stats.norm.logpdf(values, exact, 1e-8).sum(), abs=0.01)


def logistic(start, time):
    return 10 / (1 + (10 / start - 1) * np.exp(-time))


@pytest.mark.parametrize("seed", range(3))
def test_an_uncertain_start_gives_the_means_and_the_evidence_of_quadrature(seed):
    time = np.arange(8.0)
    values = logistic(0.3, time) + 1.5 * np.random.default_rng(seed).normal(size=8)
    data = {"time": time, "y": values}
    result = run(ode({"x": "x*(1 - x/10)"}, {"x": (0.5, 1)}, {}, [gaussian("x", 1.5)], data, "x"))
    starts = np.linspace(1e-5, 6, 60_000)
    paths = logistic(starts[:, None], time)
    heights = scipy.stats.norm.logpdf(values, paths, 1.5).sum(axis=1) + scipy.stats.truncnorm.logpdf(
        starts, -0.5, 99, 0.5
    )
    weights = scipy.special.softmax(heights)
    mean = weights @ paths
    sd = np.sqrt(weights @ (paths - mean) ** 2)
    path = result["path"].to_dataset().sel(state="x", time=time)
    quantiles = paths[np.searchsorted(np.cumsum(weights), path["quantile"])].T
    assert result.attrs["evidence_kind"] == "approximate"
    assert result.attrs["log_evidence"] == pytest.approx(scipy.special.logsumexp(heights) + np.log(1e-4), abs=0.005)
    assert np.abs((path["mean"] - mean) / sd).max() < 0.01
    np.testing.assert_allclose(path["sd"], sd, rtol=0.02)
    assert np.abs((path["quantiles"].transpose("time", ...) - quantiles) / sd[:, None]).max() < 0.15


@pytest.mark.long
def test_it_equals_the_kalman_smoother_on_a_linear_model():
    time = np.linspace(0, 6, 13)
    data = {"time": time, "y": np.cos(time) + 0.3 * np.random.default_rng(0).normal(size=13)}
    drift, initial = {"x": "v", "v": "-x - 0.1*v"}, {"x": (0, 2), "v": (0, np.inf)}
    ours, exact = (
        run(ode(drift, initial, {}, [gaussian("x", 0.3)], data, method={"kind": kind}))
        for kind in ("laplace", "kalman")
    )
    assert ours.attrs["log_evidence"] == pytest.approx(exact.attrs["log_evidence"], abs=1e-5)
    for name in ("mean", "sd", "quantiles"):
        np.testing.assert_allclose(ours["path"][name].sel(time=time), exact["path"][name].sel(time=time), atol=1e-5)


@pytest.mark.long
def test_random_effects_give_the_evidence_of_quadrature():
    generator, time, scores = np.random.default_rng(0), np.linspace(0, 4, 6), np.linspace(-8, 8, 801)
    rates = np.exp(0.4 * generator.normal(size=(10, 1)))
    values = 1 / (1 + rates * time) + 0.05 * generator.normal(size=(10, 6))

    def evidence(point):
        paths = 1 / (1 + np.exp(point[0] + np.exp(point[1]) * scores)[:, None, None] * time)
        heights = scipy.stats.norm.logpdf(values, paths, 0.05).sum(axis=2) + scipy.stats.norm.logpdf(scores)[:, None]
        return (scipy.special.logsumexp(heights, axis=0) + np.log(0.02)).sum()

    data = {"time": np.tile(time, 10), "id": np.repeat(list("abcdefghij"), 6), "y": values.ravel()}
    parameters = {"k": {"start": 8, "range": [0, np.inf], "spread": "s"}, "s": 1}
    result = run(ode({"x": "-k*x^2"}, {"x": 1}, parameters, [gaussian("x", 0.05)], data, layout={"series": "id"}))
    best = scipy.optimize.minimize(lambda point: -evidence(point), [0, -1])
    np.testing.assert_allclose(estimates(result, "k", "s"), np.exp(best.x), rtol=0.01)
    assert result.attrs["log_evidence"] == pytest.approx(-best.fun, abs=0.005)


@pytest.mark.long
def test_two_rates_that_start_in_the_wrong_order_are_exchanged():
    generator, time = np.random.default_rng(0), np.array([0.25, 0.5, 1, 2, 4, 8, 12, 24])
    fast = 1.5 * np.exp(0.6 * generator.normal(size=(10, 1)))
    values = fast * (np.exp(-0.1 * time) - np.exp(-fast * time)) / (fast - 0.1) + 0.03 * generator.normal(size=(10, 8))
    data = {"time": np.tile(time, 10), "id": np.repeat(list("abcdefghij"), 8), "y": values.ravel()}
    drift = {"gut": "-ka*gut", "blood": "size*ka*ke*gut - ke*blood"}
    parameters = {"ka": {"start": 0.1, "range": [0, np.inf], "spread": "s"}, "ke": 1.5, "size": 10, "s": 0.3}
    layout = {"series": "id", "window": [0, 24]}
    result = run(ode(drift, {"gut": 1, "blood": 0}, parameters, [gaussian("blood", 0.03)], data, layout=layout))
    np.testing.assert_allclose(estimates(result, "ka", "ke"), [np.exp(np.log(fast).mean()), 0.1], rtol=0.1)


def test_counts_in_bins_have_the_likelihood_of_the_integrated_rate():
    counts, edges = np.array([1, 5, 9, 21, 30, 41]), np.arange(7.0)
    likelihood = {"kind": "poisson", "column": "n", "rate": "4*x", "bin": 1, "bin_time": "end"}
    layout = {"kind": "counts", "window": [0, 6]}
    result = run(
        ode({"x": "x*(1 - x/10)"}, {"x": 0.3}, {}, [likelihood], {"time": edges[1:], "n": counts}, "x", layout)
    )
    means = 40 * np.diff(np.log(10 / 0.3 - 1 + np.exp(edges)))
    assert result.attrs["log_evidence"] == pytest.approx(scipy.stats.poisson.logpmf(counts, means).sum(), abs=0.005)


@pytest.mark.long
def test_a_hawkes_process_may_have_the_solution_as_its_baseline():
    events = np.sort(6 * np.random.default_rng(0).random(30) ** 0.5)
    likelihood = {"kind": "hawkes", "baseline": "x", "branching": 0.3, "decay": 2}
    layout = {"kind": "events", "window": [0, 6]}
    result = run(ode({"x": "x*(1 - x/10)"}, {"x": 0.3}, {}, [likelihood], {"time": events}, "x", layout))
    lags = events[:, None] - events
    rates = logistic(0.3, events) + np.where(lags > 0, 0.6 * np.exp(-2 * lags), 0).sum(axis=1)
    integral = 10 * np.log(1 + 0.03 * np.expm1(6)) - 0.3 * np.expm1(-2 * (6 - events)).sum()
    assert result.attrs["log_evidence"] == pytest.approx(np.log(rates).sum() - integral, abs=0.005)


def test_a_solution_that_explodes_is_a_failure_with_its_time():
    data = {"time": np.arange(4.0), "y": np.ones(4)}
    ended = ode({"x": "x^2"}, {"x": 0.4}, {}, [gaussian("x", 1)], data).run().finish()
    assert ended.status == "failed"
    assert "The ODE has no solution at time 2.5" in ended.failure


@pytest.mark.long
def test_two_peaks_in_the_start_are_reported():
    data = {"time": np.arange(4.0), "y": 1 / (1 + 2 * np.arange(4.0))}
    study = ode({"x": "-x^3"}, {"x": (0, 1)}, {}, [gaussian("x^2", 0.05)], data, method={"kind": "laplace"})
    (warning,) = study.run().finish().warnings
    assert "more than one peak" in warning
    assert "It can be fitted by" in warning


def test_a_noise_that_is_held_at_zero_is_no_noise():
    study = epidemic()
    document = study.to_dict()
    document["prior"]["noise"] = {"S": 0, "I": "sigma*sqrt(I)"}
    document["parameters"]["sigma"] = held(0)
    changed = Study.from_dict(document)
    changed.files = study.files
    assert changed.run().method.evidence.kind == "exact"


def test_an_exact_measurement_is_declined():
    data = {"time": np.arange(4.0), "y": np.ones(4)}
    with pytest.raises(InputError, match="small positive sd"):
        ode({"x": "-x^3"}, {"x": (0, 1)}, {}, [gaussian("x", 0)], data, method={"kind": "laplace"}).run()


@pytest.mark.long
def test_what_follows_a_fit_keeps_to_a_stiff_solution():
    """x falls at once to the cube root of a slow decay, with a rate of some ten thousand."""

    def exact(time):
        return solved(lambda _, x: [1e4 * (x[1] - x[0] ** 3), -x[1]], [2, 1], time, "LSODA")[0]

    time = np.linspace(0, 2, 21)
    drift, data = {"x": "1e4*(z - x^3)", "z": "-z"}, {"time": time, "y": np.zeros(21)}
    analyses = {"simulate": {}, "residuals": {}, "forecast": {"horizon": 1}}
    result = run(ode(drift, {"x": 2, "z": 1}, {}, [gaussian("x", 1e-3)], data, **analyses))
    residuals, ahead = result["residuals"].to_dataset().sel(column="y"), result["forecast/path"]["mean"].sel(state="x")
    np.testing.assert_allclose(residuals["mean"], exact(time), rtol=1e-6)
    assert np.abs(residuals["residual"]).max() < 4
    np.testing.assert_allclose(ahead, exact(ahead["time"].values), rtol=1e-6)
    np.testing.assert_allclose(result["forecast/scores"]["score"].sel(ahead=1), residuals["log_score"][1:], atol=1e-3)
