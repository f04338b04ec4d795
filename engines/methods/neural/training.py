"""Stochastic gradient ascent on the ELBO, for the network and the parameters together (section 4)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from engines.inference.method import Status, StepInfo, first_status
from engines.libraries import optax
from engines.methods.neural import paper, timed
from engines.methods.neural.paths import Paths, SeriesModel, draw_paths
from engines.methods.neural.settings import NeuralSettings, Split
from engines.model.discretisation.discretised import Discretised, Series
from engines.numerics.pytrees import tree_where

CHECKPOINTS = 8
_ARCHITECTURES: dict[str, Any] = {"timed": (timed.begin, timed.Timed), "paper": (paper.begin, paper.Paper)}
_MEASURED_SERIES = 256  # The most that the inputs are standardised over.
_HELD_OUT_IN_BATCH = 2
_ROUNDS = 6  # The parameters' curvature is the mean of central differences of the score on this many batches.
_DIFFERENCE = 0.02  # The step of those differences, in each parameter's units.
_MOST_REJECTED = 30  # The fit fails after this many steps in a row whose gradient is not finite.


class Network(NamedTuple):
    """The weights of either architecture, and the fixed units of its inputs and outputs."""

    weights: Any
    units: Any


class State(NamedTuple):
    """What one step hands to the next. `point` is the parameters, on their unconstrained scale."""

    network: Network
    point: Float[Array, " p"]
    optimiser: Any
    norms: Float[Array, " 2"]  # The usual norms of recent gradients, in the weights and in the parameters.
    latest: Float[Array, " series"]  # Each series' ELBO when it was last in a batch.
    curvature: Float[Array, "p p"]
    history: Any  # The weights at the steps of `checkpoints`.
    taken: Int[Array, ""]
    rejected: Int[Array, ""]  # Steps in a row whose gradient was not finite.


class _Gradients(NamedTuple):
    """The gradients of the loss, which is minus the ELBO, on one batch."""

    weights: Any
    parameters: Float[Array, " p"]  # It is scaled up to all the user's series, and includes the prior.
    chosen: Int[Array, " batch"]  # The series in the batch.
    elbos: Float[Array, " batch"]


def checkpoints(method: NeuralSettings) -> Int[np.ndarray, " checkpoints"]:
    """The steps at which the weights are kept for the comparison with the grid. They are densest early on."""
    return np.rint(method.length * np.linspace(0, 1, CHECKPOINTS) ** 3).astype(int)


def controlled(method: NeuralSettings, discretised: Discretised, network: Network, point: Array, series: Series) -> Any:
    """The network's `Control` of one series. It also has that `series_model`, and a `penalty` for the training."""
    control = _ARCHITECTURES[method.architecture][1]
    return control(SeriesModel.of(discretised, series, point, control.scheme), *network)


def smooth(
    method: NeuralSettings,
    discretised: Discretised,
    network: Network,
    point: Float[Array, " p"],
    series: Series,
    key: PRNGKeyArray,
    count: int,
) -> Paths:
    """`count` posterior paths of `series` under `network`, with the parameters at `point`."""
    control = controlled(method, discretised, network, point, series)
    return draw_paths(control.series_model, control, key, count)


def _adam(method: NeuralSettings) -> "optax.GradientTransformation":
    steps, rate = max(method.length, 2), method.learning_rate
    return optax.adam(optax.warmup_cosine_decay_schedule(rate / 20, rate, steps // 40, steps, rate / 100), b2=0.99)


def begin(method: NeuralSettings, discretised: Discretised, key: PRNGKeyArray) -> State:
    """The state before the first step, with an untrained network."""
    every = discretised.training or discretised.series
    point = discretised.start()
    split = method.split(discretised)
    untrained, control = _ARCHITECTURES[method.architecture]
    trained = np.concatenate([split.own, split.simulated])
    training = jax.tree.map(lambda each: each[trained[:: 1 + len(trained) // _MEASURED_SERIES]], every)
    series_model = SeriesModel.of(discretised, jax.tree.map(lambda each: each[0], training), point, control.scheme)
    network = Network(*untrained(series_model, training, key))
    history = jax.tree.map(lambda each: jnp.stack([each] * CHECKPOINTS), network.weights) if method.compared else ()
    return State(
        network=network,
        point=point,
        optimiser=_adam(method).init((network.weights, point)),
        norms=jnp.zeros(2),
        latest=jnp.full(len(every.time), jnp.nan),
        curvature=jnp.zeros((len(point), len(point))),
        history=history,
        taken=jnp.zeros((), int),
        rejected=jnp.zeros((), int),
    )


def last_step(method: NeuralSettings, discretised: Discretised) -> int:
    """The number of steps in all: those that train, and then those that measure the parameters' curvature."""
    return method.length + 2 * _ROUNDS * len(discretised.free) if method.length else 0


def _batch(method: NeuralSettings, split: Split, turn: Int[Array, ""]) -> tuple[Int[Array, " batch"], int]:
    """The user's series, then simulated ones, then held-out ones, each in turn; and how many are the user's."""
    own = max(method.batch // 3, 1) if len(split.simulated) else method.batch
    counts = own, method.batch - own, _HELD_OUT_IN_BATCH if len(split.held_out) else 0
    generator = np.random.default_rng(0)
    chosen = [
        jnp.asarray(generator.permutation(places))[(turn * count + jnp.arange(count)) % len(places)]
        for places, count in zip(split, counts, strict=True)
        if count
    ]
    return jnp.concatenate(chosen), own


def _normalised(gradient: Any, usual: Float[Array, ""]) -> tuple[Any, Float[Array, ""]]:
    """A gradient divided by its `usual` norm, and that norm brought up to date.

    This keeps a huge gradient, at the start or from one batch, from stalling Adam.
    """
    length = optax.tree.norm(gradient)
    usual = jnp.where(usual > 0, 0.9 * usual + 0.1 * jnp.minimum(length, 3 * usual), length)
    usual = jnp.minimum(usual, 30 * length)
    return jax.tree.map(lambda each: each / (jnp.maximum(usual, length / 3) + 1e-300), gradient), usual


def _parameter_units(discretised: Discretised) -> Float[Array, " p"]:
    """The size of a step in each parameter: that of its start if it is unbounded and not zero, and otherwise one."""
    units = jnp.where(discretised.model.space.bounded, 1.0, jnp.maximum(jnp.abs(discretised.start()), 1e-300))
    return jnp.where(discretised.start() == 0, 1.0, units)


def _difference(discretised: Discretised, taken: Int[Array, ""]) -> tuple[Array, Bool[Array, " p"], Array]:
    """The round, the parameter (as a mask) and the sign of the difference, `taken` steps after the training."""
    count = max(len(discretised.free), 1)
    parameter = jnp.array(discretised.free or (0,))[taken // 2 % count]
    return taken // (2 * count), jnp.arange(len(discretised.values)) == parameter, 1 - 2 * (taken % 2)


def _gradients(
    method: NeuralSettings,
    discretised: Discretised,
    state: State,
    point: Float[Array, " p"],
    turn: Int[Array, ""],
    key: PRNGKeyArray,
) -> _Gradients:
    """The gradients of the loss on the batch of this `turn`, with the parameters at `point`."""
    split = method.split(discretised)
    chosen, own = _batch(method, split, turn)
    batch = jax.tree.map(lambda each: each[chosen], discretised.training or discretised.series)
    keys = jax.random.split(key, len(chosen))

    def loss(weights: Any, point: Array) -> tuple[Array, Array]:
        def elbo(at: Array, series: Series, key: PRNGKeyArray) -> tuple[Array, Array]:
            control = controlled(method, discretised, state.network._replace(weights=weights), at, series)
            paths = draw_paths(control.series_model, control, key, method.training_paths // 2 * 2)
            return paths.log_weights.mean(), control.penalty

        if discretised.learns:  # Simulated series say nothing of the parameters.
            points = jnp.where(jnp.arange(len(chosen))[:, None] < own, point, jax.lax.stop_gradient(point))
            values, penalties = jax.vmap(elbo)(points, batch, keys)
        else:
            values, penalties = jax.vmap(elbo, (None, 0, 0))(state.point, batch, keys)
        return (penalties - values)[: method.batch].sum(), values  # The held-out series come last, and are left out.

    (in_weights, in_point), elbos = jax.grad(loss, (0, 1), has_aux=True)(state.network.weights, point)
    in_point = in_point * len(split.own) / own - jax.grad(discretised.log_prior)(point)
    return _Gradients(
        weights=in_weights, parameters=jnp.where(discretised.learned, in_point, 0.0), chosen=chosen, elbos=elbos
    )


def _adam_step(method: NeuralSettings, discretised: Discretised, state: State, gradients: _Gradients) -> State:
    """The state after one step of Adam in the weights and the parameters."""
    units = _parameter_units(discretised)
    in_weights, weight_norm = _normalised(gradients.weights, state.norms[0])
    in_parameters, parameter_norm = _normalised(gradients.parameters * units, state.norms[1])
    (weight_move, parameter_move), optimiser = _adam(method).update((in_weights, in_parameters), state.optimiser)
    return state._replace(
        network=state.network._replace(weights=optax.apply_updates(state.network.weights, weight_move)),
        point=state.point + jnp.where(discretised.learned, 3 * parameter_move * units, 0.0),
        optimiser=optimiser,
        norms=jnp.array([weight_norm, parameter_norm]),
        latest=state.latest.at[gradients.chosen].set(gradients.elbos),
    )


def _with_history(method: NeuralSettings, state: State) -> State:
    """The state with its weights written to every checkpoint that has not yet been passed."""
    is_due = state.taken <= checkpoints(method)

    def keep(kept: Array, now: Array) -> Array:
        return jnp.where(is_due.reshape(-1, *[1] * now.ndim), now, kept)

    return state._replace(history=jax.tree.map(keep, state.history, state.network.weights))


def step(method: NeuralSettings, discretised: Discretised, state: State, key: PRNGKeyArray) -> tuple[State, StepInfo]:
    """One step of either phase. Both use the same call of `_gradients`, so that it is compiled once.

    The first `method.length` steps train. After them the network is held fixed, and pairs of steps with the same
    batch and noise move one parameter up and then down. The differences of their gradients give the curvature.
    """
    trains = state.taken < method.length
    round_number, is_moved, sign = _difference(discretised, jnp.maximum(state.taken - method.length, 0))
    is_moved &= ~trains
    units = _parameter_units(discretised)
    point = state.point + jnp.where(is_moved, sign * _DIFFERENCE * units, 0.0)
    turn = jnp.where(trains, state.taken, round_number)
    key = jax.lax.select(trains, key, jax.random.key(round_number))
    gradients = _gradients(method, discretised, state, point, turn, key)

    moved = _adam_step(method, discretised, state, gradients)
    is_sound = jnp.isfinite(moved.norms.sum() + gradients.elbos[: method.batch].sum())
    state = tree_where(is_sound & trains, moved, state)

    differences = gradients.parameters * sign / (2 * _ROUNDS * _DIFFERENCE * units[:, None])
    state = state._replace(
        curvature=jnp.where(trains, 0.0, state.curvature) + jnp.where(is_sound & is_moved[:, None], differences, 0.0),
        taken=state.taken + 1,
        rejected=jnp.where(is_sound, 0, state.rejected + 1),
    )
    if method.compared:
        state = _with_history(method, state)
    return state, _step_info(method, discretised, state, method.split(discretised))


def _step_info(method: NeuralSettings, discretised: Discretised, state: State, split: Split) -> StepInfo:
    status = first_status(
        (state.rejected >= _MOST_REJECTED, Status.FAILED),
        (state.taken >= last_step(method, discretised), Status.CONVERGED),
    )
    groups = {"training_elbo": split.simulated if len(split.simulated) else split.own, "held_out_elbo": split.held_out}
    means = {name: jnp.nanmean(state.latest[places]) for name, places in groups.items() if len(places)}
    count = len(discretised.series.time)
    objective = count * jnp.nanmean(state.latest[:count]) + discretised.log_prior(state.point)
    return StepInfo(status, objective, discretised.natural(state.point), means)
