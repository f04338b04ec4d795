"""The controlled SDE as a proposal for the particle filter."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from engines.inference.smc.feynman_kac import Bootstrap, quadratic_twist
from engines.inference.smc.filter import PerParticle, Points
from engines.methods.moments.closure import Closure
from engines.methods.moments.objective import SeriesElbo
from engines.model.discretisation.discretised import scope_at
from engines.model.discretisation.steps import Step, natural
from engines.numerics.matrices import apply, positive_part, product, solve, symmetric
from engines.numerics.smoother import Moments, Potential

_RIDGE = 1e-9


@dataclass(eq=False)
class Controlled(Bootstrap):
    """The best control is the noise's covariance times the gradient of the log likelihood of all that is to come.

    So the fitted one, linearised about the mean in working coordinates, gives a potential for each step. That tilts
    the step's noise as well as shifting it, and is the twisting function.
    """

    strength: Any = 1.0
    family: Any = None
    control: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        elbo = SeriesElbo(self.family, self.model, self.series, self.parameters)
        moments = elbo.solve(self.control.feedbacks, elbo.start(self.control.initial.moments)[0])
        self._marginals = jax.vmap(Closure(tuple(self.model.diffusion.positive)).working)(moments)
        messages = jax.vmap(self._message)(jnp.arange(self.capacity), self._marginals)
        is_sound = jnp.isfinite(messages.precision.sum(axis=(1, 2)) + messages.shift.sum(axis=1)) & (self.lengths > 0)
        self._origins = jnp.nan_to_num(self._marginals.mean, posinf=0.0, neginf=0.0)
        self._messages = Potential(
            jnp.where(is_sound[:, None, None], messages.precision * self.strength, 0.0),
            jnp.where(is_sound[:, None], messages.shift * self.strength, 0.0),
        )

    def _message(self, node: Int[Array, ""], marginal: Moments) -> Potential:
        diffusion, scope = self.model.diffusion, scope_at(self.series.data, node, self.parameters)

        def gradient(point: Array) -> Array:
            state = natural(diffusion, point)
            field = self.family.field(scope, self.control.feedbacks[node], state[:, None])
            noise = field.noise[..., 0] / jnp.where(np.array(diffusion.positive), state, 1.0)[:, None]
            covariance = product(noise, noise.T)
            ridge = jnp.diag(jnp.where(jnp.diagonal(covariance) > 0, _RIDGE * jnp.diagonal(covariance), 1.0))
            return solve(covariance + ridge, product(noise, field.shift))[0][:, 0]

        sds = jnp.sqrt(jnp.where(marginal.variance > 0, marginal.variance, 1.0))
        scales = jnp.outer(sds, sds)
        curvature = jnp.nan_to_num(-symmetric(jax.jacfwd(gradient)(marginal.mean)) * scales)
        return Potential(positive_part(curvature) / scales, gradient(marginal.mean))

    def pull(self, node: Int[Array, ""], point: Float[Array, " d"], step: Step) -> Potential:
        precision, shift = (each[node] for each in self._messages)
        return Potential(precision, shift - apply(precision, step.mean - self._origins[node]))

    def initial_pull(self) -> Potential:
        mean, covariance = (each[0] for each in self._marginals)
        noise, is_free = self.initial.noise(mean), self.initial.sd > 0
        scales = jnp.where(is_free, jax.jvp(self.initial.point, (noise,), (jnp.ones_like(noise),))[1], 1.0)
        identity = jnp.eye(len(mean))
        standard = jnp.where(jnp.outer(is_free, is_free), covariance / jnp.outer(scales, scales), identity)
        precision = positive_part(jnp.nan_to_num(symmetric(solve(standard, identity)[0]) - identity))
        return Potential(precision * self.strength, jnp.nan_to_num(apply(identity + precision, noise)) * self.strength)

    def log_twist(self, node: Int[Array, ""], points: Points) -> PerParticle:
        message = Potential(self._messages.precision[node], self._messages.shift[node])
        return quadratic_twist(message, self._origins[node], points)

    def may_resample(self, node: Int[Array, ""]) -> Bool[Array, ""]:
        """Among nodes at one time, only the last has a twisting function."""
        return self.moves(node)
