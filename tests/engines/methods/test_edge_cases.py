"""Awkward data, for every method that applies. The cases are values and data of three models, each compiled once."""

import numpy as np
import pytest

from tests.support import condition, dense_prior, make_study, rms, set_values, with_method

NA = np.nan
METHODS = {
    "kalman": {"accuracy": 0, "steps": 40, "paths": 0},
    "ep": {"accuracy": 0, "steps": 40, "paths": 0},
    "laplace": {"accuracy": 0, "steps": 40, "paths": 0},
    "grid": {"accuracy": 0, "steps": 32},
    "particle": {},
    "moments": {"accuracy": 0, "steps": 200, "check_paths": 0},
    "vsmc": {"steps": 40, "training_steps": 300},
    "neural": {"steps": 40, "simulated": 0, "batch": 4, "training_steps": 200},
    "nuts": {"steps": 40},
    "slice": {"steps": 40},
}
EXACT = {"kalman": 1e-3, "ep": 1e-3, "laplace": 1e-3, "grid": 0.02, "moments": 0.03}  # The others draw samples.

MEASURED = """
data = { file = "data.csv", time = "time", window = [0, 4] }
parameters = { growth = -0.5, tau = 0.3, gain = 0.001, origin = { start = 0, prior = "Normal(0, 1)" } }
likelihood = [
    { kind = "gaussian", column = "a", mean = "x", sd = "tau" },
    { kind = "gaussian", column = "b", mean = "2*x", sd = "tau" },
]
[prior]
kind = "equations"
drift = { x = "growth*x" }
noise = { x = 0.6 }
initial = { x = { mean = "gain*origin", sd = 0.5 } }
"""
SLOW = ("laplace", "particle", "vsmc", "neural", "nuts", "slice")
CASES = {
    "channels missing in turn": ([0.5, 1.5, 2.5, 3.5], [0.3, NA, -0.4, NA], [NA, 1.0, NA, 0.2], {}),
    "three points and a gradient": ([0, 1, 4], [1.2, 0.4, 0.1], [2.0, NA, 0.0], {"gain": 1}),
    "five points and a gradient": ([0, 1, 2, 3, 4], [-1.5, -0.8, 0, 0.3, 0.1], [NA] * 5, {"gain": 1}),
    "all missing": ([1, 2, 3], [NA] * 3, [NA] * 3, {}),
    "a constant stretch": (np.arange(1, 9) / 2, [0.7] * 8, [1.4] * 8, {}),
    "almost no noise": ([1, 2, 3], [0.3, -0.2, 0.5], [NA] * 3, {"tau": 1e-6}),
    "one observation": ([2], [0.9], [NA], {}),
    "explosive": ([1, 2, 3, 4], [2.5, 11, 50, 224], [NA] * 4, {"growth": 1.5}),
}


def fit(study, method):
    return with_method(study, kind=method, **METHODS[method]).run().finish()


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("method", [pytest.param(each, marks=[pytest.mark.long] * (each in SLOW)) for each in METHODS])
def test_measurements(method, case):
    time, a, b, changes = CASES[case]
    study = set_values(make_study(MEASURED, data={"time": time, "a": a, "b": b}), **changes)
    end = fit(study, method)
    if (method, case) == ("moments", "almost no noise"):  # No feedback on a finite grid is that strong.
        assert end.status == "unconverged" and "can be fitted by kalman" in end.warnings[0]
        return
    assert end.status == "converged", (end.failure, end.warnings)
    growth, tau, gain = (study.parameters[name].start for name in ("growth", "tau", "gain"))
    path, found = end.result["path"].to_dataset().isel(state=0), end.result["parameters"]
    nodes = path["time"].values
    picks = np.equal.outer(time, nodes) * 1.0
    design, values = np.concatenate([picks, 2 * picks]), np.concatenate([a, b])

    def exact(mean, variance):
        dynamics = np.array([[growth]]), np.zeros(1), np.array([[0.36]])
        return condition(*dense_prior(*dynamics, np.array([mean]), np.array([[variance]]), nodes), design, values, tau)

    # The log evidence is quadratic in `origin`, so three values give its posterior.
    low, middle, high = (exact(gain * each, 0.25)[2] - each**2 / 2 for each in (-1, 0, 1))
    spread = (2 * middle - low - high) ** -0.5
    origin, limit = (high - low) / 2 * spread**2, EXACT.get(method, 0.15)
    is_integrated = end.method.evidence.parameters == "integrated" or end.method.evidence.kind is None
    mean, sd, _ = exact(0, 0.25 + gain**2) if is_integrated else exact(gain * origin, 0.25)
    errors = [
        rms((path["mean"] - mean) / np.maximum(sd, 0.01)),
        rms((path["sd"] - sd) / np.maximum(sd, 0.01)),
        abs(found["estimate"].item() - origin) / spread,
        abs(found["sd"].item() / spread - 1),
    ]
    assert max(errors) < limit, (errors, end.warnings)


SILENT = """
data = { file = "data.csv", kind = "events", time = "time", window = [0, 2] }
likelihood = { kind = "cox", intensity = "%s" }
"""
LOG_RATE = """
prior = { kind = "equations", drift = { x = "-x" }, noise = { x = 0.7 }, initial = { x = { mean = 1, sd = 0 } } }
"""
POPULATION = """
[prior]
kind = "equations"
drift = { x = "0.05 - x" }
noise = { x = "0.4*sqrt(x)" }
initial = { x = { mean = 0.05, sd = 0 } }
positive = ["x"]
"""


def given_no_events(move, start, rate, steps=200, count=40_000):
    """By weighting exact paths of the prior: the times, the means and sds, and the log evidence."""
    generator, paths = np.random.default_rng(0), [np.full(count, start)]
    for _ in range(steps):
        paths.append(move(paths[-1], np.exp(-2 / steps), generator))
    paths, time = np.array(paths), np.linspace(0, 2, steps + 1)
    weights = np.exp(-np.trapezoid(rate(paths), time, axis=0))
    mean = paths @ weights / weights.sum()
    return time, mean, np.sqrt((paths - mean[:, None]) ** 2 @ weights / weights.sum()), np.log(weights.mean())


def check(end, reference, limit):
    assert end.status == "converged", (end.failure, end.warnings)
    time, mean, sd, evidence = reference
    path = end.result["path"].to_dataset().isel(state=0).interp(time=time[10:])
    errors = rms((path["mean"] - mean[10:]) / sd[10:]), rms(path["sd"] / sd[10:] - 1)
    assert max(errors) < limit, (errors, end.warnings)
    kind = end.method.evidence.kind
    assert ("log_evidence" in end.result.attrs) == (kind is not None)
    if kind is not None:
        slack = 0.5 if kind == "bound" else 0.0  # A lower bound falls short by its divergence from the posterior.
        assert -limit - slack < end.result.attrs["log_evidence"] - evidence < limit


@pytest.mark.parametrize("method", ["ep", "slice"])
def test_no_events_at_all(method):
    def move(x, kept, generator):
        return generator.normal(kept * x, 0.7 * np.sqrt((1 - kept**2) / 2))

    end = fit(make_study(SILENT % "exp(x)" + LOG_RATE, data={"time": []}), method)
    check(end, given_no_events(move, 1.0, np.exp), 0.1)


@pytest.mark.long
@pytest.mark.parametrize("method", ["grid", "particle", "moments", "vsmc", "neural", "nuts"])
def test_no_events_from_a_population_that_touches_zero(method):
    def move(x, kept, generator):
        scale = 0.16 * (1 - kept) / 4
        return scale * generator.noncentral_chisquare(4 * 0.05 / 0.16, x * kept / scale)

    end = fit(make_study(SILENT % "10*x" + POPULATION, data={"time": []}), method)
    assert (end.result["path"]["quantiles"] >= 0).all()
    check(end, given_no_events(move, 0.05, lambda x: 10 * x), 0.15)
