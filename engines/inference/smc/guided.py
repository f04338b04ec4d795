"""A bridge to all the later measurements at once, from an iterated extended Kalman smoother."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int

from engines.inference.smc.feynman_kac import Bootstrap, quadratic_twist
from engines.inference.smc.filter import PerParticle, Points
from engines.model.discretisation.steps import Step
from engines.numerics.entries import pack, unpack
from engines.numerics.information import condition
from engines.numerics.matrices import apply
from engines.numerics.smoother import Moments, Potential, absorb, kalman_filter, smooth
from engines.numerics.transitions import Transition

PASSES = 4


@dataclass(eq=False)
class Guided(Bootstrap):
    """The model is linearised about a likely path, and that model's backward message pulls and resamples.

    The weights keep the result exact. With a linear model they are all equal; with little process noise, where a
    bridge cannot steer, this still picks the start that the whole series calls for. `strength` scales the
    measurements' precisions in the guide, and at 0 this is the bootstrap filter.
    """

    strength: Any = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        path, potentials = self.expansion()
        self._path = path

        # From here on every Gaussian is of the displacement from that path, which keeps large offsets out of it.
        nodes = jnp.arange(self.capacity)
        steps = jax.vmap(self.linear_step)(nodes, path)
        self._transitions = steps._replace(offset=steps.offset - jnp.roll(path, -1, axis=0))
        self._potentials = jax.tree.map(lambda each: each * self.strength, potentials)
        self._scales, self._start = linearised_start(self, stop_gradient(self.initial.noise(path[0])), path[0])
        future = condition(self._start, self._transitions, self._potentials).future
        is_sound = jnp.isfinite(future.precision.sum() + future.shift.sum())
        self._future, self._potentials = jax.tree.map(
            lambda each: jnp.where(is_sound, each, 0.0), (future, self._potentials)
        )

    def expansion(self) -> tuple[Float[Array, "nodes d"], Potential]:
        """A likely path, and what stands in for the likelihood at each node, on the displacement from that path."""
        is_linear = not self.model.diffusion.why_not_gaussian()
        is_linear &= all(term.is_linear_measurement for term in self.model.points if term.measurement)
        held = Bootstrap(self.model, self.series, stop_gradient(dict(self.parameters)), self.scheme)
        path = likely_path(held, self.strength, 1 if is_linear else PASSES)
        path = jnp.where(jnp.isfinite(path).all(), path, held.initial.point(0 * path[0]))
        return path, jax.vmap(self.linearised)(jnp.arange(self.capacity), path)

    def _message(self, node: Int[Array, ""], point: Float[Array, " d"]) -> Potential:
        """Of `node` and all after it, on the displacement from `point`."""
        precision, shift = (own[node] + later[node] for own, later in zip(self._potentials, self._future, strict=True))
        return Potential(
            precision, pack(unpack(shift) - unpack(precision) @ (unpack(point) - unpack(self._path[node])))
        )

    def pull(self, node: Int[Array, ""], point: Float[Array, " d"], step: Step) -> Potential:
        return self._message(node + 1, step.mean)

    def initial_pull(self) -> Potential:
        precision, gradient = self._message(jnp.zeros((), int), self._path[0] + self._start.mean)
        return Potential(precision * jnp.outer(self._scales, self._scales), gradient * self._scales)

    def log_twist(self, node: Int[Array, ""], points: Points) -> PerParticle:
        future = Potential(self._future.precision[node], self._future.shift[node])
        return quadratic_twist(future, self._path[node], points, by_entries=True)

    def log_evidence_so_far(self, log_totals: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
        """The twisting function is taken out by its mean in the linear model, so only the last value is exact."""
        filtered, _ = kalman_filter(self._start, self._transitions, None, self._potentials)
        return log_totals - jnp.nan_to_num(jax.vmap(absorb)(filtered, self._future)[1], posinf=0.0, neginf=0.0)


def linearised_start(fk: Bootstrap, noise: Array, origin: Array) -> tuple[Array, Moments]:
    """The initial law, linearised about `noise`: its scales, and the displacement from `origin`."""
    point, scales = jax.jvp(fk.initial.point, (noise,), (jnp.ones_like(noise),))
    return scales, Moments(point - scales * noise - origin, jnp.diag(scales**2))


def likely_path(fk: Bootstrap, strength: Any, passes: int) -> Float[Array, "nodes d"]:
    """An extended Kalman smoother, and then Gauss-Newton passes about its last answer."""
    size, shares = fk.model.diffusion.dimension, 0.25 ** jnp.arange(6)

    def sweep(number: Array, path: Array) -> Array:
        def visit(moments: Moments, place: tuple[Array, Array]) -> tuple[Moments, Any]:
            node, is_first = place[0], number == 0
            origin = jnp.where(is_first, moments.mean, place[1])
            potential = jax.tree.map(lambda each: each * strength, fk.linearised(node, origin))
            (away, covariance), _ = absorb(Moments(moments.mean - origin, moments.covariance), potential)
            # A steep measurement, such as an exponential, can send a full step far past the answer.
            misfits = jax.vmap(lambda share: jnp.sum(fk.misfits(node, origin + share * away) ** 2))(shares)
            is_sane = (misfits <= 2 * jnp.sum(fk.misfits(node, origin) ** 2) + 25).at[-1].set(True)
            filtered = Moments(origin + shares[jnp.argmax(is_sane)] * away, covariance)
            origin = jnp.where(is_first, filtered.mean, origin)
            matrix, offset, noise = fk.linear_step(node, origin)
            transition = Transition(matrix, offset - apply(matrix, origin), noise)
            return Moments(*transition.push(*filtered)), (filtered, transition)

        start = linearised_start(fk, jnp.where(number == 0, 0.0, fk.initial.noise(path[0])), jnp.zeros(size))[1]
        _, (filtered, transitions) = jax.lax.scan(visit, start, (jnp.arange(fk.capacity), path))
        smoothed = smooth(filtered, transitions).mean
        return jnp.where(jnp.isfinite(smoothed).all() | (number == 0), smoothed, path)

    return jax.lax.fori_loop(0, passes, sweep, jnp.zeros((fk.capacity, size)))
