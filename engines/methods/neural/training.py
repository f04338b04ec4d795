"""Stochastic gradient ascent on the ELBO, for the network and the parameters together (section 4)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.method import Report, Status, first_status
from engines.methods.neural import paper, timed
from engines.methods.neural.course import Course, Paths, draw_paths
from engines.methods.neural.settings import NeuralSettings, Split
from engines.model.gridded import Gridded, Series
from engines.numerics.newton import choose

CHECKPOINTS = 8
_ARCHITECTURES: dict[str, Any] = {"timed": (timed.begin, timed.Timed), "paper": (paper.begin, paper.Paper)}
_MEASURED_SERIES = 256  # The most that the inputs are standardised over.
_WATCHED = 2  # Held-out series in each step.
_ROUNDS, _NUDGE = 6, 0.02  # Of the differences that give the parameters' curvature.
_MOST_REFUSED = 30


class Network(NamedTuple):
    weights: Any
    units: Any


class State(NamedTuple):
    network: Network
    point: Float[Array, " p"]
    optimiser: Any
    lengths: Float[Array, " 2"]  # Of recent gradients, in the weights and in the parameters.
    latest: Float[Array, " series"]  # Each series' ELBO when it was last in a batch.
    curvature: Float[Array, "p p"]
    history: Any  # The weights at the steps of `checkpoints`.
    taken: Int[Array, ""]
    refused: Int[Array, ""]  # Steps in a row whose gradient was not finite.


def checkpoints(method: NeuralSettings) -> Int[np.ndarray, " checkpoints"]:
    return np.rint(method.length * np.linspace(0, 1, CHECKPOINTS) ** 3).astype(int)


def controlled(method: NeuralSettings, gridded: Gridded, network: Network, point: Array, series: Series) -> Any:
    """The network's `Control` of one series, with that series' `course`, and a `penalty` for the training."""
    control = _ARCHITECTURES[method.architecture][1]
    return control(Course.of(gridded, series, point, control.scheme), *network)


def smooth(
    method: NeuralSettings,
    gridded: Gridded,
    network: Network,
    point: Float[Array, " p"],
    series: Series,
    key: PRNGKeyArray,
    count: int,
) -> Paths:
    control = controlled(method, gridded, network, point, series)
    return draw_paths(control.course, control, key, count)


def _adam(method: NeuralSettings) -> optax.GradientTransformation:
    steps, rate = max(method.length, 2), method.learning_rate
    return optax.adam(optax.warmup_cosine_decay_schedule(rate / 20, rate, steps // 40, steps, rate / 100), b2=0.99)


def begin(method: NeuralSettings, gridded: Gridded, key: PRNGKeyArray) -> State:
    every, point, zero = gridded.training or gridded.series, gridded.start(), jnp.zeros((), int)
    split, (fresh, control) = method.split(gridded), _ARCHITECTURES[method.architecture]
    trained = np.concatenate([split.own, split.simulated])
    training = jax.tree.map(lambda each: each[trained[:: 1 + len(trained) // _MEASURED_SERIES]], every)
    course = Course.of(gridded, jax.tree.map(lambda each: each[0], training), point, control.scheme)
    network = Network(*fresh(course, training, key))
    history = jax.tree.map(lambda each: jnp.stack([each] * CHECKPOINTS), network.weights) if method.compared else ()
    optimiser, latest = _adam(method).init((network.weights, point)), jnp.full(len(every.time), jnp.nan)
    return State(network, point, optimiser, jnp.zeros(2), latest, jnp.zeros((len(point),) * 2), history, zero, zero)


def last_step(method: NeuralSettings, gridded: Gridded) -> int:
    return method.length + 2 * _ROUNDS * len(gridded.free) * bool(method.length)


def _batch(method: NeuralSettings, split: Split, turn: Int[Array, ""]) -> tuple[Int[Array, " batch"], int]:
    """The user's series, then simulated ones, then held-out ones, each in turn; and how many are the user's."""
    own = max(method.batch // 3, 1) if len(split.simulated) else method.batch
    counts, generator = (own, method.batch - own, _WATCHED * bool(len(split.held_out))), np.random.default_rng(0)
    chosen = [
        jnp.asarray(generator.permutation(places))[(turn * count + jnp.arange(count)) % len(places)]
        for places, count in zip(split, counts, strict=True)
        if count
    ]
    return jnp.concatenate(chosen), own


def _limited(slopes: Any, usual: Float[Array, ""]) -> tuple[Any, Float[Array, ""]]:
    """A gradient over its usual length, so that neither a wild start nor one wild batch stalls Adam."""
    length = optax.tree.norm(slopes)
    usual = jnp.where(usual > 0, 0.9 * usual + 0.1 * jnp.minimum(length, 3 * usual), length)
    usual = jnp.minimum(usual, 30 * length)
    return jax.tree.map(lambda each: each / (jnp.maximum(usual, length / 3) + 1e-300), slopes), usual


def step(method: NeuralSettings, gridded: Gridded, state: State, key: PRNGKeyArray) -> tuple[State, Report]:
    """After the training, pairs of steps with the same batch and noise nudge each parameter, for the curvature."""
    split, size, every = method.split(gridded), len(state.point), gridded.training or gridded.series
    trains, extra = state.taken < method.length, jnp.maximum(state.taken - method.length, 0)
    rounds, sign = extra // (2 * max(len(gridded.free), 1)), 1 - 2 * (extra % 2)
    axis = (jnp.arange(size) == jnp.array(gridded.free or (0,))[extra // 2 % max(len(gridded.free), 1)]) & ~trains
    units = jnp.where(gridded.model.space.bounded, 1.0, jnp.maximum(jnp.abs(gridded.start()), 1e-300))
    units = jnp.where(gridded.start() == 0, 1.0, units)
    point = state.point + sign * _NUDGE * units * axis
    chosen, own = _batch(method, split, jnp.where(trains, state.taken, rounds))
    key = jax.lax.select(trains, key, jax.random.key(rounds))
    batch, keys = jax.tree.map(lambda each: each[chosen], every), jax.random.split(key, len(chosen))

    def loss(weights: Any, point: Array) -> tuple[Array, Array]:
        def elbo(at: Array, series: Series, key: PRNGKeyArray) -> tuple[Array, Array]:
            control = controlled(method, gridded, state.network._replace(weights=weights), at, series)
            paths = draw_paths(control.course, control, key, method.training_paths // 2 * 2)
            return paths.log_weights.mean(), control.penalty

        if gridded.learns:  # Simulated series say nothing of the parameters.
            points = jnp.where(jnp.arange(len(chosen))[:, None] < own, point, jax.lax.stop_gradient(point))
            values, penalties = jax.vmap(elbo)(points, batch, keys)
        else:
            values, penalties = jax.vmap(elbo, (None, 0, 0))(state.point, batch, keys)
        return (penalties - values)[: method.batch].sum(), values

    (slopes, score), values = jax.grad(loss, (0, 1), has_aux=True)(state.network.weights, point)
    score = (score * len(split.own) / own - jax.grad(gridded.log_prior)(point)) * gridded.learned
    (slopes, first), (pull, second) = _limited(slopes, state.lengths[0]), _limited(score * units, state.lengths[1])
    moves, optimiser = _adam(method).update((slopes, pull), state.optimiser)
    moved = state._replace(
        network=state.network._replace(weights=optax.apply_updates(state.network.weights, moves[0])),
        point=state.point + 3 * moves[1] * units * gridded.learned,
        optimiser=optimiser,
        lengths=jnp.array([first, second]),
        latest=state.latest.at[chosen].set(values),
    )
    is_sound = jnp.isfinite(first + second + values[: method.batch].sum())
    bend = jnp.where(is_sound, jnp.outer(axis, score) * sign / (2 * _ROUNDS * _NUDGE * units[:, None]), 0.0)
    state = choose(is_sound & trains, moved, state)
    state = state._replace(
        curvature=state.curvature * (state.taken >= method.length) + bend,
        taken=state.taken + 1,
        refused=~is_sound * (state.refused + 1),
    )
    if method.compared:
        is_due = state.taken <= checkpoints(method)

        def keep(kept: Array, now: Array) -> Array:
            return jnp.where(is_due.reshape(-1, *[1] * now.ndim), now, kept)

        state = state._replace(history=jax.tree.map(keep, state.history, state.network.weights))
    return state, _report(method, gridded, state, split)


def _report(method: NeuralSettings, gridded: Gridded, state: State, split: Split) -> Report:
    status = first_status(
        (state.refused >= _MOST_REFUSED, Status.FAILED), (state.taken >= last_step(method, gridded), Status.CONVERGED)
    )
    groups = {"training_elbo": split.simulated if len(split.simulated) else split.own, "held_out_elbo": split.held_out}
    means = {name: jnp.nanmean(state.latest[places]) for name, places in groups.items() if len(places)}
    count = len(gridded.series.time)
    objective = count * jnp.nanmean(state.latest[:count]) + gridded.log_prior(state.point)
    return Report(status, objective, gridded.natural(state.point), means)
