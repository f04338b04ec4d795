"""The marginal variational density of a path, by conditional SMC (proposition 4, figure 3)."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float

from engines.inference.smc.filter import run_filter
from engines.methods.vsmc.settings import Learned, VariationalSettings
from engines.methods.vsmc.twisted import Centre
from engines.model.discretisation.discretised import Discretised
from engines.model.problem import Problem
from engines.runtime import Program

_POINTS, _REACH = 25, 4.0  # Along each axis; and in sd.
_MOST_RUNS, _PARTICLE_STEPS = 50, 10**8


@Program
def _log_densities(
    constants: tuple[VariationalSettings, int],
    discretised: Discretised,
    learned: Learned,
    centres: Centre | None,
    path: Float[Array, "nodes d"],
    masks: Float[Array, "2 nodes d"],
    pairs: Float[Array, "points 2"],
) -> tuple[Float[Array, " points"], Float[Array, " points"]]:
    """Of `path` with each of `pairs` put in the places of `masks`: under the variational law, and with the data."""
    method, runs = constants
    parameters = discretised.parameters(learned.law.centre(discretised))
    fk = method.feynman_kac(discretised, parameters, learned, centres, jnp.zeros((), int))

    def at_pair(pair: Array) -> tuple[Array, Array]:
        kept = path * (1 - masks.sum(axis=0)) + jnp.tensordot(pair, masks, 1)
        held = fk.keeping(kept)

        def log_evidence(key: Array) -> Array:
            return run_filter(held, key, method.particles, method.resampler, keeps_first=True).log_evidence

        joint, logs = fk.log_joint(kept), jax.lax.map(log_evidence, jax.random.split(jax.random.key(0), runs))
        return joint + jax.nn.logsumexp(-logs) - math.log(runs), joint

    return jax.lax.map(at_pair, pairs)


def contours(method: VariationalSettings, problem: Problem, discretised: Discretised, state: Any) -> xr.Dataset:
    """For the first series, with the parameters at their law's centre.

    Two coordinates vary: the first two states at a time, or a lone state then and at the node beside. The rest of the
    path is held at the truth, or else at the posterior mean.
    """
    diffusion = problem.diffusion
    is_log = np.array(diffusion.positive)
    time = np.asarray(discretised.series.time[0])
    distinct = np.unique(time)
    draws = state.pool.paths[0]
    path = draws.mean(axis=1)
    if problem.truth is not None:
        true = np.stack([np.interp(time, problem.truth.time[0], each) for each in problem.truth.path[0].T], axis=1)
        path = np.where(is_log, np.log(np.where(is_log, true, 1.0)), true)
    runs = int(np.clip(_PARTICLE_STEPS // (_POINTS**2 * len(distinct) * (method.particles + 30)), 2, _MOST_RUNS))
    rows = []
    for elapsed in problem.dataset.elapsed(method.contours or []):
        at = int(np.abs(distinct - elapsed).argmin())
        beside = at + 1 if at + 1 < len(distinct) else at - 1
        places = [(distinct[at], 0), (distinct[at], 1) if diffusion.dimension > 1 else (distinct[beside], 0)]
        masks = np.array([np.outer(time == when, np.arange(path.shape[1]) == which) for when, which in places], float)
        seen = np.array([draws[np.searchsorted(time, when), :, which] for when, which in places])
        centre, sd = seen.mean(axis=1), seen.std(axis=1)
        for _ in range(2):  # With the rest held the density is narrower, so the second grid closes in on it.
            axes = centre[:, None] + sd[:, None] * np.linspace(-_REACH, _REACH, _POINTS)
            pairs = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
            arguments = (method, runs), discretised, state.learned, state.centres, path, masks, pairs
            found = np.array(jax.device_get(_log_densities(*arguments)))
            weights = np.nan_to_num(np.exp(found - np.nanmax(found, axis=1, keepdims=True))).sum(axis=0)
            centre = weights @ pairs / weights.sum()
            sd = np.maximum(np.sqrt(weights @ (pairs - centre) ** 2 / weights.sum()), sd / 12)
        logged = is_log[[which for _, which in places]]
        names = [f"{diffusion.states[which]} at {problem.clock.describe(when)}" for when, which in places]
        densities = (found - pairs @ logged).reshape(2, _POINTS, _POINTS)
        rows.append((np.where(logged[:, None], np.exp(np.where(logged[:, None], axes, 0.0)), axes), *densities, names))
    value, variational, joint, name = map(np.array, zip(*rows, strict=True))
    variables: dict[str, Any] = {
        "value": (("pair", "axis", "point"), value),
        "log_variational": (("pair", "first", "second"), variational),
        "log_joint": (("pair", "first", "second"), joint),
    }
    return xr.Dataset(variables, {"name": (("pair", "axis"), name)}, {"runs": runs})
