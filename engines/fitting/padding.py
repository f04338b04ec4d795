"""How far a problem's arrays are padded. Each new shape compiles again, which costs more than padding does."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from engines.inference.capabilities import training_set
from engines.inference.method import Method
from engines.inference.training_set import with_series
from engines.model.discretisation.discretised import TIGHT_NODES, Discretised, lay_out, node_count
from engines.model.discretisation.mesh import Mesh, MeshPlan, initial_meshes
from engines.model.discretisation.rows import Rows
from engines.model.problem import Problem
from engines.numerics.sizes import padded_size

_SPARE_NUMBERS = 4096  # A small problem is padded to about so many nodes times series times states.
_WORTH_COMPILING = 2**14  # Nodes times series times states squared times parameters, in one step of learning.
_SWEEPS_TO_SETTLE = 4
_KEPT = 0.85  # The share of the simulated series that is kept. Padding for the busiest would slow every step.


def lay_out_first(
    problem: Problem, meshes: Sequence[Mesh], method: Method, plan: MeshPlan, seed: int, least_nodes: int = 0
) -> Discretised:
    """`problem` on the meshes that a fit starts with.

    It comes with any simulated series that `method` trains on. Otherwise it is padded to `least_nodes`, or further
    if the `plan` will refine it.
    """
    simulated = training_set(method, problem, seed)
    if simulated is not None:
        return _with_training_set(problem, meshes, simulated, plan)
    return lay_out(problem, meshes, max(least_nodes, _nodes_to_refine_in(problem, meshes, plan)))


def sparse_meshes(problem: Problem, meshes: Sequence[Mesh], plan: MeshPlan, capacity: int) -> list[Mesh] | None:
    """The times of the data alone, on which an exact `plan` can learn; None if that would save too little.

    Drawing the path on `meshes`, padded to `capacity`, then takes a small program of its own, which must be compiled.
    """
    sparse = [Mesh(mesh.anchors, mesh.anchors) for mesh in meshes]
    work = capacity * len(meshes) * problem.diffusion.dimension**2 * len(problem.learned)
    work *= 1 if problem.model.is_gaussian else _SWEEPS_TO_SETTLE
    is_smaller = 3 * padded_size(node_count(problem, sparse), TIGHT_NODES) <= 2 * capacity
    return sparse if plan.is_exact and not plan.skips_nodes and is_smaller and work >= _WORTH_COMPILING else None


def _nodes_to_refine_in(problem: Problem, meshes: Sequence[Mesh], plan: MeshPlan) -> int:
    """Enough for the first refinements of a small problem to compile nothing."""
    if not plan.accuracy:
        return 0
    nodes = node_count(problem, meshes)
    width = len(meshes) * len(problem.path_names)
    growth = 4 if plan.is_exact else 16
    wanted = padded_size(min(_SPARE_NUMBERS // width, nodes * growth), _SPARE_NUMBERS)
    if not plan.is_exact and nodes * width < 16 * _SPARE_NUMBERS:  # Its steps will be halved at least once.
        wanted = max(wanted, int(2.2 * nodes))
    return wanted


def _with_training_set(problem: Problem, meshes: Sequence[Mesh], simulated: Problem, plan: MeshPlan) -> Discretised:
    """`problem` on its meshes, with the simulated series after its own in `training`."""
    others = initial_meshes(simulated, plan)
    sizes = np.array([len(mesh.time) for mesh in others])
    capacity = padded_size(max(node_count(problem, meshes), int(np.quantile(sizes, _KEPT))))
    if (sizes > capacity).any():
        simulated = with_series(simulated, np.flatnonzero(sizes <= capacity).tolist())
        others = initial_meshes(simulated, plan)
    more = lay_out(simulated, others, capacity)
    discretised = lay_out(problem, meshes, more.capacity)
    return replace(discretised, training=jax.tree.map(_joined, discretised.series, more.series))


def _joined(*parts: Any) -> Any:
    """Arrays over series, end to end. Only the rows of point terms can differ in number, and padding is not `live`."""
    if parts[0].ndim == 1:
        return np.concatenate(parts)
    size = max(each.shape[1] for each in parts)
    return np.concatenate([_with_rows(each, size) for each in parts])


def _with_rows(array: Any, size: int) -> Any:
    """Its second axis padded to `size`: flags with False, and numbers with the last of them."""
    widths = [(0, 0)] * array.ndim
    widths[1] = (0, size - array.shape[1])
    return np.pad(array, widths) if array.dtype == bool else np.pad(array, widths, "edge")


class PaddedShapes(NamedTuple):
    """The padded sizes of a problem, for others like it to share its compiled code.

    A problem with fewer events is padded up to these sizes. One with more is padded to one of a few multiples of
    them, since a fit on four times the nodes still costs far less than compiling again.
    """

    nodes: int
    rows: tuple[int, ...]  # Of each point term.

    @classmethod
    def of(cls, discretised: Discretised) -> "PaddedShapes":
        """The sizes that `discretised` has."""
        return cls(discretised.capacity, tuple(rows.live.shape[1] for rows in discretised.series.points))

    def holding(self, problem: Problem, meshes: Sequence[Mesh], discretised: Discretised) -> Discretised:
        """`discretised`, which is `problem` on `meshes`, padded further to these sizes or a multiple of them."""
        own = PaddedShapes.of(discretised)
        if discretised.training is not None or len(own.rows) != len(self.rows):
            return discretised
        nodes = self.nodes * _power_above(own.nodes / self.nodes, 4)
        if nodes != own.nodes:
            discretised = lay_out(problem, meshes, nodes, discretised.free)
        ratios = [mine / least for mine, least in zip(own.rows, self.rows, strict=True)]
        factor = _power_above(max(ratios, default=1), 8)

        def padded(rows: Rows, least: int) -> Rows:
            size = min(least * factor, max(least, discretised.capacity))
            node, live, data = jax.tree.map(lambda each: _with_rows(each, size), (rows.node, rows.live, rows.data))
            return rows._replace(node=node, live=live, data=data)

        points = tuple(map(padded, discretised.series.points, self.rows))
        return replace(discretised, series=discretised.series._replace(points=points))


def _power_above(ratio: float, base: int) -> int:
    """The least power of `base` that is no smaller than `ratio`."""
    power = 1
    while power < ratio:
        power *= base
    return power
