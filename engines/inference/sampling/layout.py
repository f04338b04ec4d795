"""The samplers' time grid, and the place of each quantity in their record."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from engines.inference.bands import signal_values
from engines.inference.sampling.state import ChainState
from engines.model.discretisation.discretised import Discretised, node_count
from engines.model.discretisation.mesh import STEPS_IN_BIN, MeshPlan, initial_meshes
from engines.model.discretisation.steps import natural
from engines.model.problem import Problem
from engines.numerics.sizes import padded_size

_SHORT_SERIES = 2000  # Up to this many rows, every gap gets a node inside it, for drawing.


def mesh_plan(problem: Problem, steps: int | None) -> MeshPlan:
    """The samplers' time grid, with `steps` if they are given.

    The default suits the order of the discretisation's error, and then adds as many steps as would otherwise be
    padding.
    """
    is_euler = bool(problem.diffusion.why_not_gaussian())
    is_exact = not (is_euler or problem.model.losses or problem.bins or problem.diffusion.uses_time)
    per_gap = (2 if sum(map(len, problem.tables)) <= _SHORT_SERIES else 1) * (2 if is_euler else 1)
    if problem.bins:
        per_gap = max(per_gap, STEPS_IN_BIN)
    if steps:
        return MeshPlan(steps, per_gap)
    plan = MeshPlan(700 if is_euler else 150 if is_exact else 300, per_gap)
    capacity = padded_size(node_count(problem, initial_meshes(problem, plan)))
    for halvings in range(1, 8):
        finer = replace(plan, steps=plan.steps + (capacity >> halvings))
        plan = finer if node_count(problem, initial_meshes(problem, finer)) <= capacity else plan
    return plan


class Layout(NamedTuple):
    """Indices into the record."""

    path: Int[Array, "series nodes d"]
    signals: Int[Array, "series nodes signals"]
    parameters: Int[Array, " p"]

    @classmethod
    def of(cls, discretised: Discretised) -> "Layout":
        """The layout for a problem: the states, then the signals, then the parameters."""
        nodes, model = discretised.series.time.shape, discretised.model
        path = jnp.arange(discretised.series.time.size * model.diffusion.dimension).reshape(*nodes, -1)
        signals = jnp.arange(discretised.series.time.size * len(model.signals)).reshape(*nodes, len(model.signals))
        return cls(path, path.size + signals, path.size + signals.size + jnp.arange(len(discretised.values)))


def quantities(discretised: Discretised, chain_state: ChainState) -> Float[Array, " k"]:
    """All that is recorded of one draw, on the natural scale."""
    path, point = natural(discretised.model.diffusion, chain_state.path), chain_state.position.point
    parameters = discretised.parameters(point)
    signals = jax.vmap(lambda series, own: signal_values(discretised, series, parameters, own))(
        discretised.series, path
    )
    return jnp.concatenate([path.ravel(), signals.ravel(), discretised.natural(point)])
