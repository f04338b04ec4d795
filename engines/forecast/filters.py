"""The particle filter that a forecast starts from, for one series at one draw of the parameters."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from engines.method import Summary
from engines.methods.particle.settings import ParticleSettings
from engines.methods.vsmc.jumps import Jumps
from engines.methods.vsmc.settings import VariationalSettings
from engines.model.formula import Scope
from engines.model.gridded import Gridded, lay_out
from engines.model.mesh import MeshPlan, initial_meshes
from engines.model.problem import Problem


def mesh_plan(problem: Problem) -> MeshPlan:
    return (ParticleSettings() if problem.diffusion.states else VariationalSettings()).plan(problem)


def laid_out(problem: Problem) -> Gridded:
    return lay_out(problem, initial_meshes(problem, mesh_plan(problem)))


def flow_of(gridded: Gridded, parameters: Scope, proposal: str) -> Any:
    """Of the only series."""
    model, series = gridded.model, jax.tree.map(lambda values: values[0], gridded.series)
    if model.process and not model.diffusion.states:
        return Jumps(model.process, series, parameters)
    return ParticleSettings(proposal=proposal).flow(model, series, parameters, 1.0)


def parameter_draws(problem: Problem, summary: Summary, series: int, count: int) -> Float[np.ndarray, "count p"]:
    """Spread evenly over the method's own. A parameter with no draws stays at its estimate, and a fixed one as it is.

    They are kept within three sd, since near the end of a range a normal law on the log scale has absurd tails.
    """
    values = np.array(list(problem.dataset.values.values()), float)
    if summary.parameters is None:
        return np.tile(values, (count, 1))
    estimate, sd, draws = map(np.asarray, summary.parameters[:3])
    if estimate.ndim > 1:
        estimate, sd, draws = estimate[series], sd[series], draws[series]
    draws = draws.reshape(draws.shape[0] * draws.shape[1], len(estimate))
    draws = draws[np.isfinite(draws).any(axis=1)] if np.isfinite(draws).any() else estimate[None]
    chosen = draws[np.linspace(0, len(draws) - 1, count).astype(int)]
    chosen = np.where(np.isfinite(chosen + sd), np.clip(chosen, estimate - 3 * sd, estimate + 3 * sd), estimate)
    return np.where(np.array([each.learn for each in problem.parameters.values()], bool), chosen, values)
