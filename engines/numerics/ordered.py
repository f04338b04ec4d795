"""Sorting and searching long arrays of times, which are usually in order already. On the host."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int, Shaped


def ends_of_ties(ordered: Shaped[np.ndarray, " n"]) -> Int[np.ndarray, " distinct"]:
    """The place of the last copy of each value."""
    return np.flatnonzero(np.append(ordered[1:] != ordered[:-1], len(ordered) > 0))


def is_increasing(values: Shaped[np.ndarray, " n"]) -> bool:
    """Whether each value is strictly greater than the one before."""
    return bool((values[1:] > values[:-1]).all())


def merged(*arrays: Float[np.ndarray, " _"]) -> Float[np.ndarray, " distinct"]:
    """The distinct values of them all, in order. A stable sort merges runs that are in order in linear time."""
    longest = max(arrays, key=len)
    every = np.concatenate([longest, *(each for each in arrays if not np.array_equal(each, longest))])
    if is_increasing(every):
        return every
    every.sort(kind="stable")
    return every[np.append(every[1:] != every[:-1], True)]


def located(ordered: Float[np.ndarray, " n"], values: Float[np.ndarray, " k"]) -> Int[np.ndarray, " k"]:
    """`np.searchsorted`, with no search where `values` are all different and are a stretch of `ordered`."""
    first = int(np.searchsorted(ordered, values[0])) if len(values) else 0
    if np.array_equal(ordered[first : first + len(values)], values) and is_increasing(values):
        return np.arange(first, first + len(values))
    return np.searchsorted(ordered, values)


def matching_nodes(old: Any, new: Any) -> Int[np.ndarray, " nodes"]:
    """For each new node, the old one at its time and with its rank among ties, or else the one before it."""
    first, last = np.searchsorted(old, new), np.searchsorted(old, new, "right") - 1
    return np.minimum(first + np.arange(len(new)) - np.searchsorted(new, new), last)
