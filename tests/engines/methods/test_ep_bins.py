"""Expectation propagation on counts in bins, against closed forms, the grid and differences of the evidence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import digamma, gammaln, polygamma
from scipy.stats import poisson

from engines.inference.gaussian import fixed_point
from engines.inference.gaussian.learning import objective_with_sites_held
from engines.inference.gaussian.smoothing import SEQUENTIAL
from engines.inference.suitability import refusal
from engines.methods import METHODS
from engines.model.discretisation.discretised import lay_out
from engines.model.discretisation.mesh import MeshPlan, initial_meshes
from tests.engines.model.test_bins import COUNT, DATA, END, EXPOSURE, START, study_of
from tests.support import distances, make_study, run, set_values

FLAT = """
[data]
file = "d.csv"
kind = "counts"
time = "time"
series = "site"

[prior]
kind = "equations"
drift = { x = "0" }
noise = { x = 1e-4 }
initial = { x = { mean = 0, sd = inf } }

[[likelihood]]
kind = "poisson"
column = "y"
rate = "exp(x)"
bin = 1
"""


def test_auto_prefers_it_for_a_linear_prior():
    problem, _ = study_of().prepare()
    assert METHODS["auto"]().resolve(problem)[0].kind == "ep"


def test_a_known_path_gives_the_poisson_probability():
    result = run(set_values(study_of("ep"), k=0, sigma=0, start=0.3, spread=0))
    exact = poisson.logpmf(COUNT, EXPOSURE * np.exp(0.3) * (END - START)).sum()
    assert result.attrs["log_evidence"] == pytest.approx(exact)


def test_a_rate_whose_log_is_not_linear_is_declined():
    problem, _ = study_of(rate="1 + exp(x)").prepare()
    assert "whose log is linear" in refusal(METHODS["ep"](), problem)


@pytest.mark.long
@pytest.mark.parametrize("sigma", [1, 2])
def test_a_rate_that_varies_within_bins_agrees_with_the_grid(sigma):
    result, exact = (run(set_values(study_of(kind), sigma=sigma)) for kind in ("ep", "grid"))
    assert max(distances(result, exact, state="x")) < 0.03
    assert result.attrs["log_evidence"] == pytest.approx(exact.attrs["log_evidence"], abs=0.05)


@pytest.mark.long
def test_a_still_level_from_a_flat_start_has_the_law_of_a_log_gamma_in_each_series():
    counts = {"a": [12, 0, 9, 20], "b": [3000, 3100, 2900]}
    data = {"site": list("aaaabbb"), "time": [0, 1, 2, 5, 0, 2, 3], "y": [*counts["a"], *counts["b"]]}
    result = run(make_study(FLAT, d=data))
    evidence = 0
    for name, own in counts.items():
        total, found = sum(own), result["path"].to_dataset().sel(state="x", series=name).interp(time=1.5)
        assert float(found["mean"]) == pytest.approx(digamma(total) - np.log(len(own)), abs=1e-3)
        assert float(found["sd"]) == pytest.approx(polygamma(1, total) ** 0.5, rel=0.01)
        evidence += gammaln(total) - total * np.log(len(own)) - gammaln(np.add(own, 1)).sum()
    assert result.attrs["log_evidence"] == pytest.approx(evidence, abs=0.02)


@pytest.mark.long
def test_the_gradient_with_the_sites_held_is_that_of_the_evidence():
    study = study_of("ep", DATA, rate="exp(spread * x + start * t)")
    for parameter in study.parameters.values():
        parameter.learn = True
    problem, _ = study.prepare()
    with jax.enable_x64():
        discretised = jax.tree.map(jnp.asarray, lay_out(problem, initial_meshes(problem, MeshPlan(16))))

        @jax.jit
        def settled(point):
            fresh = fixed_point.begin(discretised, 0.5)
            return fixed_point.settle(discretised, discretised.parameters(point), fresh, jnp.array(300), 1e-9)

        def objective(point):
            return settled(point).sweep.log_evidence.sum() + discretised.log_prior(point)

        point = discretised.start()
        held = jax.jit(jax.grad(lambda at, fit: objective_with_sites_held(discretised, SEQUENTIAL, fit, at)))
        differences = [(objective(point + step) - objective(point - step)) / 2e-4 for step in 1e-4 * np.eye(len(point))]
        np.testing.assert_allclose(held(point, settled(point)), differences, atol=1e-4)
