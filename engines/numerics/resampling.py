"""Choosing ancestors in proportion to their weights."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray


def systematic(key: PRNGKeyArray, weights: Float[Array, " n"]) -> Int[Array, " n"]:
    """By counting each particle's offspring, which needs no search. Equal weights leave every particle in place."""
    size, cumulative = len(weights), jnp.cumsum(weights)
    ends = jnp.floor(size * cumulative / cumulative[-1] + jax.random.uniform(key)).astype(jnp.int32)
    return jnp.cumsum(jnp.zeros(size, jnp.int32).at[ends[:-1]].add(1, mode="drop"))


def multinomial(key: PRNGKeyArray, weights: Float[Array, " n"], count: int | None = None) -> Int[Array, " count"]:
    """Independent choices, as many as the weights unless `count` says."""
    cumulative = jnp.cumsum(weights)
    targets = (1 - jax.random.uniform(key, (count or len(weights),))) * cumulative[-1]
    return jnp.searchsorted(cumulative[:-1], targets).astype(jnp.int32)
