"""The log likelihood of each observation given a draw of the path and the parameters, for cross-validation.

An observation is a measurement or a count. Events and running losses have no rows that are probabilities: an event's
term is only half of a likelihood whose other half accrues between the events. So they are summed over equal stretches
of the window, and each stretch is one observation. A gate is a constraint that every draw meets, and is left out.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float, Int

from engines.inference.gaussian.factors import factors
from engines.inference.sampling.state import ChainState
from engines.inference.sampling.weights import is_gate, log_term
from engines.model.discretisation.bins import along_path, log_poisson
from engines.model.discretisation.discretised import Discretised, Series
from engines.model.discretisation.steps import natural
from engines.model.problem import Model, Problem
from engines.model.terms import VALUE, PointTerm, RunningLoss

STRETCHES = 50
STORED_NUMBERS = 2**23  # Past this the draws are thinned,
FEWEST_DRAWS = 32  # but each chain keeps so many.


class _Slots(NamedTuple):
    """What one term's places in the store hold, over the series. `time` is elapsed time."""

    source: str
    time: Float[np.ndarray, "series slots"]
    is_used: np.ndarray


def _has_rows(model: Model, term: PointTerm | RunningLoss, data: Mapping[str, Any]) -> bool:
    """Whether each row of a term is an observation in itself."""
    return isinstance(term, PointTerm) and not is_gate(term) and (VALUE in data or not model.losses)


def _stretch_of(time: Any, xp: Any) -> Int[Any, "... nodes"]:
    return xp.minimum((STRETCHES * time / time[..., -1:]).astype(int), STRETCHES - 1)


def log_likelihoods(discretised: Discretised, chain_state: ChainState) -> Float[Array, "series slots"]:
    """Of one draw: each term's rows, then the nodes of each term for bins, and then the stretches."""
    model, parameters = discretised.model, discretised.parameters(chain_state.position.point)

    def of_series(series: Series, states: Float[Array, "nodes d"]) -> Float[Array, " slots"]:
        parts, accrued = [jnp.zeros(0)], jnp.zeros(len(states))
        for factor in factors(model, series):
            values = factor.each_row(log_term, parameters, states[factor.node])
            if _has_rows(model, factor.term, factor.data):
                parts.append(values)
            elif not is_gate(factor.term):
                accrued = factor.add_to(accrued, values)
        for term, binned in zip(model.bins, series.bins, strict=True):
            parts.append(log_poisson(binned.count, along_path(term, binned, parameters, states)))
        if model.losses:
            parts.append(jnp.zeros(STRETCHES).at[_stretch_of(series.time, jnp)].add(accrued))
        return jnp.concatenate(parts)

    return jax.vmap(of_series)(discretised.series, natural(model.diffusion, chain_state.path))


def empty_store(discretised: Discretised, chains: int, draws: int) -> Float[Array, "chains kept series slots"]:
    """Room for every draw's log likelihoods or, for a long series, for those of evenly spaced draws."""
    model, series = discretised.model, discretised.series
    pairs = zip(model.points, series.points, strict=True)
    slots = sum(rows.node.shape[1] for term, rows in pairs if _has_rows(model, term, rows.data))
    slots += len(model.bins) * discretised.capacity + (STRETCHES if model.losses else 0)
    room = STORED_NUMBERS // max(chains * len(series.time) * slots, 1)
    return jnp.zeros((chains, min(draws, max(room, FEWEST_DRAWS)), len(series.time), slots))


def _slots(problem: Problem, discretised: Discretised) -> Iterator[_Slots]:
    """In the order of `log_likelihoods`. On the host."""
    model, series, time = discretised.model, discretised.series, np.asarray(discretised.series.time)
    sources = []
    for number, each in enumerate(problem.contributions, 1):
        columns = [signal.column for signal in each.signals] if len(each.signals) == len(each.points) else []
        columns = [each.signals[origin.signal].column for origin in each.origins] or columns or list(each.undrawable)
        sources += [column or f"likelihood {number}" for column in columns or [""] * len(each.points)]
    for source, term, rows in zip(sources, model.points, series.points, strict=True):
        if _has_rows(model, term, rows.data):
            yield _Slots(source, np.take_along_axis(time, np.asarray(rows.node), axis=1), np.asarray(rows.live))
    for bins, binned in zip(problem.bins, series.bins, strict=True):
        yield _Slots(bins.column, time, np.asarray(binned.closes))
    if model.losses:
        own, node = np.nonzero(np.sum([each.weight for each in series.losses], axis=0))
        is_used = np.zeros((len(time), STRETCHES), bool)
        is_used[own, _stretch_of(time, np)[own, node]] = True
        yield _Slots("stretch", time[:, -1:] * np.arange(1, STRETCHES + 1) / STRETCHES, is_used)


def log_likelihood_group(
    problem: Problem,
    discretised: Discretised,
    store: Float[np.ndarray, "chains kept series slots"],
    planned: int,
    drawn: int,
) -> dict[str, xr.Dataset]:
    """ArviZ's group `log_likelihood`, for the first `drawn` of the `planned` draws, if anything is observed."""
    if not (slots := list(_slots(problem, discretised))):
        return {}
    chains, kept = store.shape[:2]
    draw = -(-np.arange(1, kept + 1) * planned // kept) - 1  # A place keeps the last draw that falls in it.
    draw = draw[draw < drawn]
    series, slot = np.nonzero(np.concatenate([each.is_used for each in slots], axis=1))
    time = np.concatenate([each.time for each in slots], axis=1)[series, slot]
    sources = np.repeat([each.source for each in slots], [each.time.shape[1] for each in slots])
    coordinates: dict[str, Any] = {
        "chain": np.arange(chains),
        "draw": draw,
        "observation": np.arange(len(slot)),
        "time": ("observation", problem.clock.stamps(time)),
        "source": ("observation", sources[slot]),
    }
    if problem.dataset.series_count > 1:
        labels = np.array(problem.dataset.labels, str)[np.asarray(discretised.series.number)]
        coordinates["series"] = ("observation", labels[series])
    values = np.asarray(store)[:, : len(draw), series, slot]
    return {"log_likelihood": xr.Dataset({"data": (("chain", "draw", "observation"), values)}, coordinates)}
