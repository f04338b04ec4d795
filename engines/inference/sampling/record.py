"""What is kept of the draws, in bounded memory and in a form that is cheap to summarise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from engines.inference.summary import LEVELS, Bands
from engines.numerics.kernel_density import kernel_density, silverman_bandwidth

_STORED_NUMBERS = 2**21
_STORED_DRAWS = (64, 1000)  # The fewest and the most.


class Record(NamedTuple):
    """Of many scalar quantities: the moments of every draw, and an evenly thinned store, sorted as it fills."""

    seen: Int[Array, ""]  # Draws from each chain.
    mean: Float[Array, " k"]
    variance: Float[Array, " k"]
    stored: Int[Array, ""]
    ordered: Float[Array, "capacity k"]

    @classmethod
    def empty(cls, quantities: int) -> "Record":
        """A record of so many quantities, with no draws. The more there are, the fewer draws it will store."""
        capacity = int(np.clip(_STORED_NUMBERS // quantities, *_STORED_DRAWS))
        zero = jnp.zeros((), int)
        return cls(
            seen=zero,
            mean=jnp.zeros(quantities),
            variance=jnp.zeros(quantities),
            stored=zero,
            ordered=jnp.zeros((capacity, quantities)),
        )

    def cleared(self, condition: Bool[Array, ""]) -> "Record":
        """The record, emptied if `condition` holds."""
        return self._replace(seen=jnp.where(condition, 0, self.seen), stored=jnp.where(condition, 0, self.stored))

    def add(self, draws: Float[Array, "chains k"], planned: Int[Array, ""]) -> "Record":
        """The record with one more draw from each chain, of at most `planned`.

        The first draws are all stored, so that bands appear at once.
        """
        chains, capacity = len(draws), len(self.ordered)
        count = self.seen + 1
        old_mean = jnp.where(count > 1, self.mean, draws[0])
        mean = old_mean + (draws - old_mean).mean(axis=0) / count
        old_variance = jnp.where(count > 1, self.variance, 0.0)
        variance = old_variance + (((draws - old_mean) * (draws - mean)).mean(axis=0) - old_variance) / count

        def insert(slot: Array, ordered: Array) -> Array:
            above = jnp.where(jnp.arange(capacity)[:, None] < slot, ordered, jnp.inf)
            below = jnp.concatenate([jnp.full_like(above[:1], -jnp.inf), above[:-1]])
            return jnp.maximum(below, jnp.minimum(above, draws[slot % chains][None]))

        head = capacity // 16
        stored = jnp.minimum(count * chains, jnp.minimum(head + (capacity - head) * count // planned, capacity))
        ordered = jax.lax.fori_loop(self.stored, stored, insert, self.ordered)
        return Record(seen=count, mean=mean, variance=variance, stored=stored, ordered=ordered)

    def bands(self) -> Bands:
        """The mean, sd and quantiles of each quantity. A stored draw stands at the middle of its probability."""
        place = jnp.clip(jnp.array(LEVELS) * self.stored - 0.5, 0, self.stored - 1)
        low, high = self.ordered[jnp.floor(place).astype(int)], self.ordered[jnp.ceil(place).astype(int)]
        return Bands(self.mean, jnp.sqrt(jnp.maximum(self.variance, 0)), (low + (place % 1)[:, None] * (high - low)).T)

    def density(self, quantity: Int[Array, ""], values: Float[Array, " points"]) -> Float[Array, " points"]:
        """A Gaussian kernel estimate with Silverman's width. It is reflected at the extreme draws, where these
        crowd against an edge such as a gate, so that no mass leaks past it.
        """
        draws, is_stored = self.ordered[:, quantity], jnp.arange(len(self.ordered)) < self.stored
        quartiles = draws[3 * self.stored // 4] - draws[self.stored // 4]
        width = silverman_bandwidth(jnp.minimum(jnp.sqrt(self.variance[quantity]), quartiles / 1.34), self.stored)

        def kernels(centres: Array) -> Array:
            return kernel_density(centres, values, width, where=is_stored)

        total, is_within = kernels(draws), jnp.ones(len(values), bool)
        for edge, side in ((draws[0], 1), (draws[self.stored - 1], -1)):
            is_wall = jnp.sum(is_stored & (jnp.abs(draws - edge) < width)) > 10 + self.stored / 100
            total += jnp.where(is_wall, kernels(2 * edge - draws), 0.0)
            is_within &= ~is_wall | (side * (values - edge) >= 0)
        return jnp.where(is_within, total, 0.0)
