"""The observed events of a Hawkes process, and what they say of a typical event. All of it is on the host."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from engines.model.expressions.formula import Scope
from engines.model.hawkes.events import Donors, Sources
from engines.model.hawkes.excitation import Process
from engines.numerics.sizes import padded_size


class Arrivals(NamedTuple):
    """The events of a self-exciting process. Its terms, if it has any, read their excitation from the scope.

    `columns` are those that the productivity names. `history` has the events before the window, at negative times.
    """

    process: Process
    table: str
    time: Float[np.ndarray, " events"]
    series: Int[np.ndarray, " events"]
    mark: Int[np.ndarray, " events"]
    columns: Mapping[str, Float[np.ndarray, " events"]]
    history: "Arrivals | None" = None

    def sources(self, series: int, least: int = 0) -> Sources:
        """The events of one series, all at node 0, padded to the same size in every series and to `least` rows."""
        own = np.flatnonzero(self.series == series)
        size = max(padded_size(int(np.bincount(self.series, minlength=1).max())), least)

        def padded(values: np.ndarray, harmless: float) -> Any:
            filler = values[0] if len(values) else harmless
            return np.append(values[own], np.full(size - len(own), filler, values.dtype))

        node: Any = np.zeros(size, int)
        live: Any = np.arange(size) < len(own)
        columns = {name: padded(values, 1) for name, values in self.columns.items()}
        return Sources(time=padded(self.time, 0), node=node, mark=padded(self.mark, 0), live=live, columns=columns)

    def earlier(self, series: int) -> Sources | None:
        """The history of one series."""
        return self.history.sources(series) if self.history else None

    def donors(self) -> Donors | None:
        """The events in the window, of all the series. A type that has none borrows those of the others.

        The history is a last resort, since it is often chosen for holding the largest event.
        """
        if not self.process.productivity:
            return None
        if not len(self.time) and self.history:
            return self.history.donors()
        types = np.arange(len(self.process.types))
        every = np.arange(max(len(self.time), 1)) if self.columns else np.zeros(1, int)
        rows = [own if self.columns and len(own := np.flatnonzero(self.mark == mark)) else every for mark in types]
        sizes: Any = np.array(list(map(len, rows)))
        size = padded_size(int(sizes.sum()))
        chosen = np.resize(np.concatenate(rows), size)
        columns: Any = {name: values[chosen] if len(values) else np.ones(size) for name, values in self.columns.items()}
        marks: Any = np.resize(np.repeat(types, sizes), size)
        return Donors(mark=marks, columns=columns, first=np.cumsum(sizes) - sizes, sizes=sizes)

    def mean_productivity(self, values: Scope) -> Float[np.ndarray, "types sources"]:
        """Over the `donors` of each source, at the parameters' `values`."""
        found = np.ones(self.process.shape[:2])
        if (donors := self.donors()) is not None:
            for (mark, source), formula in zip(np.ndindex(found.shape), self.process.productivity, strict=True):
                rows = slice(donors.first[source], donors.first[source] + donors.sizes[source])
                columns = {name: column[rows] for name, column in donors.columns.items()}
                found[mark, source] = formula.on_host({**values, **columns}).mean()
        return found

    def branching(self, values: Scope, lag: float = math.inf) -> Float[np.ndarray, "types sources decays"]:
        """The mean number of events that one causes directly. Under a power law, those within `lag`, as one decay."""
        process, productivity = self.process, self.mean_productivity(values)[..., None]
        if process.power:
            return productivity * np.where(productivity == 0, 0.0, process.power.integral(values, lag))
        return productivity * np.reshape([each.on_host(values) for each in process.branching], process.shape)

    def branching_ratio(self, values: Scope, lag: float = math.inf) -> float:
        """The spectral radius of the positive branchings. Under 1, the process cannot explode."""
        power = self.process.power
        matrix = self.mean_productivity(values) if power else self.branching(values).sum(axis=2)
        radius = float(np.abs(np.linalg.eigvals(np.nan_to_num(matrix.clip(0)))).max())
        return radius * power.integral(values, lag) if power and radius else radius
