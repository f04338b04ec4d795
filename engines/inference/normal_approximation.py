"""The normal approximation to the parameters' posterior, on the unconstrained scale, and what it cannot say."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from engines.errors import some
from engines.inference.summary import Estimates
from engines.model.discretisation.discretised import Discretised
from engines.model.switches import switches
from engines.numerics.newton import normalised

DRAWS = 2000
AXIS_POINTS = 121
_FLAT = 2e-5  # An eigenvalue of the curvature, scaled to a unit diagonal, that counts as zero,
_NEARLY_FLAT = 1e-3  # and one that earns a warning.
_VAGUE = 5.0  # An sd on a log or logit scale past which a normal law there says nothing.


class LaplaceCovariance(NamedTuple):
    """The covariance of the unconstrained parameters, from the curvature of the objective at its maximum.

    Attributes:
        factor: Times its transpose, it is the covariance. Flat directions are left out.
        is_flat: Which parameters take part in a direction with no curvature.
        weak: Each column marks the parameters in one nearly flat direction.
        is_maximum: Whether no direction curves clearly upwards.
    """

    factor: Float[Array, "p p"]
    is_flat: Bool[Array, " p"]
    weak: Bool[Array, "p p"]
    is_maximum: Bool[Array, ""]

    @classmethod
    def of(cls, curvature: Float[Array, "p p"], learned: Bool[Array, " p"]) -> "LaplaceCovariance":
        """From `curvature`, which is minus the Hessian, for the `learned` parameters."""
        if not len(learned):
            return cls(factor=curvature, is_flat=learned, weak=curvature > 0, is_maximum=jnp.ones((), bool))
        values, vectors, scales = normalised(curvature, learned)
        sds = jnp.where(values > _FLAT, 1 / jnp.sqrt(jnp.maximum(values, _FLAT)), 0.0)
        # The symmetric root is continuous in the curvature, whereas round-off can flip an eigenvector's sign.
        factor = scales[:, None] * ((vectors * sds) @ vectors.T)
        involved = jnp.abs(vectors) > 0.03
        is_flat = jnp.any(involved & (values <= _FLAT), axis=1)
        return cls(
            factor=factor,
            is_flat=is_flat,
            weak=involved & (values < _NEARLY_FLAT),
            is_maximum=values[0] > -10 * _NEARLY_FLAT,
        )


def _is_switch(discretised: Discretised) -> Bool[np.ndarray, " p"]:
    """Which parameters place a jump. Their curvature is an artefact, and the driver's warning says why."""
    found = switches(discretised.model)
    return np.array([name in found for name in discretised.model.space.names], bool)


def estimates(
    discretised: Discretised, mode: Float[Array, " p"], covariance: LaplaceCovariance, key: PRNGKeyArray
) -> Estimates:
    """The estimates, sds, draws and densities on the natural scale, from a normal law about the unconstrained `mode`.

    A parameter along which the objective is flat has an infinite sd, and NaN for its draws and density. One in which
    the objective is a staircase has NaN for all three.
    """
    space = discretised.model.space
    sd = jnp.where(covariance.is_flat, jnp.inf, jnp.linalg.norm(covariance.factor, axis=1))
    is_switch = _is_switch(discretised)
    is_vague = covariance.is_flat | (space.bounded & (sd > _VAGUE)) | is_switch

    def with_slope(point: Array) -> tuple[Array, Array]:
        value, slope = jax.jvp(space.constrain, (point,), (jnp.ones_like(point),))
        return value, jnp.abs(slope)

    reach = jnp.where(space.bounded, jnp.minimum(sd, 0.75), jnp.where(covariance.is_flat, jnp.abs(mode) / 4 + 0.25, sd))
    offsets = jnp.linspace(-4, 4, AXIS_POINTS)[:, None] * reach
    axis, slopes = jax.vmap(with_slope)(mode + offsets)
    density = jnp.where(is_vague, jnp.nan, jax.scipy.stats.norm.pdf(offsets, scale=sd) / slopes)
    descends = (axis[0] > axis[-1])[:, None]
    axis, density = (jnp.where(descends, each.T[:, ::-1], each.T) for each in (axis, density))
    draws = jax.vmap(space.constrain)(mode + jax.random.normal(key, (DRAWS, len(mode))) @ covariance.factor.T)
    natural_sd = jnp.where(covariance.is_flat, jnp.inf, sd * with_slope(mode)[1])
    natural_sd = jnp.where(is_switch, jnp.nan, natural_sd)
    return Estimates(discretised.natural(mode), natural_sd, jnp.where(is_vague, jnp.nan, draws)[None], axis, density)


def laplace_warnings(discretised: Discretised, covariance: LaplaceCovariance) -> list[str]:
    """Warnings on which parameters the data leave open, and which trade off. It takes NumPy arrays."""
    names: Sequence[str] = discretised.model.space.names
    found = []
    if not covariance.is_maximum:
        found.append("The information matrix is not positive definite: the search did not end at a maximum.")
    groups: list[set[int]] = []
    weak = np.asarray(covariance.weak) & ~_is_switch(discretised)[:, None]
    for column in weak.T[weak.any(axis=0)]:
        group = set(map(int, np.flatnonzero(column)))
        overlapping = [each for each in groups if each & group]
        groups = [each for each in groups if not each & group]
        groups.append(group.union(*overlapping))
    for members in groups:
        words = some([names[index] for index in sorted(members)])
        if len(members) > 1:
            found.append(f"{words} trade off: the data barely tell them apart. Fix one of them, or give it a prior.")
        else:
            found.append(f"The data do not determine {words}, so it has no sd or draws. Fix it, or give it a prior.")
    is_vague = (
        discretised.model.space.bounded & (np.linalg.norm(covariance.factor, axis=1) > _VAGUE) & discretised.learned
    )
    is_vague &= ~_is_switch(discretised)
    if vague := [names[index] for index in np.flatnonzero(is_vague & ~np.asarray(covariance.is_flat)).tolist()]:
        subject = f"Each of {some(vague)}" if len(vague) > 1 else some(vague)
        found.append(
            f"{subject} is at an end of its range, or the data say little of it. "
            "A normal approximation does not hold there, so it has no draws. Fix it, or give it a prior."
        )
    return found
