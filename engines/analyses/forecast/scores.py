"""The log score of predictions p rows ahead (Hirt and Dellaportas, section 6.2), and whether it can be trusted."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
import xarray as xr
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from engines.analyses.analysis import Findings
from engines.analyses.forecast.exact_scores import exact_logs
from engines.analyses.forecast.filters import Draws, feynman_kac_of, has_exact_scores, laid_out
from engines.analyses.forecast.from_fit import Ends, logs_from
from engines.analyses.forecast.guide import can_guide
from engines.analyses.forecast.settings import ForecastSettings
from engines.errors import Notice
from engines.inference.smc.filter import run_filter
from engines.model.discretisation.discretised import Discretised, observed
from engines.model.problem import Problem
from engines.numerics.pytrees import tree_where
from engines.runtime import Program

_FEW_PARTICLES, _LONE_PARTICLE = 8, 2  # Effective ones behind a score, over all the draws.
_FEW_DRAWS = 0.15  # Effective ones behind a score, as a share of the draws beyond the first.
_MOST_DOUBTFUL = 0.05  # The share of the rows.


@Program
def _logs(
    sizes: tuple[int, int],
    discretised: Discretised,
    is_row: Bool[Array, " nodes"],
    first: Int[Array, ""],
    draws: Float[Array, "draws p"],
    seed: Array,
) -> Float[Array, "draws 2 ahead nodes"]:
    """For each row, from each of the rows before it, from the node `first` on: the logs of two sums over particles.

    The sum of their weights is the predictive density, and that of the squares gives the effective sample size.
    A row's node is the last of its time. The rows in between are not seen, so particles pass them as the prior does,
    and are guided only over the last gap.
    """
    particles, ahead = sizes
    stops = is_row & (jnp.arange(len(is_row)) >= first)

    def at_draw(row: tuple[Array, PRNGKeyArray]) -> Array:
        parameters, (filter_key, key) = discretised.named(row[0]), jax.random.split(row[1])
        guided, prior = feynman_kac_of(discretised, parameters, True, stops), feynman_kac_of(discretised, parameters)
        history = run_filter(guided, filter_key, particles, "systematic", record=True).history
        assert history is not None

        def from_origin(origin: Array, logs: Array) -> Array:
            log_weights = jax.nn.log_softmax(history.log_weights[origin])

            def visit(carry: tuple) -> tuple:
                node, seen, free, led, gains, logs = carry
                own_key = jax.random.fold_in(jax.random.fold_in(key, origin), node)

                def moved(fk: Any, points: Array, is_needed: Array) -> tuple[Array, Array]:
                    still = points, jnp.zeros(particles)
                    return jax.lax.cond(is_needed, lambda: fk.propose(node, points, own_key), lambda: still)

                led, gains = tree_where(is_row[node], (free, jnp.zeros(particles)), (led, gains))
                led, corrections = moved(guided, led, prior.moves(node))
                is_last_gap = seen + 1 == ahead
                free = moved(prior, free, prior.moves(node) & ~is_last_gap)[0] if can_guide(discretised.model) else led
                gains += corrections + prior.log_potential(node + 1, led)
                terms = jnp.nan_to_num(log_weights + gains, nan=-jnp.inf, neginf=-jnp.inf)
                sums = jax.lax.cond(is_row[node + 1], _log_sums, lambda _: jnp.zeros(2), terms)
                logs = logs.at[:, jnp.where(is_row[node + 1], seen, ahead), node + 1].set(sums, mode="drop")
                return node + 1, seen + is_row[node + 1], free, led, gains, logs

            points = history.points[origin]
            start = origin, 0 * origin, points, points, jnp.zeros(particles), logs
            return jax.lax.while_loop(
                lambda now: is_row[origin] & (now[0] < prior.last) & (now[1] < ahead), visit, start
            )[-1]

        blank = jnp.full((2, ahead, discretised.capacity), jnp.nan, float)
        return jax.lax.fori_loop(first, prior.last, from_origin, blank)

    return jax.lax.map(at_draw, (draws, jax.random.split(jax.random.key(seed), len(draws))))


def _log_sums(log_terms: Float[Array, " particles"]) -> Float[Array, " 2"]:
    return jnp.stack([jax.nn.logsumexp(log_terms), jax.nn.logsumexp(2 * log_terms)])


def predictive_scores(
    problem: Problem, draws: Draws, settings: ForecastSettings, seed: int, ends: Ends | None = None
) -> Findings:
    """Of the held-out rows, or else of them all. A row with fewer than p before it has NaN for p.

    With `ends`, the particles start as those at the end of the fit, and no prediction is made from before it.
    """
    whole, rows = problem.whole or problem, []
    if ends is not None:
        whole = replace(whole, query_times=[problem.clock.end])
    discretised, sizes = laid_out(whole), (settings.count(problem) if ends is None else ends.shape[1], settings.ahead)
    lags = 1 + np.arange(settings.ahead)
    for index, time in enumerate(np.asarray(discretised.series.time)):
        seen = np.flatnonzero(observed(discretised.series)[index])
        nodes = seen[np.append(np.diff(time[seen]) > 0, True)[: len(seen)]]
        scored = nodes[time[nodes] > problem.clock.length] if problem.whole else nodes[1:]
        if not len(scored):
            continue
        own, is_row = discretised.alone(index), np.isin(np.arange(len(time)), nodes)
        if has_exact_scores(problem):
            logs = np.asarray(exact_logs(settings.ahead, own, is_row, draws[index]))[:, None]
        elif ends is not None:
            first, own_seed = np.flatnonzero(time <= problem.clock.length)[-1], np.int64(seed // 2 + index)
            logs = np.array(logs_from(settings.ahead, own, is_row, first, ends[index], draws[index], own_seed))
            nodes = nodes[-len(scored) - 1 :]
        else:
            first = nodes[max(len(nodes) - len(scored) - settings.ahead, 0)]
            logs = np.asarray(_logs(sizes, own, is_row, first, draws[index], np.int64(seed // 2 + index)))
            if problem.diffusion.has_one_path:  # Its one particle is exact, so there is no sample size to doubt.
                logs = logs[:, :1]
        logs = np.where(np.searchsorted(nodes, scored) >= lags[:, None], logs[..., scored], np.nan)
        rows.append(
            (logs, whole.clock.stamps(time[scored]), np.full(len(scored), (whole.dataset.labels or [""])[index]))
        )
    if not rows:
        return Findings()
    logs, stamps, labels = (np.concatenate(column, axis=-1) for column in zip(*rows, strict=True))
    coordinates = {"ahead": lags, "time": ("row", stamps), "series": ("row", labels)}
    group = xr.Dataset(_pooled(logs), coordinates, {"held_out": int(problem.whole is not None)})
    return Findings({"forecast/scores": group}, _warnings(group, settings, sizes[0], len(logs)))


@np.errstate(all="ignore")
def _pooled(logs: Float[np.ndarray, "draws sums ahead rows"]) -> dict[str, xr.DataArray]:
    """The scores of the mixture over the draws, with their diagnostics. Exact scores come with no sums of squares."""
    count, dimensions = len(logs), ("ahead", "row")
    total, *squares = scipy.special.logsumexp(logs, axis=0)
    score = xr.DataArray(total - math.log(count), dims=dimensions)
    influence = xr.DataArray(np.exp(logs[:, 0] - score.values), dims=("draw", *dimensions))
    variables = {
        "score": score,
        "mean": score.mean("row"),
        "error": influence.mean("row").std("draw") / math.sqrt(max(count - 1, 1)),
        "effective_draws": count / (influence**2).mean("draw"),
    }
    if squares:
        variables["effective_particles"] = xr.DataArray(np.exp(2 * total - squares[0]), dims=dimensions)
    return variables


def _warnings(scores: xr.Dataset, settings: ForecastSettings, particles: int, draws: int) -> list[str]:
    """A score that rests on a few particles or draws is usually too low, by more than its standard error says."""
    rows, has_particles = scores.sizes["row"], "effective_particles" in scores
    is_lost = np.isinf(scores["score"])
    is_doubtful = is_lost | (scores["effective_draws"] < 1 + _FEW_DRAWS * (draws - 1) - 1e-9)
    if has_particles:
        is_lost |= scores["effective_particles"] < _LONE_PARTICLE
        is_doubtful |= scores["effective_particles"] < _FEW_PARTICLES - 1e-9
    doubtful = int(np.any(is_doubtful, axis=0).sum())
    if not is_lost.any() and doubtful <= _MOST_DOUBTFUL * rows:
        return []
    opening = f"The forecast's scores cannot be trusted: for {doubtful:,} of {rows:,} rows"
    if not has_particles and is_lost.any():
        return [f"{opening} the prediction overflows, or gives the row no density."]
    key, present = ("particles", particles) if has_particles else ("draws", draws)
    what = "particles or draws of the parameters" if has_particles else "draws of the parameters"
    message = f'{opening} the score rests on very few {what}, and is probably too low. Under Forecast, raise "{key}".'
    return [Notice(message, settings.raising(("forecast", key), present, 10 * present))]
