"""The likelihood of one series along the solution from a given initial state."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from engines.model.discretisation.discretised import Series, accumulate, log_weight
from engines.model.discretisation.flow import Flow, Progress
from engines.model.problem import Model


class Solution(NamedTuple):
    """The state at each node, what each node adds to the log likelihood, and the steps that the solver took."""

    path: Float[Array, "nodes d"]
    shares: Float[Array, " nodes"]
    steps: Int[Array, ""]


def has_terms(series: Series) -> Bool[Array, " nodes"]:
    """The nodes at which the likelihood reads the state."""
    each = [rows.at_node >= 0 for rows in series.points] + [loss.weight > 0 for loss in series.losses]
    each += [binned.closes | (binned.before.weight + binned.after.weight > 0) for binned in series.bins]
    return jnp.any(jnp.stack([jnp.zeros(len(series.time), bool), *each]), axis=0)


def nodes_to_solve(series: Series, horizon: Any) -> Int[Array, ""]:
    """How many nodes it takes to reach the last term within a share `horizon` of the time that the terms span."""
    is_read = has_terms(series)
    first, last = jnp.min(jnp.where(is_read, series.time, series.time[-1])), jnp.max(is_read * series.time)
    is_within = is_read & (last - series.time >= (1 - horizon) * (last - first))
    return jnp.max(jnp.where(is_within, jnp.arange(len(is_read)) + 1, 0))


def stops(series: Series) -> Bool[Array, " nodes"]:
    """The nodes at which the solver must stop for the likelihood: those with a term or a change in a column."""
    changes = [column != jnp.roll(column, 1) for name, column in series.data.items() if name != "t"]
    return jnp.any(jnp.stack([has_terms(series), *changes]), axis=0)


def _visit(
    model: Model, flow: Flow, before: Array, node: Array, progress: Progress, sums: Array
) -> tuple[Progress, Array, Array]:
    """The solver at `node`, the sums in the open bins after it, and its share of the log likelihood."""
    progress = flow.arrive(progress, before, node)
    state = flow.state(progress.point)
    closed, sums = accumulate(model, flow.series, flow.parameters, node, state, sums)
    return progress, sums, closed + log_weight(model, flow.series, flow.parameters, node, state)


def log_likelihood(
    model: Model, flow: Flow, is_stop: Bool[Array, " nodes"], nodes: Int[Array, ""]
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """That of the terms at the first so many `nodes`, and the steps taken. It is NaN if the solution fails."""

    def add(carry: tuple[Array, Progress, Array, Array]) -> tuple[Array, Progress, Array, Array]:
        last, progress, sums, total = carry
        node = jax.lax.while_loop(lambda node: ~is_stop[node], lambda node: node + 1, last + 1)
        progress, sums, share = _visit(model, flow, jnp.maximum(last, 0), node, progress, sums)
        return node, progress, sums, total + share

    first = jnp.full((), -1, int), flow.begin(), jnp.zeros(len(model.bins)), jnp.zeros(())
    _, progress, _, total = jax.lax.while_loop(lambda carry: carry[0] + 1 < nodes, add, first)
    return jnp.where(jnp.isnan(progress.point).any(), jnp.nan, total), progress.steps


def solution(model: Model, flow: Flow) -> Solution:
    """The whole path, which is NaN from wherever the solver fails."""

    def visit(carry: tuple[Progress, Array], node: Array) -> tuple[tuple[Progress, Array], tuple[Array, Array]]:
        progress, sums, share = _visit(model, flow, jnp.maximum(node - 1, 0), node, *carry)
        return (progress, sums), (flow.state(progress.point), share)

    first = flow.begin(), jnp.zeros(len(model.bins))
    (progress, _), (path, shares) = jax.lax.scan(visit, first, jnp.arange(len(flow.series.time)))
    return Solution(path, shares, progress.steps)
