"""Small runs of the particle filter on a fit's own proposal, reduced to what a test of that fit needs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.inference.capabilities import Answer, Proposes
from engines.inference.method import State
from engines.inference.smc.filter import FeynmanKac, run_filter
from engines.inference.smc.summing import Summing
from engines.model.discretisation.discretised import Discretised
from engines.model.discretisation.steps import SCHEMES
from engines.runtime import Program, on_host

PARTICLES = 64
_BATCH = 8  # The runs that share one making of the proposal.


class Probe(NamedTuple):
    """States are in working coordinates.

    The weights at a node include the twisting function, which stands for the later data. So in a guided run the
    moments are nearly those of the smoothing law, with no pass backwards.
    """

    log_evidence: Float[Array, "*runs"]  # Minus infinity if the filter lost every particle.
    so_far: Float[Array, "*runs nodes"]  # The log evidence of the data up to each node.
    ess: Float[Array, "*runs nodes"]
    mean: Float[Array, "*runs nodes d"]
    variance: Float[Array, "*runs nodes d"]
    path: Float[Array, "*runs nodes d"]  # The ancestry of the heaviest of the last particles.


def _run(fk: FeynmanKac, size: int, key: PRNGKeyArray) -> Probe:
    outcome = run_filter(fk, key, PARTICLES, "systematic", record=True)
    history = outcome.history
    assert history is not None

    def visit(turn: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (later, weights, found), node = carry, fk.last - turn
        if isinstance(fk, Summing):  # The twisting function knows no open bin, so weigh by the last descendants.
            weights = jnp.zeros(PARTICLES).at[history.ancestors[node]].add(weights)
        else:
            weights = jax.nn.softmax(history.log_weights[node])
        points, own = history.points[node, :, :size], history.ancestors[node, later]
        alive = jnp.where(weights[:, None] > 0, points, 0.0)
        mean = jnp.sum(weights[:, None] * alive, axis=0)
        variance = jnp.sum(weights[:, None] * (alive - mean) ** 2, axis=0)
        return own, weights, found.at[node].set(jnp.stack([mean, variance, points[own]]))

    last_weights = jax.nn.softmax(history.log_weights[fk.last])
    heaviest = jnp.argmax(last_weights).astype(history.ancestors.dtype)
    *_, found = jax.lax.fori_loop(0, fk.last + 1, visit, (heaviest, last_weights, jnp.zeros((fk.capacity, 3, size))))
    return Probe(
        log_evidence=jnp.where(outcome.fault < 0, outcome.log_evidence, -jnp.inf),
        so_far=history.log_total,
        ess=history.ess,
        mean=found[:, 0],
        variance=found[:, 1],
        path=found[:, 2],
    )


@Program
def _runs(
    method: Proposes,
    discretised: Discretised,
    state: State,
    series: Int[Array, ""],
    strength: Float[Array, ""],
    count: Int[Array, ""],
    seed: Int[Array, ""],
) -> tuple[Probe, Int[Array, ""]]:
    """The first `count` of `_BATCH` runs, and the last node that is no padding."""
    proposal = method.fitted_proposal(discretised, state, series, SCHEMES[0], strength)
    fk = Summing(proposal) if discretised.model.bins else proposal
    size = discretised.model.diffusion.dimension

    def add_run(number: Array, runs: Probe) -> Probe:
        run = _run(fk, size, jax.random.fold_in(jax.random.key(seed), number))
        return jax.tree.map(lambda every, own: every.at[number].set(own), runs, run)

    over_nodes, over_states = jnp.zeros((_BATCH, fk.capacity)), jnp.zeros((_BATCH, fk.capacity, size))
    blank = Probe(jnp.zeros(_BATCH), over_nodes, over_nodes, over_states, over_states, over_states)
    runs = jax.lax.fori_loop(0, count, add_run, blank)
    return runs._replace(so_far=jax.vmap(fk.log_evidence_so_far)(runs.so_far)), fk.last


def probes(
    method: Proposes, answer: Answer, series: int, runs: int, is_guided: bool, generator: np.random.Generator
) -> Probe:
    """Independent runs on one series of `answer`, as NumPy arrays. An unguided run is the bootstrap filter."""
    place: tuple[Any, ...] = method, answer.discretised, answer.state, np.int64(series), np.float64(is_guided)
    batches = []
    for done in range(0, runs, _BATCH):
        count = min(runs - done, _BATCH)
        (log_evidence, *others), last = on_host(_runs(*place, np.int64(count), generator.integers(2**62)))
        batches.append(Probe(log_evidence[:count], *(each[:count, : last + 1] for each in others)))
    return jax.tree.map(lambda *each: np.concatenate(each), *batches)
