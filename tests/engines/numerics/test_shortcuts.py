"""Quick forms of plain operations, against the plain ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

from engines.inference.bands import bands_of_draws
from engines.inference.summary import LEVELS
from engines.numerics.box_step import box_step
from engines.numerics.mapping import in_batches
from engines.numerics.noise import standard_normals
from engines.numerics.ordered import ends_of_ties, located, merged
from engines.numerics.quantiles import log_normal_quantiles
from engines.numerics.resampling import multinomial, running_total, systematic

TIMES = st.lists(st.integers(0, 6), max_size=8).map(lambda each: np.array(each, float))


@settings(derandomize=True, deadline=None)
@given(TIMES, TIMES, st.slices(8))
def test_sorting_and_searching_agree_with_numpy(first, second, part):
    ordered = np.sort(first)
    assert merged(first, second).tolist() == np.union1d(first, second).tolist()
    assert ends_of_ties(ordered).tolist() == (np.searchsorted(ordered, np.unique(first), "right") - 1).tolist()
    for values in (second, ordered[part]):
        assert located(ordered, values).tolist() == np.searchsorted(ordered, values).tolist()


@pytest.mark.parametrize("rows", [3, 8, 11])
def test_batches_cover_every_row(rows):
    first, second = jnp.arange(rows), jnp.arange(2 * rows).reshape(rows, 2)
    found = in_batches(lambda one, other: (one[:, None] * other, -one), 4, first, second)
    assert found[0].tolist() == (first[:, None] * second).tolist() and found[1].tolist() == (-first).tolist()


@pytest.mark.parametrize("size", [1, 2, 57])
def test_quantiles_of_draws_agree_with_numpy_at_any_sign_and_scale_and_keep_a_gap(size):
    draws = np.random.default_rng(0).normal(size=(size, 1, 4, 2)) * np.array([1e-200, 1, 1e100, 0])[:, None]
    draws[0, 0, 1, 1] = np.nan
    with jax.enable_x64(True):
        found = jax.jit(bands_of_draws)(draws).quantiles
    np.testing.assert_allclose(found, np.moveaxis(np.quantile(draws, LEVELS, 0, method="hazen"), 0, -1), rtol=1e-12)


def test_log_normal_quantiles():
    shape, scale = np.random.default_rng(0).uniform(0.01, 2, (2, 3000, 3))
    law = scipy.stats.lognorm(shape, scale=scale)
    exact = np.stack([law.ppf(level) for level in LEVELS], axis=-1)
    np.testing.assert_allclose(log_normal_quantiles(law.mean(), law.std(), LEVELS), exact, rtol=1e-9)
    assert log_normal_quantiles(np.array([0.0, 2]), np.zeros(2), LEVELS).tolist() == [[0] * 7, [2] * 7]


@pytest.mark.parametrize("seed", range(3))
def test_one_box_step_reaches_the_maximum_of_a_quadratic_in_positive_parameters(seed):
    generator = np.random.default_rng(seed)
    matrix, target = generator.normal(size=(12, 4)), generator.normal(size=12)
    with jax.enable_x64(True):

        def objective(point):
            return -jnp.sum((matrix @ jnp.exp(point) - target) ** 2)

        start, ends = jnp.zeros(4), jnp.array([[0.0] * 4, [np.inf] * 4])
        derivatives = jax.jit(lambda at: (jax.grad(objective)(at), -jax.hessian(objective)(at)))(start)
        found = box_step(start, *derivatives, jnp.ones(4, bool), jnp.exp, ends)
    np.testing.assert_allclose(found, scipy.optimize.lsq_linear(matrix, target, (0.01, np.inf), "bvls").x, atol=1e-9)


@pytest.mark.parametrize(("seed", "shape"), [(0, (1,)), (7, (333, 3)), (2**62 + 5, (50_000, 1))])
def test_bulk_noise_is_what_jax_draws_from_the_same_key(seed, shape):
    with jax.enable_x64(True):
        key = jax.random.fold_in(jax.random.key(seed), 3)
        found = jax.jit(standard_normals, static_argnums=1)(key, shape)
        np.testing.assert_allclose(found, jax.random.normal(key, shape, jnp.float32), rtol=1e-6, strict=True)


@pytest.mark.parametrize("size", [1024, 1025, 20_001])
def test_many_weights_are_summed_and_resampled_as_few_are(size):
    generator = np.random.default_rng(size)
    weights = generator.exponential(size=size) * (generator.random(size) < 0.3)
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(running_total)(weights), np.cumsum(weights), rtol=1e-13)
        key, choose = jax.random.key(0), jax.jit(systematic)
        counts = np.bincount(choose(key, weights), minlength=size)
        assert np.abs(counts - size * weights / weights.sum()).max() < 1
        assert choose(key, np.ones(size)).tolist() == list(range(size))
        assert weights[jax.jit(multinomial)(key, weights)].min() > 0
