"""Feynman-Kac models whose proposal is a Gaussian for the prior's own noise, and can be differentiated backwards."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.inference.smc.feynman_kac import Bootstrap
from engines.inference.smc.filter import PerParticle, Points
from engines.model.discretisation.discretised import scope_at
from engines.model.discretisation.steps import Step
from engines.model.terms import VALUE
from engines.numerics.matrices import apply, solve

Read = Callable[[Any], Any]


class Steering(NamedTuple):
    """A step's noise is `shift + factor @ draw`, for a standard normal draw. `factor` is triangular."""

    shift: Float[Array, " d"]
    factor: Float[Array, "d d"]

    def noise(self, draw: Float[Array, " d"], held: "Steering") -> tuple[Float[Array, " d"], Float[Array, ""]]:
        """The noise for `draw`, and the log of the prior's density over the proposal's, differentiated as that of
        `held`.
        """
        noise = self.shift + apply(self.factor, draw)
        draw = draw if held is self else held.draw(noise)
        return noise, jnp.sum(draw**2 - noise**2) / 2 + jnp.log(jnp.diagonal(held.factor)).sum()

    def draw(self, noise: Float[Array, " d"]) -> Float[Array, " d"]:
        """The standard normal draw that gives `noise`."""
        return apply(solve(self.factor, jnp.eye(len(noise)))[0], noise - self.shift)


@dataclass(eq=False)
class Steered(Bootstrap):
    """Subclasses supply `steering` and `first_steering`, which pass their learned numbers through `read`.

    If it `omits_score`, the proposal's density gets no derivative in those numbers (Roeder, Wu and Duvenaud). With one
    particle that only lowers the variance. With many, where the bound is flat, it draws the proposal to the posterior.
    """

    omits_score: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self.rows: dict[str, Any] = {"exact": self._exact}
        self._row: dict[str, Any] | None = None
        self.kept: Float[Array, "nodes d"] | None = None

    def at(self, row: dict[str, Any]) -> Self:
        """A copy that reads `row`, one node's slice of `rows`, in place of indexing them."""
        moved = copy.copy(self)
        moved._row = row
        return moved

    def keeping(self, path: Float[Array, "nodes d"]) -> Self:
        """For conditional SMC: the first particle follows `path`."""
        held = copy.copy(self)
        held.kept = path
        return held

    def row(self, node: Int[Array, ""], key: str) -> Any:
        """The entry `key` of `rows` at `node`."""
        return jax.tree.map(lambda each: each[node], self.rows[key]) if self._row is None else self._row[key]

    def step(self, node: Int[Array, ""], point: Float[Array, " d"]) -> Step:
        if self._exact is None:
            return super().step(node, point)
        matrix, offset, factor = self.row(node, "exact")
        return Step(apply(matrix, point) + offset, factor)

    def steering(self, node: Int[Array, ""], point: Float[Array, " d"], step: Step, read: Read) -> Steering:
        """The proposal's law for the noise of `step`, the prior's step from `point` at `node`."""
        raise NotImplementedError

    def first_steering(self, read: Read) -> Steering:
        """The proposal's law for the noise of the initial state."""
        raise NotImplementedError

    def _pair(self, steering: Callable[[Read], Steering]) -> tuple[Steering, Steering]:
        live = steering(lambda numbers: numbers)
        return live, steering(jax.lax.stop_gradient) if self.omits_score and self.kept is None else live

    def start(self, key: PRNGKeyArray, count: int) -> tuple[Points, PerParticle]:
        steering, held = self._pair(self.first_steering)
        draws = jax.random.normal(key, (count, len(self.initial.mean)))
        if self.kept is not None:
            own = jnp.where(self.initial.sd > 0, self.initial.noise(self.kept[0]), draws[0])
            draws = draws.at[0].set(steering.draw(own))
        noises, corrections = jax.vmap(lambda draw: steering.noise(draw, held))(draws)
        return jax.vmap(self.initial.point)(noises), corrections

    def propose(self, node: Int[Array, ""], points: Points, key: PRNGKeyArray) -> tuple[Points, PerParticle]:
        def one(point: Array, draw: Array) -> tuple[Array, Array]:
            step = self.step(node, point)
            steering, held = self._pair(partial(self.steering, node, point, step))
            noise, correction = steering.noise(draw, held)
            return step.mean + apply(step.factor, noise), correction

        draws = jax.random.normal(key, points.shape, jnp.float32).astype(points.dtype)
        if self.kept is not None:
            step = self.step(node, points[0])
            noise = Steering(*step).draw(self.kept[node + 1])
            draws = draws.at[0].set(self.steering(node, points[0], step, jax.lax.stop_gradient).draw(noise))
        return jax.vmap(one)(points, draws)

    def log_joint(self, path: Float[Array, "nodes d"]) -> Float[Array, ""]:
        """The density of a path and the data, in working coordinates: the gamma of eq. 2."""
        constant, noise = math.log(2 * math.pi) / 2, self.initial.noise(path[0])
        scales = jax.jvp(self.initial.point, (noise,), (jnp.ones_like(noise),))[1]
        first = jnp.where(self.initial.sd > 0, -(noise**2) / 2 - constant - jnp.log(scales), 0.0).sum()

        def at_node(node: Array) -> Array:
            moved = self.log_transition(node, path[node], path[node + 1]) - constant * path.shape[1]
            return jnp.where(self.moves(node), moved, 0.0) + self.log_potential(node, path[node][None])[0]

        return first + jax.vmap(at_node)(jnp.arange(self.capacity)).sum()


class Coefficients(NamedTuple):
    """Of `Affine`, in units of the prior's own sd. The first axis of two is for the start, and for every later step."""

    offset: Float[Array, "2 d"]
    log_sd: Float[Array, "2 d"]
    on_state: Float[Array, "d d"]
    on_data: Float[Array, "d channels"]


@dataclass(eq=False)
class Affine(Steered):
    """The paper's proposals for discrete time, with a learned diagonal covariance.

    The mean is the prior's (section 6.2). With `sees_data`, a linear function of the state and of the next
    measurements is added to that (section 6.1).
    """

    learned: Any = None
    sizes: Any = 1.0  # Of each column of data.
    sees_data: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        columns = [jnp.zeros((self.capacity, 0))]
        for term, rows in zip(self.model.points, self.series.points, strict=True):
            values = scope_at(rows.data, rows.at_node, {})[VALUE] if term.measurement else 0.0
            columns.append(jnp.where(rows.at_node >= 0, values, 0.0)[:, None])
        self._data = jnp.concatenate(columns, axis=1) / self.sizes

    @staticmethod
    def begin(size: int, channels: int) -> Coefficients:
        """Coefficients that make the proposal the prior, for `size` states and `channels` columns of data."""
        return Coefficients(*(jnp.zeros(shape) for shape in ((2, size), (2, size), (size, size), (size, channels))))

    def _mean(self, own: Coefficients, node: Any, is_later: int, state: Float[Array, " d"]) -> Float[Array, " d"]:
        if not self.sees_data:
            return jnp.zeros_like(state)
        return own.offset[is_later] + apply(own.on_state, state) + apply(own.on_data, self._data[node])

    def first_steering(self, read: Read) -> Steering:
        own, is_random = read(self.learned), self.initial.sd > 0
        sd = jnp.exp(jnp.where(is_random, own.log_sd[0], 0.0))
        return Steering(jnp.where(is_random, self._mean(own, 0, 0, jnp.zeros_like(sd)), 0.0), jnp.diag(sd))

    def steering(self, node: Int[Array, ""], point: Float[Array, " d"], step: Step, read: Read) -> Steering:
        own, sd = read(self.learned), jnp.linalg.norm(step.factor, axis=1)
        whitened = solve(step.factor, jnp.diag(sd))[0]
        shift = apply(whitened, self._mean(own, node + 1, 1, (point - self.initial.mean) / sd))
        return Steering(shift, whitened * jnp.exp(own.log_sd[1]))
