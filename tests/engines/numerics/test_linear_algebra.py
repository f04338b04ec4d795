import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg

from engines.numerics.matrices import factorise, solve
from engines.numerics.resampling import systematic
from engines.numerics.transitions import Coefficients, constant_transition, varying_transition
from tests.support import van_loan


@pytest.fixture(autouse=True)
def strict_float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("size", [1, 2, 4, 7])
def test_solve_matches_numpy(size):
    generator, compiled = np.random.default_rng(size), jax.jit(solve)
    for _ in range(20):
        matrix, right = generator.normal(size=(2, size, size))
        matrix[0, 0] *= size == 1
        solution, log_determinant = compiled(matrix, right)
        np.testing.assert_allclose(solution, np.linalg.solve(matrix, right), rtol=1e-8, atol=1e-10)
        sign, expected = np.linalg.slogdet(matrix)
        np.testing.assert_allclose(log_determinant, expected if sign > 0 else np.nan, atol=1e-10)


@pytest.mark.parametrize("rank", [0, 1, 2, 3])
def test_singular_covariances_factorise_in_any_units(rank):
    scales = np.array([1e-6, 1, 1e6])
    loadings = np.random.default_rng(rank).normal(size=(3, rank)) * scales[:, None]
    covariance = loadings @ loadings.T
    factor, whitener = jax.jit(factorise)(covariance)
    for rebuilt in (factor @ factor.T, covariance @ whitener.T @ whitener @ covariance):
        np.testing.assert_allclose((rebuilt - covariance) / np.outer(scales, scales), 0, atol=1e-10)


@pytest.mark.parametrize("size", [1, 4])
def test_transitions_match_block_exponentials(size):
    generator, compiled = np.random.default_rng(0), jax.jit(constant_transition)
    for step in (0.0, 1e-9, 0.3, 2.0):
        matrix, noise = generator.normal(size=(2, size, size))
        matrix[0] *= step != 0.3  # Singular.
        coefficients = Coefficients(matrix, generator.normal(size=size), noise @ noise.T)
        for found, expected in zip(compiled(coefficients, step), van_loan(*coefficients, step), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-10 * step)


def test_a_stiff_step_ends_at_the_stationary_law():
    matrix = np.array([[-5000.0, 1], [0, -100]])
    found = jax.jit(constant_transition)(Coefficients(matrix, np.ones(2), np.eye(2)), 1.0)
    np.testing.assert_allclose(found.offset, -np.linalg.solve(matrix, np.ones(2)))
    np.testing.assert_allclose(found.covariance, scipy.linalg.solve_continuous_lyapunov(matrix, -np.eye(2)))


def test_a_varying_step_has_a_local_error_of_fifth_order():
    def at(time, xp=jnp):
        matrix = xp.array([[-1.0, 1 + time], [-xp.cos(3 * time), 0.0]])
        return Coefficients(matrix, xp.array([xp.sin(time), 1.0]), xp.eye(2) * xp.exp(time))

    def moments(time, packed):
        (matrix, offset, diffusion), covariance = at(time, np), packed[2:].reshape(2, 2)
        return np.append(matrix @ packed[:2] + offset, matrix @ covariance + covariance @ matrix.T + diffusion)

    errors, compiled = [], jax.jit(lambda step: varying_transition(at, step).push(jnp.ones(2), jnp.eye(2)))
    for step in (0.1, 0.05):
        exact = scipy.integrate.solve_ivp(moments, (0, step), [1, 1, 1, 0, 0, 1], rtol=1e-13, atol=1e-14).y[:, -1]
        errors.append(np.abs(np.append(*compiled(step)) - exact).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(5, abs=0.3)


def test_systematic_resampling_gives_each_particle_its_due():
    weights = np.random.default_rng(0).dirichlet(np.ones(12)) * (np.arange(12) % 11 != 0)
    ancestors = jax.jit(jax.vmap(systematic, (0, None)))(jax.random.split(jax.random.key(0), 2000), weights)
    counts, due = (np.asarray(ancestors)[..., None] == np.arange(12)).sum(axis=1), 12 * weights / weights.sum()
    assert np.abs(counts - due).max() < 1
    np.testing.assert_allclose(counts.mean(axis=0), due, atol=4 * 0.5 / np.sqrt(2000))
