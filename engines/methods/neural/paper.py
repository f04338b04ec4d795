"""The paper's architecture (section 5.1 and A.3), with Euler's steps (eq. 18)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.methods.neural.course import Course
from engines.methods.neural.timed import zeroed
from engines.model.formula import Formula
from engines.model.gridded import Series, scope_at
from engines.model.problem import Model
from engines.model.steps import Step, natural
from engines.model.terms import VALUE
from engines.numerics.entries import pack, substitute, unpack

_WIDTHS = 50, 10


class Weights(NamedTuple):
    """`initial` is ours: the paper's start is known."""

    first: eqx.nn.Linear
    second: eqx.nn.Linear
    last: eqx.nn.Linear
    initial: eqx.nn.Linear


def link(model: Model) -> Formula | None:
    """The paper's h, if the data are one stream of events or counts."""
    rates = [*(term.counted for term in model.points), *(term.rate for term in model.bins)]
    return rates[0] if len(rates) == 1 else None


def begin(course: Course, training: Series, key: PRNGKeyArray) -> tuple[Weights, tuple[()]]:
    size, keys = course.model.diffusion.dimension, jax.random.split(key, 4)
    shapes = (size + 2, _WIDTHS[0]), _WIDTHS, (_WIDTHS[1], size), (1, 2 * size)
    *layers, initial = (eqx.nn.Linear(*shape, key=each) for shape, each in zip(shapes, keys, strict=True))
    return Weights(*layers, initial=zeroed(initial)), ()  # type: ignore[misc]


@dataclass(eq=False)
class Paper:
    """The drift is the prior's, less the gradient of log Psi, plus V(x, t, N_T - N_t)."""

    course: Course
    weights: Weights
    units: tuple[()]
    scheme = "euler"
    penalty = 0.0

    def __post_init__(self) -> None:
        series = self.course.series
        if series.bins:
            self._so_far, self._data = jnp.cumsum(series.bins[0].count), series.data
        else:
            rows = series.points[0]
            counts = rows.data[VALUE][rows.at_node] if VALUE in rows.data else 1.0
            self._so_far = jnp.cumsum(jnp.where(rows.at_node >= 0, counts, 0.0))
            latest = jax.lax.cummax(jnp.maximum(rows.at_node, 0))
            self._data = {name: column[latest] for name, column in rows.data.items()} | series.data

    def start(self, draw: Float[Array, " d"]) -> tuple[Float[Array, " d"], Float[Array, ""]]:
        law = self.weights.initial(jnp.log1p(self._so_far[-1:])) * jnp.tile(self.course.initial.sd > 0, 2)
        move, log_sd = jnp.split(law, 2)
        noise = move + jnp.exp(log_sd) * draw
        return noise, (draw @ draw - noise @ noise) / 2 + log_sd.sum()

    def ahead(self) -> Any:
        return self._so_far

    def steer(
        self, node: Int[Array, ""], ahead: Any, point: Array, sums: Array, step: Step, draw: Float[Array, " d"]
    ) -> tuple[Float[Array, " d"], Float[Array, ""]]:
        course, (first, second, last, _) = self.course, self.weights
        time, rate, scope = course.series.time[node], link(course.model), scope_at(self._data, node, course.parameters)
        assert rate

        def log_psi(at: Array) -> Array:
            state = natural(course.model.diffusion, at)
            return (1 - rate(state, scope)) * time + ahead * rate.log(state, scope)

        inputs = jnp.append(point, jnp.array([time, self._so_far[-1] - ahead]))
        drift = last(jax.nn.relu(second(jax.nn.relu(first(inputs))))) - jax.grad(log_psi)(point)
        noise = draw + pack(substitute(unpack(step.factor), unpack(drift * course.lengths[node])))
        return noise, jnp.sum(draw**2 - noise**2) / 2
