"""Other sets of series under a problem's model: a choice of its own, or simulated ones for a network to train on."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from engines.errors import InputError
from engines.model.gridded import Gridded, Rows, lay_out, node_count, padded_size
from engines.model.mesh import Mesh, MeshPlan, initial_meshes
from engines.model.problem import Problem
from engines.simulation import Simulation, simulate

_KEPT = 0.85  # The share of the simulated series that the grid makes room for: the busiest would slow every step.


def with_series(problem: Problem, chosen: Sequence[int]) -> Problem:
    """The problem on those of its series, which may repeat. They are named by their new places."""
    dataset, tables = problem.dataset, []
    labels = [str(place) for place in range(len(chosen))]
    for table in problem.tables:
        rows = [np.flatnonzero(dataset.rows(table)[1] == series) for series in chosen]
        names = np.repeat(labels, list(map(len, rows)))
        tables.append(replace(table.take(np.concatenate(rows)), series=names, groups={}))
    spans = [problem.recorded.get(dataset.labels[series]) if dataset.labels else None for series in chosen]
    recorded = {label: span for label, span in zip(labels, spans, strict=True) if span}
    return replace(problem, tables=tables, recorded=recorded, series=labels, truth=None, whole=None)


def with_values(problem: Problem, values: Any, held: bool = True) -> Problem:
    """The problem with its parameters at `values`: `held` there, or else to be learned from there as before."""
    pairs = zip(problem.parameters.items(), values, strict=True)
    moved = {name: replace(each, start=float(value), learn=each.learn and not held) for (name, each), value in pairs}
    return replace(problem, parameters=moved)


def simulated_like(problem: Problem, count: int, seed: int) -> Problem | None:
    """New data at the same times and covariates, from the starting values. None if the model observes nothing.

    The paths ignore the gates and losses, which would take thousands of tries for each.
    """
    observers = [each for each in problem.likelihoods if each.reads_data(problem.dataset)]
    if not observers:
        return None
    like = with_series(problem, [place % problem.dataset.series_count for place in range(count)])
    parts = {key: getattr(like, key) for key in ("prior", "clock", "tables", "recorded", "series", "parameters")}
    try:  # A seed of its own, or simulated data would come up again among them.
        drawn = simulate(Simulation(), seed ^ 0x5EED, {}, likelihoods=observers, **parts)
        return replace(like, tables=drawn.tables)
    except InputError as error:
        message = f"No series could be simulated to train on. {error.message} With 0 it trains on the data alone."
        raise InputError(message, ("method", "simulated")) from None


def lay_out_with(problem: Problem, meshes: Sequence[Mesh], simulated: Problem, plan: MeshPlan) -> Gridded:
    """`problem` on its meshes, with the simulated series after its own in `training`."""
    others = initial_meshes(simulated, plan)
    sizes = np.array([len(mesh.time) for mesh in others])
    room = padded_size(max(node_count(problem, meshes), int(np.quantile(sizes, _KEPT))))
    if (sizes > room).any():
        simulated = with_series(simulated, np.flatnonzero(sizes <= room).tolist())
        others = initial_meshes(simulated, plan)
    more = lay_out(simulated, others, room)
    gridded = lay_out(problem, meshes, more.capacity)
    return replace(gridded, training=jax.tree.map(_joined, gridded.series, more.series))


class Room(NamedTuple):
    """The padded sizes of a problem, for others like it to share its compiled code.

    One with fewer events is padded up to them. One with more goes up a ladder with few rungs, since a fit on four times
    the nodes still costs far less than compiling again.
    """

    nodes: int
    rows: tuple[int, ...]  # Of each point term.

    @classmethod
    def of(cls, gridded: Gridded) -> "Room":
        return cls(gridded.capacity, tuple(rows.live.shape[1] for rows in gridded.series.points))

    def holding(self, problem: Problem, meshes: Sequence[Mesh], gridded: Gridded) -> Gridded:
        """`gridded` again, padded further."""
        own = Room.of(gridded)
        if gridded.training is not None or len(own.rows) != len(self.rows):
            return gridded
        if (nodes := self.nodes * _rung(own.nodes / self.nodes, 4)) != own.nodes:
            gridded = lay_out(problem, meshes, nodes, gridded.free)
        factor = _rung(max((mine / least for mine, least in zip(own.rows, self.rows, strict=True)), default=1), 8)

        def padded(rows: Rows, size: int) -> Rows:
            widths = (0, 0), (0, min(size * factor, max(size, gridded.capacity)) - rows.live.shape[1])
            node, data = jax.tree.map(lambda each: np.pad(each, widths, "edge"), (rows.node, rows.data))
            live: Any = np.pad(rows.live, widths)
            return rows._replace(node=node, live=live, data=data)

        points = tuple(map(padded, gridded.series.points, self.rows))
        return replace(gridded, series=gridded.series._replace(points=points))


def _rung(ratio: float, step: int) -> int:
    """The least power of `step` that is no smaller than `ratio`."""
    return 1 if ratio <= 1 else step * _rung(ratio / step, step)


def _joined(*parts: Any) -> Any:
    """Only the rows of point terms can differ in number. Padding rows are not `live`."""
    if parts[0].ndim == 1:
        return np.concatenate(parts)
    size, mode = max(each.shape[1] for each in parts), "constant" if parts[0].dtype == bool else "edge"
    widths = [[(0, 0), (0, size - each.shape[1]), *[(0, 0)] * (each.ndim - 2)] for each in parts]
    return np.concatenate([np.pad(each, width, mode) for each, width in zip(parts, widths, strict=True)])  # type: ignore[call-overload]
