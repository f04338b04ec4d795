"""The M step of variational EM (Cseke, Opper and Sanguinetti, section 3.3)."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from engines.methods.gaussian.fixed_point import Fit
from engines.methods.gaussian.posterior import posterior_chain
from engines.methods.gaussian.sites import expected_log
from engines.methods.gaussian.sweep import factors
from engines.model.dynamics import linear_chain
from engines.model.formula import Scope
from engines.model.gridded import Gridded, Series
from engines.model.problem import Model
from engines.model.terms import PointTerm
from engines.numerics import newton
from engines.numerics.matrices import apply, factorise, sandwich
from engines.numerics.smoother import Moments
from engines.numerics.transitions import Transition

_NEWTON_ITERATIONS = 8


def _expected_log_normal(residual: Moments, covariance: Float[Array, "d d"]) -> Float[Array, ""]:
    """Less a constant, and along the directions that have any variance."""
    _, whitener = factorise(covariance)
    scales = jnp.diagonal(whitener)
    squares = jnp.trace(sandwich(whitener, residual.covariance)) + jnp.sum(apply(whitener, residual.mean) ** 2)
    return jnp.sum(jnp.log(jnp.where(scales > 0, scales, 1.0))) - squares / 2


def _expected_log_joint(
    model: Model, parameters: Scope, series: Series, marginals: Moments, posterior: Transition
) -> Float[Array, ""]:
    """Of the path and the data, under a posterior that is held. A hard gate has no finite share, and is left out."""
    initial, prior = linear_chain(model.diffusion, series, parameters)

    def of_step(moments: Moments, ours: Transition, theirs: Transition) -> Array:
        excess = Transition(ours.matrix - theirs.matrix, ours.offset - theirs.offset, ours.covariance)
        return _expected_log_normal(Moments(*excess.push(*moments)), theirs.covariance)

    total = _expected_log_normal(Moments(marginals.mean[0] - initial.mean, marginals.covariance[0]), initial.covariance)
    total += jax.vmap(of_step)(marginals, posterior, prior).sum()
    for factor in factors(model, series):
        if not (isinstance(factor.term, PointTerm) and factor.term.gate):
            total += jnp.sum(factor.weight * factor.each_row(expected_log, parameters, factor.pick(marginals))[1])
    return total


def maximise(gridded: Gridded, point: Float[Array, " p"], fit: Fit) -> Float[Array, " p"]:
    """The parameters that best explain the posterior found at `point`, on the unconstrained scale."""
    model, bounded = gridded.model, jnp.asarray(gridded.model.space.bounded)
    chains = jax.vmap(partial(posterior_chain, model, gridded.parameters(point)))(gridded.series, fit.sites)

    def evaluate(trial: Array, _: None) -> tuple[Array, None]:
        each = jax.vmap(partial(_expected_log_joint, model, gridded.parameters(trial)))
        return each(gridded.series, fit.sweep.marginals, chains.transitions).sum() + gridded.log_prior(trial), None

    def climb(carry: tuple[newton.Search, Array]) -> tuple[newton.Search, Array]:
        return newton.iterate(carry[0], None, evaluate, gridded.learned, bounded)[0], carry[1] + 1

    def goes_on(carry: tuple[newton.Search, Array]) -> Array:
        return ~carry[0].has_converged & ~carry[0].is_stuck & (carry[1] < _NEWTON_ITERATIONS)

    return jax.lax.while_loop(goes_on, climb, (newton.begin(point, bounded), jnp.zeros((), int)))[0].point
