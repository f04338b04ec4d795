"""Bands of the states and the signals, from Gaussian marginals or from draws."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from engines.inference.summary import LEVELS, Bands
from engines.model.discretisation.discretised import Discretised, Series, scope_at
from engines.model.expressions.formula import Directions, Formula, Scope
from engines.numerics.quadrature import MAX_RANK, Frame, hermite
from engines.numerics.quantiles import normal_scores
from engines.numerics.smoother import Moments

_SOBOL_POINTS = 256
_BATCH = 512


@cache
def _sobol_normals(rank: int) -> Float[np.ndarray, "points rank"]:
    """Quasi-random points that stand for a standard normal in `rank` dimensions."""
    return scipy.special.ndtri(scipy.stats.qmc.Sobol(rank, scramble=False).random(_SOBOL_POINTS) + 0.5 / _SOBOL_POINTS)


def _stack(each: list[Bands], nodes: int) -> Bands:
    if not each:
        return Bands(jnp.zeros((nodes, 0)), jnp.zeros((nodes, 0)), jnp.zeros((nodes, 0, len(LEVELS))))
    return jax.tree.map(lambda *leaves: jnp.stack(leaves, axis=1), *each)


def _sorted(values: Float[Array, "... draws"]) -> Float[Array, "... draws"]:
    """Sort along the last axis, by way of integers in the same order, which XLA sorts four times faster."""

    def flipped(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)

    return flipped(jnp.sort(flipped(values.view(f"i{values.dtype.itemsize}")), stable=False)).view(values.dtype)


def _quantiles(values: Float[Array, "draws ..."]) -> Float[Array, "... levels"]:
    """Each draw stands at the middle of its share of the probability."""
    size = len(values)
    ordered = _sorted(jnp.moveaxis(values, 0, -1))
    places = np.clip(np.array(LEVELS) * size - 0.5, 0, size - 1)
    low, high = (ordered[..., whole(places).astype(int)] for whole in (np.floor, np.ceil))
    found = jnp.where(low == high, low, (1 - places % 1) * low + places % 1 * high)
    return jnp.where(jnp.isnan(values).any(axis=0)[..., None], jnp.nan, found)


def _gaussian_signal(formula: Formula, moments: Moments, scope: Scope) -> Bands:
    directions = Directions.of(formula)
    frame = Frame.along(moments, directions.matrix(scope))
    along = jax.vmap(lambda standard: formula(frame.state(standard), scope))
    is_low_rank = directions.rank <= MAX_RANK
    nodes, weights = hermite(directions.rank) if is_low_rank else (_sobol_normals(directions.rank), 1 / _SOBOL_POINTS)
    values = along(nodes)
    mean = jnp.sum(weights * values)
    sd = jnp.sqrt(jnp.sum(weights * (values - mean) ** 2))
    if formula.is_monotone and directions.rank == 1:
        quantiles = along(normal_scores(LEVELS)[:, None])
        return Bands(mean, sd, jnp.where(quantiles[0] <= quantiles[-1], quantiles, quantiles[::-1]))
    return Bands(mean, sd, _quantiles(along(_sobol_normals(directions.rank))))


def gaussian_bands(discretised: Discretised, parameters: Scope, moments: Moments) -> tuple[Bands, Bands]:
    """The bands of the states and of the signals, from Gaussian `moments` over series and nodes."""
    sd = jnp.sqrt(jnp.maximum(moments.variance, 0))

    def signals(series: Series, moments: Moments) -> Bands:
        def band(formula: Formula) -> Bands:
            def at_node(node: tuple[Moments, dict[str, Array]]) -> Bands:
                return _gaussian_signal(formula, node[0], {**node[1], **parameters})

            return jax.lax.map(at_node, (moments, series.data), batch_size=_BATCH)

        return _stack([band(formula) for formula in discretised.model.signals], discretised.capacity)

    path = Bands(moments.mean, sd, moments.mean[..., None] + sd[..., None] * normal_scores(LEVELS))
    return path, jax.vmap(signals)(discretised.series, moments)


def signal_values(
    discretised: Discretised, series: Series, parameters: Scope, path: Float[Array, "nodes d"]
) -> Float[Array, "nodes signals"]:
    """The value of every signal along one `path` of `series`, whose states are on their natural scale."""

    def at_node(node: Array, state: Array) -> Array:
        scope = scope_at(series.data, node, parameters)
        return jnp.array([formula(state, scope) for formula in discretised.model.signals], float)

    return jax.vmap(at_node)(jnp.arange(len(path)), path)


def bands_of_draws(draws: Float[Array, "draws series nodes k"]) -> Bands:
    """The mean, sd and quantiles over the first axis of `draws`."""
    return Bands(draws.mean(axis=0), draws.std(axis=0), _quantiles(draws))


def without_stragglers(paths: Float[Array, "draws nodes d"]) -> Float[Array, "draws nodes d"]:
    """Replace overflowed paths with a finite one, at nodes where they are too few to move a band."""
    is_sound = jnp.isfinite(paths).all(axis=2, keepdims=True)
    sound = jnp.take_along_axis(paths, jnp.argmax(is_sound, axis=0, keepdims=True), axis=0)
    return jnp.where(is_sound | (is_sound.mean(axis=0) < 1 - LEVELS[0]), paths, sound)
