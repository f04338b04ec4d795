"""The particle filter, on the least that it needs of a model (Subramani, algorithms 1 and 3).

Derivatives come from forward-mode differentiation, so that each particle carries its own: they are the alpha and
beta of algorithm 3, and need no memory for past steps. What resampling does to them decides the estimator.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from engines.numerics.resampling import multinomial, systematic

ESTIMATORS = ("accumulator", "marginal", "autodiff")
RESAMPLERS = {"systematic": systematic, "multinomial": multinomial, "adaptive": multinomial}

Points = Float[Array, "particles d"]
PerParticle = Float[Array, " particles"]


class Flow(Protocol):
    """A model with its proposal, over the nodes 0 to `last`."""

    last: Int[Array, ""]
    capacity: int

    def start(self, key: PRNGKeyArray, count: int) -> tuple[Points, PerParticle]:
        """Particles at node 0, with the log of the prior's density over the proposal's."""

    def propose(self, node: Int[Array, ""], points: Points, key: PRNGKeyArray) -> tuple[Points, PerParticle]:
        """The same, at the node after `node`."""

    def weigh(self, node: Int[Array, ""], points: Points) -> PerParticle:
        """The log likelihood at a node."""

    def look(self, node: Int[Array, ""], points: Points) -> PerParticle:
        """A guess at the log likelihood of all that comes later, by which to resample. Any guess is valid."""

    def is_observed(self, node: Int[Array, ""]) -> Bool[Array, ""]: ...

    def may_resample(self, node: Int[Array, ""]) -> Bool[Array, ""]: ...

    def moves(self, node: Int[Array, ""]) -> Bool[Array, ""]:
        """False if the next node is at the same time."""

    def log_transition(self, node: Int[Array, ""], point: Float[Array, " d"], later: Float[Array, " d"]) -> Array:
        """The prior's log density for the step from `node`, less a constant."""


class History(NamedTuple):
    """At each node: after the weighing, and before the resampling that gave `ancestors`."""

    points: Float[Array, "nodes particles d"]
    log_weights: Float[Array, "nodes particles"]  # With the guess at what comes later.
    guesses: Float[Array, "nodes particles"]
    ancestors: Int[Array, "nodes particles"]
    ess: Float[Array, " nodes"]
    log_total: Float[Array, " nodes"]
    best: Float[Array, " nodes"]  # The highest log likelihood of any particle.


class Outcome(NamedTuple):
    log_evidence: Float[Array, ""]
    lost: Int[Array, ""]  # Particles that became NaN or overflowed, and were given zero weight.
    fault: Int[Array, ""]  # The node at which no particle had any weight, or -1.
    history: History | None
    end: tuple[Points, PerParticle] | None = None  # The last particles, and their log weights.


_Carry = tuple[Int[Array, ""], Points, PerParticle, Outcome]


def _only_derivatives(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values - stop_gradient(values), 0.0)


def run_filter(
    flow: Flow,
    key: PRNGKeyArray,
    count: int,
    resampling: str,
    estimator: str = "accumulator",
    record: bool = False,
    is_reversible: bool = False,
    keeps_first: bool = False,
) -> Outcome:
    """The estimate of the evidence is unbiased. Weights are never normalised: their mean is that estimate.

    To be differentiated backwards, it must be `is_reversible`. The flow then has `rows`, its arrays over the nodes that
    carry derivatives, and is put `at` each row in turn, since to index them would make the cost quadratic.
    With `keeps_first`, the first particle is always its own ancestor, as conditional SMC needs.
    """
    everyone = jnp.arange(count, dtype=jnp.int32)

    def resample(
        key: PRNGKeyArray, points: Points, log_weights: Array, guesses: Array, log_total: Array
    ) -> tuple[Points, Array, Array]:
        ancestors = RESAMPLERS[resampling](key, stop_gradient(jnp.exp(log_weights + guesses - log_total)))
        ancestors = ancestors.at[0].set(0) if keeps_first else ancestors
        if estimator == "autodiff":
            fresh = jax.nn.logsumexp(log_weights + guesses) - math.log(count) - guesses[ancestors]
        else:  # A particle inherits the derivatives of its ancestor's weight.
            fresh = log_total - guesses[ancestors] + _only_derivatives(log_weights)[ancestors]
        return points[ancestors], fresh, ancestors

    def from_every_ancestor(node: Array, points: Points, log_weights: Array, later: Float[Array, " d"]) -> Array:
        """Poyiadjis, Doucet and Singh's estimator, quadratic in the particles: no path, so no path degeneracy."""
        return jax.nn.logsumexp(log_weights + jax.vmap(flow.log_transition, (None, 0, None))(node, points, later))

    def visit(carry: _Carry, flow: Flow = flow) -> _Carry:
        node, points, log_weights, outcome = carry
        choice_key, noise_key = jax.random.split(jax.random.fold_in(key, node + 1))
        likelihoods = flow.weigh(node, points)
        guesses = stop_gradient(flow.look(node, points)) if estimator != "autodiff" else flow.look(node, points)
        is_lost = ~(log_weights + likelihoods + guesses + 0 * points.sum(axis=1) < jnp.inf)
        lost = outcome.lost + jnp.sum(is_lost & (log_weights != -jnp.inf))
        is_dead = is_lost | (log_weights + likelihoods == -jnp.inf)
        log_weights, guesses = jnp.where(is_dead, -jnp.inf, log_weights + likelihoods), jnp.where(is_dead, 0.0, guesses)
        guided = stop_gradient(log_weights + guesses)
        weights = jnp.exp(guided - guided.max())
        ess, log_total = weights.sum() ** 2 / jnp.sum(weights**2), guided.max() + jnp.log(weights.sum() / count)
        is_due = (ess < count / 2) | (flow.is_observed(node) & (resampling == "multinomial"))
        parents, inherited, ancestors = jax.lax.cond(
            is_due & flow.may_resample(node) & (node < flow.last),
            resample,
            lambda key, points, log_weights, *_: (points, log_weights, everyone),
            *(choice_key, points, log_weights, guesses, log_total),
        )
        history = outcome.history
        if history is not None:
            best = jnp.where(is_dead, -jnp.inf, likelihoods).max()
            row = History(points, guided, guesses, ancestors, ess, log_total, best)
            history = jax.tree.map(lambda column, entry: column.at[node].set(entry), history, row)

        def move() -> tuple[Points, Array]:
            later, corrections = flow.propose(node, parents, noise_key)
            moved = jnp.where(inherited == -jnp.inf, -jnp.inf, inherited + corrections)
            if estimator == "marginal":
                alive = jnp.where(is_dead[:, None], points[jnp.argmin(is_dead)], points)
                mixed = jax.vmap(from_every_ancestor, (None, None, None, 0))(node, alive, log_weights, later)
                moved = stop_gradient(moved) + _only_derivatives(mixed)
            return later, moved

        later, moved = jax.lax.cond(flow.moves(node), move, lambda: (parents, inherited))
        fault = jnp.where(guided.max() == -jnp.inf, node, -1)
        return node + 1, later, moved, Outcome(outcome.log_evidence, lost, fault, history)

    points, log_weights = flow.start(jax.random.fold_in(key, 0), count)
    blank = History(points, log_weights, log_weights, everyone, *jnp.zeros((3,)))
    history = jax.tree.map(lambda each: jnp.zeros((flow.capacity, *each.shape), each.dtype), blank) if record else None
    zero = jnp.zeros((), int)
    carry = zero, points, log_weights, Outcome(jnp.zeros(()), zero, zero - 1, history)

    def goes_on(carry: _Carry) -> Array:
        return (carry[0] <= flow.last) & (carry[3].fault < 0)

    if is_reversible:
        by_rows: Any = flow

        @jax.checkpoint
        def in_turn(carry: _Carry, row: Any) -> tuple[_Carry, None]:
            return jax.lax.cond(goes_on(carry), lambda: visit(carry, by_rows.at(row)), lambda: carry), None

        carry = jax.lax.scan(in_turn, carry, by_rows.rows, flow.capacity)[0]
    else:
        carry = jax.lax.while_loop(goes_on, visit, carry)
    _, points, log_weights, outcome = carry
    return outcome._replace(log_evidence=jax.nn.logsumexp(log_weights) - math.log(count), end=(points, log_weights))


def backward_paths(
    flow: Flow,
    history: History,
    key: PRNGKeyArray,
    count: int,
    joined: Callable[[Array, Points, Points], Points] = lambda node, points, later: points,
) -> Float[Array, "nodes count d"]:
    """Paths from the smoothing law, by backward sampling with a Metropolis step (Bunch and Godsill).

    Each path starts from its own ancestor, and is offered another particle. That costs no more than the filter,
    and keeps the paths from merging at early times. Where some direction has no noise, they keep their ancestors.
    `joined` makes the chosen particles into the heads of the paths, where those must remember what comes later.
    """

    def offer(node: Array, key: PRNGKeyArray) -> Array:
        log_weights = history.log_weights[node]
        return multinomial(key, jnp.exp(log_weights - log_weights.max()), count)

    def visit(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen, paths = carry
        node = flow.last - 1 - turn
        offer_key, accept_key = jax.random.split(jax.random.fold_in(key, turn + 1))
        pair = jnp.stack([history.ancestors[node, chosen], offer(node, offer_key)])
        densities = jax.vmap(jax.vmap(flow.log_transition, (None, 0, 0)), (None, 0, None))
        own, other = densities(node, history.points[node, pair], paths[node + 1]) - history.guesses[node, pair]
        accepts = jnp.log(jax.random.uniform(accept_key, (count,))) < other - own
        chosen = jnp.where(accepts & flow.moves(node) & jnp.isfinite(other - own), pair[1], pair[0])
        return chosen, paths.at[node].set(joined(node, history.points[node, chosen], paths[node + 1]))

    chosen = offer(flow.last, jax.random.fold_in(key, 0))
    ends = history.points[flow.last, chosen]
    paths = jnp.tile(joined(flow.last, ends, ends), (flow.capacity, 1, 1))
    return jax.lax.fori_loop(0, flow.last, visit, (chosen, paths))[1]
