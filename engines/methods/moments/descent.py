"""Robust gradient steps in the controls (algorithm 1), for each series with a step size of its own."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from engines.methods.moments.family import Family, Metric
from engines.methods.moments.initial import InitialLaw
from engines.methods.moments.objective import Feedbacks, SeriesElbo
from engines.model.discretisation.discretised import Discretised, Series, truncated
from engines.numerics.pytrees import tree_where
from engines.numerics.smoother import Moments

_FIRST_RATE = 0.1
# The greatest KL divergence of a first step. A longer one may raise the ELBO, and yet land far from any optimum.
_FIRST_DIVERGENCE = 10.0
_GROWTH, _SHRINKAGE = 1.4, 0.4  # The alpha and beta of algorithm 1.
_LEAST_RATE = 1e-30
_PATIENCE = 12  # This many rejected steps in a row end a descent whose gain is already under `_SMALL_GAIN`.
_SMALL_GAIN = 1e-3


class Control(NamedTuple):
    """The variational parameters of one series."""

    feedbacks: Feedbacks
    initial: InitialLaw


class Evaluation(NamedTuple):
    """The ELBO at a control, and its gradients there."""

    value: Float[Array, ""]
    ascent: Feedbacks  # The natural or the regular gradient in the feedbacks.
    initial_gradient: Moments
    parameter_gradient: Float[Array, " p"]  # In the parameters, on their unconstrained scale (eq. A33).
    gain: Float[Array, ""]  # The predicted rise in the ELBO from a natural-gradient step of size one.
    fault: Int[Array, ""]  # The first node at which anything is not finite, or -1.


class Fit(NamedTuple):
    """The optimiser's state for one series: the best control so far, the step size, and the steps rejected in a row."""

    control: Control
    evaluation: Evaluation
    rate: Float[Array, ""]
    rejections: Int[Array, ""]

    @property
    def is_stuck(self) -> Bool[Array, "..."]:
        """Whether further steps cannot raise the ELBO."""
        return (self.rate < _LEAST_RATE) | self._is_at_round_off

    @property
    def _is_at_round_off(self) -> Bool[Array, "..."]:
        return (self.rejections >= _PATIENCE) & (self.evaluation.gain < _SMALL_GAIN)

    def has_converged(self, tolerance: Float[Array, ""] | float) -> Bool[Array, "..."]:
        """Whether the predicted gain is under `tolerance`, or is lost in rounding error."""
        return (self.evaluation.gain < tolerance) | self._is_at_round_off


def first_fit(discretised: Discretised, feedbacks: Feedbacks) -> Fit:
    """A fit that starts from `feedbacks` and the prior's initial law, and has not yet been evaluated."""
    law = InitialLaw.standard(discretised.model.diffusion.dimension)
    zero = jnp.zeros((), int)
    evaluation = Evaluation(
        value=-jnp.inf + zero,
        ascent=feedbacks,
        initial_gradient=law.moments,
        parameter_gradient=jnp.zeros(len(discretised.values)),
        gain=jnp.inf + zero,
        fault=zero - 1,
    )
    return Fit(control=Control(feedbacks, law), evaluation=evaluation, rate=_FIRST_RATE + zero, rejections=zero)


@dataclass(eq=False)
class Descent:
    """Algorithm 1 for one problem. It follows the natural gradient if `is_natural`, and otherwise the regular one."""

    family: Family
    discretised: Discretised
    is_natural: bool

    def elbo(self, series: Series, point: Float[Array, " p"]) -> SeriesElbo:
        """The ELBO of `series`, with the parameters at the unconstrained `point`."""
        return SeriesElbo(self.family, self.discretised.model, series, self.discretised.parameters(point))

    def evaluate(self, series: Series, point: Float[Array, " p"], control: Control) -> Evaluation:
        """The ELBO of `series` and its gradients, at `control` and the parameters `point`."""

        def objective(feedbacks: Array, law: Moments, moved: Array) -> tuple[Array, tuple[Moments, Array]]:
            return self.elbo(series, moved if self.discretised.learns else point).objective(feedbacks, law)

        differentiated = jax.value_and_grad(objective, (0, 1, 2), has_aux=True)
        (value, (moments, shares)), (gradient, initial, parameter_gradient) = differentiated(
            control.feedbacks, control.initial.moments, point
        )
        elbo = self.elbo(series, point)
        metrics, lengths = elbo.metrics(moments), elbo.lengths[:, None, None]
        white = jax.vmap(Metric.whiten)(metrics, gradient)
        regular = gradient / jnp.where(lengths > 0, lengths, jnp.inf)
        ascent = jax.vmap(Metric.feedback)(metrics, white) if self.is_natural else regular  # Eq. 17 and 16.
        gain = jnp.sum(white**2) / 2 + control.initial.gain(initial)
        is_faulty = ~jnp.isfinite(jnp.where(elbo.lengths > 0, shares, 0.0) + moments.mean.sum(axis=1))
        is_faulty = jnp.where(is_faulty.any(), is_faulty, ~jnp.isfinite(shares + white.sum(axis=1)))
        value = jnp.where(jnp.isfinite(value + gain), value, -jnp.inf)
        return Evaluation(
            value=value,
            ascent=ascent,
            initial_gradient=initial,
            parameter_gradient=parameter_gradient,
            gain=gain,
            fault=jnp.where(value > -jnp.inf, -1, is_faulty.argmax()),
        )

    def optimise(
        self,
        point: Float[Array, " p"],
        fits: Fit,
        horizons: Float[Array, " series"],
        has_changed: Array,
        steps: Array,
        tolerance: Array,
    ) -> Fit:
        """Improve the control of each series, and return the new fits.

        Args:
            point: The parameters, on their unconstrained scale.
            fits: Where to start, over the series.
            horizons: Each series is taken to end after this share of its window.
            has_changed: Whether the ELBO is another function than when `fits` were evaluated. The first step then only
                evaluates the same control again.
            steps: The most evaluations for each series.
            tolerance: A series stops once its predicted gain is under this.
        """

        def of_series(row: tuple[Series, Fit, Array]) -> Fit:
            series = truncated(row[0], row[2])

            def proceed(carry: tuple[Array, Fit]) -> tuple[Array, Fit]:
                taken, fit = carry
                stays = has_changed & (taken == 0)
                trial = tree_where(stays, fit.control, _stepped(fit))
                evaluation = self.evaluate(series, point, trial)
                is_better = evaluation.value > fit.evaluation.value
                rate = fit.rate * jnp.where(is_better, _GROWTH, _SHRINKAGE)
                rate = jnp.minimum(rate, 1.0) if self.is_natural else rate
                accepts = stays | is_better
                control, evaluation = tree_where(accepts, (trial, evaluation), (fit.control, fit.evaluation))
                cautious = jnp.nan_to_num(jnp.sqrt(_FIRST_DIVERGENCE / evaluation.gain), nan=1.0)
                rate = jnp.where(stays, jnp.minimum(jnp.maximum(fit.rate, _FIRST_RATE), cautious), rate)
                rejections = jnp.where(accepts, 0, fit.rejections + 1)
                return taken + 1, Fit(control=control, evaluation=evaluation, rate=rate, rejections=rejections)

            def goes_on(carry: tuple[Array, Fit]) -> Array:
                taken, fit = carry
                can_gain = (fit.evaluation.fault < 0) & ~fit.has_converged(tolerance) & ~fit.is_stuck
                return (taken < steps) & (can_gain | (has_changed & (taken == 0)))

            return jax.lax.while_loop(goes_on, proceed, (jnp.zeros((), int), row[1]))[1]

        return jax.lax.map(of_series, (self.discretised.series, fits, horizons))


def _stepped(fit: Fit) -> Control:
    """The control after one step.

    The initial law takes a natural step under either gradient, since a regular one could leave it improper.
    """
    initial = fit.control.initial.stepped(fit.evaluation.initial_gradient, jnp.minimum(fit.rate, 1.0))
    return Control(fit.control.feedbacks + fit.rate * fit.evaluation.ascent, initial)
