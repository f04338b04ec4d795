"""The normal approximation to the parameters' posterior, on the unconstrained scale, and what it cannot say."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from engines.errors import some
from engines.method import Estimates
from engines.model.gridded import Gridded
from engines.numerics.newton import normalised

DRAWS = 2000
AXIS_POINTS = 121
_FLAT = 2e-5  # An eigenvalue of the curvature, scaled to a unit diagonal, that counts as zero,
_NEARLY_FLAT = 1e-3  # and one that earns a warning.
_VAGUE = 5.0  # An sd on a log or logit scale past which a normal law there says nothing.


class Spread(NamedTuple):
    """`factor` times its transpose is the covariance. `weak` has a column for each nearly flat direction."""

    factor: Float[Array, "p p"]
    is_flat: Bool[Array, " p"]
    weak: Bool[Array, "p p"]
    is_maximum: Bool[Array, ""]

    @classmethod
    def of(cls, curvature: Float[Array, "p p"], learned: Bool[Array, " p"]) -> "Spread":
        if not len(learned):
            return cls(curvature, learned, curvature > 0, jnp.ones((), bool))
        values, vectors, scales = normalised(curvature, learned)
        factor = scales[:, None] * vectors * jnp.where(values > _FLAT, 1 / jnp.sqrt(jnp.maximum(values, _FLAT)), 0.0)
        involved = jnp.abs(vectors) > 0.03
        is_flat = jnp.any(involved & (values <= _FLAT), axis=1)
        return cls(factor, is_flat, involved & (values < _NEARLY_FLAT), values[0] > -10 * _NEARLY_FLAT)


def estimates(gridded: Gridded, mode: Float[Array, " p"], spread: Spread, key: PRNGKeyArray) -> Estimates:
    """A parameter along which the objective is flat has an infinite sd, and NaN for its draws and density."""
    space = gridded.model.space
    sd = jnp.where(spread.is_flat, jnp.inf, jnp.linalg.norm(spread.factor, axis=1))
    is_vague = spread.is_flat | (space.bounded & (sd > _VAGUE))

    def with_slope(point: Array) -> tuple[Array, Array]:
        value, slope = jax.jvp(space.constrain, (point,), (jnp.ones_like(point),))
        return value, jnp.abs(slope)

    reach = jnp.where(space.bounded, jnp.minimum(sd, 0.75), jnp.where(spread.is_flat, jnp.abs(mode) / 4 + 0.25, sd))
    offsets = jnp.linspace(-4, 4, AXIS_POINTS)[:, None] * reach
    axis, slopes = jax.vmap(with_slope)(mode + offsets)
    density = jnp.where(is_vague, jnp.nan, jax.scipy.stats.norm.pdf(offsets, scale=sd) / slopes)
    descends = (axis[0] > axis[-1])[:, None]
    axis, density = (jnp.where(descends, each.T[:, ::-1], each.T) for each in (axis, density))
    draws = jax.vmap(space.constrain)(mode + jax.random.normal(key, (DRAWS, len(mode))) @ spread.factor.T)
    natural_sd = jnp.where(spread.is_flat, jnp.inf, sd * with_slope(mode)[1])
    return Estimates(gridded.natural(mode), natural_sd, jnp.where(is_vague, jnp.nan, draws)[None], axis, density)


def cautions(gridded: Gridded, spread: Spread) -> list[str]:
    """In words, from NumPy arrays: which parameters the data leave open, and which trade off."""
    names: Sequence[str] = gridded.model.space.names
    found = []
    if not spread.is_maximum:
        found.append("The information matrix is not positive definite: the search did not end at a maximum.")
    groups: list[set[int]] = []
    for column in np.asarray(spread.weak).T[np.any(spread.weak, axis=0)]:
        group = set(map(int, np.flatnonzero(column)))
        groups = [each for each in groups if not each & group] + [
            group.union(*(each for each in groups if each & group))
        ]
    for members in groups:
        words = some([names[index] for index in sorted(members)])
        if len(members) > 1:
            found.append(f"{words} trade off: the data barely tell them apart. Fix one of them, or give it a prior.")
        else:
            found.append(f"The data do not determine {words}, so it has no sd or draws. Fix it, or give it a prior.")
    is_vague = gridded.model.space.bounded & (np.linalg.norm(spread.factor, axis=1) > _VAGUE) & gridded.learned
    if vague := [names[index] for index in np.flatnonzero(is_vague & ~np.asarray(spread.is_flat)).tolist()]:
        found.append(
            f"{'Each of ' * (len(vague) > 1)}{some(vague)} is at an end of its range, or the data say little of it. "
            "A normal approximation does not hold there, so it has no draws. Fix it, or give it a prior."
        )
    return found
