"""One step of the prior as a Gaussian, in working coordinates: the logarithm of each positive state."""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import log_ndtr, ndtri
from jaxtyping import Array, Bool, Float

from engines.model.diffusion import Diffusion
from engines.model.expressions.algebra import ZERO
from engines.model.expressions.formula import Scope
from engines.numerics.entries import Entries, cholesky, listed, pack, scaled, substitute, unpack
from engines.numerics.matrices import inverse_root, product

SCHEMES = ("runge-kutta", "euler")
_LARGEST_LOG_STEP = 0.5
_LOWEST_LOG = -300.0
_FEW_STATES = 6  # With more, algebra entry by entry takes too long to compile.


class Step(NamedTuple):
    """The next point is `mean + factor @ noise`, for standard normal noise. `factor` is lower triangular."""

    mean: Float[Array, " d"]
    factor: Float[Array, "d d"]

    def log_density(self, point: Float[Array, " d"]) -> Float[Array, ""]:
        """Less a constant. It is not finite if some direction has no noise."""
        if len(point) > _FEW_STATES:
            whole = solve_triangular(self.factor, point - self.mean, lower=True)
            return -(whole @ whole) / 2 - jnp.log(jnp.diagonal(self.factor)).sum()
        factor = unpack(self.factor)
        noise = substitute(factor, unpack(point) - unpack(self.mean))
        return -(noise @ noise) / 2 - sum(map(jnp.log, factor.diagonal()))

    def taken(self, noise: Float[Array, " d"]) -> Float[Array, " d"]:
        if len(noise) > _FEW_STATES:
            return self.mean + self.factor @ noise
        return pack(unpack(self.mean) + np.tril(unpack(self.factor)) @ unpack(noise))


def _is_positive(diffusion: Diffusion) -> Bool[Array, " d"]:
    return jnp.array(diffusion.positive)


def natural(diffusion: Diffusion, point: Float[Array, "*batch d"]) -> Float[Array, "*batch d"]:
    """The state at `point` on the working scale, where a positive state is held as its logarithm."""
    if not any(diffusion.positive):
        return point
    return jnp.where(_is_positive(diffusion), jnp.exp(jnp.where(_is_positive(diffusion), point, 0.0)), point)


def working(diffusion: Diffusion, state: Float[Array, "*batch d"]) -> Float[Array, "*batch d"]:
    """The inverse of `natural`: it takes the logarithm of each positive state."""
    if not any(diffusion.positive):
        return state
    return jnp.where(_is_positive(diffusion), jnp.log(jnp.where(_is_positive(diffusion), state, 1.0)), state)


def _coefficients(diffusion: Diffusion, scope: Scope, point: Sequence[Any]) -> tuple[list[Any], list[list[Any]]]:
    """The drift and the noise in working coordinates, by Ito's lemma. They are lists of scalars, as `point` is."""
    state = [jnp.exp(entry) if positive else entry for entry, positive in zip(point, diffusion.positive, strict=True)]
    drift, noise = [], []
    for index, positive in enumerate(diffusion.positive):
        share = 1 / state[index] if positive else 1.0
        row = [0.0 if entry.tree == ZERO else entry(state, scope) * share for entry in diffusion.noise_rows[index]]
        correction = sum(entry**2 for entry in row) / 2 if positive else 0.0
        drift.append(diffusion.drift_rows[index](state, scope) * share - correction)
        noise.append(row)
    return drift, noise


def _matrix(rows: Sequence[Sequence[Any]]) -> Entries:
    return np.stack([listed(row) for row in rows])


def _runge_kutta(diffusion: Diffusion, scope: Scope, point: Entries, length: Array) -> tuple[Entries, Entries]:
    """The classical fourth-order step for the mean, and the noise of mid-step, carried by the drift to its end."""

    def at(share: float, slope: Sequence[Any]) -> tuple[list[Any], list[list[Any]]]:
        ahead = point + scaled(listed(slope), share * length)
        return _coefficients(diffusion, {**scope, "t": scope["t"] + share * length}, list(ahead))

    first, _ = _coefficients(diffusion, scope, list(point))
    second, _ = at(0.5, first)
    third, carry, noise = jax.linearize(partial(at, 0.5), second, has_aux=True)
    fourth, _ = at(1.0, third)
    slope = listed(first) + 2 * listed(second) + 2 * listed(third) + listed(fourth)
    carried = _matrix([carry([jnp.asarray(entry, float) for entry in column]) for column in _matrix(noise).T]).T
    return point + scaled(slope, length / 6), _matrix(noise) + carried


def gaussian_step(diffusion: Diffusion, scope: Scope, point: Float[Array, " d"], length: Array, scheme: str) -> Step:
    """With `scheme="euler"` this is the Euler-Maruyama step. `length` must be positive."""
    start = unpack(point)
    slopes, rows = _coefficients(diffusion, scope, list(start))
    euler = start + scaled(listed(slopes), length)
    noise = _matrix(rows)
    nearly_zero = {
        index: _near_zero(slopes[index] * length, (noise[index] @ noise[index]) * length)
        for index in np.flatnonzero(diffusion.positive)
    }
    is_rough = reduce(jnp.logical_or, (rough for rough, _, _ in nearly_zero.values()), jnp.zeros((), bool))
    if scheme == "euler":
        mean, loadings = euler.copy(), noise.copy()
    else:  # A rough step would overflow here, and though it is not used, its derivatives would spoil the others.
        mean, loadings = _runge_kutta(
            diffusion, scope, start, jnp.where(is_rough, 0.0, length) if nearly_zero else length
        )
    if nearly_zero:
        for index, (rough, rise, shrink) in nearly_zero.items():
            euler[index] = jnp.where(rough, jnp.maximum(start[index] + rise, _LOWEST_LOG), euler[index])
            noise[index] = scaled(noise[index], jnp.where(rough, shrink, 1.0))
        mean, loadings = (
            listed(jnp.where(is_rough, *pair) for pair in zip(low.flat, high.flat, strict=True)).reshape(high.shape)
            for low, high in ((euler, mean), (noise, loadings))
        )
    return Step(pack(mean), pack(cholesky(scaled(loadings @ loadings.T, length))))


def rough_step(
    diffusion: Diffusion, scope: Scope, point: Float[Array, " d"], length: Array, scheme: str
) -> tuple[Array, Array]:
    """The mean of `gaussian_step` away from zero, and nearly its covariance, in a fifth of the compiled code."""

    def stage(slope: Array, share: Array) -> tuple[Array, Any]:
        ahead = unpack(point + share * length * slope)
        drift, noise = _coefficients(diffusion, {**scope, "t": scope["t"] + share * length}, list(ahead))
        return pack(listed(drift)), (pack(listed(drift)), pack(_matrix(noise)))

    shares, weights = ([0.0], [1.0]) if scheme == "euler" else ([0, 0.5, 0.5, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6])
    _, (slopes, noises) = jax.lax.scan(stage, jnp.zeros_like(point), jnp.array(shares))
    noise = noises[len(shares) // 2]
    return point + length * jnp.sum(jnp.array(weights)[:, None] * slopes, axis=0), product(noise, noise.T) * length


def _near_zero(rise: Array, variance: Array) -> tuple[Array, Array, Array]:
    """Whether a logarithm moves faster than the step resolves, and the rise and the share of its noise to use then.

    They give the log-normal law that has the Euler mean and variance of the state itself.
    """
    growth = rise + variance / 2
    growth = jnp.where(jnp.abs(growth) > 1e-13 * variance, growth, 0.0)  # Near extinction, the rest is round-off.
    factor = jnp.where(growth > 0, 1 + growth, 1 / (1 + jnp.abs(growth)))
    log_variance = jnp.log1p(variance / factor**2 + 1e-30)
    is_smooth = (jnp.abs(growth) < _LARGEST_LOG_STEP) & (variance < _LARGEST_LOG_STEP**2)
    return ~is_smooth, jnp.log(factor) - log_variance / 2, jnp.sqrt(log_variance / (variance + 1e-30))


class Start(NamedTuple):
    """The initial law, as a map from standard normal noise to working coordinates."""

    diffusion: Diffusion
    mean: Float[Array, " d"]
    sd: Float[Array, " d"]

    @property
    def _log_mass(self) -> Float[Array, " d"]:
        """What a positive state's Gaussian keeps above zero."""
        return log_ndtr(jnp.clip(self.mean / jnp.where(self.sd > 0, self.sd, 1e-100), -30, 30))

    def point(self, noise: Float[Array, " d"]) -> Float[Array, " d"]:
        if not any(self.diffusion.positive):
            return self.mean + self.sd * noise
        is_cut = _is_positive(self.diffusion) & (self._log_mass < -1e-14)
        noise = jnp.where(is_cut, -ndtri(jnp.exp(log_ndtr(-noise) + self._log_mass)), noise)
        return working(self.diffusion, self.mean + self.sd * noise)

    def noise(self, point: Float[Array, " d"]) -> Float[Array, " d"]:
        """The inverse of `point`; zero for a state that is known."""
        noise = (natural(self.diffusion, point) - self.mean) / jnp.where(self.sd > 0, self.sd, jnp.inf)
        if not any(self.diffusion.positive):
            return noise
        is_cut = _is_positive(self.diffusion) & (self._log_mass < -1e-14)
        return jnp.where(is_cut, jnp.clip(-ndtri(jnp.exp(log_ndtr(-noise) - self._log_mass)), -30, 30), noise)

    def log_density(self, point: Float[Array, " d"]) -> Float[Array, ""]:
        """Less whatever does not depend on the law's mean and sd."""
        sd = jnp.where(self.sd > 0, self.sd, 1.0)
        each = -(((natural(self.diffusion, point) - self.mean) / sd) ** 2) / 2 - jnp.log(sd)
        if any(self.diffusion.positive):
            each -= jnp.where(_is_positive(self.diffusion), self._log_mass, 0.0)
        return jnp.sum(jnp.where(self.sd > 0, each, 0.0))


def tilted_noise(
    factor: Float[Array, "d d"], precision: Float[Array, "d d"], gradient: Float[Array, " d"], draw: Float[Array, " d"]
) -> tuple[Float[Array, " d"], Float[Array, ""]]:
    """A step's noise, drawn as if a Gaussian potential about the step's mean lay ahead, and the log weight for that."""
    if len(draw) > _FEW_STATES:
        covariance_root = inverse_root(jnp.eye(len(draw)) + factor.T @ precision @ factor)
        whole = covariance_root @ (covariance_root.T @ (factor.T @ gradient) + draw)
        return whole, (draw @ draw - whole @ whole) / 2 + jnp.log(jnp.diagonal(covariance_root)).sum()
    loadings = np.tril(unpack(factor))
    standard = unpack(draw)
    root = cholesky(np.eye(len(draw)) + loadings.T @ unpack(precision) @ loadings)
    noise = substitute(root.T, substitute(root, loadings.T @ unpack(gradient)) + standard, is_lower=False)
    return pack(noise), (standard @ standard - noise @ noise) / 2 - jnp.log(math.prod(root.diagonal()))
