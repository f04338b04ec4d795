"""Mapping small-matrix work over nodes and series, in the way that is fastest."""

from collections.abc import Callable
from typing import Any

import jax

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
