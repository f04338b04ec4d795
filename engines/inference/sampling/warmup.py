"""Before the draws that count: finding the parameters' mode and scale, and a start for each chain."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from engines.inference.sampling.laplace import Laplace, settle
from engines.inference.sampling.state import ChainState, Tuning
from engines.inference.sampling.target import Position, Target, log_prior
from engines.model.discretisation.discretised import Discretised
from engines.numerics import newton
from engines.numerics.pytrees import tree_where

SEARCH_STEPS = 40
_CLOSE_ENOUGH = 0.01  # In log density.
_SHRINKING_ATTEMPTS = 15
_ATTEMPTS = 300
_SHORTFALL = 30.0  # A start may fall this far below the log density that the approximation gives it.


def search_step(discretised: Discretised, tuning: Tuning) -> tuple[Tuning, Bool[Array, ""]]:
    """One Newton step on Laplace's approximation to the parameters' posterior.

    Returns:
        The tuning at the new point, and whether that is near enough to the mode to start the chains.
    """

    def evaluate(point: Array, laplace: Laplace) -> tuple[Array, Laplace]:
        laplace = settle(discretised, discretised.parameters(point), laplace)
        return laplace.log_evidence.sum() + log_prior(discretised, point), laplace

    if not discretised.learns:
        value, laplace = evaluate(tuning.optimiser.point, tuning.laplace)
        return tuning._replace(optimiser=tuning.optimiser._replace(value=value), laplace=laplace), jnp.ones((), bool)

    def lenient(point: Array, laplace: Laplace) -> tuple[Array, Laplace]:
        """An impossible start is accepted, so that there is a guide to try starts with, and to find the fault."""
        value, laplace = evaluate(point, laplace)
        return jnp.where(jnp.isfinite(value) | jnp.isfinite(tuning.optimiser.value), value, -1e300), laplace

    free, bounded = discretised.learned, jnp.asarray(discretised.model.space.bounded)
    found, laplace = newton.iterate(tuning.optimiser, tuning.laplace, lenient, free, bounded)
    values, vectors, scales = newton.normalised(found.curvature, free)
    inverse_root = (vectors / jnp.sqrt(jnp.maximum(jnp.abs(values), 1e-6))) @ vectors.T
    factor = jnp.where(jnp.outer(free, free), scales[:, None] * inverse_root, 0.0)
    factor = jnp.where(jnp.isfinite(factor).all(), factor, jnp.diag(jnp.where(free, tuning.optimiser.scale, 0.0)))
    is_level = (found.gain < _CLOSE_ENOUGH) & (found.value - tuning.optimiser.value < 10 * _CLOSE_ENOUGH)
    has_ended = is_level | found.has_converged | found.is_stuck
    return tuning._replace(optimiser=found, laplace=laplace, factor=factor), has_ended


def rescaled(
    tuning: Tuning, learned: Bool[Array, " p"], first: Int[Array, ""], last: Int[Array, ""]
) -> Float[Array, "p p"]:
    """The factor of the covariance of the parameters over a stretch of warm-up, in all the chains."""
    steps, chains, _ = tuning.points.shape
    within = ((first <= jnp.arange(steps)) & (jnp.arange(steps) < last))[:, None, None]
    count = (last - first) * chains
    mean = jnp.sum(jnp.where(within, tuning.points, 0.0), axis=(0, 1), keepdims=True) / count
    centred = jnp.where(within, tuning.points - mean, 0.0)
    covariance = jnp.einsum("sci,scj->ij", centred, centred) / count + 1e-4 * tuning.factor @ tuning.factor.T
    both = jnp.outer(learned, learned)
    factor = jnp.where(both, jnp.linalg.cholesky(jnp.where(both, covariance, jnp.eye(len(learned)))), 0.0)
    return jnp.where(jnp.isfinite(factor).all(), factor, tuning.factor)


def place(
    target: Target,
    tuning: Tuning,
    locate: Callable[[Position], ChainState],
    chain_state: ChainState,
    is_new: Bool[Array, ""],
    key: PRNGKeyArray,
) -> ChainState:
    """`chain_state` evaluated at its position or, if it `is_new`, at a draw from the approximation.

    A draw that the target rules out is tried again: ever nearer the centre, then at the centre, then far and wide.
    The last try is the centre again, so that a failure shows what is wrong there. One loop compiles `locate` once.
    """

    def attempt(carry: tuple[ChainState, Array, Array]) -> tuple[ChainState, Array, Array]:
        _, tries, _ = carry
        scale = jnp.where(tries < _SHRINKING_ATTEMPTS, 0.7**tries, 1.0 + tries % 3)
        tries_centre = (tries == _SHRINKING_ATTEMPTS) | (tries == _ATTEMPTS - 1)
        scale = jnp.where(tries_centre, 0.0, scale)
        point, white = (scale * each for each in target.noise(jax.random.fold_in(key, tries)))
        drawn = Position(tuning.optimiser.point + tuning.factor @ point, white)
        found = locate(tree_where(is_new, drawn, chain_state.position))
        expected = tuning.optimiser.value - (jnp.sum(point**2) + jnp.sum(white**2)) / 2
        is_likely = (found.log_density > expected - _SHORTFALL) | (tries >= _SHRINKING_ATTEMPTS)
        return found, tries + 1, ~is_new | (jnp.isfinite(found.log_density) & is_likely)

    def goes_on(carry: tuple[ChainState, Array, Array]) -> Array:
        _, tries, is_accepted = carry
        return ~is_accepted & (tries < _ATTEMPTS)

    start = chain_state, jnp.zeros((), int), jnp.zeros((), bool)
    return jax.lax.while_loop(goes_on, attempt, start)[0]
