"""The default architecture, which sees when the observations come.

An encoder reads the discounted data and says where the path lies. The likelihood and the prior, expanded about that
guess, feed a recurrent layer that runs backwards in information form. It runs twice, the second time about the path
that the first gives, and its output is a drift linear in the state. A last layer adds a drift that is not. So a sharp
observation needs no large weight, whatever the units.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.methods.neural.course import Course, draw_paths
from engines.methods.neural.features import columns, features
from engines.methods.particle.guided import linearised_start
from engines.model.gridded import Series
from engines.model.steps import SCHEMES, Step, tilted_noise
from engines.numerics.information import condition
from engines.numerics.matrices import apply, positive_part
from engines.numerics.smoother import Moments, Potential
from engines.numerics.transitions import Transition

_WIDTH, _UNITS, _KNOTS = 48, 24, 33
_SWEEPS = 2  # The second lets the guess follow the parameters, whose sds would otherwise be far too small.
_PENALTY = 10.0  # On the guess, for its distance from the first sweep's path. The ELBO alone would let it wander.
_TRUST = 4.0  # In prior sd: the furthest that an expansion which overshoots is followed.


class Weights(NamedTuple):
    first: eqx.nn.Linear
    second: eqx.nn.Linear
    guess: eqx.nn.Linear  # It sees the inputs too.
    context: eqx.nn.Linear
    state: eqx.nn.Linear
    last: eqx.nn.Linear
    initial: eqx.nn.Linear


class Units(NamedTuple):
    """What the inputs and outputs are measured against, from the prior and the training series."""

    length: Float[Array, ""]
    typical: Float[Array, " columns"]
    centres: Float[Array, " features"]
    scales: Float[Array, " features"]
    median: Float[Array, "knots d"]
    spread: Float[Array, " d"]


def zeroed(layer: eqx.nn.Linear) -> eqx.nn.Linear:
    return jax.tree.map(jnp.zeros_like, layer)


def begin(course: Course, training: Series, key: PRNGKeyArray) -> tuple[Weights, Units]:
    model, size, keys = course.model, course.model.diffusion.dimension, jax.random.split(key, 8)
    length = jnp.where(course.series.time[-1] > 0, course.series.time[-1], 1.0)
    marks, values = jax.vmap(lambda series: columns(model, series))(training)
    typical = jnp.nan_to_num(values.mean(axis=(0, 1), where=marks > 0))
    inputs = jax.vmap(lambda series: features(model, series, length, typical))(training)
    is_real = (jnp.diff(training.time, prepend=-1.0) > 0)[..., None]
    centres, sds = inputs.mean(axis=(0, 1), where=is_real), inputs.std(axis=(0, 1), where=is_real)
    scales = jnp.where(sds > 1e-9 * jnp.abs(centres) + 1e-200, 1 / sds, 0.0)

    knots = jnp.searchsorted(course.series.time, jnp.linspace(0, course.series.time[-1], _KNOTS))
    points = draw_paths(course, None, keys[7], 64).points[:, knots]
    low, median, high = jnp.nan_to_num(jnp.nanquantile(points, jnp.array([0.16, 0.5, 0.84]), axis=0))
    spread = jnp.median(high - low, axis=0) / 2
    units = Units(length, typical, centres, scales, median, jnp.where(spread > 0, spread, 1.0))

    def layer(index: int, inputs: int, outputs: int) -> eqx.nn.Linear:
        return eqx.nn.Linear(inputs, outputs, key=keys[index])

    weights = Weights(
        layer(0, len(centres), _WIDTH),
        layer(1, _WIDTH, _WIDTH),
        zeroed(layer(2, _WIDTH + len(centres), size)),
        layer(3, _WIDTH, _UNITS + size),
        layer(4, 2 * size, _UNITS),
        zeroed(layer(5, _UNITS + size, size)),
        zeroed(layer(6, _WIDTH, 2 * size)),
    )
    return weights, units


@dataclass(eq=False)
class Timed:
    """Displacements are from the guess: the state's, and then those of the sums in open bins."""

    course: Course
    weights: Weights
    units: Units
    scheme = SCHEMES[0]

    def __post_init__(self) -> None:
        course, weights, units = self.course, self.weights, self.units
        inputs = (features(course.model, course.series, units.length, units.typical) - units.centres) * units.scales
        inputs = 10 * jnp.arcsinh(inputs / 10)
        hidden = jax.nn.silu(jax.vmap(weights.second)(jax.nn.silu(jax.vmap(weights.first)(inputs))))
        knots = jnp.linspace(0, units.length, _KNOTS)
        self._median = jax.vmap(jnp.interp, (None, None, 1), 1)(course.series.time, knots, units.median)
        away = jax.vmap(weights.guess)(jnp.concatenate([hidden, inputs], axis=1) / 4)
        self._context, self._initial = jax.vmap(weights.context)(hidden), weights.initial(hidden[0] / 4)
        path = self._median + units.spread * away
        found = jax.lax.scan(self._sweep, path, length=_SWEEPS)[1]
        self.guess, self._messages, self.future = jax.tree.map(lambda each: each[-1], found)
        misses = (path - stop_gradient(self.guess[:, : path.shape[1]])) / units.spread
        self.penalty = _PENALTY * jnp.sum(course.lengths[:, None] * misses**2) / units.length

    def _sweep(self, path: Float[Array, "nodes d"], _: None) -> tuple[Array, tuple[Array, Potential, Potential]]:
        """The messages about `path`, and the path that they lead to, which may lie one prior sd further on."""
        course, spread, guess = self.course, self.units.spread, self._with_sums(path)
        steps, potentials = jax.vmap(self._expand)(jnp.arange(course.capacity), guess)
        steps = steps._replace(offset=steps.offset - jnp.roll(guess, -1, axis=0))
        start, bins = linearised_start(course, 0 * spread, path[0])[1], len(course.model.bins)
        chain = condition(Moments(*(jnp.pad(each, (0, bins)) for each in start)), steps, potentials)

        def visit(mean: Array, step: Transition) -> tuple[Array, Array]:
            return apply(step.matrix, mean) + step.offset, mean[: len(spread)]

        moves = jax.lax.scan(visit, chain.initial.mean, chain.transitions)[1]
        messages = jax.tree.map(jnp.add, chain.future, potentials)
        return path + spread * jnp.tanh(moves / spread), (guess, messages, chain.future)

    def _with_sums(self, path: Float[Array, "nodes d"]) -> Float[Array, "nodes k"]:
        if not self.course.model.bins:
            return path

        def visit(sums: Array, place: tuple[Array, Array]) -> tuple[Array, Array]:
            return self.course.gather(*place, sums)[1], sums

        sums = jax.lax.scan(visit, jnp.zeros(len(self.course.model.bins)), (jnp.arange(len(path)), path))[1]
        return jnp.concatenate([path, sums], axis=1)

    def _expand(self, node: Int[Array, ""], guess: Float[Array, " k"]) -> tuple[Transition, Potential]:
        course, size = self.course, len(self.units.spread)

        def slope(at: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            found = jax.grad(lambda at: course.gather(node, at[:size], at[size:]), has_aux=True)(at)
            return found, found

        (hessian, carry), (gradient, sums) = jax.jacfwd(slope, has_aux=True)(guess)
        is_sound = jnp.isfinite(hessian.sum() + gradient.sum())
        scales = jnp.concatenate([self.units.spread, stop_gradient(guess[size:]) + 1e-9])
        squares = jnp.outer(scales, scales)
        precision = positive_part(jnp.where(is_sound, -hessian, 0.0) * squares)
        gradient = jnp.where(is_sound, gradient, 0.0)
        if any(course.model.diffusion.positive) or any(term.degree > 2 for term in course.model.terms):
            gradient *= self._trust(node, guess, gradient, (gradient * scales / (1 + jnp.diagonal(precision)))[:size])
        matrix, offset, covariance = course.linear_step(node, guess[:size])
        matrix = jnp.concatenate([jnp.pad(matrix, ((0, 0), (0, len(sums)))), carry])
        step = Transition(matrix, jnp.append(offset, sums), block_diag(covariance, jnp.zeros((len(sums),) * 2)))
        return step, Potential(precision / squares, gradient)

    def _trust(self, node: Int[Array, ""], guess: Array, gradient: Array, move: Float[Array, " d"]) -> Float[Array, ""]:
        """A factor on a node's slope. It is under 1 where the `move` that it asks for is long, and overshoots."""
        point, sums, shift = guess[: len(move)], guess[len(move) :], move * self.units.spread
        gain = self.course.gather(node, point + shift, sums)[0] - self.course.gather(node, point, sums)[0]
        is_borne_out = gain >= jnp.sum(gradient[: len(move)] * shift) / 4
        return jnp.where(is_borne_out, 1.0, (1 + (jnp.sum(move**2) / _TRUST**2) ** 2) ** -0.25)

    def start(self, draw: Float[Array, " d"]) -> tuple[Float[Array, " d"], Float[Array, ""]]:
        initial, size = self.course.initial, len(draw)
        centre, scales = jax.jvp(initial.point, (0 * draw,), (jnp.ones(size),))
        precision, shift = self._messages.precision[0, :size, :size], self._messages.shift[0, :size]
        slope = shift - apply(precision, centre - self.guess[0, :size])
        move, log_sd = jnp.split(self._initial * jnp.tile(initial.sd > 0, 2), 2)
        moved = move + jnp.exp(log_sd) * draw
        noise, _ = tilted = tilted_noise(jnp.diag(scales), precision, slope, moved)
        return noise, tilted[1] + (draw @ draw - moved @ moved) / 2 + log_sd.sum()

    def ahead(self) -> Any:
        later = jax.tree.map(lambda each: jnp.roll(each, -1, axis=0), (self._messages, self.guess))
        return *later, self.guess, self._median, self._context

    def steer(
        self, node: Int[Array, ""], ahead: Any, point: Array, sums: Array, step: Step, draw: Float[Array, " d"]
    ) -> tuple[Float[Array, " d"], Float[Array, ""]]:
        """The linear part is integrated over the step, which also narrows the step's noise, as it does in the SDE."""
        (precision, shift), later, guess, median, context = ahead
        size, spread = len(point), self.units.spread
        slope = (shift - apply(precision, jnp.append(step.mean, sums) - later))[:size]
        inputs = jnp.concatenate([(point - guess[:size]) / spread, (point - median) / spread])
        hidden = context[:_UNITS] + apply(self.weights.state.weight, inputs)
        hidden = jnp.append(hidden / jnp.sqrt(1 + hidden**2), context[_UNITS:])
        push = jnp.sum(self.weights.last.weight * hidden, axis=1)
        moved = draw + push * jnp.sqrt(self.course.lengths[node] / self.units.length)
        noise, ratio = tilted_noise(step.factor, precision[:size, :size], slope, moved)
        return noise, ratio + jnp.sum(draw**2 - moved**2) / 2
