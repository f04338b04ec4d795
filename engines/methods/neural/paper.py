"""The paper's architecture (section 5.1 and A.3), with Euler's steps (eq. 18)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.libraries import equinox as eqx
from engines.methods.neural.paths import SeriesModel
from engines.methods.neural.timed import zeroed
from engines.model.discretisation.discretised import Series, scope_at
from engines.model.discretisation.steps import Step, natural
from engines.model.expressions.formula import Formula
from engines.model.problem import Model
from engines.model.terms import VALUE
from engines.numerics.entries import pack, substitute, unpack

_WIDTHS = 50, 10


class Weights(NamedTuple):
    """The three layers of the drift, and one for the initial law, which the paper takes as known."""

    first: "eqx.nn.Linear"
    second: "eqx.nn.Linear"
    last: "eqx.nn.Linear"
    initial: "eqx.nn.Linear"


def link(model: Model) -> Formula | None:
    """The paper's h, if the data are one stream of events or counts."""
    rates = [*(term.counted for term in model.points), *(term.rate for term in model.bins)]
    return rates[0] if len(rates) == 1 else None


def begin(series_model: SeriesModel, training: Series, key: PRNGKeyArray) -> tuple[Weights, tuple[()]]:
    """Untrained weights, and no units: this architecture does not standardise its inputs."""
    size = series_model.model.diffusion.dimension
    keys = jax.random.split(key, 4)
    shapes = (size + 2, _WIDTHS[0]), _WIDTHS, (_WIDTHS[1], size), (1, 2 * size)
    *layers, initial = (eqx.nn.Linear(*shape, key=each) for shape, each in zip(shapes, keys, strict=True))
    return Weights(*layers, initial=zeroed(initial)), ()  # type: ignore[misc]


@dataclass(eq=False)
class Paper:
    """The paper's `Control`. The drift is the prior's, less the gradient of log Psi, plus V(x, t, N_T - N_t)."""

    series_model: SeriesModel
    weights: Weights
    units: tuple[()]
    scheme = "euler"
    penalty = 0.0

    def __post_init__(self) -> None:
        series = self.series_model.series
        if series.bins:
            self._so_far, self._data = jnp.cumsum(series.bins[0].count), series.data
        else:
            rows = series.points[0]
            counts = rows.data[VALUE][rows.at_node] if VALUE in rows.data else 1.0
            self._so_far = jnp.cumsum(jnp.where(rows.at_node >= 0, counts, 0.0))
            latest = jax.lax.cummax(jnp.maximum(rows.at_node, 0))
            self._data = {name: column[latest] for name, column in rows.data.items()} | series.data

    def start(self, draw: Float[Array, " d"]) -> tuple[Float[Array, " d"], Float[Array, ""]]:
        is_uncertain = jnp.tile(self.series_model.initial.sd > 0, 2)
        law = jnp.where(is_uncertain, self.weights.initial(jnp.log1p(self._so_far[-1:])), 0.0)
        move, log_sd = jnp.split(law, 2)
        noise = move + jnp.exp(log_sd) * draw
        return noise, (draw @ draw - noise @ noise) / 2 + log_sd.sum()

    def node_inputs(self) -> Any:
        """The number of events up to each node, which is N_t."""
        return self._so_far

    def steer(
        self, node: Int[Array, ""], inputs: Any, point: Array, sums: Array, step: Step, draw: Float[Array, " d"]
    ) -> tuple[Float[Array, " d"], Float[Array, ""]]:
        series_model = self.series_model
        first, second, last, _ = self.weights
        time, so_far = series_model.series.time[node], inputs
        scope = scope_at(self._data, node, series_model.parameters)
        rate = link(series_model.model)
        assert rate

        def log_psi(at: Array) -> Array:
            state = natural(series_model.model.diffusion, at)
            return (1 - rate(state, scope)) * time + so_far * rate.log(state, scope)

        features = jnp.append(point, jnp.array([time, self._so_far[-1] - so_far]))
        drift = last(jax.nn.relu(second(jax.nn.relu(first(features))))) - jax.grad(log_psi)(point)
        noise = draw + pack(substitute(unpack(step.factor), unpack(drift * series_model.lengths[node])))
        return noise, jnp.sum(draw**2 - noise**2) / 2
