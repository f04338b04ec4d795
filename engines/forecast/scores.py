"""The log score of predictions p rows ahead (Hirt and Dellaportas, section 6.2)."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from scipy.special import logsumexp

from engines.forecast.filters import flow_of, laid_out, parameter_draws
from engines.forecast.settings import Forecast
from engines.method import Summary
from engines.methods.particle.filter import run_filter
from engines.model.gridded import Gridded, observed
from engines.model.problem import Problem
from engines.runtime import Program


@Program
def _logs(
    sizes: tuple[int, int],
    gridded: Gridded,
    is_row: Bool[Array, " nodes"],
    first: Int[Array, ""],
    draws: Float[Array, "draws p"],
    seed: Array,
) -> Float[Array, "draws ahead nodes"]:
    """The log predictive density of each row, from each of the rows before it, from the node `first` on.

    A row's node is the last of its time. The rows in between are not seen.
    """
    particles, ahead = sizes

    def at_draw(row: tuple[Array, PRNGKeyArray]) -> Array:
        parameters, (filter_key, key) = gridded.named(row[0]), jax.random.split(row[1])
        history = run_filter(
            flow_of(gridded, parameters, "bridge"), filter_key, particles, "systematic", record=True
        ).history
        assert history is not None
        prior = flow_of(gridded, parameters, "bootstrap")

        def from_origin(origin: Array, logs: Array) -> Array:
            log_weights = jax.nn.log_softmax(history.log_weights[origin])

            def visit(carry: tuple) -> tuple:
                node, seen, points, likelihoods, logs = carry
                own_key = jax.random.fold_in(jax.random.fold_in(key, origin), node)
                points = jax.lax.cond(
                    prior.moves(node), lambda: prior.propose(node, points, own_key)[0], lambda: points
                )
                likelihoods = jnp.where(is_row[node], 0.0, likelihoods) + prior.weigh(node + 1, points)
                score = jax.nn.logsumexp(jnp.nan_to_num(log_weights + likelihoods, nan=-jnp.inf, neginf=-jnp.inf))
                logs = logs.at[jnp.where(is_row[node + 1], seen, ahead), node + 1].set(score, mode="drop")
                return node + 1, seen + is_row[node + 1], points, likelihoods, logs

            start = origin, 0 * origin, history.points[origin], jnp.zeros(particles), logs
            return jax.lax.while_loop(
                lambda now: is_row[origin] & (now[0] < prior.last) & (now[1] < ahead), visit, start
            )[4]

        return jax.lax.fori_loop(first, prior.last, from_origin, jnp.full((ahead, gridded.capacity), jnp.nan, float))

    return jax.lax.map(at_draw, (draws, jax.random.split(jax.random.key(seed), len(draws))))


def predictive_scores(problem: Problem, summary: Summary, settings: Forecast, seed: int) -> dict[str, xr.Dataset]:
    """Of the held-out rows, or else of them all. A row with fewer than p before it has NaN for p."""
    whole, rows = problem.whole or problem, []
    gridded, sizes = laid_out(whole), (settings.count(problem), settings.ahead)
    for index, time in enumerate(np.asarray(gridded.series.time)):
        seen = np.flatnonzero(observed(gridded.series)[index])
        nodes = seen[np.append(np.diff(time[seen]) > 0, True)[: len(seen)]]
        scored = nodes[time[nodes] > problem.clock.length] if problem.whole else nodes[1:]
        if len(scored):
            first = nodes[max(len(nodes) - len(scored) - settings.ahead, 0)]
            draws, is_row = (
                parameter_draws(problem, summary, index, settings.draws),
                np.isin(np.arange(len(time)), nodes),
            )
            logs = np.asarray(_logs(sizes, gridded.alone(index), is_row, first, draws, np.int64(seed // 2 + index)))
            label = (whole.dataset.labels or [""])[index]
            rows.append((logs[..., scored], whole.clock.stamps(time[scored]), np.full(len(scored), label)))
    if not rows:
        return {}
    logs, stamps, labels = (np.concatenate(column, axis=-1) for column in zip(*rows, strict=True))
    score = xr.DataArray(logsumexp(logs, axis=0) - math.log(len(logs)), dims=("ahead", "row"))
    with np.errstate(invalid="ignore"):
        influence = xr.DataArray(np.exp(logs - score.values), dims=("draw", "ahead", "row")).mean("row")
    variables = {"score": score, "mean": score.mean("row"), "error": influence.std("draw") / math.sqrt(len(logs) - 1)}
    coordinates = {"ahead": 1 + np.arange(settings.ahead), "time": ("row", stamps), "series": ("row", labels)}
    return {"forecast/scores": xr.Dataset(variables, coordinates, {"held_out": int(problem.whole is not None)})}
