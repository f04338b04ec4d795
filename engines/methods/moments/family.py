"""The variational family: the prior with a linear feedback control, and its closed moment equations (eq. 9, 19).

Every rescaling comes to a shift s(x) of the Wiener process: the drift gains noise @ s, at a cost of |s|^2 / 2.
Arrays over the nodes of a quadrature rule, or over paths, have that axis last.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from engines.methods.moments.closure import Closure
from engines.model.diffusion import Diffusion
from engines.model.expressions.formula import Formula, Scope
from engines.numerics.matrices import apply, factorise, product, sandwich, solve
from engines.numerics.quadrature import cubature
from engines.numerics.smoother import Moments

RESCALINGS = ("diffusion", "noise", "identity")
_RIDGE = 1e-10

Feedback = Float[Array, "controls 1+d"]
"""The v of eq. 20 over one step: the column u0, and then u1."""


class Field(NamedTuple):
    """The coefficients of the controlled SDE at some states."""

    drift: Float[Array, "d points"]  # With the control.
    noise: Float[Array, "d wiener points"]
    shift: Float[Array, "wiener points"]
    steering: Float[Array, "wiener controls points"]  # The linear map from the control to the shift.


class Metric(NamedTuple):
    """The Fisher metric of lemma 2 over one step, factorised for features that are centred on the mean."""

    centre: Float[Array, " d"]
    scales: Float[Array, " entries"]
    root: Float[Array, "entries entries"]

    def whiten(self, gradient: Feedback) -> Float[Array, " entries"]:
        """The gradient in coordinates where the metric is the identity."""
        centred = gradient.at[:, 1:].add(-gradient[:, :1] * self.centre)
        return solve_triangular(self.root, self.scales * centred.ravel(), lower=True)

    def feedback(self, white: Float[Array, " entries"]) -> Feedback:
        """The transpose of `whiten`. One after the other, they turn a gradient into the natural one."""
        centred = (self.scales * solve_triangular(self.root.T, white)).reshape(-1, 1 + len(self.centre))
        return centred.at[:, 0].add(-apply(centred[:, 1:], self.centre))


def _mean_outer(left: Array, right: Array, weights: Float[np.ndarray, " points"]) -> Array:
    return jnp.sum(left[:, None] * right[None] * weights, axis=-1)


@dataclass(frozen=True)
class Family:
    """The prior's SDE with a linear feedback control, and the closure of its moment equations.

    Attributes:
        rescaling: What multiplies the feedback, which is one of `RESCALINGS`.
        cancels_drift: Whether the control replaces the prior's drift, which gives the Gaussian process of A1.5.
    """

    diffusion: Diffusion
    closure: Closure
    rescaling: str
    cancels_drift: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a `Feedback`."""
        size = self.diffusion.dimension
        return self.diffusion.noise_dimension if self.rescaling == "noise" else size, 1 + size

    @property
    def _rule(self) -> tuple[Float[np.ndarray, "points d"], Float[np.ndarray, " points"]]:
        is_linear = not self.diffusion.why_not_gaussian() and not any(self.closure.is_log)
        return cubature(self.diffusion.dimension, is_linear)

    def field(self, scope: Scope, feedback: Feedback, states: Float[Array, "d points"]) -> Field:
        """The coefficients of the SDE under `feedback`, at each of `states`."""

        def rows(formulas: Sequence[Formula]) -> Array:
            return jnp.stack([jnp.broadcast_to(each(states, scope), states.shape[1:]) for each in formulas])

        drift = rows(self.diffusion.drift_rows)
        noise = jnp.stack([rows(row) for row in self.diffusion.noise_rows])
        control = feedback[:, :1] + product(feedback[:, 1:], states) - (drift if self.cancels_drift else 0.0)
        if self.rescaling == "noise":
            steering = jnp.eye(len(control))[..., None] * jnp.ones(states.shape[1])
            shift = control
        else:
            inverted = jax.vmap(lambda own: solve(product(own, own.T), own)[0], 2, 2)
            steering = jnp.swapaxes(noise if self.rescaling == "diffusion" else inverted(noise), 0, 1)
            shift = jnp.sum(steering * control, axis=1)
        return Field(drift=drift + jnp.sum(noise * shift, axis=1), noise=noise, shift=shift, steering=steering)

    def advance(self, scope: Scope, feedback: Feedback, moments: Moments, length: Float[Array, ""]) -> Moments:
        """Eq. 11 over one step, with `scope` at its middle. The error is of second order.

        Regressing the drift on the state puts the equations in the form of a linear SDE's. The implicit midpoint
        rule for that keeps the covariance positive under any feedback, however stiff. A first pass finds the middle.
        """
        standard, weights = self._rule
        identity = jnp.eye(len(moments.mean))

        def attempt(end: Moments, step: None) -> tuple[Moments, None]:
            states = self.closure.states_at(middle(moments, end), standard)
            field = self.field(scope, feedback, states)
            deviations = states - states[:, :1]
            centre = jnp.sum(deviations * weights, axis=1)
            deviations -= centre[:, None]  # Exactly zero for a state that is known.
            _, whitener = factorise(_mean_outer(deviations, deviations, weights) * (1 + _RIDGE * identity))
            drift = jnp.sum(field.drift * weights, axis=1)
            slope = product(
                _mean_outer(field.drift - drift[:, None], deviations, weights), product(whitener.T, whitener)
            )
            drift += apply(slope, moments.mean - states[:, 0] - centre)
            diffusion = jnp.sum(field.noise[:, None] * field.noise[None] * weights, axis=(2, 3))
            implicit, log_determinant = solve(identity - slope * length / 2, identity)
            implicit += 0 * log_determinant  # NaN if the step is too long for the growth within it.
            covariance = sandwich(2 * implicit - identity, moments.covariance) + sandwich(implicit, diffusion) * length
            return Moments(moments.mean + apply(implicit, drift) * length, covariance), None

        return jax.lax.scan(attempt, moments, length=2)[0]

    def cost(self, scope: Scope, feedback: Feedback, moments: Moments) -> Float[Array, ""]:
        """Eq. 14: the divergence from the prior, in one unit of time."""
        standard, weights = self._rule
        return jnp.sum(self.field(scope, feedback, self.closure.states_at(moments, standard)).shift ** 2 * weights) / 2

    def metric(self, scope: Scope, moments: Moments, length: Float[Array, ""]) -> Metric:
        """The Fisher metric of the feedback over a step of this `length`, with `moments` at its middle."""
        standard, weights = self._rule
        states = self.closure.states_at(moments, standard)
        deviations = jnp.where((moments.variance > 0)[:, None], states - moments.mean[:, None], 0.0)
        features = jnp.concatenate([jnp.ones_like(deviations[:1]), deviations])
        steering = self.field(scope, jnp.zeros(self.shape), states).steering
        design = (steering[:, :, None] * features * np.sqrt(weights)).swapaxes(0, 3)
        design = design.transpose(1, 2, 0, 3).reshape(np.prod(self.shape), -1)
        metric = jnp.where(length > 0, design @ design.T * length, 0.0)
        scales = jnp.where(jnp.diagonal(metric) > 0, jnp.diagonal(metric) ** -0.5, 0.0)
        normalised = jnp.where(jnp.eye(len(scales), dtype=bool), 1 + _RIDGE, metric * jnp.outer(scales, scales))
        return Metric(moments.mean, scales, jnp.linalg.cholesky(normalised))


def middle(first: Moments, second: Moments) -> Moments:
    """The average of two sets of moments."""
    return Moments((first.mean + second.mean) / 2, (first.covariance + second.covariance) / 2)
