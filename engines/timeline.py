"""From the nodes of each series to one shared axis in the user's time."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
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


class _Place(NamedTuple):
    """Of the axis among one series' nodes: the last node up to each time, and how far past it those `between` lie."""

    before: Int[np.ndarray, " times"]
    between: Int[np.ndarray, " between"]
    share: Float[np.ndarray, " between"]
    is_in_step: bool = False  # The axis is the nodes, with no tie before the padding.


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
        if len(elapsed) > (room := max(_MOST_POINTS // len(nodes), nodes.shape[1])):
            kept = np.intersect1d(observed, elapsed)
            kept = kept if len(kept) <= room // 2 else kept[[0, -1]]
            elapsed = merged(kept, elapsed[np.linspace(0, len(elapsed) - 1, room - len(kept)).astype(int)])
        self.stamps = np.minimum(clock.stamps(elapsed), clock.end)
        inexact = np.flatnonzero(np.minimum(clock.stamps(observed), clock.end) != written)
        places = np.minimum(np.searchsorted(elapsed, observed[inexact]), len(elapsed) - 1)
        is_there = elapsed[places] == observed[inexact]
        self.stamps[places[is_there]] = written[inexact[is_there]]
        if not is_increasing(self.stamps):
            self.stamps, first = np.unique(self.stamps, return_index=True)
            elapsed = elapsed[first]
        self._elapsed, self._series = elapsed, series_coordinates(problem)
        self._places = [self._place(*each) for each in zip(nodes, lasts, distinct, strict=True)]
        self._time_label = labels.get("time", "time")

    def coordinates(self) -> dict[str, Any]:
        return {**self._series, "time": ("time", self.stamps, {"long_name": self._time_label})}

    def variable(self, values: Any, *dimensions: str) -> xr.Variable:
        """`values`, over series, nodes and then `dimensions`, interpolated to the shared axis."""
        every = [self._interpolate(place, np.asarray(each)) for place, each in zip(self._places, values, strict=True)]
        return self.by_series(np.stack(every) if self._series else every, "time", *dimensions)

    def by_series(self, values: Any, *dimensions: str) -> xr.Variable:
        """`values`, over series and then `dimensions`. A lone series gets no dimension."""
        return xr.Variable(("series", *dimensions), values) if self._series else xr.Variable(dimensions, values[0])

    def _place(
        self, nodes: Float[np.ndarray, " nodes"], last: Int[np.ndarray, " k"], distinct: Float[np.ndarray, " k"]
    ) -> _Place:
        if np.array_equal(distinct, self._elapsed):
            return _Place(last, np.zeros(0, int), np.zeros(0), len(last) < 2 or last[-2] == len(last) - 2)
        before = np.searchsorted(nodes, self._elapsed, "right") - 1
        between = np.flatnonzero(nodes[before] < self._elapsed)
        left = before[between]
        return _Place(before, between, (self._elapsed[between] - nodes[left]) / (nodes[left + 1] - nodes[left]))

    def _interpolate(self, place: _Place, values: Float[np.ndarray, "nodes ..."]) -> np.ndarray:
        if place.is_in_step:
            return np.concatenate([values[: len(place.before) - 1], values[place.before[-1:]]])
        found, left = values.take(place.before, axis=0), place.before[place.between]
        share = place.share.reshape(len(left), *[1] * (values.ndim - 1))
        with np.errstate(invalid="ignore"):
            found[place.between] = (1 - share) * values[left] + share * values[left + 1]
        return found
