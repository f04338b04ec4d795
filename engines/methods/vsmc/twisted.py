"""The default proposal: each step is pulled towards all the later data, and learning corrects the pull.

The pull is the backward message of the model linearised about its most probable path. With a linear Gaussian model
that is exact, so every weight is equal and the bound is tight.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int

from engines.inference.sampling import laplace
from engines.inference.sampling.guide import Reference, covariances
from engines.inference.sampling.weights import expansion
from engines.inference.smc.feynman_kac import Bootstrap, quadratic_twist
from engines.inference.smc.filter import PerParticle, Points
from engines.inference.smc.guided import linearised_start
from engines.methods.vsmc.steered import Read, Steered, Steering
from engines.model.discretisation.discretised import Discretised, Series
from engines.model.discretisation.steps import Step
from engines.model.expressions.formula import Scope
from engines.model.problem import Model
from engines.numerics.information import condition
from engines.numerics.matrices import apply, inverse_root, sandwich
from engines.numerics.smoother import Potential

KNOTS = 48
_EXTINCT = 1.0  # A step's variance in a logarithm. So near zero the linear model is no guide, and there is no pull.


class Centre(NamedTuple):
    """What a series' pull is built about: its most probable path, and one over the sd there."""

    reference: Reference
    sharpness: Float[Array, "nodes d"]

    @classmethod
    def begin(cls, discretised: Discretised) -> "Centre":
        """The starting guess, for every series."""
        reference = laplace.begin(discretised).reference
        return cls(reference, jnp.zeros_like(reference.path))

    def improved(self, model: Model, parameters: Scope, series: Series) -> "Centre":
        """The centre of one series after another round of the search for its most probable path."""
        found, better = laplace.improve(model, parameters, series, self.reference)
        variance = jnp.diagonal(covariances(found.guide), axis1=1, axis2=2)
        return Centre(better, jnp.where(variance > 0, variance**-0.5, 0.0))


@dataclass(eq=False)
class Twisted(Steered):
    """`corrections` is over knots in time: a shift of the path, in its sd, and the log of a factor on the pull."""

    centre: Any = None
    corrections: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        held = Bootstrap(self.model, self.series, stop_gradient(dict(self.parameters)), self.scheme)
        self._path = path = self.centre.reference.path
        steps = jax.vmap(held.linear_step)(jnp.arange(self.capacity), path)
        own = expansion(self.model, self.series, held.parameters, path, self.centre.reference.sites)
        self._scales, self._start = linearised_start(held, held.initial.noise(path[0]), path[0])
        future = condition(self._start, steps._replace(offset=steps.offset - jnp.roll(path, -1, axis=0)), own).future
        is_sound = jnp.isfinite(future.precision.sum() + future.shift.sum())
        variances = jnp.diagonal(steps.covariance, axis1=1, axis2=2)
        is_sound &= jnp.all(jnp.where(jnp.array(self.model.diffusion.positive), variances, 0.0) < _EXTINCT)
        self._sharpness = jnp.where(is_sound, self.centre.sharpness, 0.0)
        both = future, jax.tree.map(jnp.add, own, future)  # The backward message without and with the node's own terms.
        self._future, self._whole = jax.tree.map(lambda each: jnp.where(is_sound, each, 0.0), both)
        place = self.series.time / (self.series.time[-1] + 1e-300) * (KNOTS - 1)
        knot = jnp.minimum(place.astype(int), KNOTS - 2)
        share = (place - knot)[:, None, None]
        self.rows["corrections"] = (1 - share) * self.corrections[knot] + share * self.corrections[knot + 1]

    def _corrected(self, message: Potential, node: Any, corrections: Float[Array, "2 d"]) -> Potential:
        stretch = jnp.exp(corrections[1])
        return Potential(
            message.precision[node] * jnp.outer(stretch, stretch),
            message.shift[node] * stretch**2 + corrections[0] * self._sharpness[node],
        )

    def _towards(self, message: Potential, away: Float[Array, " d"], factor: Float[Array, "d d"]) -> Steering:
        root = inverse_root(jnp.eye(len(away)) + sandwich(factor.T, message.precision))
        gradient = apply(factor.T, message.shift - apply(message.precision, away))
        return Steering(apply(root, apply(root.T, gradient)), root)

    def first_steering(self, read: Read) -> Steering:
        message = self._corrected(self._whole, 0, read(self.rows["corrections"][0]))
        noise = stop_gradient(self.initial.noise(self._path[0]))
        return self._towards(
            message, self.initial.point(noise) - self._scales * noise - self._path[0], jnp.diag(self._scales)
        )

    def steering(self, node: Int[Array, ""], point: Float[Array, " d"], step: Step, read: Read) -> Steering:
        message = self._corrected(self._whole, node + 1, read(self.row(node, "corrections")))
        return self._towards(message, step.mean - self._path[node + 1], step.factor)

    def log_twist(self, node: Int[Array, ""], points: Points) -> PerParticle:
        """The corrections get no gradient from here, where it would be all bias: resampling gives them none."""
        future = self._corrected(self._future, node, stop_gradient(self.row(node, "corrections")))
        return jnp.where(node < self.last, quadratic_twist(future, self._path[node], points), 0.0)
