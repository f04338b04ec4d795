"""Expectation propagation on terms with long tails or a corner, against quadrature, the grid and a Gibbs sampler."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

from engines.numerics.quadrature import tilt_peaked, tilt_student
from tests.support import dense_prior, distances, make_study, rms, run, with_method

TRACK = """
[data]
file = "d.csv"
time = "time"

[prior]
kind = "equations"
drift = { x = "v", v = "0" }
noise = { x = 0, v = 0.1 }
initial = { x = { mean = 0, sd = 100 }, v = { mean = 0, sd = 10 } }

[[likelihood]]
kind = "student_t"
column = "y"
mean = "x"
scale = 0.5
df = 2

[method]
kind = "ep"
accuracy = 0
paths = 0
"""
TIME = np.arange(60.0)
PRIOR = np.array([[0.0, 1], [0, 0]]), np.zeros(2), np.diag([0, 0.01]), np.zeros(2), np.diag([1e4, 100])
COVARIANCE = dense_prior(*PRIOR, TIME)[1][::2, ::2]


def dense_moments(log_factor, peak, width):
    """By the trapezoid rule, on points that crowd towards the factor's peak."""
    near = peak + width * np.sinh(np.linspace(-25, 25, 200_001))
    points = np.unique([*np.linspace(-14, 14, 200_001), *near[np.abs(near) < 14]])
    density = np.exp(log_factor(points)) * scipy.stats.norm.pdf(points)
    mass = np.trapezoid(density, points)
    mean = np.trapezoid(density * points, points) / mass
    return np.log(mass), mean, np.trapezoid(density * (points - mean) ** 2, points) / mass


def assert_matches(tilted, expected):
    log_mass, mean, variance = expected
    assert float(tilted.log_mass) == pytest.approx(log_mass, abs=1e-4)
    assert float(tilted.moments.mean[0]) == pytest.approx(mean, abs=1e-4 * variance**0.5)
    assert float(tilted.moments.covariance[0, 0]) == pytest.approx(variance, rel=1e-3)


@jax.jit
def by_both_rules(error, scale, df):
    def log_factor(standard, _):
        return jax.scipy.stats.t.logpdf(error, df, standard[0], scale)

    return tilt_student(error, 1.0, scale, df), tilt_peaked(log_factor, ())


@pytest.mark.parametrize("df", [1.0, 2.0, 30.0])
@pytest.mark.parametrize(
    ("error", "scale"), [(0.5, 1.0), (1.0, 1e-4), (4.5, 0.02), (6.0, 1e-3), (1e4, 1.0), (3.0, 50.0)]
)
def test_tilted_moments_hold_for_narrow_terms_and_two_peaks(error, scale, df):
    expected = dense_moments(lambda points: scipy.stats.t.logpdf(error, df, points, scale), error, scale)
    with jax.enable_x64():
        for tilted in by_both_rules(error, scale, df):
            assert_matches(tilted, expected)


@pytest.mark.parametrize(("corner", "width"), [(0.3, 0.5), (2.0, 1e-3), (20.0, 0.2)])
def test_tilted_moments_hold_at_a_corner(corner, width):
    with jax.enable_x64():
        tilted = tilt_peaked(lambda standard, held: -jnp.abs(standard[0] - held[0]) / held[1], (corner, width))
        assert_matches(tilted, dense_moments(lambda points: -np.abs(points - corner) / width, corner, width))


def track(seed):
    """The path, and values with an outlier in the first row, a run of three, and others of 10 to 1e4 scales."""
    generator = np.random.default_rng(seed)
    path = np.linalg.cholesky(COVARIANCE) @ generator.normal(size=len(TIME))
    values = path + 0.5 * generator.standard_t(2, len(TIME))
    values[[0, 10, 20, 45]] += 0.5 * np.array([300, -10, 1e4, -1e3])
    values[30:33] += 40
    return path, values


def gibbs(path, values, draws=6000):
    """The posterior mean and sd, by sampling the path and the precisions of the scale mixture in turn."""
    generator, prior, kept = np.random.default_rng(0), np.linalg.inv(COVARIANCE), []
    for _ in range(draws):
        precisions = generator.gamma(1.5, 2 / (2 * 0.25 + (values - path) ** 2))
        root = np.linalg.cholesky(prior + np.diag(precisions))
        white = scipy.linalg.solve_triangular(root, precisions * values, lower=True)
        path = scipy.linalg.solve_triangular(root.T, white + generator.normal(size=len(path)))
        kept.append(path)
    return np.mean(kept, axis=0), np.std(kept, axis=0)


@pytest.mark.parametrize("seed", range(4))
def test_a_track_with_gross_outliers_is_that_of_a_gibbs_sampler(seed):
    path, values = track(seed)
    result = run(make_study(TRACK, d={"time": TIME, "y": values}))
    found = result["path"].to_dataset().sel(state="x").interp(time=TIME)
    mean, sd = gibbs(path, values)
    assert rms((found["mean"] - mean) / sd) < 0.05
    assert rms(found["sd"] / sd - 1) < 0.05


@pytest.mark.long
@pytest.mark.parametrize(
    "likelihood",
    [
        {"kind": "student_t", "column": "y", "mean": "x", "scale": 0.5, "df": 2},
        {"kind": "density", "column": "y", "log_density": "-abs(y - x)/0.5"},
    ],
)
def test_one_state_agrees_with_the_grid(likelihood):
    values = np.sin(TIME / 8) + 0.5 * np.random.default_rng(0).standard_t(2, len(TIME))
    values[[0, 20, 21]] += [30, -50, -50]
    study = make_study(TRACK, d={"time": TIME, "y": values})
    changes = {"prior": {"kind": "ou", "rate": 0.05, "sigma": 0.25}, "likelihood": [likelihood]}
    changed = type(study).from_dict(study.to_dict() | changes)
    changed.files = study.files
    result, exact = run(changed), run(with_method(changed, kind="grid"))
    assert max(distances(result, exact, state="x")) < 0.05
    assert result.attrs["log_evidence"] == pytest.approx(exact.attrs["log_evidence"], abs=0.2)
