"""The prior from one node to the next: exactly where it is linear or has no noise, and by Gaussian steps otherwise."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.model.diffusion import Diffusion
from engines.model.discretisation.discretised import Series, scope_at
from engines.model.discretisation.flow import solved_step
from engines.model.discretisation.steps import SCHEMES, Start, gaussian_step, natural, working
from engines.model.expressions.formula import Scope
from engines.numerics.mapping import by_platform
from engines.numerics.matrices import apply, factorise, product
from engines.numerics.smoother import Moments
from engines.numerics.transitions import (
    Coefficients,
    Transition,
    constant_transition,
    transition_by_blocks,
    varying_transition,
)

_ROUND_OFF = 5e-16  # Of a time, as a share of the window.
_BATCH = 16  # Distinct lengths are taken so many at a time, so that the loop passes quickly over those that are zero.


def step_lengths(series: Series) -> Float[Array, " nodes"]:
    """From each node to the next; zero from the last."""
    return jnp.diff(series.time, append=series.time[-1])


def linear_coefficients(diffusion: Diffusion, scope: Scope) -> Coefficients:
    """The drift matrix, the drift at the origin and the noise covariance of a linear diffusion."""
    origin = jnp.zeros(diffusion.dimension)
    noise = diffusion.noise(origin, scope)
    return Coefficients(
        jax.jacfwd(diffusion.drift)(origin, scope), diffusion.drift(origin, scope), product(noise, noise.T)
    )


def linear_transition(diffusion: Diffusion, scope: Scope, step: Float[Array, ""]) -> Transition:
    """The Gaussian transition of a linear diffusion over a time `step`, from the time in `scope`."""
    if diffusion.is_discrete:
        moving = _discrete_transition(diffusion, linear_coefficients(diffusion, scope), step)
    elif diffusion.uses_time:
        moving = varying_transition(lambda lag: linear_coefficients(diffusion, {**scope, "t": scope["t"] + lag}), step)
    else:
        return transition_by_blocks(diffusion.blocks, linear_coefficients(diffusion, scope), step)
    still = _still(diffusion.dimension)
    return Transition(*(jnp.where(step > 0, *pair) for pair in zip(moving, still, strict=True)))


def _discrete_transition(diffusion: Diffusion, coefficients: Coefficients, step: Float[Array, ""]) -> Transition:
    """The coefficients are themselves the step, except for any components that are in continuous time."""
    stepped = Transition(*coefficients)
    if not diffusion.continuous:
        return stepped
    flows = np.array(diffusion.continuous)
    masks = np.outer(flows, flows), flows, np.outer(flows, flows)
    own = Coefficients(*(jnp.where(mask, each, 0.0) for mask, each in zip(masks, coefficients, strict=True)))
    return Transition(*map(jnp.where, masks, constant_transition(own, step), stepped))


def initial_moments(diffusion: Diffusion, series: Series, parameters: Scope) -> Moments:
    """The mean and covariance of the initial law of a series."""
    mean, sd = diffusion.initial(scope_at(series.data, 0, parameters))
    return Moments(mean, jnp.diag(sd**2))


def _transitions(diffusion: Diffusion, series: Series, parameters: Scope) -> Callable[[Array | int, Array], Transition]:
    """A step of no length reads its coefficients in mid-window, since at an end they may be infinite."""
    middle = jnp.argmax(series.time > series.time[-1] / 3)
    return lambda node, step: linear_transition(
        diffusion, scope_at(series.data, jnp.where(step > 0, node, middle), parameters), step
    )


class Stride(NamedTuple):
    """A step length with its transition, kept so that an equal step need not compute it again."""

    length: Float[Array, ""]
    transition: Transition


def strides(
    diffusion: Diffusion, series: Series, parameters: Scope
) -> tuple[Stride, Callable[[Stride, Int[Array, ""]], Stride]]:
    """For a loop over the nodes: a stride to begin with, and a function of the last stride and a node for the next.

    A step that differs from the last only by the round-off in the times has its transition too.
    """
    # A gradient works each transition out again, since it would otherwise store a blank one for each step that shares.
    transition = jax.checkpoint(_transitions(diffusion, series, parameters), prevent_cse=False)
    round_off = _ROUND_OFF * series.time[-1]

    def following(last: Stride, node: Int[Array, ""]) -> Stride:
        step = series.time[jnp.minimum(node + 1, len(series.time) - 1)] - series.time[node]
        is_same_length = (step * last.length > 0) & (jnp.abs(step - last.length) < round_off)
        is_same = _is_steady(diffusion, series) & is_same_length
        return jax.lax.cond(
            is_same | (step + last.length == 0), lambda: last, lambda: Stride(step, transition(node, step))
        )

    return Stride(jnp.zeros(()), _still(diffusion.dimension)), following


def linear_chain(diffusion: Diffusion, series: Series, parameters: Scope) -> tuple[Moments, Transition]:
    """The initial law and the transition from each node, for a prior whose paths are Gaussian."""
    nodes = jnp.arange(len(series.time))

    def in_turn() -> Transition:
        first, following = strides(diffusion, series, parameters)
        return jax.lax.scan(lambda last, node: (own := following(last, node), own.transition), first, nodes)[1]

    def at_once() -> Transition:
        return jax.vmap(_transitions(diffusion, series, parameters))(nodes, step_lengths(series))

    transitions = by_platform(len(nodes), diffusion.dimension, in_turn, at_once)
    return initial_moments(diffusion, series, parameters), transitions


def shared_linear_chain(diffusion: Diffusion, series: Series, parameters: Scope) -> tuple[Moments, Transition]:
    """As `linear_chain`, but on a CPU all the steps of one length share a transition.

    A transition of several states costs some fifty matrix products, and most series have few distinct gaps.
    """
    if diffusion.dimension == 1 or diffusion.is_discrete or not _is_steady(diffusion, series):
        return linear_chain(diffusion, series, parameters)
    lengths = step_lengths(series)

    def by_length() -> Transition:
        distinct, places = _distinct(lengths, _ROUND_OFF * series.time[-1])
        transition = jax.checkpoint(partial(_transitions(diffusion, series, parameters), 0), prevent_cse=False)
        still, width = _still(diffusion.dimension), math.gcd(len(lengths), _BATCH)

        def one(length: Array) -> Transition:
            return jax.lax.cond(length > 0, transition, lambda _: still, length)

        def batch(own: Array) -> Transition:
            blank = jax.tree.map(lambda each: jnp.broadcast_to(each, (width, *each.shape)), still)
            return jax.lax.cond(own.max() > 0, partial(jax.lax.map, one), lambda _: blank, own)

        found = jax.lax.map(batch, distinct.reshape(-1, width))
        return jax.tree.map(lambda each: each[places // width, places % width], found)

    def at_once() -> Transition:
        return jax.vmap(_transitions(diffusion, series, parameters))(jnp.arange(len(lengths)), lengths)

    transitions = jax.lax.platform_dependent(cpu=by_length, default=at_once)
    return initial_moments(diffusion, series, parameters), transitions


def _distinct(lengths: Float[Array, " nodes"], round_off: Array) -> tuple[Float[Array, " nodes"], Int[Array, " nodes"]]:
    """The lengths that differ by more than `round_off`, followed by zeros; and the place of each step among them."""
    order = jnp.argsort(lengths)
    ordered = lengths[order]
    is_new = (jnp.diff(ordered) > round_off) | ((ordered[:-1] == 0) & (ordered[1:] > 0))
    groups = jnp.append(0, jnp.cumsum(is_new))
    places = jnp.zeros_like(groups).at[order].set(groups, unique_indices=True)
    return jnp.zeros_like(lengths).at[groups].max(ordered), places


def _still(size: int) -> Transition:
    return Transition(jnp.eye(size), jnp.zeros(size), jnp.zeros((size, size)))


def _is_steady(diffusion: Diffusion, series: Series) -> bool:
    return not any(name in series.data for each in diffusion.dynamics() for name in each.names)


def factors_of(diffusion: Diffusion, series: Series, covariance: Float[Array, "nodes d d"]) -> Array:
    """The Cholesky factors of a chain's noise. In discrete time one usually serves every step."""
    if not diffusion.is_discrete or diffusion.continuous or not _is_steady(diffusion, series):
        return jax.vmap(factorise)(covariance)[0]
    moves = step_lengths(series) > 0
    return moves[:, None, None] * factorise(covariance[moves.argmax()])[0]


def draw_initial(diffusion: Diffusion, scope: Scope, key: PRNGKeyArray, count: int) -> Float[Array, "count d"]:
    """`count` draws from the initial law, on the natural scale."""
    start = Start(diffusion, *diffusion.initial(scope))
    return natural(diffusion, jax.vmap(start.point)(jax.random.normal(key, (count, diffusion.dimension))))


def advance(
    diffusion: Diffusion,
    series: Series,
    parameters: Scope,
    node: Int[Array, ""],
    states: Float[Array, "count d"],
    key: PRNGKeyArray,
) -> Float[Array, "count d"]:
    """Many states, drawn at the node after `node`."""
    scope = scope_at(series.data, node, parameters)
    step = series.time[jnp.minimum(node + 1, len(series.time) - 1)] - series.time[node]
    if diffusion.why_not_gaussian() and diffusion.is_ode:
        return jax.vmap(partial(solved_step, diffusion, series, parameters, node))(states)
    if diffusion.why_not_gaussian():

        def move(state: Array, noise: Array) -> Array:
            mean, factor = gaussian_step(diffusion, scope, working(diffusion, state), step, SCHEMES[0])
            return jnp.where(step > 0, natural(diffusion, mean + apply(factor, noise)), state)

        return jax.vmap(move)(states, jax.random.normal(key, states.shape))
    matrix, offset, covariance = linear_transition(diffusion, scope, step)
    return (
        product(states, matrix.T) + offset + product(jax.random.normal(key, states.shape), factorise(covariance)[0].T)
    )
