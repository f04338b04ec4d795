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


class FeynmanKac(Protocol):
    """A Feynman-Kac model over the nodes 0 to `last`: a proposal, log potentials and a twisting function.

    Arrays over the nodes have the length `capacity`, which includes padding.
    """

    last: Int[Array, ""]
    capacity: int

    def start(self, key: PRNGKeyArray, count: int) -> tuple[Points, PerParticle]:
        """Particles at node 0, with the log of the prior's density over the proposal's."""

    def propose(self, node: Int[Array, ""], points: Points, key: PRNGKeyArray) -> tuple[Points, PerParticle]:
        """Particles at the node after `node`, with the log of the prior's density over the proposal's."""

    def log_potential(self, node: Int[Array, ""], points: Points) -> PerParticle:
        """The log likelihood of each particle at `node`."""

    def log_twist(self, node: Int[Array, ""], points: Points) -> PerParticle:
        """The log twisting function: an approximation to the log likelihood of all the data after `node`.

        It affects only which particles are resampled, so any choice leaves the estimate of the evidence unbiased.
        """

    def log_evidence_so_far(self, log_totals: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
        """The log evidence up to each node, from the filter's log mean weights, which include the twisting function."""

    def is_observed(self, node: Int[Array, ""]) -> Bool[Array, ""]:
        """Whether there is an observation at `node`."""

    def may_resample(self, node: Int[Array, ""]) -> Bool[Array, ""]:
        """Whether the weights at `node` are fit to resample by."""

    def moves(self, node: Int[Array, ""]) -> Bool[Array, ""]:
        """False if the next node is at the same time."""

    def log_transition(self, node: Int[Array, ""], point: Float[Array, " d"], later: Float[Array, " d"]) -> Array:
        """The prior's log density for the step from `node`, less a constant."""


class History(NamedTuple):
    """The filter at each node, after the potential is applied and before the resampling that gave `ancestors`."""

    points: Float[Array, "nodes particles d"]
    log_weights: Float[Array, "nodes particles"]  # Including `log_twists`.
    log_twists: Float[Array, "nodes particles"]
    ancestors: Int[Array, "nodes particles"]
    ess: Float[Array, " nodes"]
    log_total: Float[Array, " nodes"]  # The log of the mean weight.
    best: Float[Array, " nodes"]  # The highest log likelihood of any particle.


class Outcome(NamedTuple):
    """What one run of the filter found."""

    log_evidence: Float[Array, ""]
    lost: Int[Array, ""]  # Particles that became NaN or overflowed, and were given zero weight.
    fault: Int[Array, ""]  # The node at which no particle had any weight, or -1.
    history: History | None
    end: tuple[Points, PerParticle] | None = None  # The last particles, and their log weights.


class _Carry(NamedTuple):
    node: Int[Array, ""]
    points: Points
    log_weights: PerParticle
    outcome: Outcome


def _only_derivatives(values: Array) -> Array:
    """Zeros that have the derivatives of `values`."""
    return jnp.where(jnp.isfinite(values), values - stop_gradient(values), 0.0)


def run_filter(
    fk: FeynmanKac,
    key: PRNGKeyArray,
    count: int,
    resampling: str,
    estimator: str = "accumulator",
    record: bool = False,
    is_reversible: bool = False,
    keeps_first: bool = False,
) -> Outcome:
    """Run the particle filter once. The weights are never normalised, so their mean estimates the evidence.

    Args:
        fk: The Feynman-Kac model.
        key: The source of the random numbers.
        count: How many particles.
        resampling: A key of `RESAMPLERS`. All resample when the ESS falls under half, and "multinomial" also does at
            every observation.
        estimator: One of `ESTIMATORS`, which decides how derivatives pass through resampling.
        record: Whether to keep the `History`.
        is_reversible: Whether it is to be differentiated in reverse mode. The model must then have `rows`, its arrays
            over the nodes that carry derivatives, and `at(row)`. Indexing those arrays would make the cost quadratic.
        keeps_first: Whether the first particle is always its own ancestor, as conditional SMC needs.

    Returns:
        The log of an unbiased estimate of the evidence, with the last particles and any failure.
    """
    everyone = jnp.arange(count, dtype=jnp.int32)

    def resample(
        key: PRNGKeyArray, points: Points, log_weights: Array, log_twists: Array, log_total: Array
    ) -> tuple[Points, Array, Array]:
        ancestors = RESAMPLERS[resampling](key, stop_gradient(jnp.exp(log_weights + log_twists - log_total)))
        ancestors = ancestors.at[0].set(0) if keeps_first else ancestors
        if estimator == "autodiff":
            fresh = jax.nn.logsumexp(log_weights + log_twists) - math.log(count) - log_twists[ancestors]
        else:  # A particle inherits the derivatives of its ancestor's weight.
            fresh = log_total - log_twists[ancestors] + _only_derivatives(log_weights)[ancestors]
        return points[ancestors], fresh, ancestors

    def from_every_ancestor(node: Array, points: Points, log_weights: Array, later: Float[Array, " d"]) -> Array:
        """Poyiadjis, Doucet and Singh's estimator, quadratic in the particles: no path, so no path degeneracy."""
        return jax.nn.logsumexp(log_weights + jax.vmap(fk.log_transition, (None, 0, None))(node, points, later))

    def visit(carry: _Carry, fk: FeynmanKac = fk) -> _Carry:
        node, points, log_weights, outcome = carry
        choice_key, noise_key = jax.random.split(jax.random.fold_in(key, node + 1))
        log_potentials = fk.log_potential(node, points)
        log_twists = fk.log_twist(node, points)
        if estimator != "autodiff":
            log_twists = stop_gradient(log_twists)
        # The comparison is false for NaN too, and a point that is not finite makes the sum NaN.
        is_lost = ~(log_weights + log_potentials + log_twists + 0 * points.sum(axis=1) < jnp.inf)
        lost = outcome.lost + jnp.sum(is_lost & (log_weights != -jnp.inf))
        is_dead = is_lost | (log_weights + log_potentials == -jnp.inf)
        log_weights = jnp.where(is_dead, -jnp.inf, log_weights + log_potentials)
        log_twists = jnp.where(is_dead, 0.0, log_twists)
        twisted = stop_gradient(log_weights + log_twists)
        weights = jnp.exp(twisted - twisted.max())
        ess = weights.sum() ** 2 / jnp.sum(weights**2)
        log_total = twisted.max() + jnp.log(weights.sum() / count)
        is_due = (ess < count / 2) | (fk.is_observed(node) & (resampling == "multinomial"))
        parents, inherited, ancestors = jax.lax.cond(
            is_due & fk.may_resample(node) & (node < fk.last),
            resample,
            lambda key, points, log_weights, *_: (points, log_weights, everyone),
            *(choice_key, points, log_weights, log_twists, log_total),
        )
        history = outcome.history
        if history is not None:
            best = jnp.where(is_dead, -jnp.inf, log_potentials).max()
            row = History(
                points=points,
                log_weights=twisted,
                log_twists=log_twists,
                ancestors=ancestors,
                ess=ess,
                log_total=log_total,
                best=best,
            )
            history = jax.tree.map(lambda column, entry: column.at[node].set(entry), history, row)

        def move() -> tuple[Points, Array]:
            later, corrections = fk.propose(node, parents, noise_key)
            moved = jnp.where(inherited == -jnp.inf, -jnp.inf, inherited + corrections)
            if estimator == "marginal":
                alive = jnp.where(is_dead[:, None], points[jnp.argmin(is_dead)], points)
                mixed = jax.vmap(from_every_ancestor, (None, None, None, 0))(node, alive, log_weights, later)
                moved = stop_gradient(moved) + _only_derivatives(mixed)
            return later, moved

        later, moved = jax.lax.cond(fk.moves(node), move, lambda: (parents, inherited))
        fault = jnp.where(twisted.max() == -jnp.inf, node, -1)
        outcome = outcome._replace(lost=lost, fault=fault, history=history)
        return _Carry(node=node + 1, points=later, log_weights=moved, outcome=outcome)

    points, log_weights = fk.start(jax.random.fold_in(key, 0), count)
    scalar = jnp.zeros(())
    blank = History(
        points=points,
        log_weights=log_weights,
        log_twists=log_weights,
        ancestors=everyone,
        ess=scalar,
        log_total=scalar,
        best=scalar,
    )
    history = jax.tree.map(lambda each: jnp.zeros((fk.capacity, *each.shape), each.dtype), blank) if record else None
    zero = jnp.zeros((), int)
    outcome = Outcome(log_evidence=jnp.zeros(()), lost=zero, fault=zero - 1, history=history)
    carry = _Carry(node=zero, points=points, log_weights=log_weights, outcome=outcome)

    def goes_on(carry: _Carry) -> Array:
        return (carry.node <= fk.last) & (carry.outcome.fault < 0)

    if is_reversible:
        by_rows: Any = fk

        @jax.checkpoint
        def in_turn(carry: _Carry, row: Any) -> tuple[_Carry, None]:
            return jax.lax.cond(goes_on(carry), lambda: visit(carry, by_rows.at(row)), lambda: carry), None

        carry = jax.lax.scan(in_turn, carry, by_rows.rows, fk.capacity)[0]
    else:
        carry = jax.lax.while_loop(goes_on, visit, carry)
    _, points, log_weights, outcome = carry
    return outcome._replace(log_evidence=jax.nn.logsumexp(log_weights) - math.log(count), end=(points, log_weights))


def backward_paths(
    fk: FeynmanKac,
    history: History,
    key: PRNGKeyArray,
    count: int,
    joined: Callable[[Array, Points, Points], Points] = lambda node, points, later: points,
) -> Float[Array, "nodes count d"]:
    """Draw paths from the smoothing law, by backward sampling with a Metropolis step (Bunch and Godsill).

    At each node a path starts from its own ancestor, and is offered another particle. That costs no more than the
    filter, and keeps the paths from merging at early times. Where some direction has no noise, they keep their
    ancestors.

    Args:
        fk: The Feynman-Kac model that was filtered.
        history: The record of that run.
        key: The source of the random numbers.
        count: How many paths.
        joined: Given a node, the particles chosen there and the paths at the next node, the paths at this one. It is
            for paths that must remember what comes later.
    """

    def offer(node: Array, key: PRNGKeyArray) -> Array:
        log_weights = history.log_weights[node]
        return multinomial(key, jnp.exp(log_weights - log_weights.max()), count)

    def visit(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen, paths = carry
        node = fk.last - 1 - turn
        offer_key, accept_key = jax.random.split(jax.random.fold_in(key, turn + 1))
        pair = jnp.stack([history.ancestors[node, chosen], offer(node, offer_key)])
        densities = jax.vmap(jax.vmap(fk.log_transition, (None, 0, 0)), (None, 0, None))
        own, other = densities(node, history.points[node, pair], paths[node + 1]) - history.log_twists[node, pair]
        accepts = jnp.log(jax.random.uniform(accept_key, (count,))) < other - own
        chosen = jnp.where(accepts & fk.moves(node) & jnp.isfinite(other - own), pair[1], pair[0])
        return chosen, paths.at[node].set(joined(node, history.points[node, chosen], paths[node + 1]))

    chosen = offer(fk.last, jax.random.fold_in(key, 0))
    ends = history.points[fk.last, chosen]
    paths = jnp.tile(joined(fk.last, ends, ends), (fk.capacity, 1, 1))
    return jax.lax.fori_loop(0, fk.last, visit, (chosen, paths))[1]
