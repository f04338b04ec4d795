"""One series under the model, and paths of it drawn under a controlled drift."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.inference.smc.feynman_kac import Bootstrap
from engines.model.discretisation.discretised import Discretised, Series, accumulate, log_weight
from engines.model.discretisation.steps import Step, natural
from engines.model.hawkes.excitation import SERIES


@dataclass(eq=False)
class SeriesModel(Bootstrap):
    """The prior's steps for one series, in working coordinates, and the likelihood's weights."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scheme == "euler":  # For a linear prior too.
            self._exact = None

    @classmethod
    def of(cls, discretised: Discretised, series: Series, point: Float[Array, " p"], scheme: str) -> "SeriesModel":
        """The model of `series`, with the parameters at the unconstrained `point`, stepped by `scheme`."""

        # The series is taken alone, so its index into the Hawkes excitations becomes zero.
        def first(path: Any, leaf: Array) -> Array:
            return jnp.zeros_like(leaf) if getattr(path[-1], "key", None) == SERIES else leaf

        series = jax.tree.map_with_path(first, series)
        alone = replace(discretised, series=jax.tree.map(lambda each: each[None], series), training=None)
        return cls(discretised.model, series, alone.parameters(point), scheme)

    def moving(self, node: Int[Array, ""]) -> Int[Array, ""]:
        """`node`, or where its step has no length, one whose step can be computed."""
        return jnp.where(self.moves(node), node, jnp.argmax(self.lengths))

    def log_likelihood(
        self, node: Int[Array, ""], point: Float[Array, " d"], sums: Float[Array, " bins"]
    ) -> tuple[Float[Array, ""], Float[Array, " bins"]]:
        """The log likelihood at a node, and the `sums` of the open bins brought forward to the next."""
        arguments = self.model, self.series, self.parameters, node, natural(self.model.diffusion, point)
        closed, sums = accumulate(*arguments, sums) if self.model.bins else (0.0, sums)
        return log_weight(*arguments) + closed, sums


class Control(Protocol):
    """How an architecture changes the noise that drives the prior.

    `start` and `steer` each turn a standard normal `draw` into that noise. They return it with the log of the prior's
    density over the proposal's.
    """

    def start(self, draw: Float[Array, " d"]) -> tuple[Float[Array, " d"], Float[Array, ""]]:
        """The noise of the initial state."""

    def node_inputs(self) -> Any:
        """Whatever `steer` needs of each node: arrays over the nodes."""

    def steer(
        self, node: Int[Array, ""], inputs: Any, point: Array, sums: Array, step: Step, draw: Float[Array, " d"]
    ) -> tuple[Float[Array, " d"], Float[Array, ""]]:
        """The noise of the prior's `step` from `point`, given this node's `inputs` and the `sums` of open bins."""


class Paths(NamedTuple):
    """Paths in working coordinates, and their log importance weights, whose mean estimates the ELBO.

    They come in antithetic pairs: the second half is driven by the negative of the first half's draws.
    """

    points: Float[Array, "paths nodes d"]
    log_weights: Float[Array, " paths"]


def draw_paths(series_model: SeriesModel, control: Control | None, key: PRNGKeyArray, count: int) -> Paths:
    """An even `count` of paths under `control`, or under the prior if that is None (eq. 18 and 19).

    The log weights keep the stochastic integral, although its mean is zero, since at the optimum it cancels all their
    variance.
    """
    size = series_model.model.diffusion.dimension
    half = jax.random.normal(key, (series_model.capacity + 1, count // 2, size), jnp.float32).astype(float)
    draws = jnp.concatenate([half, -half], axis=1)

    def begin(draw: Array) -> tuple[Array, Array, Array]:
        noise, ratio = control.start(draw) if control else (draw, jnp.zeros(()))
        return series_model.initial.point(noise), jnp.zeros(len(series_model.model.bins)), ratio

    def visit(carried: tuple[Array, Array, Array], place: tuple[Array, Any, Array]) -> tuple[Any, Array]:
        node, inputs, draw = place

        def one(point: Array, sums: Array, total: Array, draw: Array) -> tuple[Array, Array, Array]:
            weight, sums = series_model.log_likelihood(node, point, sums)
            step = series_model.step(series_model.moving(node), point)
            moves = series_model.moves(node)
            noise, ratio = control.steer(node, inputs, point, sums, step, draw) if control else (draw, 0.0)
            return jnp.where(moves, step.taken(noise), point), sums, total + weight + jnp.where(moves, ratio, 0.0)

        return jax.vmap(one)(*carried, draw), carried[0]

    places = jnp.arange(series_model.capacity), control.node_inputs() if control else None, draws[1:]
    (_, _, log_weights), points = jax.lax.scan(visit, jax.vmap(begin)(draws[0]), places)
    return Paths(points=jnp.swapaxes(points, 0, 1), log_weights=log_weights)
