"""Before the draws that count: finding the parameters' mode and scale, and a start for each chain."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from engines.methods.sampling.laplace import Laplace, settle
from engines.methods.sampling.state import Tuning, Walker
from engines.methods.sampling.target import Position, Target, log_prior
from engines.model.gridded import Gridded
from engines.numerics import newton

SEARCH_STEPS = 40
_CLOSE_ENOUGH = 0.01  # In log density.
_SHRINKING_ATTEMPTS = 15
_ATTEMPTS = 300
_SHORTFALL = 30.0  # A start may fall this far below the log density that the approximation gives it.


def search(gridded: Gridded, tuning: Tuning) -> tuple[Tuning, Bool[Array, ""]]:
    """One Newton step up Laplace's approximation to the parameters' posterior, and whether that is enough."""

    def evaluate(point: Array, laplace: Laplace) -> tuple[Array, Laplace]:
        laplace = settle(gridded, gridded.parameters(point), laplace)
        return laplace.log_evidence.sum() + log_prior(gridded, point), laplace

    if not gridded.learns:
        value, laplace = evaluate(tuning.search.point, tuning.laplace)
        return tuning._replace(search=tuning.search._replace(value=value), laplace=laplace), jnp.ones((), bool)

    def lenient(point: Array, laplace: Laplace) -> tuple[Array, Laplace]:
        """An impossible start is accepted, so that there is a guide to try starts with, and to find the fault."""
        value, laplace = evaluate(point, laplace)
        return jnp.where(jnp.isfinite(value) | jnp.isfinite(tuning.search.value), value, -1e300), laplace

    free, bounded = gridded.learned, jnp.asarray(gridded.model.space.bounded)
    found, laplace = newton.iterate(tuning.search, tuning.laplace, lenient, free, bounded)
    values, vectors, scales = newton.normalised(found.curvature, free)
    factor = (scales * free)[:, None] * ((vectors / jnp.sqrt(jnp.maximum(jnp.abs(values), 1e-6))) @ vectors.T) * free
    factor = jnp.where(jnp.isfinite(factor).all(), factor, jnp.diag(tuning.search.scale * free))
    is_level = (found.gain < _CLOSE_ENOUGH) & (found.value - tuning.search.value < 10 * _CLOSE_ENOUGH)
    return tuning._replace(
        search=found, laplace=laplace, factor=factor
    ), is_level | found.has_converged | found.is_stuck


def rescaled(
    tuning: Tuning, learned: Bool[Array, " p"], first: Int[Array, ""], last: Int[Array, ""]
) -> Float[Array, "p p"]:
    """The factor of the covariance of the parameters over a stretch of warm-up, in all the chains."""
    steps, chains, _ = tuning.points.shape
    within = ((first <= jnp.arange(steps)) & (jnp.arange(steps) < last))[:, None, None]
    count = (last - first) * chains
    centred = within * (tuning.points - jnp.sum(within * tuning.points, axis=(0, 1), keepdims=True) / count)
    covariance = jnp.einsum("sci,scj->ij", centred, centred) / count + 1e-4 * tuning.factor @ tuning.factor.T
    both = jnp.outer(learned, learned)
    factor = jnp.linalg.cholesky(jnp.where(both, covariance, jnp.eye(len(learned)))) * both
    return jnp.where(jnp.isfinite(factor).all(), factor, tuning.factor)


def place(
    target: Target,
    tuning: Tuning,
    locate: Callable[[Position], Walker],
    walker: Walker,
    is_new: Bool[Array, ""],
    key: PRNGKeyArray,
) -> Walker:
    """`walker` evaluated at its position or, if it `is_new`, at a draw from the approximation.

    A draw that the target rules out is tried again: ever nearer the centre, then at the centre, then far and wide.
    The last try is the centre again, so that a failure shows what is wrong there. One loop compiles `locate` once.
    """

    def attempt(carry: tuple[Walker, Array, Array]) -> tuple[Walker, Array, Array]:
        _, tries, _ = carry
        scale = jnp.where(tries < _SHRINKING_ATTEMPTS, 0.7**tries, 1.0 + tries % 3)
        scale *= (tries != _SHRINKING_ATTEMPTS) & (tries != _ATTEMPTS - 1)
        point, white = (scale * each for each in target.noise(jax.random.fold_in(key, tries)))
        drawn = Position(tuning.search.point + tuning.factor @ point, white)
        found = locate(newton.choose(is_new, drawn, walker.position))
        expected = tuning.search.value - (jnp.sum(point**2) + jnp.sum(white**2)) / 2
        is_likely = (found.log_density > expected - _SHORTFALL) | (tries >= _SHRINKING_ATTEMPTS)
        return found, tries + 1, ~is_new | (jnp.isfinite(found.log_density) & is_likely)

    start = walker, jnp.zeros((), int), jnp.zeros((), bool)
    return jax.lax.while_loop(lambda carry: ~carry[2] & (carry[1] < _ATTEMPTS), attempt, start)[0]
