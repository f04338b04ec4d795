"""Robust gradient steps in the controls (algorithm 1), for each series with a step size of its own."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from engines.methods.moments.family import Family, Metric
from engines.methods.moments.initial import InitialLaw
from engines.methods.moments.objective import Course, Feedbacks
from engines.model.gridded import Gridded, Series, truncated
from engines.numerics.newton import choose
from engines.numerics.smoother import Moments

_FIRST_RATE = 0.1
_FIRST_DIVERGENCE = 10.0  # The most that a first step moves. A wild one may gain, and yet land far from any optimum.
_GROWTH, _SHRINKAGE = 1.4, 0.4  # The alpha and beta of algorithm 1.
_LEAST_RATE = 1e-30
_PATIENCE = 12  # Refusals in a row that end a descent whose gain is small already.
_SMALL_GAIN = 1e-3


class Control(NamedTuple):
    feedbacks: Feedbacks
    initial: InitialLaw


class Reading(NamedTuple):
    """The objective at a control, and the ways up from there."""

    value: Float[Array, ""]
    ascent: Feedbacks
    initial_slopes: Moments
    slope: Float[Array, " p"]  # In the parameters, on their unconstrained scale (eq. A33).
    gain: Float[Array, ""]  # What a whole natural step promises.
    fault: Int[Array, ""]  # The first node at which anything is not finite, or -1.


class Fit(NamedTuple):
    control: Control
    reading: Reading
    rate: Float[Array, ""]
    refusals: Int[Array, ""]

    @property
    def is_stuck(self) -> Bool[Array, "..."]:
        return (self.rate < _LEAST_RATE) | self._is_at_round_off

    @property
    def _is_at_round_off(self) -> Bool[Array, "..."]:
        return (self.refusals >= _PATIENCE) & (self.reading.gain < _SMALL_GAIN)

    def is_settled(self, tolerance: Float[Array, ""] | float) -> Bool[Array, "..."]:
        return (self.reading.gain < tolerance) | self._is_at_round_off


def begin(gridded: Gridded, feedbacks: Feedbacks) -> Fit:
    size, zero = gridded.model.diffusion.dimension, jnp.zeros((), int)
    law = InitialLaw.standard(size)
    reading = Reading(-jnp.inf + zero, feedbacks, law.moments, jnp.zeros(len(gridded.values)), jnp.inf + zero, zero - 1)
    return Fit(Control(feedbacks, law), reading, _FIRST_RATE + zero, zero)


@dataclass(eq=False)
class Descent:
    family: Family
    gridded: Gridded
    is_natural: bool

    def course(self, series: Series, point: Float[Array, " p"]) -> Course:
        return Course(self.family, self.gridded.model, series, self.gridded.parameters(point))

    def read(self, series: Series, point: Float[Array, " p"], control: Control) -> Reading:
        def objective(feedbacks: Array, law: Moments, moved: Array) -> tuple[Array, tuple[Moments, Array]]:
            return self.course(series, moved if self.gridded.learns else point).objective(feedbacks, law)

        differentiated = jax.value_and_grad(objective, (0, 1, 2), has_aux=True)
        (value, (moments, shares)), (gradient, initial, slope) = differentiated(
            control.feedbacks, control.initial.moments, point
        )
        course = self.course(series, point)
        metrics, lengths = course.metrics(moments), course.lengths[:, None, None]
        white = jax.vmap(Metric.whiten)(metrics, gradient)
        regular = gradient / jnp.where(lengths > 0, lengths, jnp.inf)
        ascent = jax.vmap(Metric.feedback)(metrics, white) if self.is_natural else regular  # Eq. 17 and 16.
        gain = jnp.sum(white**2) / 2 + control.initial.gain(initial)
        is_faulty = ~jnp.isfinite(jnp.where(course.lengths > 0, shares, 0.0) + moments.mean.sum(axis=1))
        is_faulty = jnp.where(is_faulty.any(), is_faulty, ~jnp.isfinite(shares + white.sum(axis=1)))
        value = jnp.where(jnp.isfinite(value + gain), value, -jnp.inf)
        return Reading(value, ascent, initial, slope, gain, jnp.where(value > -jnp.inf, -1, is_faulty.argmax()))

    def settle(
        self,
        point: Float[Array, " p"],
        fits: Fit,
        horizons: Float[Array, " series"],
        is_fresh: Array,
        steps: Array,
        tolerance: Array,
    ) -> Fit:
        """Up to `steps` readings for each series.

        If `is_fresh`, the problem has changed, and the first only reads it anew. A series is
        taken to end after the share `horizons` of its window.
        """

        def of_series(row: tuple[Series, Fit, Array]) -> Fit:
            series = truncated(row[0], row[2])

            def proceed(carry: tuple[Array, Fit]) -> tuple[Array, Fit]:
                (taken, fit), rereads = carry, is_fresh & (carry[0] == 0)
                trial = choose(rereads, fit.control, _stepped(fit))
                reading = self.read(series, point, trial)
                is_better = reading.value > fit.reading.value
                rate = fit.rate * jnp.where(is_better, _GROWTH, _SHRINKAGE)
                rate = jnp.minimum(rate, 1.0) if self.is_natural else rate
                control, reading = choose(rereads | is_better, (trial, reading), (fit.control, fit.reading))
                cautious = jnp.nan_to_num(jnp.sqrt(_FIRST_DIVERGENCE / reading.gain), nan=1.0)
                rate = jnp.where(rereads, jnp.minimum(jnp.maximum(fit.rate, _FIRST_RATE), cautious), rate)
                return taken + 1, Fit(control, reading, rate, jnp.where(rereads | is_better, 0, fit.refusals + 1))

            def goes_on(carry: tuple[Array, Fit]) -> Array:
                taken, fit = carry
                can_gain = (fit.reading.fault < 0) & ~fit.is_settled(tolerance) & ~fit.is_stuck
                return (taken < steps) & (can_gain | (is_fresh & (taken == 0)))

            return jax.lax.while_loop(goes_on, proceed, (jnp.zeros((), int), row[1]))[1]

        return jax.lax.map(of_series, (self.gridded.series, fits, horizons))


def _stepped(fit: Fit) -> Control:
    """The initial law takes a natural step under either gradient, since a regular one could leave it improper."""
    initial = fit.control.initial.stepped(fit.reading.initial_slopes, jnp.minimum(fit.rate, 1.0))
    return Control(fit.control.feedbacks + fit.rate * fit.reading.ascent, initial)
