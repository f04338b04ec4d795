"""Integrals against a standard normal in a few dimensions."""

import itertools
import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from engines.numerics.matrices import apply, factorise, sandwich
from engines.numerics.smoother import Moments

MAX_RANK = 4
_HERMITE_NODES = {1: 40, 2: 14, 3: 8, 4: 6}
_LATTICES = {1: (10.0, 81), 2: (7.0, 29), 3: (5.6, 15), 4: (4.5, 10)}  # Half-width and nodes along each axis.
_MAX_ROUNDS = 60
_REACH = 9.0  # In sd. A Gaussian has no mass that counts beyond it.
_ZOOMS, _ZOOM_POINTS = 10, 17  # Each round of the search for a peak narrows it eightfold.
_GRADES = 3.0 ** -np.arange(1, 15)  # The distances of knots from a peak, as shares of the whole range.
_MIXTURE_NODES = 64
_STIRLING_FROM = 1000.0


class Tilted(NamedTuple):
    """The log mass and the moments of a standard normal times some factor."""

    log_mass: Float[Array, ""]
    moments: Moments


class Frame(NamedTuple):
    """A Gaussian seen along a few directions: x = mean + lift z, and z = lower (x - mean), for standard normal z."""

    mean: Float[Array, " d"]
    lift: Float[Array, "d rank"]
    lower: Float[Array, "rank d"]

    @classmethod
    def along(cls, moments: Moments, directions: Float[Array, "rank d"]) -> "Frame":
        """The frame of the Gaussian with these `moments`, along the rows of `directions`."""
        _, whitener = factorise(sandwich(directions, moments.covariance))
        lower = whitener @ directions
        return cls(moments.mean, moments.covariance @ lower.T, lower)

    def state(self, standard: Float[Array, " rank"]) -> Float[Array, " d"]:
        """The mean of the state x, given that z is `standard`."""
        return self.mean + apply(self.lift, standard)


def _tensor(axis: Float[np.ndarray, " n"], rank: int) -> Float[np.ndarray, "nodes rank"]:
    return np.array(list(itertools.product(axis, repeat=rank)))


@cache
def hermite(rank: int, count: int = 0) -> tuple[Float[np.ndarray, "nodes rank"], Float[np.ndarray, " nodes"]]:
    """The nodes and weights of the Gauss-Hermite rule in `rank` dimensions, with `count` nodes an axis if given."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count or _HERMITE_NODES[rank])
    return _tensor(nodes, rank), _tensor(weights / weights.sum(), rank).prod(axis=1)


@cache
def cubature(rank: int, is_cubic: bool) -> tuple[Float[np.ndarray, "nodes rank"], Float[np.ndarray, " nodes"]]:
    """A small rule with positive weights. It is exact to degree 15 in one dimension, 9 in two, and 5 up to eight.

    Beyond that, or where the integrand `is_cubic` at most, the degree is 3. The rule of degree 5 is Stroud's.
    """
    axes = np.concatenate([np.eye(rank), -np.eye(rank)])
    if is_cubic or rank > 8:
        return axes * rank**0.5, np.full(2 * rank, 0.5 / rank)
    if rank <= 2:
        return hermite(rank, 8 if rank == 1 else 5)
    corners = _tensor(np.array([-1.0, 1.0]), rank) * ((rank + 2) / (rank - 2)) ** 0.5
    weights = np.repeat([4, (rank - 2) ** 2 / 2**rank], [2 * rank, 2**rank]) / (rank + 2) ** 2
    return np.concatenate([axes * (rank / 2 + 1) ** 0.5, corners]), weights


def _weighted_moments(nodes: Float[Array, "nodes rank"], log_weights: Float[Array, " nodes"]) -> Tilted:
    log_mass = jax.nn.logsumexp(log_weights)
    weights = jnp.exp(log_weights - log_mass)[:, None]
    mean = jnp.sum(weights * nodes, axis=0)
    centred = nodes - mean
    return Tilted(log_mass, Moments(mean, jnp.sum((weights * centred)[:, :, None] * centred[:, None, :], axis=0)))


def _log_normal(nodes: Float[Array, "nodes rank"]) -> Float[Array, " nodes"]:
    return -jnp.sum(nodes**2 + math.log(2 * math.pi), axis=1) / 2


def tilt(log_factor: Callable[[Array, Any], Array], arguments: Any, rank: int) -> Tilted:
    """The trapezoid rule, on a lattice that is moved and scaled until it fits the product.

    A fixed Gauss-Hermite rule would miss a factor that is sharp or far out, as a count in the hundreds is under a
    wide prior. Where `log_factor(z, arguments)` is NaN the factor counts as zero. It is differentiable in `arguments`.
    """
    half_width, count = _LATTICES[rank]
    lattice, spacing = _tensor(np.linspace(-half_width, half_width, count), rank), 2 * half_width / (count - 1)
    held = jax.lax.stop_gradient(arguments)

    def place(centre: Array, axes: Array) -> Array:
        return centre + jnp.sum(lattice[:, None, :] * axes, axis=2)

    def refit(carry: Any) -> Any:
        centre, axes, rounds, *_ = carry
        nodes = place(centre, axes)
        log_weights = jax.vmap(log_factor, (0, None))(nodes, held) + _log_normal(nodes)
        has_mass = jnp.isfinite(log_weights)
        mean, covariance = _weighted_moments(jnp.asarray(lattice), jnp.where(has_mass, log_weights, -jnp.inf)).moments
        fits = (jnp.sum(mean**2) < 0.5) & (jnp.sum((covariance - jnp.eye(rank)) ** 2) < 0.4)
        is_beyond = ~jnp.all(jnp.abs(mean) < 0.8 * half_width)
        stretch = jnp.where(is_beyond, 3 * jnp.eye(rank), factorise(covariance + jnp.eye(rank) * spacing**2 / 16)[0])
        done = fits | (rounds == _MAX_ROUNDS)
        moved = centre + apply(axes, jnp.nan_to_num(mean))
        return jnp.where(done, centre, moved), jnp.where(done, axes, axes @ stretch), rounds + 1, done, has_mass

    start = (jnp.zeros(rank), jnp.eye(rank), jnp.zeros((), int), jnp.zeros((), bool), jnp.zeros(len(lattice), bool))
    centre, axes, _, _, has_mass = jax.lax.while_loop(lambda carry: ~carry[3], refit, start)
    nodes = place(centre, axes)
    harmless = jnp.where(has_mass[:, None], nodes, nodes[jnp.argmax(has_mass)])
    log_weights = jax.vmap(log_factor, (0, None))(harmless, arguments) + _log_normal(nodes)
    volume = jnp.sum(jnp.log(spacing * jnp.abs(jnp.diagonal(axes))))
    return _weighted_moments(nodes, jnp.where(has_mass, log_weights, -jnp.inf) + volume)


def tilt_peaked(log_factor: Callable[[Array, Any], Array], arguments: Any) -> Tilted:
    """As `tilt` in one dimension, for a factor whose peak may be a corner, or a spike that stands on long tails.

    No even lattice fits such a product. This is the Gauss-Legendre rule between knots of three kinds: across the
    standard normal, across the product as `tilt` finds it, and ever closer together towards the factor's peak.
    """
    held = jax.lax.stop_gradient(arguments)
    mean, variance = tilt(log_factor, held, 1).moments
    across = np.linspace(-_REACH, _REACH, 13)
    knots = jnp.concatenate([across, mean + jnp.sqrt(variance[0]) * across])
    low, high = knots.min(), knots.max()

    def logs_at(points: Float[Array, " n"], given: Any) -> Float[Array, " n"]:
        return jax.vmap(log_factor, (0, None))(points[:, None], given)

    def zoom(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        centre, half = bracket
        points = centre + half * np.linspace(-1, 1, _ZOOM_POINTS)
        logs = logs_at(points, held)
        return points[jnp.argmax(jnp.where(jnp.isnan(logs), -jnp.inf, logs))], 2 * half / (_ZOOM_POINTS - 1)

    peak, _ = jax.lax.fori_loop(0, _ZOOMS, zoom, ((low + high) / 2, (high - low) / 2))
    graded = peak + (high - low) * np.concatenate([-_GRADES, [0], _GRADES])
    knots = jnp.sort(jnp.concatenate([knots, graded]))
    nodes, log_weights = _legendre(knots[:-1], knots[1:], 6)
    has_mass = jnp.isfinite(logs_at(nodes[:, 0], held))
    logs = logs_at(jnp.where(has_mass, nodes[:, 0], nodes[jnp.argmax(has_mass), 0]), arguments)
    return _weighted_moments(nodes, jnp.where(has_mass, log_weights + logs, -jnp.inf))


def tilt_student(
    error: Float[Array, ""], slope: Float[Array, ""], scale: Float[Array, ""], df: Float[Array, ""]
) -> Tilted:
    """A standard normal z times the Student-t density of `error - slope * z`.

    That density is a mixture of Gaussians whose precisions have a gamma law, and each gives a closed form. What is left
    is a smooth integral over the log precision, however narrow the density is and wherever it lies.
    """

    def margin(shape: Array) -> Array:
        """How far below its peak the log of a gamma variable, with half this shape, has any mass."""
        return 30 / shape + 7 / jnp.sqrt(shape)

    # Two lower bounds on the precision that matters. The second is for many degrees of freedom under a wide normal.
    far, wide, freedom = jax.lax.stop_gradient(((error / scale) ** 2, (slope / scale) ** 2, df))
    least = jnp.maximum(1 - far / (4 * wide * freedom + 1e-300), 1e-300)
    low = jnp.maximum(
        -jnp.log1p((far + wide) / freedom) - margin(freedom + 1),
        jnp.log(least) - margin(jnp.maximum(freedom * least - 2, 1e-3)),
    )
    step = (jnp.log1p(1.2 * margin(freedom)) - low) / (_MIXTURE_NODES - 1)
    log_precision = low + step * np.arange(_MIXTURE_NODES)

    half = df / 2
    stirling = jnp.log(half / (2 * math.pi)) / 2 - 1 / (12 * half)
    constant = jnp.where(half < _STIRLING_FROM, half * (jnp.log(half) - 1) - gammaln(half), stirling)
    precision = jnp.exp(log_precision)
    inverse = precision / (scale**2 + slope**2 * precision)  # Of the variance of the error.
    log_weights = half * (log_precision + 1 - precision) - error**2 * inverse / 2
    largest = jax.lax.stop_gradient(log_weights.max())
    weights = jnp.exp(log_weights - largest) * jnp.sqrt(inverse)
    mass = weights.sum()
    means, variances = slope * error * inverse, scale**2 * inverse / precision
    mean = jnp.sum(weights * means) / mass
    variance = jnp.sum(weights * (variances + (means - mean) ** 2)) / mass
    log_mass = constant + largest + jnp.log(mass * step) - math.log(2 * math.pi) / 2
    return Tilted(log_mass, Moments(mean[None], variance[None, None]))


def _legendre(low: Float[Array, " n"], high: Float[Array, " n"], order: int) -> tuple[Array, Array]:
    """The nodes of the Gauss-Legendre rule on each interval, and their log weights under the standard normal."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    is_open = (high > low)[:, None]
    half = jnp.where(is_open, (high - low)[:, None] / 2, 1.0)
    points = (low[:, None] + half * (1 + nodes)).reshape(-1, 1)
    return points, _log_normal(points) + jnp.where(is_open, jnp.log(half * weights), -jnp.inf).ravel()


def _on_intervals(low: Float[Array, " n"], high: Float[Array, " n"], order: int) -> Tilted:
    return _weighted_moments(*_legendre(low, high, order))


def truncate(low: Float[Array, ""], high: Float[Array, ""]) -> Tilted:
    """A standard normal within an interval. The closed form loses every digit in a narrow or distant one."""
    reach = jnp.sqrt(jax.lax.stop_gradient(jnp.clip(0.0, low, high)) ** 2 + 70)
    return _on_intervals(jnp.maximum(low, -reach)[None], jnp.minimum(high, reach)[None], 48)


def truncate_curve(curve: Callable[[Array], Array], low: Float[Array, ""], high: Float[Array, ""]) -> Tilted:
    """A standard normal where a continuous `curve` lies within limits, taking it as straight between close knots."""
    knots = jnp.linspace(-12.0, 12.0, 4097)
    values = jax.vmap(curve)(knots[:, None])
    is_defined = jnp.isfinite(values[:-1] + values[1:])
    first, rise = jnp.where(is_defined, values[:-1], 0.0), jnp.where(is_defined, jnp.diff(values), 0.0)
    rise = jnp.where(rise == 0, 1e-100, rise)
    crossings = [
        (jnp.clip(limit, first - jnp.abs(rise), first + jnp.abs(rise)) - first) / rise for limit in (low, high)
    ]
    enters, leaves = (jnp.clip(each(*crossings), 0, 1) for each in (jnp.minimum, jnp.maximum))
    is_inside = (low <= first) & (first <= high) & (low <= first + rise) & (first + rise <= high)
    enters = jnp.where(is_inside, 0.0, enters)
    leaves = jnp.where(is_defined, jnp.where(is_inside, 1.0, leaves), 0.0)
    return _on_intervals(knots[:-1] + enters * jnp.diff(knots), knots[:-1] + leaves * jnp.diff(knots), 2)
