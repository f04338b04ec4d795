"""From the nodes of each series to one shared axis in the user's time."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy
import xarray as xr
from jaxtyping import Float, Int

from engines.model.problem import Problem
from engines.numerics.ordered import ends_of_ties, is_increasing, merged

_MOST_POINTS = 400_000  # Times by series.


def series_coordinates(problem: Problem) -> dict[str, Any]:
    """The names of the series, and the group of each if the data say; nothing for one series."""
    labels = problem.dataset.labels
    if len(labels) < 2:
        return {}
    groups = {label: group for table in problem.tables for label, group in table.groups.items()}
    grouping = {"group": ("series", np.array([groups.get(label, "") for label in labels], str))} if groups else {}
    return {"series": np.array(labels, str), **grouping}


class Timeline:
    """The axis is every node of every series while that stays small, and else an even choice among them.

    The observation times come first in that choice, and appear exactly as the user wrote them.
    """

    def __init__(self, problem: Problem, nodes: Float[np.ndarray, "series nodes"], labels: Mapping[str, str]) -> None:
        clock, tables = problem.clock, [table for table in problem.tables if len(table)]
        written = np.concatenate([[clock.start], *(table.time for table in tables), [clock.end]])
        observed = np.concatenate([[0.0], *(problem.dataset.rows(table)[0] for table in tables), [clock.length]])
        lasts = [ends_of_ties(each) for each in nodes]
        distinct = [each[last] for each, last in zip(nodes, lasts, strict=True)]
        elapsed = merged(*distinct) if len(nodes) > 1 else distinct[0]
        if len(elapsed) > (most := max(_MOST_POINTS // len(nodes), nodes.shape[1])):
            kept = np.intersect1d(observed, elapsed)
            kept = kept if len(kept) <= most // 2 else kept[[0, -1]]
            elapsed = merged(kept, elapsed[np.linspace(0, len(elapsed) - 1, most - len(kept)).astype(int)])
        self.stamps = np.minimum(clock.stamps(elapsed), clock.end)
        inexact = np.flatnonzero(np.minimum(clock.stamps(observed), clock.end) != written)
        places = np.minimum(np.searchsorted(elapsed, observed[inexact]), len(elapsed) - 1)
        is_there = elapsed[places] == observed[inexact]
        self.stamps[places[is_there]] = written[inexact[is_there]]
        if not is_increasing(self.stamps):
            self.stamps, first = np.unique(self.stamps, return_index=True)
            elapsed = elapsed[first]
            lasts = [lasts[0][first]] if len(nodes) == 1 else lasts
        self._series = series_coordinates(problem)
        self._to_axis = _interpolation(nodes, elapsed) if len(nodes) > 1 else _choice(lasts[0])
        self._time_label = labels.get("time", "time")

    def coordinates(self) -> dict[str, Any]:
        return {**self._series, "time": ("time", self.stamps, {"long_name": self._time_label})}

    def variable(self, values: Any, *dimensions: str) -> xr.Variable:
        """`values`, over series, nodes and then `dimensions`, interpolated to the shared axis."""
        return self.by_series(self._to_axis(np.asarray(values)), "time", *dimensions)

    def by_series(self, values: Any, *dimensions: str) -> xr.Variable:
        """`values`, over series and then `dimensions`. A lone series gets no dimension."""
        return xr.Variable(("series", *dimensions), values) if self._series else xr.Variable(dimensions, values[0])


def _choice(places: Int[np.ndarray, " times"]) -> Callable[[np.ndarray], np.ndarray]:
    """For a lone series, whose axis is among its nodes."""
    if len(places) < 2 or places[-2] == len(places) - 2:  # No tie comes before the padding.
        return lambda values: np.concatenate([values[:, : len(places) - 1], values[:, places[-1:]]], axis=1)
    return lambda values: values.take(places, axis=1)


def _interpolation(
    nodes: Float[np.ndarray, "series nodes"], axis: Float[np.ndarray, " times"]
) -> Callable[[np.ndarray], np.ndarray]:
    """Linear, for all the series at once. A time on a node reads that node alone, so a gap beside it stays there."""
    before = np.concatenate(
        [np.searchsorted(each, axis, "right") - 1 + row * each.size for row, each in enumerate(nodes)]
    )
    flat, times = nodes.ravel(), np.tile(axis, len(nodes))
    is_between = flat[before] < times
    left, starts = before[is_between], np.append(0, np.cumsum(1 + is_between))
    share, seconds = (times[is_between] - flat[left]) / (flat[left + 1] - flat[left]), starts[1:][is_between] - 1
    weights, columns = np.ones(starts[-1]), np.repeat(before, 1 + is_between)
    weights[seconds - 1], weights[seconds], columns[seconds] = 1 - share, share, left + 1
    matrix = scipy.sparse.csr_array((weights, columns, starts), (len(times), nodes.size))

    def apply(values: np.ndarray) -> np.ndarray:
        found = matrix @ values.reshape(nodes.size, math.prod(values.shape[2:]))
        return found.astype(values.dtype, copy=False).reshape(len(nodes), len(axis), *values.shape[2:])

    return apply
