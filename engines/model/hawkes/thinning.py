"""Simulating a Hawkes process by Ogata's thinning."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.model.hawkes.excitation import Kernel


class Thinned(NamedTuple):
    """The first events, as many as there is room for; and the intensity at each node."""

    time: Float[Array, " capacity"]
    mark: Int[Array, " capacity"]
    total: Int[Array, ""]
    rates: Float[Array, "nodes types"]


def thin(
    kernel: Kernel,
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
    types = len(excitation)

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
        excitation += kernel.jump(occurs * jax.nn.one_hot(mark, types), jax.random.normal(jump_key, excitation.shape))
        place = jnp.where(occurs, found.total, capacity)
        found = Thinned(
            found.time.at[place].set(later, mode="drop"),
            found.mark.at[place].set(mark, mode="drop"),
            found.total + occurs,
            found.rates.at[jnp.where(leaves, node + 1, len(time))].set(rates, mode="drop"),
        )
        return node + leaves, later, excitation, turn + 1, found

    def goes_on(carry: tuple) -> Array:
        return (carry[0] < len(time) - 1) & (carry[4].total < cap) & (carry[3] < 50 * cap + len(time))

    zero = jnp.zeros((), int)
    first = kernel.link(baseline[0] + excitation.sum(axis=1))
    blank = Thinned(
        jnp.full(capacity, jnp.inf), jnp.full(capacity, zero - 1), zero, (jnp.nan * baseline).at[0].set(first)
    )
    return jax.lax.while_loop(goes_on, attempt, (zero, time[0], excitation, zero, blank))[4]
