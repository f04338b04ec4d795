"""The default architecture, which sees when the observations come.

An encoder reads the discounted data and says where the path lies. The likelihood and the prior, expanded about that
guess, feed a recurrent layer that runs backwards in information form. It runs twice, the second time about the path
that the first gives, and its output is a drift linear in the state. A last layer adds a drift that is not. So a sharp
observation needs no large weight, whatever the units.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.inference.smc.guided import linearised_start
from engines.libraries import equinox as eqx
from engines.methods.neural.features import columns, features
from engines.methods.neural.paths import SeriesModel, draw_paths
from engines.model.discretisation.discretised import Series
from engines.model.discretisation.steps import SCHEMES, Step, tilted_noise
from engines.numerics.information import condition
from engines.numerics.matrices import apply, positive_part
from engines.numerics.smoother import Moments, Potential
from engines.numerics.transitions import Transition

_WIDTH, _UNITS, _KNOTS = 48, 24, 33
_SWEEPS = 2  # The second lets the guess follow the parameters, whose sds would otherwise be far too small.
# The weight of a penalty on the distance from the encoder's guess to the first sweep's path. The ELBO alone would let
# the guess wander.
_PENALTY = 10.0
_TRUST = 4.0  # In prior sd: the furthest that an expansion which overshoots is followed.


class Weights(NamedTuple):
    """The layers of the network. A saved network lists their arrays in this order.

    Attributes:
        first: The encoder's first layer.
        second: Its second layer.
        guess: From the encoder's output and its inputs, to the guess at the path.
        context: From the encoder's output, to the hidden units of the nonlinear drift.
        state: From the state, to those same units.
        last: From those units, to the nonlinear drift.
        initial: From the encoder's output at the first node, to the mean and the log sd of the initial noise.
    """

    first: "eqx.nn.Linear"
    second: "eqx.nn.Linear"
    guess: "eqx.nn.Linear"
    context: "eqx.nn.Linear"
    state: "eqx.nn.Linear"
    last: "eqx.nn.Linear"
    initial: "eqx.nn.Linear"


class Units(NamedTuple):
    """What the inputs and outputs are measured against, from the prior and the training series."""

    length: Float[Array, ""]  # Of the training window.
    typical: Float[Array, " columns"]  # The mean of each column of data.
    centres: Float[Array, " features"]
    scales: Float[Array, " features"]
    median: Float[Array, "knots d"]  # Of the prior's paths, at evenly spaced times.
    sd: Float[Array, " d"]  # A robust estimate of the prior's sd.


def zeroed(layer: "eqx.nn.Linear") -> "eqx.nn.Linear":
    """The same layer, with all its weights set to zero."""
    return jax.tree.map(jnp.zeros_like, layer)


def begin(series_model: SeriesModel, training: Series, key: PRNGKeyArray) -> tuple[Weights, Units]:
    """Untrained weights, and the units that the prior of `series_model` and the `training` series give."""
    model = series_model.model
    size = model.diffusion.dimension
    keys = jax.random.split(key, 8)
    length = jnp.where(series_model.series.time[-1] > 0, series_model.series.time[-1], 1.0)
    marks, values = jax.vmap(lambda series: columns(model, series))(training)
    typical = jnp.nan_to_num(values.mean(axis=(0, 1), where=marks > 0))
    inputs = jax.vmap(lambda series: features(model, series, length, typical))(training)
    is_real = (jnp.diff(training.time, prepend=-1.0) > 0)[..., None]
    centres, sds = inputs.mean(axis=(0, 1), where=is_real), inputs.std(axis=(0, 1), where=is_real)
    scales = jnp.where(sds > 1e-9 * jnp.abs(centres) + 1e-200, 1 / sds, 0.0)

    knots = jnp.searchsorted(series_model.series.time, jnp.linspace(0, series_model.series.time[-1], _KNOTS))
    points = draw_paths(series_model, None, keys[7], 64).points[:, knots]
    low, median, high = jnp.nan_to_num(jnp.nanquantile(points, jnp.array([0.16, 0.5, 0.84]), axis=0))
    sd = jnp.median(high - low, axis=0) / 2
    units = Units(
        length=length, typical=typical, centres=centres, scales=scales, median=median, sd=jnp.where(sd > 0, sd, 1.0)
    )

    def layer(index: int, inputs: int, outputs: int) -> "eqx.nn.Linear":
        return eqx.nn.Linear(inputs, outputs, key=keys[index])

    weights = Weights(
        first=layer(0, len(centres), _WIDTH),
        second=layer(1, _WIDTH, _WIDTH),
        guess=zeroed(layer(2, _WIDTH + len(centres), size)),
        context=layer(3, _WIDTH, _UNITS + size),
        state=layer(4, 2 * size, _UNITS),
        last=zeroed(layer(5, _UNITS + size, size)),
        initial=zeroed(layer(6, _WIDTH, 2 * size)),
    )
    return weights, units


@dataclass(eq=False)
class Timed:
    """The default `Control` of one series.

    Its vectors hold the state, followed by the sums in open bins. Its Gaussian potentials are functions of the
    displacement from `guess`.

    Attributes:
        guess: The path about which the last sweep expanded the model.
        future: At each node, the Gaussian approximation to the likelihood of the data after it.
        penalty: What the training adds to its loss, to keep the encoder's guess near the posterior.
    """

    series_model: SeriesModel
    weights: Weights
    units: Units
    scheme = SCHEMES[0]

    def __post_init__(self) -> None:
        series_model, weights, units = self.series_model, self.weights, self.units
        inputs = (
            features(series_model.model, series_model.series, units.length, units.typical) - units.centres
        ) * units.scales
        inputs = 10 * jnp.arcsinh(inputs / 10)
        hidden = jax.nn.silu(jax.vmap(weights.second)(jax.nn.silu(jax.vmap(weights.first)(inputs))))
        knots = jnp.linspace(0, units.length, _KNOTS)
        self._median = jax.vmap(jnp.interp, (None, None, 1), 1)(series_model.series.time, knots, units.median)
        offsets = jax.vmap(weights.guess)(jnp.concatenate([hidden, inputs], axis=1) / 4)
        self._context = jax.vmap(weights.context)(hidden)
        self._initial = weights.initial(hidden[0] / 4)
        path = self._median + units.sd * offsets
        found = jax.lax.scan(self._sweep, path, length=_SWEEPS)[1]
        self.guess, self._messages, self.future = jax.tree.map(lambda each: each[-1], found)
        misses = (path - stop_gradient(self.guess[:, : path.shape[1]])) / units.sd
        self.penalty = _PENALTY * jnp.sum(series_model.lengths[:, None] * misses**2) / units.length

    def _sweep(self, path: Float[Array, "nodes d"], _: None) -> tuple[Array, tuple[Array, Potential, Potential]]:
        """The messages about `path`, and the path that they lead to, which may lie one prior sd further on."""
        series_model, sd = self.series_model, self.units.sd
        guess = self._with_sums(path)
        steps, potentials = jax.vmap(self._expand)(jnp.arange(series_model.capacity), guess)
        steps = steps._replace(offset=steps.offset - jnp.roll(guess, -1, axis=0))
        start = linearised_start(series_model, 0 * sd, path[0])[1]
        bins = len(series_model.model.bins)
        chain = condition(Moments(*(jnp.pad(each, (0, bins)) for each in start)), steps, potentials)

        def visit(mean: Array, step: Transition) -> tuple[Array, Array]:
            return apply(step.matrix, mean) + step.offset, mean[: len(sd)]

        moves = jax.lax.scan(visit, chain.initial.mean, chain.transitions)[1]
        messages = jax.tree.map(jnp.add, chain.future, potentials)
        return path + sd * jnp.tanh(moves / sd), (guess, messages, chain.future)

    def _with_sums(self, path: Float[Array, "nodes d"]) -> Float[Array, "nodes k"]:
        """`path`, followed at each node by the sums that it gives in the open bins."""
        if not self.series_model.model.bins:
            return path

        def visit(sums: Array, place: tuple[Array, Array]) -> tuple[Array, Array]:
            return self.series_model.log_likelihood(*place, sums)[1], sums

        sums = jax.lax.scan(visit, jnp.zeros(len(self.series_model.model.bins)), (jnp.arange(len(path)), path))[1]
        return jnp.concatenate([path, sums], axis=1)

    def _expand(self, node: Int[Array, ""], guess: Float[Array, " k"]) -> tuple[Transition, Potential]:
        """The prior's step from a node, linearised about `guess`, and the log likelihood there to second order."""
        series_model, size = self.series_model, len(self.units.sd)

        def derivatives(at: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            found = jax.grad(lambda at: series_model.log_likelihood(node, at[:size], at[size:]), has_aux=True)(at)
            return found, found

        (hessian, carry), (gradient, sums) = jax.jacfwd(derivatives, has_aux=True)(guess)
        is_sound = jnp.isfinite(hessian.sum() + gradient.sum())
        scales = jnp.concatenate([self.units.sd, stop_gradient(guess[size:]) + 1e-9])
        squares = jnp.outer(scales, scales)
        precision = positive_part(jnp.where(is_sound, -hessian, 0.0) * squares)
        gradient = jnp.where(is_sound, gradient, 0.0)
        if any(series_model.model.diffusion.positive) or any(term.degree > 2 for term in series_model.model.terms):
            gradient *= self._trust(node, guess, gradient, (gradient * scales / (1 + jnp.diagonal(precision)))[:size])
        matrix, offset, covariance = series_model.linear_step(node, guess[:size])
        matrix = jnp.concatenate([jnp.pad(matrix, ((0, 0), (0, len(sums)))), carry])
        step = Transition(matrix, jnp.append(offset, sums), block_diag(covariance, jnp.zeros((len(sums),) * 2)))
        return step, Potential(precision / squares, gradient)

    def _trust(self, node: Int[Array, ""], guess: Array, gradient: Array, move: Float[Array, " d"]) -> Float[Array, ""]:
        """A factor on a node's gradient. It is under 1 where the `move` that this asks for is long, and overshoots."""
        point, sums = guess[: len(move)], guess[len(move) :]
        shift = move * self.units.sd
        gain = (
            self.series_model.log_likelihood(node, point + shift, sums)[0]
            - self.series_model.log_likelihood(node, point, sums)[0]
        )
        is_confirmed = gain >= jnp.sum(gradient[: len(move)] * shift) / 4
        return jnp.where(is_confirmed, 1.0, (1 + (jnp.sum(move**2) / _TRUST**2) ** 2) ** -0.25)

    def start(self, draw: Float[Array, " d"]) -> tuple[Float[Array, " d"], Float[Array, ""]]:
        initial, size = self.series_model.initial, len(draw)
        centre, scales = jax.jvp(initial.point, (0 * draw,), (jnp.ones(size),))
        precision, shift = self._messages.precision[0, :size, :size], self._messages.shift[0, :size]
        gradient = shift - apply(precision, centre - self.guess[0, :size])
        move, log_sd = jnp.split(jnp.where(jnp.tile(initial.sd > 0, 2), self._initial, 0.0), 2)
        moved = move + jnp.exp(log_sd) * draw
        noise, ratio = tilted_noise(jnp.diag(scales), precision, gradient, moved)
        return noise, ratio + (draw @ draw - moved @ moved) / 2 + log_sd.sum()

    def node_inputs(self) -> Any:
        later = jax.tree.map(lambda each: jnp.roll(each, -1, axis=0), (self._messages, self.guess))
        return *later, self.guess, self._median, self._context

    def steer(
        self, node: Int[Array, ""], inputs: Any, point: Array, sums: Array, step: Step, draw: Float[Array, " d"]
    ) -> tuple[Float[Array, " d"], Float[Array, ""]]:
        """The linear part is integrated over the step, which also narrows the step's noise, as it does in the SDE."""
        (precision, shift), later, guess, median, context = inputs
        size, sd = len(point), self.units.sd
        gradient = (shift - apply(precision, jnp.append(step.mean, sums) - later))[:size]
        standardised = jnp.concatenate([(point - guess[:size]) / sd, (point - median) / sd])
        hidden = context[:_UNITS] + apply(self.weights.state.weight, standardised)
        hidden = jnp.append(hidden / jnp.sqrt(1 + hidden**2), context[_UNITS:])
        drift = jnp.sum(self.weights.last.weight * hidden, axis=1)
        moved = draw + drift * jnp.sqrt(self.series_model.lengths[node] / self.units.length)
        noise, ratio = tilted_noise(step.factor, precision[:size, :size], gradient, moved)
        return noise, ratio + jnp.sum(draw**2 - moved**2) / 2
