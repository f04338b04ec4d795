"""Choosing ancestors in proportion to their weights."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

_BLOCK, _SHORT = 16, 1024


def running_total(values: Float[Array, " n"]) -> Float[Array, " n"]:
    """The cumulative sum of finite numbers, by a matrix product. On a CPU, `cumsum` of many takes thrice as long."""
    if len(values) <= _SHORT:
        return jnp.cumsum(values)
    blocks = jnp.pad(values, (0, -len(values) % _BLOCK)).reshape(-1, _BLOCK)
    within = blocks @ jnp.triu(jnp.ones((_BLOCK, _BLOCK), values.dtype))
    before = jnp.pad(running_total(within[:-1, -1]), (1, 0))
    return (within + before[:, None]).ravel()[: len(values)]


def systematic(key: PRNGKeyArray, weights: Float[Array, " n"]) -> Int[Array, " n"]:
    """Ancestors by systematic resampling, in order. Equal weights leave every particle in place.

    It counts each particle's offspring, which needs no search. The weights need not sum to one.
    """
    size, cumulative = len(weights), running_total(weights)
    ends = jnp.floor(size * cumulative / cumulative[-1] + jax.random.uniform(key)).astype(jnp.int32)
    return running_total(jnp.zeros(size).at[ends[:-1]].add(1, mode="drop")).astype(jnp.int32)


def multinomial(key: PRNGKeyArray, weights: Float[Array, " n"], count: int | None = None) -> Int[Array, " count"]:
    """Ancestors drawn independently in proportion to `weights`: `count` of them, or else one for each weight."""
    cumulative = running_total(weights)
    targets = (1 - jax.random.uniform(key, (count or len(weights),))) * cumulative[-1]
    return jnp.searchsorted(cumulative[:-1], targets).astype(jnp.int32)
