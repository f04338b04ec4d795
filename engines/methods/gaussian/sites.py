"""The update of one site: the Gaussian factor that stands in for a term (Cseke, Opper and Sanguinetti, 2.2).

Each update gives the new site, and the term's share of the evidence beyond what its present site accounts for.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from engines.model.formula import Scope
from engines.model.terms import PointTerm, RunningLoss
from engines.numerics.matrices import apply, factorise, product, sandwich
from engines.numerics.newton import choose
from engines.numerics.quadrature import MAX_RANK, Frame, Tilted, hermite, tilt, truncate, truncate_curve
from engines.numerics.smoother import Moments, Potential, absorb

# Under a wide prior an exponential loss overflows. Capped, it still points the first steps the right way.
_LARGEST_EXPONENT = 200.0
LARGEST_LOSS = 7e86


def why_no_site(term: PointTerm | RunningLoss) -> str | None:
    if term.degree <= 2:
        return None
    if isinstance(term, PointTerm) and term.gate and term.directions.rank > 1:
        return "a gate bounds a nonlinear function of several states"
    if term.directions.rank > MAX_RANK:
        return f"a likelihood is nonlinear in more than {MAX_RANK} combinations of the states"
    return None


def expand(function: Callable[[Array], Array], dimension: int) -> tuple[Potential, Float[Array, ""]]:
    """A quadratic function as a potential and a constant."""
    origin = jnp.zeros(dimension)
    slope = jax.jacfwd(function)
    return Potential(-jax.jacfwd(slope)(origin), slope(origin)), function(origin)


def _lifted(frame: Frame, standard: Potential) -> Potential:
    precision = sandwich(frame.lower.T, standard.precision)
    return Potential(precision, apply(frame.lower.T, standard.shift) + apply(precision, frame.mean))


def _gate(term: PointTerm, frame: Frame, scope: Scope) -> Tilted:
    assert term.gate
    bounded, lower, upper = term.gate
    low, high = (
        limit(frame.mean, scope) if limit else jnp.asarray(far) for limit, far in ((lower, -1e100), (upper, 1e100))
    )
    centre, slope = jax.jvp(lambda state: bounded(state, scope), (frame.mean,), (frame.lift[:, 0],))
    if bounded.degree == 1:
        is_known = slope == 0
        ends = (jnp.stack([low, high]) - centre) / jnp.where(is_known, 1.0, slope)
        tilted = truncate(*jnp.where(is_known, jnp.array([-1.0, 1.0]), jnp.where(slope < 0, ends[::-1], ends)))
    else:
        is_known = jnp.all(frame.lift == 0)
        tilted = truncate_curve(lambda standard: bounded(frame.state(standard), scope), low, high)
    return choose(is_known, Tilted(term.log_density(frame.mean, scope), Moments(jnp.zeros(1), jnp.eye(1))), tilted)


def tilted_point(term: PointTerm, moments: Moments, scope: Scope) -> tuple[Potential, Float[Array, ""]]:
    """The potential that changes a Gaussian's moments as `term` does, and the log of the term's mean under it."""
    if term.degree <= 2:
        exact, constant = expand(lambda state: term.log_density(state, scope), len(moments.mean))
        return exact, constant + absorb(moments, exact)[1]
    frame = Frame.along(moments, term.directions.matrix(scope))
    if term.gate:
        tilted = _gate(term, frame, scope)
    else:
        rank = term.directions.rank
        tilted = tilt(
            lambda standard, held: term.log_density(held[0].state(standard), held[1]), (frame, dict(scope)), rank
        )
    _, whitener = factorise(tilted.moments.covariance)
    precision = product(whitener.T, whitener)
    standard = Potential(precision - jnp.eye(len(precision)), apply(precision, tilted.moments.mean))
    return _lifted(frame, standard), tilted.log_mass


def update_point(
    term: PointTerm, marginal: Moments, site: Potential, scope: Scope
) -> tuple[Potential, Float[Array, ""]]:
    """Eq. 5: match the moments of the cavity times the term."""
    cavity, log_removed = absorb(marginal, -site)
    target, log_mass = tilted_point(term, cavity, scope)
    # Under a sharp site the cavity has few digits. Its error cancels if both masses are taken under that same cavity.
    return target, log_mass - absorb(cavity, site)[1] + 0 * log_removed


def log_factor(term: PointTerm | RunningLoss, scope: Scope, state: Float[Array, " d"]) -> Float[Array, ""]:
    """For a loss, over one unit of time."""
    return -term(state, scope) if isinstance(term, RunningLoss) else term.log_density(state, scope)


def expected_log(term: PointTerm | RunningLoss, moments: Moments, scope: Scope) -> tuple[Potential, Float[Array, ""]]:
    """The potential of eq. 14, and the mean of the term's `log_factor`, under a Gaussian.

    The derivatives of the mean come from Stein's identities, so the term itself need not be differentiable.
    """
    if term.degree <= 2:
        exact, constant = expand(partial(log_factor, term, scope), len(moments.mean))
        return exact, constant + exact.expected_log(moments)
    if isinstance(term, RunningLoss) and term.exponent:
        centre, slope = jax.value_and_grad(term.exponent)(moments.mean, scope)
        mean = jnp.exp(jnp.minimum(centre + slope @ apply(moments.covariance, slope) / 2, _LARGEST_EXPONENT))
        return Potential(mean * jnp.outer(slope, slope), mean * slope * (slope @ moments.mean - 1)), -mean
    frame = Frame.along(moments, term.directions.matrix(scope))
    nodes, weights = hermite(term.directions.rank)
    values = jnp.maximum(
        jax.vmap(lambda standard: log_factor(term, scope, frame.state(standard)))(nodes), -LARGEST_LOSS
    )
    mean = jnp.sum(weights * values)
    moment = (weights * (values - mean))[:, None] * nodes
    standard = Potential(-jnp.sum(moment[:, :, None] * nodes[:, None, :], axis=0), jnp.sum(moment, axis=0))
    return _lifted(frame, standard), mean


def update_variational(
    term: PointTerm | RunningLoss, marginal: Moments, site: Potential, scope: Scope
) -> tuple[Potential, Float[Array, ""]]:
    """Eq. 14, whose printed form lacks the factor 2 in the precision."""
    target, mean = expected_log(term, marginal, scope)
    return target, mean - site.expected_log(marginal)
