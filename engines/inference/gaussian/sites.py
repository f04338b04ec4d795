"""The update of one site: the Gaussian factor that stands in for a term (Cseke, Opper and Sanguinetti, 2.2).

Each update gives the new site, and the term's share of the evidence beyond what its present site accounts for.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from engines.model.expressions.formula import Scope
from engines.model.laws import StudentT
from engines.model.terms import SIDE, VALUE, PointTerm, RunningLoss
from engines.numerics.matrices import apply, factorise, positive_part, product, sandwich
from engines.numerics.pytrees import tree_where
from engines.numerics.quadrature import (
    MAX_RANK,
    Frame,
    Tilted,
    hermite,
    tilt,
    tilt_peaked,
    tilt_student,
    truncate,
    truncate_curve,
)
from engines.numerics.smoother import Moments, Potential, absorb

# Under a wide prior an exponential loss overflows. Capped, it still points the first steps the right way.
_LARGEST_EXPONENT = 200.0
LARGEST_LOSS = 7e86
_LEAST_LEFT = 1e-8  # Of a site, in its cavity. Half the digits of the cavity's precision are then sound.
_ROUND_OFF = 1e-12  # The relative error of a marginal's covariance, with a wide margin.

REWEIGHTING = -1.0
"""At this `leeway` or less, a Student-t term is a Gaussian measurement with a weight."""


def why_no_site(term: PointTerm | RunningLoss) -> str | None:
    """Why no Gaussian site can stand in for `term`, as a clause; None if one can."""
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
    gradient = jax.jacfwd(function)
    return Potential(-jax.jacfwd(gradient)(origin), gradient(origin)), function(origin)


def about(potential: Potential, origin: Float[Array, "*batch d"]) -> Potential:
    """`potential` as a function of the distance from `origin`, divided by its value there."""
    return potential._replace(shift=potential.shift - jnp.sum(potential.precision * origin[..., None, :], axis=-1))


def _lifted(frame: Frame, standard: Potential) -> Potential:
    """A potential in the frame's standard coordinates, rewritten as one in the state."""
    precision = sandwich(frame.lower.T, standard.precision)
    return Potential(precision, apply(frame.lower.T, standard.shift) + apply(precision, frame.mean))


def _gate(term: PointTerm, frame: Frame, scope: Scope) -> Tilted:
    """The mass and the moments of the frame's standard normal within the term's gate."""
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
    return tree_where(is_known, Tilted(term.log_density(frame.mean, scope), Moments(jnp.zeros(1), jnp.eye(1))), tilted)


def _is_linear_student(term: PointTerm, scope: Scope) -> bool:
    """Whether the row is an uncensored Student-t measurement of an affine function of the state."""
    return term.family is StudentT and SIDE not in scope and [each.degree for each in term.formulas] == [1, 0, 0]


def _student_in(term: PointTerm, frame: Frame, scope: Scope) -> tuple[Array, Array, Array, Array]:
    """The error at the frame's mean, the slope of the measured function in the frame, the scale and the df."""
    mean, scale, df = term.formulas
    centre, slope = jax.jvp(lambda state: mean(state, scope), (frame.mean,), (frame.lift[:, 0],))
    return scope[VALUE] - centre, slope, scale(frame.mean, scope), df(frame.mean, scope)


def _tilted(term: PointTerm, frame: Frame, scope: Scope) -> Tilted:
    """The mass and the moments of the frame's standard normal times `term`, by the rule that suits the term."""

    def log_density(standard: Array, held: tuple[Frame, Scope]) -> Array:
        return term.log_density(held[0].state(standard), held[1])

    if term.gate:
        return _gate(term, frame, scope)
    if _is_linear_student(term, scope):
        error, slope, scale, df = _student_in(term, frame, scope)
        return tilt_student(error, slope, jnp.where(scale > 0, scale, jnp.nan), df)
    if term.may_be_peaked and term.directions.rank == 1:
        return tilt_peaked(log_density, (frame, dict(scope)))
    return tilt(log_density, (frame, dict(scope)), term.directions.rank)


def tilted_point(
    term: PointTerm, moments: Moments, scope: Scope, leeway: Any = 1.0
) -> tuple[Potential, Float[Array, ""]]:
    """The potential that changes a Gaussian's moments as `term` does, and the log of the term's mean under it.

    For a term that `may_be_peaked`, the potential takes away at most a share `leeway` of the Gaussian's precision. It
    still matches the mean.
    """
    if term.degree <= 2:
        exact, constant = expand(lambda state: term.log_density(state, scope), len(moments.mean))
        return exact, constant + absorb(moments, exact)[1]
    frame = Frame.along(moments, term.directions.matrix(scope))
    tilted = _tilted(term, frame, scope)
    _, whitener = factorise(tilted.moments.covariance)
    precision = product(whitener.T, whitener)
    if term.may_be_peaked:
        least = (1 - jnp.maximum(leeway, 0)) * jnp.eye(len(precision))
        precision = least + positive_part(precision - least)
    standard = Potential(precision - jnp.eye(len(precision)), apply(precision, tilted.moments.mean))
    return _lifted(frame, standard), tilted.log_mass


def update_point(
    term: PointTerm, marginal: Moments, site: Potential, scope: Scope
) -> tuple[Potential, Float[Array, ""]]:
    """Eq. 5: match the moments of the cavity times the term. The evidence is NaN if the cavity is improper."""
    target, excess = update_point_about(term, marginal, site, marginal.mean, scope)
    return target, excess - site.log_at(marginal.mean)


def update_point_about(
    term: PointTerm, marginal: Moments, site: Potential, origin: Float[Array, " d"], scope: Scope, leeway: Any = 1.0
) -> tuple[Potential, Float[Array, ""]]:
    """As `update_point`, for a site that is scaled to be 1 at `origin`.

    The cavity is found along the term's own directions, in units of the marginal's sd. Under a very sharp site its
    precision is the difference of two nearly equal numbers, and round-off could make it negative. So a share of the
    site larger than that round-off is left in the cavity. It is far too small to change the target.
    """
    frame = Frame.along(marginal, term.directions.matrix(scope))
    rank = term.directions.rank
    standard = Potential(sandwich(frame.lift.T, site.precision), apply(frame.lift.T, about(site, frame.mean).shift))
    round_off = _ROUND_OFF * jnp.abs(site.precision * marginal.covariance).sum()
    left = jax.lax.stop_gradient(jnp.clip(round_off, _LEAST_LEFT, 0.5))
    removed = jax.tree.map(lambda part: (left - 1) * part, standard)
    cavity, log_removed = absorb(Moments(jnp.zeros(rank), jnp.eye(rank)), removed)
    in_state = Moments(frame.state(cavity.mean), sandwich(frame.lift, cavity.covariance))
    target, log_mass = tilted_point(term, in_state, scope, leeway)
    if _is_linear_student(term, scope):
        target = tree_where(leeway <= REWEIGHTING, _reweighted(term, frame, scope), target)
    # Under a sharp site the cavity has few digits. Its error cancels if both masses are taken under that same cavity.
    log_site_mass = absorb(cavity, standard)[1] + about(site, origin).log_at(frame.mean - origin)
    return target, log_mass - log_site_mass + 0 * log_removed


def _reweighted(term: PointTerm, marginal: Frame, scope: Scope) -> Potential:
    """The measurement with its expected precision under the scale mixture, as in variational EM.

    These updates climb a bound on the evidence, so they sort out gross outliers from any start.
    """
    error, slope, scale, df = _student_in(term, marginal, scope)
    weight = (df + 1) / (df * scale**2 + error**2 + slope**2)
    return _lifted(marginal, Potential((weight * slope**2)[None, None], (weight * slope * error)[None]))


def log_factor(term: PointTerm | RunningLoss, scope: Scope, state: Float[Array, " d"]) -> Float[Array, ""]:
    """The log of what `term` multiplies the prior by at `state`. For a loss, it is over one unit of time."""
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
    term: PointTerm | RunningLoss, marginal: Moments, site: Potential, origin: Float[Array, " d"], scope: Scope
) -> tuple[Potential, Float[Array, ""]]:
    """Eq. 14, whose printed form lacks the factor 2 in the precision. The site is scaled to be 1 at `origin`."""
    target, mean = expected_log(term, marginal, scope)
    return target, mean - about(site, origin).expected_log(marginal._replace(mean=marginal.mean - origin))
