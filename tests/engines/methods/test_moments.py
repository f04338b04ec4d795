import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats

import explorer
from engines.methods.moments.closure import Closure
from engines.methods.moments.descent import Control, Descent
from engines.methods.moments.initial import InitialLaw, start
from engines.methods.moments.method import Moments as Method
from engines.model.discretisation.discretised import lay_out
from engines.model.discretisation.mesh import MeshPlan, initial_meshes
from engines.numerics.quadrature import cubature
from engines.numerics.smoother import Moments
from explorer import InputError, Study
from tests.support import REFERENCE, distances, errors_of, make_study, run, set_values, with_method

LINE = """
[data]
file = "data.csv"
time = "time"
series = "series"
window = [0, 4]
[prior]
kind = "ou"
rate = 0.5
mean = "level"
sigma = "sigma"
initial = { x = { mean = "level", sd = "spread" } }
[parameters]
level = 0
spread = 1
sigma = 1
tau = 0.3
[[likelihood]]
kind = "gaussian"
column = "y"
mean = "x"
sd = "tau"
[method]
kind = "moments"
check_paths = 0
"""


def reference(case, **settings):
    return with_method(Study.load(REFERENCE / case / "study.toml"), kind="moments", **settings)


@pytest.mark.parametrize(
    ("case", "limits"),
    [("log_cox", (0.02, 0.03, 0.2)), ("growth", (0.02, 0.03, 0.8)), ("root_counts", (0.02, 0.03, 0.8))],
)
def test_reference(case, limits):
    errors = errors_of(run(reference(case, check_paths=0)), case)
    assert all(error <= limit for error, limit in zip(errors, limits, strict=True)), errors


@pytest.mark.long
def test_the_double_well_is_near_its_answer_and_the_check_finds_the_closure_rough():
    result = run(reference("double_well"))
    assert np.all(np.array(errors_of(result, "double_well")) <= (0.08, 0.09, 2.0))
    check = result["closure"].to_dataset().sel(state="x")
    gap = np.abs(check["simulated_sd"] / check["sd"] - 1)
    assert gap.median() < 0.1 and (check["simulated_sd"] / check["sd"]).max() > 1.5  # A Gaussian has no second well.
    drawn = explorer.plots.closure_check(result).values()[0].get(1).dimension_values(1)
    assert drawn[-1] == check["mean"][-1]


@pytest.mark.long
def test_the_natural_gradient_needs_a_third_of_the_iterations():
    study = reference("double_well", random_start=0.5, tolerance=1e-3, steps=1200, accuracy=0, check_paths=0)
    counts = {}
    for gradient in ("natural", "regular"):
        study.method.gradient, study.method.iterations, counts[gradient] = gradient, 600, []
        for study.seed in range(3):
            counts[gradient].append(study.run().finish().result["trace"]["objective"].values)
    best = max(each.max() for each in counts["natural"])
    natural, regular = (sum(np.sum(each < best - 0.1) for each in traces) for traces in counts.values())
    assert natural <= regular / 3 and all(np.all(np.diff(each) >= 0) for each in counts["regular"])


@pytest.mark.long
def test_the_gaussian_process_is_a_bound_and_is_the_fit_that_ep_finds():
    result = run(reference("double_well", control="gaussian process", check_paths=0))
    theirs = run(Study.load(REFERENCE / "double_well" / "study.toml", "ep"))
    assert max(distances(result, theirs)) < 0.02
    assert result.attrs["log_evidence"] == pytest.approx(theirs.attrs["log_evidence"], abs=0.05)
    assert result.attrs["evidence_kind"] == "bound"


@pytest.mark.parametrize(
    ("unit", "values"),
    [(1, {}), (1e6, {"level": 1000}), (1e-6, {}), (1, {"spread": 0}), (1, {"spread": 1e4}), (1, {"tau": 0.02})],
)
def test_a_linear_model_is_exact_with_ties_gaps_and_several_series_in_any_units(unit, values):
    values = {"level": 0, "spread": 1, "sigma": 1, "tau": 0.3} | values
    y = values["level"] + np.array([0.2, 1.0, 1.03, np.nan, -0.7, 0.4, -1.2])
    data = {"time": [0, 1, 1, 2, 3.5, 2.5, 4], "series": list("aaaaabb"), "y": unit * y}
    study = set_values(make_study(LINE, data=data), **{name: unit * value for name, value in values.items()})
    ours, exact = run(study), run(with_method(study, kind="kalman"))
    assert max(distances(ours, exact)) < 0.01
    assert ours.attrs["log_evidence"] == pytest.approx(exact.attrs["log_evidence"], abs=0.05)


def test_learning_reaches_the_exact_mode_and_its_sds_and_alternation_climbs():
    study = Study.example("nile")
    ours, exact = run(with_method(study, kind="moments", check_paths=0)), run(study)["parameters"]
    assert np.abs((ours["parameters"]["estimate"] - exact["estimate"]) / exact["sd"]).max() < 0.02
    np.testing.assert_allclose(ours["parameters"]["sd"], exact["sd"], rtol=0.05)
    alternating = ours["trace"]["objective"].values[ours["trace"]["phase"].values == 2]
    assert np.all(np.diff(alternating) > -1e-9) and alternating[-1] > alternating[0] + 10


@pytest.mark.long
def test_observations_join_one_by_one_and_the_cycles_match_a_particle_smoother():
    study = Study.example("reaction_network")
    ours = run(with_method(study, kind="moments", check_paths=0))
    np.testing.assert_allclose(np.unique(ours["trace"]["horizon"]), [0.2, 0.4, 0.6, 0.8, 1])
    assert distances(ours, run(with_method(study, kind="particle")))[0] < 0.25
    kills, drawn = 0.0025 * 71 * 79, explorer.plots.correlations(ours).values()[0].get(0).dimension_values(2)
    assert drawn.min() == pytest.approx(-kills / np.sqrt((0.5 * 71 + kills) * (0.3 * 79 + kills)))


@pytest.mark.parametrize("rescaling", ["diffusion", "noise", "identity"])
@pytest.mark.long
def test_the_gradients_match_finite_differences(rescaling):
    study = Study.example("epidemic")
    study.data[0].window, study.simulate.points = [0, 3], 3
    problem, generator = study.prepare()[0], np.random.default_rng(0)
    discretised = lay_out(problem, initial_meshes(problem, MeshPlan(12)))
    descent = Descent(Method(rescaling=rescaling).family(problem.model), discretised, False)
    with jax.enable_x64(True):
        series = jax.tree.map(lambda each: jnp.asarray(each[0]), discretised.series)
        feedbacks, direction = 1e-4 * generator.normal(size=(2, discretised.capacity, *descent.family.shape))
        read = jax.jit(lambda point, each: descent.evaluate(series, point, Control(each, InitialLaw.standard(2))))
        point, nudge, lengths = (
            discretised.start(),
            generator.normal(size=2),
            np.diff(series.time, append=series.time[-1]),
        )
        found = read(point, feedbacks)
        in_controls = (
            read(point, feedbacks + 1e-4 * direction).value - read(point, feedbacks - 1e-4 * direction).value
        ) / 2e-4
        in_parameters = (
            read(point + 1e-6 * nudge, feedbacks).value - read(point - 1e-6 * nudge, feedbacks).value
        ) / 2e-6
        assert float(np.sum(found.ascent * direction * lengths[:, None, None])) == pytest.approx(
            float(in_controls), rel=1e-5
        )
        assert float(found.parameter_gradient @ nudge) == pytest.approx(float(in_parameters), rel=1e-5)


@pytest.mark.long
def test_a_network_smooths_unseen_series_and_is_used_again_from_its_file(tmp_path):
    study = Study.example("amortised")
    study.simulate.series, study.method.training_steps, study.method.check_paths = 104, 500, 0
    ours, exact = run(study), run(with_method(study, kind="kalman", paths=0))
    assert distances(ours, exact, series=["1", "2", "3", "4"])[0] < 0.2 and not ours.attrs["warnings"]
    explorer.save(ours, tmp_path / "trained.nc")
    document = study.to_dict()
    document["simulate"] |= {"series": 1, "seed": 7}
    document["method"] |= {"network": "trained.nc", "training_steps": 0}
    fresh = Study.from_dict(document, tmp_path)
    again = run(fresh)
    assert again.attrs["iterations"] == 1 and distances(again, run(with_method(fresh, kind="kalman")))[0] < 0.2
    fresh.likelihoods[0].sd = 0.02
    assert "suits 1 of the 1 series poorly" in fresh.run().finish().warnings[0]
    fresh.simulate.times = [2, 4, 6, 8, 10, 12, 16, 19]
    with pytest.raises(InputError, match="trained for other times"):
        fresh.check()
    (tmp_path / "trained.nc").write_text("no result")
    with pytest.raises(InputError, match="not the result of a fit"):
        fresh.check()


@pytest.mark.parametrize(
    ("example", "settings", "words"),
    [
        ("soft_box", {}, "use a soft box"),
        ("nile", {"closure": "log-normal"}, "declared positive"),
        ("growth", {"control": "gaussian process"}, "does not depend on the state"),
        ("oscillator", {"rescaling": "identity"}, "noise in every direction"),
        ("nile", {"amortised": True}, "at least two series"),
        ("grasshopper", {"amortised": True}, "same times"),
    ],
)
def test_refusals(example, settings, words):
    with pytest.raises(InputError, match=words):
        with_method(Study.example(example), kind="moments", **settings).check()


@pytest.mark.parametrize("rank", [1, 2, 3, 4, 7])
def test_the_rule_has_the_fourth_moments_of_a_normal(rank):
    nodes, weights = cubature(rank, False)
    along = nodes @ (direction := np.random.default_rng(rank).normal(size=rank)) / np.linalg.norm(direction)
    np.testing.assert_allclose([weights @ along**power for power in range(6)], [1, 0, 1, 0, 3, 0], atol=1e-12)


def test_a_mixed_closure_has_the_moments_that_it_was_given():
    closure, moments = Closure((True, False)), Moments(np.array([2.0, -1.0]), np.array([[0.3, -0.2], [-0.2, 0.5]]))
    nodes, weights = cubature(2, False)
    with jax.enable_x64(True):
        states = np.asarray(closure.states_at(moments, nodes))
    np.testing.assert_allclose(states @ weights, moments.mean, rtol=1e-6)
    np.testing.assert_allclose(np.cov(states, aweights=weights, ddof=0), moments.covariance, rtol=1e-4)


def test_the_initial_divergence_of_a_positive_state_matches_quadrature():
    with jax.enable_x64(True):
        (mean, covariance), found = start(
            Closure((True,)), jnp.array([1.0]), jnp.array([2.0]), Moments(jnp.array([0.4]), jnp.array([[0.3]]))
        )
    variance = np.log1p(float(covariance[0, 0]) / float(mean[0]) ** 2)
    ours, prior = (
        scipy.stats.lognorm(variance**0.5, scale=float(mean[0]) * np.exp(-variance / 2)),
        scipy.stats.truncnorm(-0.5, np.inf, 1, 2),
    )
    assert float(found) == pytest.approx(ours.expect(lambda x: ours.logpdf(x) - prior.logpdf(x), ub=100), rel=1e-6)
