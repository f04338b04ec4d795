"""Small vectors and matrices as NumPy arrays of separate JAX scalars.

Mapped over particles, each entry is then one long contiguous array, which the compiler vectorises. An array with a
short last axis runs several times slower.
"""

from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Entries = np.ndarray


def listed(scalars: Iterable[Any]) -> Entries:
    """A vector of entries from separate scalars."""
    items = list(scalars)
    return np.fromiter(items, object, len(items))


def unpack(array: Float[Array, "..."]) -> Entries:
    """The entries of a JAX array."""
    return listed(array[index] for index in np.ndindex(array.shape)).reshape(array.shape)


def pack(entries: Entries) -> Float[Array, "..."]:
    """The JAX array with these entries."""
    return jnp.stack([jnp.asarray(entry, float) for entry in entries.flat]).reshape(entries.shape)


def each(function: Callable[[Any], Any], entries: Entries) -> Entries:
    """`function` applied to every entry."""
    return listed(map(function, entries.flat)).reshape(entries.shape)


def scaled(entries: Entries, factor: Any) -> Entries:
    """Every entry times the scalar `factor`."""
    return each(lambda entry: entry * factor, entries)


def cholesky(covariance: Entries) -> Entries:
    """The lower Cholesky factor, with a zero column for a direction that has no variance."""
    factor = np.zeros(covariance.shape, object)
    for column in range(len(covariance)):
        residual = covariance[column:, column] - factor[column:, :column] @ factor[column, :column]
        usable = residual[0] > jnp.maximum(1e-14 * covariance[column, column], 1e-200)
        factor[column:, column] = scaled(
            residual, jnp.where(usable, 1 / jnp.sqrt(jnp.where(usable, residual[0], 1.0)), 0.0)
        )
    return factor


def substitute(triangle: Entries, right: Entries, is_lower: bool = True) -> Entries:
    """Solve a triangular system."""
    solution = np.zeros(len(right), object)
    for row in range(len(right)) if is_lower else reversed(range(len(right))):
        known = slice(0, row) if is_lower else slice(row + 1, None)
        solution[row] = (right[row] - sum(triangle[row, known] * solution[known])) / triangle[row, row]
    return solution
