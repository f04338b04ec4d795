"""The bands and the evidence of one series, by quadrature over its initial states about their mode.

The ODE is solved from each node of a rule for Laplace's normal law, and each solution is weighted by the ratio of the
posterior to that law. So the means, the sds and the evidence allow for skew, both in the start and along the path.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, PRNGKeyArray

from engines.inference.bands import signal_values
from engines.inference.summary import LEVELS, Bands
from engines.methods.laplace.solved.likelihood import solution
from engines.methods.laplace.solved.starts import Mode, StartPosterior, log_volume
from engines.model.discretisation.discretised import Discretised
from engines.numerics.quadrature import hermite
from engines.numerics.quantiles import normal_scores

# The nodes along each axis, by the number of uncertain states: for a few series, and for more.
_HERMITE_NODES = {1: (41, 21), 2: (15, 7), 3: (7, 5), 4: (5, 4)}
_FEW_SERIES = 4
_SOBOL_POINTS = 512  # For more of them than that.
_SLIGHT_WEIGHT = 1e-12


class Readout(NamedTuple):
    """The posterior of one series. `misfit` is the total variation distance of its start from Laplace's law."""

    path: Bands
    signals: Bands
    samples: Float[Array, "nodes d samples"]
    log_evidence: Float[Array, ""]
    misfit: Float[Array, ""]


def rule_size(rank: int, series: int) -> int:
    """The number of solutions that the bands of each series take, with `rank` uncertain states."""
    if rank in _HERMITE_NODES:
        return _HERMITE_NODES[rank][series > _FEW_SERIES] ** rank
    return _SOBOL_POINTS if rank else 1


@cache
def _rule(rank: int, is_coarse: bool) -> tuple[Float[np.ndarray, "points rank"], Float[np.ndarray, " points"]]:
    """Nodes and weights for a standard normal law, which are exact at least to degree three."""
    if rank in _HERMITE_NODES:
        return hermite(rank, _HERMITE_NODES[rank][is_coarse])
    half = scipy.special.ndtri(scipy.stats.qmc.Sobol(rank, seed=0).random(_SOBOL_POINTS // 2))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.concatenate([half, -half]), np.full(_SOBOL_POINTS, 1 / _SOBOL_POINTS)


def _moments(values: Float[Array, "points nodes k"], weights: Float[Array, " points"]) -> tuple[Array, Array, Array]:
    """The mean, the sd and the skewness. Values that are all equal have an sd of exactly zero."""
    centre = values[jnp.argmax(weights)]
    offsets = values - centre
    shift, square, cube = (jnp.tensordot(weights, offsets**power, 1) for power in (1, 2, 3))
    sd = jnp.sqrt(jnp.maximum(square - shift**2, 0.0))
    third = cube - 3 * shift * square + 2 * shift**3
    return centre + shift, sd, jnp.where(sd**3 > 0, third / sd**3, 0.0)


def _quantiles(mean: Array, sd: Array, skewness: Array) -> Float[Array, "nodes k levels"]:
    """Those of the shifted log-normal law with these moments."""
    skewness = jnp.where(jnp.abs(skewness) > 1e-7, skewness, 1e-7)[..., None]
    variation = 2 * jnp.sinh(jnp.arcsinh(skewness / 2) / 3)  # It solves v^3 + 3 v = skewness.
    shape = jnp.sign(variation) * jnp.sqrt(jnp.log1p(variation**2))
    return mean[..., None] + sd[..., None] * jnp.expm1(shape * normal_scores(LEVELS) - shape**2 / 2) / variation


def weighted_bands(values: Float[Array, "points nodes k"], weights: Float[Array, " points"]) -> Bands:
    """The bands of a rule's `values`. The quantiles follow from three moments, and stay within the values' range."""
    values = jnp.where(weights[:, None, None] > _SLIGHT_WEIGHT, values, values[jnp.argmax(weights)])
    mean, sd, skewness = _moments(values, weights)
    low, high = values.min(axis=0)[..., None], values.max(axis=0)[..., None]
    of_logs = _moments(jnp.log(values), weights)
    is_log = (low[..., 0] > 0) & (jnp.abs(of_logs[2]) < jnp.abs(skewness))  # Whichever scale is nearer to normal.
    found = _quantiles(*(jnp.where(is_log, *pair) for pair in zip(of_logs, (mean, sd, skewness), strict=True)))
    return Bands(mean, sd, jnp.clip(jnp.where(is_log[..., None], jnp.exp(found), found), low, high))


def _without_width(values: Float[Array, "nodes k"]) -> Bands:
    return Bands(values, jnp.zeros_like(values), jnp.repeat(values[..., None], len(LEVELS), axis=-1))


def read_out(discretised: Discretised, posterior: StartPosterior, mode: Mode, paths: int, key: PRNGKeyArray) -> Readout:
    """The posterior of one series, with so many sample `paths`, whose starts are drawn from Laplace's normal law."""
    rank = len(mode.point)

    def solve(scores: Array) -> tuple[Array, Array, Array]:
        point = mode.point + jnp.sum(mode.factor * scores, axis=1)
        path, shares, _ = solution(posterior.model, posterior.flow(point))
        signals = signal_values(discretised, posterior.series, posterior.parameters, path)
        return path, signals, shares.sum() + posterior.log_prior(point)

    if not rank:
        path, signals, log_evidence = solve(jnp.zeros(0))
        samples = jnp.repeat(path[..., None], paths, axis=-1)
        return Readout(_without_width(path), _without_width(signals), samples, log_evidence, jnp.zeros(()))

    nodes, plain = _rule(rank, len(discretised.series.time) > _FEW_SERIES)
    count = len(plain)
    every, signals, log_densities = jax.lax.map(solve, jnp.concatenate([nodes, jax.random.normal(key, (paths, rank))]))
    log_weights = log_densities[:count] + (np.log(plain) + np.sum(nodes**2, axis=1) / 2) + log_volume(mode.factor)
    log_weights = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)
    weights = jax.nn.softmax(log_weights)
    is_possible = jnp.isfinite(log_densities[count:]) & jnp.isfinite(every[count:]).all(axis=(1, 2))
    samples = jnp.where(is_possible[:, None, None], every[count:], every[jnp.argmax(weights)])
    return Readout(
        path=weighted_bands(every[:count], weights),
        signals=weighted_bands(signals[:count], weights),
        samples=jnp.moveaxis(samples, 0, -1),
        log_evidence=jax.nn.logsumexp(log_weights),
        misfit=jnp.sum(jnp.abs(weights - plain)) / 2,
    )
