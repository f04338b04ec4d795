"""Bands of the states and the signals, from Gaussian marginals or from draws."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri

from engines.method import LEVELS, Bands
from engines.model.formula import Directions, Formula, Scope
from engines.model.gridded import Gridded, Series, scope_at
from engines.numerics.quadrature import MAX_RANK, Frame, hermite
from engines.numerics.smoother import Moments

_SPREAD_POINTS = 256
_BATCH = 512


@cache
def _spread(rank: int) -> Float[np.ndarray, "points rank"]:
    """Points that stand evenly for a standard normal."""
    from scipy.stats import qmc  # It takes a second to import, and few signals need it.

    return ndtri(qmc.Sobol(rank, scramble=False).random(_SPREAD_POINTS) + 0.5 / _SPREAD_POINTS)


def _stack(each: list[Bands], nodes: int) -> Bands:
    if not each:
        return Bands(jnp.zeros((nodes, 0)), jnp.zeros((nodes, 0)), jnp.zeros((nodes, 0, len(LEVELS))))
    return jax.tree.map(lambda *leaves: jnp.stack(leaves, axis=1), *each)


def _sorted(values: Float[Array, "... draws"]) -> Float[Array, "... draws"]:
    """By way of integers in the same order, which XLA sorts four times faster."""

    def flipped(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)

    return flipped(jnp.sort(flipped(values.view(f"i{values.dtype.itemsize}")), stable=False)).view(values.dtype)


def _quantiles(values: Float[Array, "draws ..."]) -> Float[Array, "... levels"]:
    """Each draw stands at the middle of its share of the probability."""
    size, ordered = len(values), _sorted(jnp.moveaxis(values, 0, -1))
    places = np.clip(np.array(LEVELS) * size - 0.5, 0, size - 1)
    low, high = (ordered[..., whole(places).astype(int)] for whole in (np.floor, np.ceil))
    found = jnp.where(low == high, low, (1 - places % 1) * low + places % 1 * high)
    return jnp.where(jnp.isnan(values).any(axis=0)[..., None], jnp.nan, found)


def _gaussian_signal(formula: Formula, moments: Moments, scope: Scope) -> Bands:
    directions = Directions.of(formula)
    frame = Frame.along(moments, directions.matrix(scope))
    along = jax.vmap(lambda standard: formula(frame.state(standard), scope))
    is_low_rank = directions.rank <= MAX_RANK
    nodes, weights = hermite(directions.rank) if is_low_rank else (_spread(directions.rank), 1 / _SPREAD_POINTS)
    values = along(nodes)
    mean = jnp.sum(weights * values)
    sd = jnp.sqrt(jnp.sum(weights * (values - mean) ** 2))
    if formula.is_monotone and directions.rank == 1:
        quantiles = along(ndtri(LEVELS)[:, None])
        return Bands(mean, sd, jnp.where(quantiles[0] <= quantiles[-1], quantiles, quantiles[::-1]))
    return Bands(mean, sd, _quantiles(along(_spread(directions.rank))))


def gaussian_bands(gridded: Gridded, parameters: Scope, moments: Moments) -> tuple[Bands, Bands]:
    """`moments` is over series and nodes."""
    sd = jnp.sqrt(jnp.maximum(moments.variance, 0))

    def signals(series: Series, moments: Moments) -> Bands:
        def band(formula: Formula) -> Bands:
            def at_node(node: tuple[Moments, dict[str, Array]]) -> Bands:
                return _gaussian_signal(formula, node[0], {**node[1], **parameters})

            return jax.lax.map(at_node, (moments, series.data), batch_size=_BATCH)

        return _stack([band(formula) for formula in gridded.model.signals], gridded.capacity)

    path = Bands(moments.mean, sd, moments.mean[..., None] + sd[..., None] * ndtri(LEVELS))
    return path, jax.vmap(signals)(gridded.series, moments)


def signal_values(
    gridded: Gridded, series: Series, parameters: Scope, path: Float[Array, "nodes d"]
) -> Float[Array, "nodes signals"]:
    def at_node(node: Array, state: Array) -> Array:
        scope = scope_at(series.data, node, parameters)
        return jnp.array([formula(state, scope) for formula in gridded.model.signals], float)

    return jax.vmap(at_node)(jnp.arange(len(path)), path)


def bands_of_draws(draws: Float[Array, "draws series nodes k"]) -> Bands:
    return Bands(draws.mean(axis=0), draws.std(axis=0), _quantiles(draws))


def without_stragglers(paths: Float[Array, "draws nodes d"]) -> Float[Array, "draws nodes d"]:
    """A path that has overflowed is replaced by a sound one, while there are too few such to move a band."""
    is_sound = jnp.isfinite(paths).all(axis=2, keepdims=True)
    sound = jnp.take_along_axis(paths, jnp.argmax(is_sound, axis=0, keepdims=True), axis=0)
    return jnp.where(is_sound | (is_sound.mean(axis=0) < 1 - LEVELS[0]), paths, sound)


def kernel_density(draws: Float[Array, "draws d"], values: Float[Array, "d points"]) -> Float[Array, "d points"]:
    """With Silverman's bandwidth."""
    width = 0.9 * draws.std(axis=0) * len(draws) ** -0.2
    return jax.scipy.stats.norm.pdf(values, draws[:, :, None], width[:, None]).mean(axis=0)
