"""The bins of a table's rows: where they lie, and the integral of a rate over them along a simulated path."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from engines.errors import InputError, within
from engines.model.data.clock import NANOSECONDS, Clock, describe
from engines.model.data.dataset import Dataset, Draw, check_sign
from engines.model.data.table import Table
from engines.model.expressions.formula import Formula, Source

ROUNDING = 1e-6  # Of a width: edges that are closer than this are one.


class Edges(NamedTuple):
    """Of the bins of some rows, in elapsed time."""

    rows: Int[np.ndarray, " bins"]
    start: Float[np.ndarray, " bins"]
    end: Float[np.ndarray, " bins"]
    series: Int[np.ndarray, " bins"]

    def outside(self, dataset: Dataset) -> Bool[np.ndarray, " bins"]:
        return (self.start < dataset.spans[self.series, 0]) | (self.end > dataset.spans[self.series, 1])


def widths(width: Source, table: Table, rows: Int[np.ndarray, " bins"]) -> Float[np.ndarray, " bins"]:
    """From a number, or from the header of a column."""
    with within("bin"):
        if callable(width):
            raise InputError("The width is a number or a column, not a function.")
        if isinstance(width, str) and not table.find(width):
            formula = Formula.parse(width, ())
            width = width if set(formula.names) - {"pi"} else float(formula.on_host({}))
        found = table.column(width)[rows] if isinstance(width, str) else np.full(len(rows), float(width))
        if len(wrong := np.flatnonzero(~(found > 0) | np.isinf(found))):
            value = "missing" if np.isnan(found[wrong[0]]) else f"{found[wrong[0]]:g}"
            place = f" {table.place(int(rows[wrong[0]]))}" if isinstance(width, str) else ""
            raise InputError(f"The width of a bin must be positive, but is {value}{place}.")
    return found


def locate(dataset: Dataset, table: Table, rows: Int[np.ndarray, " bins"], width: Float[np.ndarray, " bins"]) -> Edges:
    """A negative `width` reaches back from the row's time. An edge within rounding of a row's time is put there."""
    time, series = (each[rows] for each in dataset.rows(table))
    known = np.unique([*dataset.rows(table)[0], *dataset.spans.ravel()])
    far = time + width
    nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, far)]
    slack = ROUNDING * np.abs(width) + 4 * np.spacing(abs(dataset.clock.origin) + dataset.clock.length)
    far = np.where(np.abs(far - nearest) <= slack, nearest, far)
    if len(wrong := rows[far == time]):
        raise InputError(f"The bin {table.place(int(wrong[0]))} is too narrow to tell its ends apart.", ("bin",))
    return Edges(rows, np.minimum(time, far), np.maximum(time, far), series)


def check(edges: Edges, dataset: Dataset, table: Table) -> None:
    """Refuse bins that overlap, or that reach beyond the time that was watched."""
    order = np.lexsort((edges.start, edges.series))
    first, second = order[:-1], order[1:]
    excess = np.where(edges.series[first] == edges.series[second], edges.end[first] - edges.start[second], 0.0)
    if len(wrong := np.flatnonzero(excess > 0)):
        one, other = (table.place(int(edges.rows[each[wrong[0]]])) for each in (first, second))
        remedy = "Narrow the bin, or name a column of widths. Counts of separate things need a series column."
        raise InputError(f"The bins {one} and {other} overlap by {excess[wrong[0]]:g}. {remedy}", ("bin",))
    if len(wrong := np.flatnonzero(edges.outside(dataset))):
        place = table.place(int(edges.rows[wrong[0]]))
        clock = dataset.clock
        if edges.start.min() >= 0 and edges.end.max() <= clock.length:
            raise InputError(f"The bin {place} reaches outside the time that series was recorded.", ("bin",))
        wanted = widened(clock, edges.start.min(), edges.end.max())
        raise InputError(
            f"The bin {place} reaches outside the window. Under Data, let the window run from "
            f'{describe(wanted.start)} to {describe(wanted.end)}; or check "bin time".',
            ("bin",),
            remedy=dataset.widening(wanted.start, wanted.end),
        )


def widened(clock: Clock, start: float, end: float) -> Clock:
    """With a window that holds two elapsed times."""
    try:
        if clock.dated and max(-start, end) * NANOSECONDS[str(clock.unit)] + abs(int(clock.start.astype(int))) >= 2**63:
            raise InputError("Dates must lie between 1678 and 2261.")
        first, last = clock.stamps(np.array([start, end]))
        return Clock(first if start < 0 else clock.start, last if end > clock.length else clock.end, clock.unit)
    except InputError as error:
        raise InputError(f"The bins are too wide. {error.message}", ("bin",)) from None


def integrals(rate: Formula, edges: Edges, dataset: Dataset, table: Table, draw: Draw) -> Float[np.ndarray, " bins"]:
    """By the trapezoid rule on the nodes of the drawn paths."""
    names = dataset.columns_in([rate])
    total = np.zeros(len(edges.rows))
    own = dataset.row_data([rate], table, edges.rows)
    for series, nodes in enumerate(draw.time):
        bins = np.flatnonzero(edges.series == series)
        bins = bins[np.argsort(edges.start[bins])]
        time = np.unique([*nodes, *edges.start[bins], *edges.end[bins]])
        place = np.searchsorted(edges.start[bins], time[:-1], "right") - 1
        steps = np.flatnonzero(time[1:] <= np.append(edges.end[bins], -np.inf)[place])
        which, left, right = bins[place[steps]], time[steps], time[steps + 1]
        data = {name: own[name][which] if table.find(name) else dataset.held(name)[series].at(left) for name in names}
        for end in (left, right):
            states = dict(zip(dataset.states, draw.at(end, np.full(len(end), series)).T, strict=True))
            scope = dataset.scope(end, data) | states | draw.own_values(series)
            values = np.broadcast_to(rate.on_host(scope), end.shape)
            check_sign(rate, values, "Along the simulated path the rate", "zero or more")
            np.add.at(total, which, values * (right - left) / 2)
    return total
