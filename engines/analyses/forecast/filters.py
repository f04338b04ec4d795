"""The filter that a forecast starts from, and the draws of the parameters that it is run at."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from engines.analyses.forecast.guide import GuidedToStops, can_guide
from engines.analyses.residuals.one_step import PARTICLES
from engines.analyses.residuals.particles import ParticleFilter
from engines.inference.smc.feynman_kac import Bootstrap
from engines.inference.smc.summing import Summing
from engines.inference.summary import Summary
from engines.methods.particle.settings import ParticleSettings
from engines.methods.vsmc.jumps import Jumps
from engines.methods.vsmc.settings import VariationalSettings
from engines.model.discretisation.discretised import Discretised, lay_out
from engines.model.discretisation.flow import solved_step
from engines.model.discretisation.mesh import MeshPlan, initial_meshes
from engines.model.discretisation.steps import SCHEMES, Step, natural, working
from engines.model.expressions.formula import Scope
from engines.model.laws import Normal
from engines.model.problem import Problem
from engines.model.terms import VALUE

Draws = Float[np.ndarray, "series draws p"]

_FINE_STEPS = 4000  # For the exact filter, where a running loss or coefficients that change with time need a grid.


def is_exact(problem: Problem) -> bool:
    """Whether the model is linear and Gaussian, so that the Kalman filter stands in for particles."""
    model = problem.model
    are_normal = all(each.is_bounded and not each.counted and each.family in (None, Normal) for each in model.points)
    return model.is_gaussian and not model.process and are_normal


def has_exact_scores(problem: Problem) -> bool:
    """Whether, besides, every row is a linear measurement."""
    return is_exact(problem) and all(term.is_linear_measurement for term in problem.model.points)


def mesh_plan(problem: Problem) -> MeshPlan:
    """The time grid that the filter wants."""
    if is_exact(problem):
        return MeshPlan(_FINE_STEPS, 2) if problem.model.losses or problem.diffusion.uses_time else MeshPlan(1, 1)
    return (ParticleSettings() if problem.diffusion.states else VariationalSettings()).plan(problem).mesh


def laid_out(problem: Problem) -> Discretised:
    """`problem` on that time grid."""
    return lay_out(problem, initial_meshes(problem, mesh_plan(problem)))


class _Solving(Bootstrap):
    """A particle that follows the solution of an ODE, however stiff that is."""

    def step(self, node: Int[Array, ""], point: Float[Array, " d"]) -> Step:
        diffusion = self.model.diffusion
        state = solved_step(diffusion, self.series, self.parameters, node, natural(diffusion, point))
        return Step(working(diffusion, state), jnp.zeros((len(point), len(point))))


def feynman_kac_of(
    discretised: Discretised, parameters: Scope, is_guided: bool = False, stops: Bool[Array, " nodes"] | None = None
) -> Any:
    """The Feynman-Kac model of the only series. A guide looks no further than the next of any `stops`."""
    model, series = discretised.model, jax.tree.map(lambda values: values[0], discretised.series)
    if model.process and not model.diffusion.states:
        return Jumps(model.process, series, parameters)
    if model.diffusion.has_one_path:
        fk: Bootstrap = _Solving(model, series, parameters, SCHEMES[0])
    elif is_guided and can_guide(model):
        fk = GuidedToStops(model, series, parameters, SCHEMES[0], stops=stops)
    else:
        fk = Bootstrap(model, series, parameters, SCHEMES[0])
    return Summing(fk) if model.bins else fk


def last_states(problem: Problem, discretised: Discretised, seed: int) -> Float[np.ndarray, "particles d"]:
    """Draws of the only series' state at the window's end, where exact values leave a guided filter no weights.

    If the last node sees every state, that is the answer. Otherwise it is the residuals' filter's, at the `values`.
    """
    states, series = problem.diffusion.states, jax.tree.map(lambda each: each[0], discretised.series)
    seen = {}
    for term, rows in zip(problem.model.points, series.points, strict=True):
        for row in rows.at_node[(series.time == series.time[-1]) & (rows.at_node >= 0)] if term.is_exact else ():
            seen[term.formulas[0].state] = rows.data[VALUE][row]
    if all(state in seen for state in states):
        return np.tile([seen[state] for state in states], (PARTICLES, 1))
    generator, unused = np.random.default_rng([seed, 3, int(series.number)]), np.zeros(len(states))
    forward = ParticleFilter(problem, discretised, PARTICLES, generator, flat_start=(unused, unused))
    for _ in forward.run():
        pass
    return forward.states


def parameter_draws(problem: Problem, summary: Summary, count: int, are_exact: bool = False) -> Draws:
    """`count` of the method's own draws, evenly spaced. A parameter with no draws stays at its estimate or fixed value.

    Unless they `are_exact`, they are kept within three sd, since near the end of a range a normal law on the log scale
    has absurd tails. An exact forecast whose draws would all be the same gets only one.
    """
    values = np.array(list(problem.dataset.values.values()), float)
    found = np.tile(values, (problem.dataset.series_count, count, 1))
    if summary.parameters is not None:
        is_learned = np.array([each.learn for each in problem.parameters.values()], bool)
        parts = [np.asarray(each) for each in summary.parameters[:3]]
        for series in range(len(found)):
            estimate, sd, draws = (each[series] for each in parts) if parts[0].ndim > 1 else parts
            draws = draws.reshape(draws.shape[0] * draws.shape[1], len(estimate))
            draws = draws[np.isfinite(draws).any(axis=1)] if np.isfinite(draws).any() else estimate[None]
            if are_exact:
                chosen = draws[((np.arange(count) + 0.5) * len(draws) / count).astype(int)]
            else:
                chosen = draws[np.linspace(0, len(draws) - 1, count).astype(int)]
                chosen = np.where(
                    np.isfinite(chosen + sd), np.clip(chosen, estimate - 3 * sd, estimate + 3 * sd), np.nan
                )
            found[series] = np.where(is_learned, np.where(np.isfinite(chosen), chosen, estimate), values)
    return found[:, :1] if has_exact_scores(problem) and (found == found[:, :1]).all() else found
