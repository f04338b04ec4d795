"""One series under the model, and paths of it drawn under a controlled drift."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.methods.particle.flow import Bootstrap
from engines.model.bins import accumulate
from engines.model.excitation import SERIES
from engines.model.gridded import Gridded, Series, log_weight
from engines.model.steps import Step, natural


@dataclass(eq=False)
class Course(Bootstrap):
    """The prior's steps in working coordinates, and the likelihood's weights. `sums` are those of open bins."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scheme == "euler":  # For a linear prior too.
            self._exact = None

    @classmethod
    def of(cls, gridded: Gridded, series: Series, point: Float[Array, " p"], scheme: str) -> "Course":
        def first(path: Any, leaf: Array) -> Array:  # Alone, it finds its Hawkes excitation in the first place.
            return jnp.zeros_like(leaf) if getattr(path[-1], "key", None) == SERIES else leaf

        series = jax.tree.map_with_path(first, series)
        alone = replace(gridded, series=jax.tree.map(lambda each: each[None], series), training=None)
        return cls(gridded.model, series, alone.parameters(point), scheme)

    def moving(self, node: Int[Array, ""]) -> Int[Array, ""]:
        """`node`, or where its step has no length, one whose step can be computed."""
        return jnp.where(self.moves(node), node, jnp.argmax(self.lengths))

    def gather(
        self, node: Int[Array, ""], point: Float[Array, " d"], sums: Float[Array, " bins"]
    ) -> tuple[Float[Array, ""], Float[Array, " bins"]]:
        """The log weight at a node, and the sums for the next."""
        arguments = self.model, self.series, self.parameters, node, natural(self.model.diffusion, point)
        closed, sums = accumulate(*arguments, sums) if self.model.bins else (0.0, sums)
        return log_weight(*arguments) + closed, sums


class Control(Protocol):
    """Both methods turn a standard normal `draw` into the prior's noise, with the log of prior over proposal."""

    def start(self, draw: Float[Array, " d"]) -> tuple[Float[Array, " d"], Float[Array, ""]]: ...

    def ahead(self) -> Any:
        """Whatever `steer` needs of each node: arrays over the nodes."""

    def steer(
        self, node: Int[Array, ""], ahead: Any, point: Array, sums: Array, step: Step, draw: Float[Array, " d"]
    ) -> tuple[Float[Array, " d"], Float[Array, ""]]: ...


class Paths(NamedTuple):
    """In working coordinates. The second half mirrors the first half's noise. The mean log weight is the ELBO."""

    points: Float[Array, "paths nodes d"]
    log_weights: Float[Array, " paths"]


def draw_paths(course: Course, control: Control | None, key: PRNGKeyArray, count: int) -> Paths:
    """Eqs. 18 and 19. The divergence keeps its term of mean zero, which at the optimum cancels all the noise."""
    size, nodes = course.model.diffusion.dimension, jnp.arange(course.capacity)
    half = jax.random.normal(key, (course.capacity + 1, count // 2, size), jnp.float32).astype(float)
    draws = jnp.concatenate([half, -half], axis=1)

    def begin(draw: Array) -> tuple[Array, Array, Array]:
        noise, ratio = control.start(draw) if control else (draw, jnp.zeros(()))
        return course.initial.point(noise), jnp.zeros(len(course.model.bins)), ratio

    def visit(carried: tuple[Array, Array, Array], place: tuple[Array, Any, Array]) -> tuple[Any, Array]:
        node, ahead, draw = place

        def one(point: Array, sums: Array, total: Array, draw: Array) -> tuple[Array, Array, Array]:
            weight, sums = course.gather(node, point, sums)
            step, moves = course.step(course.moving(node), point), course.moves(node)
            noise, ratio = control.steer(node, ahead, point, sums, step, draw) if control else (draw, 0.0)
            return jnp.where(moves, step.taken(noise), point), sums, total + weight + jnp.where(moves, ratio, 0.0)

        return jax.vmap(one)(*carried, draw), carried[0]

    last, points = jax.lax.scan(visit, jax.vmap(begin)(draws[0]), (nodes, control and control.ahead(), draws[1:]))
    return Paths(jnp.swapaxes(points, 0, 1), last[2])
