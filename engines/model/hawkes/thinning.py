"""Simulating a Hawkes process by Ogata's thinning."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.model.expressions.formula import Scope
from engines.model.hawkes.events import Donors, Sources
from engines.model.hawkes.excitation import Process
from engines.runtime import Program


class Thinned(NamedTuple):
    """The first events, as many as there is room for; and the intensity at each node.

    `donor` is the row of the `Donors` whose columns each event took.
    """

    time: Float[Array, " capacity"]
    mark: Int[Array, " capacity"]
    total: Int[Array, ""]
    rates: Float[Array, "nodes types"]
    donor: Int[Array, " capacity"]


def thin(
    process: Process,
    parameters: Scope,
    donors: Donors | None,
    time: Float[Array, " nodes"],
    baseline: Float[Array, "nodes types"],
    excitation: Float[Array, "types decays"],
    key: PRNGKeyArray,
    capacity: int,
    cap: int,
) -> Thinned:
    """From the `excitation` at the first node, with a baseline that is linear between nodes.

    It gives up after `cap` events, and the later rates are then NaN. Between events the positive parts of the
    excitation only fade, which bounds the intensity.
    """
    types, kernel = len(excitation), process.kernel(parameters)
    productivities = process.productivities(parameters, donors.mark, donors.columns) if donors else None

    def jump(mark: Array, occurs: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        """What a new event adds, and its donor."""
        if donors is None or productivities is None:
            return kernel.jump(occurs * jax.nn.one_hot(mark, types), jax.random.normal(key, excitation.shape)), 0 * mark
        donor = donors.first[mark] + jax.random.randint(key, (), 0, donors.sizes[mark])
        return jnp.where(occurs, kernel.impulses(mark[None], productivities[donor][None])[0], 0.0), donor

    def attempt(carry: tuple) -> tuple:
        node, now, excitation, turn, found = carry
        wait_key, mark_key, jump_key = jax.random.split(jax.random.fold_in(key, turn), 3)
        highest = jnp.maximum(baseline[node], baseline[node + 1]) + jnp.maximum(excitation, 0).sum(axis=1)
        bound = kernel.link(highest).sum()
        later = now + jax.random.exponential(wait_key) / bound
        leaves = ~(later < time[node + 1])
        later = jnp.where(leaves, time[node + 1], later)
        excitation *= jnp.exp(-kernel.decay * (later - now))
        share = jnp.where(leaves, 1.0, (later - time[node]) / (time[node + 1] - time[node]))
        rates = kernel.link((1 - share) * baseline[node] + share * baseline[node + 1] + excitation.sum(axis=1))
        mark = jnp.sum(jnp.cumsum(rates) <= jax.random.uniform(mark_key) * bound)
        occurs = ~leaves & (mark < types)
        added, donor = jump(jnp.minimum(mark, types - 1), occurs, jump_key)
        excitation += added
        place = jnp.where(occurs, found.total, capacity)
        found = Thinned(
            found.time.at[place].set(later, mode="drop"),
            found.mark.at[place].set(mark, mode="drop"),
            found.total + occurs,
            found.rates.at[jnp.where(leaves, node + 1, len(time))].set(rates, mode="drop"),
            found.donor.at[place].set(donor, mode="drop"),
        )
        return node + leaves, later, excitation, turn + 1, found

    def goes_on(carry: tuple) -> Array:
        return (carry[0] < len(time) - 1) & (carry[4].total < cap) & (carry[3] < 50 * cap + len(time))

    zero = jnp.zeros((), int)
    first = kernel.link(baseline[0] + excitation.sum(axis=1))
    blank = Thinned(
        time=jnp.full(capacity, jnp.inf),
        mark=jnp.full(capacity, zero - 1),
        total=zero,
        rates=(jnp.nan * baseline).at[0].set(first),
        donor=jnp.full(capacity, zero),
    )
    return jax.lax.while_loop(goes_on, attempt, (zero, time[0], excitation, zero, blank))[4]


@Program
def thin_series(
    constants: tuple[Process, int],
    parameters: Scope,
    donors: Donors | None,
    history: Sources | None,
    time: Float[Array, " nodes"],
    baseline: Float[Array, "nodes types"],
    seed: Int[Array, ""],
) -> Thinned:
    """A whole series that follows its `history`. `constants` are the process, and the most events to draw."""
    process, capacity = constants
    first = process.inherited(parameters, history) * jnp.exp(-process.kernel(parameters).decay * time[0])
    return thin(process, parameters, donors, time, baseline, first, jax.random.key(seed), capacity, capacity)
