"""The samplers' time grid, and the place of each quantity in their record."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from engines.bands import signal_values
from engines.methods.sampling.state import Walker
from engines.model.gridded import Gridded, node_count, padded_size
from engines.model.mesh import STEPS_IN_BIN, MeshPlan, initial_meshes
from engines.model.problem import Problem
from engines.model.steps import natural

_SHORT_SERIES = 2000  # Up to this many rows, every gap gets a node inside it, for drawing.


def mesh_plan(problem: Problem, steps: int | None) -> MeshPlan:
    """By default, steps to suit the order of the error, and then as many more as would otherwise be padding."""
    is_euler = bool(problem.diffusion.why_not_gaussian())
    is_exact = not (is_euler or problem.model.losses or problem.bins or problem.diffusion.uses_time)
    per_gap = (2 if sum(map(len, problem.tables)) <= _SHORT_SERIES else 1) * (2 if is_euler else 1)
    per_gap = max(per_gap, STEPS_IN_BIN * bool(problem.bins))
    plan = MeshPlan(steps or (700 if is_euler else 150 if is_exact else 300), per_gap)
    room = padded_size(node_count(problem, initial_meshes(problem, plan)))
    for halvings in range(1, 1 if steps else 8):
        finer = replace(plan, steps=plan.steps + (room >> halvings))
        plan = finer if node_count(problem, initial_meshes(problem, finer)) <= room else plan
    return plan


class Layout(NamedTuple):
    """Indices into the record."""

    path: Int[Array, "series nodes d"]
    signals: Int[Array, "series nodes signals"]
    parameters: Int[Array, " p"]

    @classmethod
    def of(cls, gridded: Gridded) -> "Layout":
        nodes, model = gridded.series.time.shape, gridded.model
        path = jnp.arange(gridded.series.time.size * model.diffusion.dimension).reshape(*nodes, -1)
        signals = jnp.arange(gridded.series.time.size * len(model.signals)).reshape(*nodes, len(model.signals))
        return cls(path, path.size + signals, path.size + signals.size + jnp.arange(len(gridded.values)))


def quantities(gridded: Gridded, walker: Walker) -> Float[Array, " k"]:
    """All that is recorded of one draw, on the natural scale."""
    path, point = natural(gridded.model.diffusion, walker.path), walker.position.point
    parameters = gridded.parameters(point)
    signals = jax.vmap(lambda series, own: signal_values(gridded, series, parameters, own))(gridded.series, path)
    return jnp.concatenate([path.ravel(), signals.ravel(), gridded.natural(point)])
