"""The M step of variational EM (Cseke, Opper and Sanguinetti, section 3.3)."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from engines.inference.gaussian.factors import factors
from engines.inference.gaussian.fixed_point import Fit
from engines.inference.gaussian.posterior import posterior_chain
from engines.inference.gaussian.sites import expected_log
from engines.model.discretisation.discretised import Discretised, Series
from engines.model.discretisation.dynamics import linear_chain
from engines.model.expressions.formula import Scope
from engines.model.problem import Model
from engines.model.terms import PointTerm
from engines.numerics import newton
from engines.numerics.matrices import apply, factorise, sandwich
from engines.numerics.smoother import Moments
from engines.numerics.transitions import Transition

_NEWTON_ITERATIONS = 8


def _expected_log_normal(residual: Moments, covariance: Float[Array, "d d"]) -> Float[Array, ""]:
    """The mean of a normal log density at a Gaussian `residual`, up to a constant.

    Directions in which `covariance` has no variance are left out.
    """
    _, whitener = factorise(covariance)
    scales = jnp.diagonal(whitener)
    squares = jnp.trace(sandwich(whitener, residual.covariance)) + jnp.sum(apply(whitener, residual.mean) ** 2)
    return jnp.sum(jnp.log(jnp.where(scales > 0, scales, 1.0))) - squares / 2


def _expected_log_joint(
    model: Model, parameters: Scope, series: Series, marginals: Moments, posterior: Transition
) -> Float[Array, ""]:
    """The mean log density of the path and the data, under a fixed posterior.

    A hard gate adds nothing finite, so it is left out.
    """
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


def maximise(discretised: Discretised, point: Float[Array, " p"], fit: Fit) -> Float[Array, " p"]:
    """The parameters that best explain the posterior found at `point`, on the unconstrained scale."""
    model, bounded = discretised.model, jnp.asarray(discretised.model.space.bounded)
    chains = jax.vmap(partial(posterior_chain, model, discretised.parameters(point)))(discretised.series, fit.sites)

    def evaluate(trial: Array, _: None) -> tuple[Array, None]:
        each = jax.vmap(partial(_expected_log_joint, model, discretised.parameters(trial)))
        expected = each(discretised.series, fit.sweep.marginals, chains.transitions).sum()
        return expected + discretised.log_prior(trial), None

    def newton_step(carry: tuple[newton.NewtonState, Array]) -> tuple[newton.NewtonState, Array]:
        optimiser, iterations = carry
        optimiser, _ = newton.iterate(optimiser, None, evaluate, discretised.learned, bounded)
        return optimiser, iterations + 1

    def goes_on(carry: tuple[newton.NewtonState, Array]) -> Array:
        optimiser, iterations = carry
        return ~optimiser.has_converged & ~optimiser.is_stuck & (iterations < _NEWTON_ITERATIONS)

    optimiser, _ = jax.lax.while_loop(goes_on, newton_step, (newton.begin(point, bounded), jnp.zeros((), int)))
    return optimiser.point
