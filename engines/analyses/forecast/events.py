"""Predicting each event's type and time from the events before it (Hirt and Dellaportas, table 2).

The paper samples the next event. Here the chance of each type is integrated over the wait, which has no noise.
"""

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.analyses.forecast.filters import Draws, feynman_kac_of, laid_out
from engines.analyses.forecast.settings import ForecastSettings
from engines.inference.smc.filter import run_filter
from engines.model.discretisation.discretised import Discretised
from engines.model.problem import Problem
from engines.runtime import Program

_CELLS = 63


@Program
def _predicted(
    particles: int,
    discretised: Discretised,
    lags: Float[Array, " edges"],
    first: Int[Array, ""],
    draws: Float[Array, "draws p"],
    seed: Array,
) -> tuple[Float[Array, "nodes types"], Float[Array, "nodes edges"]]:
    """From each node on from `first`: the chance that each type comes next, and that none has come by each lag."""
    middles, widths = (lags[1:] + lags[:-1]) / 2, jnp.diff(lags)

    def add(totals: tuple[Array, Array], row: tuple[Array, PRNGKeyArray]) -> tuple[tuple[Array, Array], None]:
        fk, (filter_key, key) = feynman_kac_of(discretised, discretised.named(row[0])), jax.random.split(row[1])
        history = run_filter(fk, filter_key, particles, "systematic", record=True).history
        assert history is not None

        def predict(node: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
            after, _ = fk.jumped(node, history.points[node], jax.random.fold_in(key, node))
            rates = fk.kernel.link(fk.baseline(node, middles) + jax.vmap(fk.kernel.faded, (0, None))(after, middles))
            total = rates.sum(axis=-1)
            survival = jnp.exp(-jnp.pad(jnp.cumsum(total * widths, axis=1), ((0, 0), (1, 0))))
            chances = jnp.sum((-jnp.diff(survival) / (total + 1e-300))[..., None] * rates, axis=1)
            weights = jax.nn.softmax(history.log_weights[node]) / len(draws)
            return totals[0].at[node].add(weights @ chances), totals[1].at[node].add(weights @ survival)

        return jax.lax.fori_loop(first, fk.last + 1, predict, totals), None

    assert discretised.model.process
    zeros = (
        jnp.zeros((discretised.capacity, len(discretised.model.process.types))),
        jnp.zeros((discretised.capacity, len(lags))),
    )
    return jax.lax.scan(add, zeros, (draws, jax.random.split(jax.random.key(seed), len(draws))))[0]


def _medians(lags: Float[np.ndarray, " edges"], survival: Float[np.ndarray, "n edges"]) -> Float[np.ndarray, " n"]:
    """NaN where the chance of any event stays under a half."""
    logs, past = np.log(np.maximum(survival, 1e-300)), np.argmax(survival < 0.5, axis=1)
    before, after = (logs[np.arange(len(logs)), past - back] for back in (1, 0))
    share = (before - np.log(0.5)) / np.where(past > 0, before - after, np.nan)
    return lags[past - 1] + share * (lags[past] - lags[past - 1])


def event_predictions(problem: Problem, draws: Draws, settings: ForecastSettings, seed: int) -> dict[str, xr.Dataset]:
    """Of the held-out events, or else of them all. Events that share a time share their prediction."""
    whole, rows = problem.whole or problem, []
    events, fitted, discretised = whole.events, problem.events, laid_out(whole)
    assert events and fitted
    for index, nodes in enumerate(np.asarray(discretised.series.time)):
        own = np.flatnonzero((events.series == index) & (events.time > (problem.clock.length if problem.whole else 0)))
        if not len(own := own[np.argsort(events.time[own], kind="stable")]):
            continue
        origins = np.searchsorted(nodes, events.time[own]) - 1
        values = dict(zip(problem.parameters, draws[index, 0], strict=True))
        pace = 10 * np.sum(events.series == index) / whole.clock.length
        fastest = 4 * max(pace, events.process.fastest_decay(values))
        lags = np.expm1(np.linspace(0, np.log1p(fastest * whole.clock.length), _CELLS + 1)) / fastest
        arguments = discretised.alone(index), lags, origins[0], draws[index], np.int64(seed // 2 + index)
        chances, survival = (np.asarray(each)[origins] for each in _predicted(settings.count(problem), *arguments))
        label = np.full(len(own), (whole.dataset.labels or [""])[index])
        rows.append((chances, _medians(lags, survival), events.time[own] - nodes[origins], own, label))
    if not rows:
        return {}
    chances, median, wait, own, labels = map(np.concatenate, zip(*rows, strict=True))
    types, marks = events.process.labels, events.mark[own]
    commonest = np.bincount(fitted.mark, minlength=len(types)).argmax()
    variables = {
        "probability": (("event", "type"), chances / chances.sum(axis=1, keepdims=True)),
        "median_wait": ("event", median),
        "wait": ("event", wait),
        "error_rate": np.mean(chances.argmax(axis=1) != marks),
        "commonest_error_rate": np.mean(marks != commonest),
    }
    about = {"time": whole.clock.stamps(events.time[own]), "mark": types[marks], "series": labels}
    coordinates = {"type": types, **{name: ("event", column) for name, column in about.items()}}
    return {"forecast/events": xr.Dataset(variables, coordinates, {"held_out": int(problem.whole is not None)})}
