"""Mapping small-matrix work over nodes and series, in the way that is fastest."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

LONG = 2048  # Nodes. With fewer the time does not matter, and a plain `vmap` compiles sooner.


def by_platform(nodes: int, size: int, in_turn: Callable[[], Any], at_once: Callable[[], Any]) -> Any:
    """A CPU goes through a long series of small matrices about ten times faster in a loop, which becomes one kernel."""
    if nodes < LONG or not 1 < size <= 4:
        return at_once()
    return jax.lax.platform_dependent(cpu=in_turn, default=at_once)


def over_nodes(function: Callable[..., Any], size: int, *arguments: Any) -> Any:
    """`vmap`, for a function of matrices of that `size`."""
    return by_platform(
        len(jax.tree.leaves(arguments)[0]),
        size,
        lambda: jax.lax.map(lambda row: function(*row), arguments),
        lambda: jax.vmap(function)(*arguments),
    )


def over_series(function: Callable[..., Any], *arguments: Any) -> Any:
    """`vmap`, but a lone series keeps its branches, of which a mapped function must take both."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function)(*arguments)
    return jax.tree.map(lambda each: each[None], function(*jax.tree.map(lambda each: each[0], arguments)))


def series_in_turn(function: Callable[..., Any], *arguments: Any) -> Any:
    """As `over_series`, but one after another, so that the loops of each take only the steps that it needs."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.lax.map(lambda each: function(*each), arguments)
    return over_series(function, *arguments)


def in_batches(function: Callable[..., Any], size: int, *arguments: Any) -> Any:
    """A function of many rows, given `size` at a time so that its work stays in the cache.

    The last batch overlaps the one before. `lax.map` would compile the remainder apart, and copy all the rest.
    """
    if (rows := len(arguments[0])) <= size:
        return function(*arguments)

    def batch(first: Any) -> Any:
        return function(*(jax.lax.dynamic_slice_in_dim(each, first, size) for each in arguments))

    def fill(number: Any, found: Any) -> Any:
        first = jnp.minimum(number * size, rows - size)
        return jax.tree.map(
            partial(jax.lax.dynamic_update_slice_in_dim, start_index=first, axis=0), found, batch(first)
        )

    blank = jax.tree.map(lambda each: jnp.empty((rows, *each.shape[1:]), each.dtype), jax.eval_shape(batch, 0))
    return jax.lax.fori_loop(0, -(-rows // size), fill, blank)
