"""The posterior of the uncertain initial states of one series, and Laplace's approximation to its mass.

Given those states the path is known, so they are all that must be integrated over. A point has an entry for each of
them, which is the logarithm of a positive one.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Bool, Float, Int

from engines.methods.laplace.solved.likelihood import log_likelihood, nodes_to_solve, stops
from engines.model.diffusion import Diffusion
from engines.model.discretisation.discretised import Series, scope_at
from engines.model.discretisation.flow import Effort, Flow
from engines.model.expressions.algebra import ZERO
from engines.model.expressions.formula import Scope
from engines.model.expressions.syntax import names_in
from engines.model.problem import Model
from engines.numerics.matrices import apply
from engines.numerics.pytrees import tree_where

_SETTLED = 1e-10  # The square of a Newton step, in sd, at which the mode has been found.
_NEARLY_SETTLED = 1e-4  # Below this, the solver's own error may hide the gain of a step, so the step is trusted.
_MOST_TRIALS, _CLIMBING_TRIALS, _SCANNING_TRIALS = 80, 25, 12  # When thorough, from a nearby mode, and in a scan.
_HOPELESS = 15.0  # A scan gives up on a mode that promises so much less log mass than the fitted one.
_LONGEST_LOG_MOVE = 2.0
_NEGLIGIBLE_SD = 1e-10  # Of an initial state, as a share of its mean.
_HORIZONS = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0)
_SCATTERED = 4  # Further points to climb from, in pairs on opposite sides of the initial mean.
_SCATTER = 1.3  # In initial sd.


def uncertain_states(diffusion: Diffusion) -> list[int]:
    """The indices of the states whose initial sd is not written as zero."""
    pairs = zip(diffusion.states, diffusion.initial_sds, strict=True)
    return [index for index, (name, sd) in enumerate(pairs) if sd.tree != ZERO or name in diffusion.diffuse_states]


def may_oscillate(diffusion: Diffusion) -> bool:
    """Whether the drift names the time, or some state acts back on itself through another."""
    acts = np.array([[state in names_in(row.tree) for state in diffusion.states] for row in diffusion.drift_rows])
    np.fill_diagonal(acts, False)
    return diffusion.uses_time or bool(np.linalg.matrix_power(acts, len(acts)).any())


class Mode(NamedTuple):
    """A peak of the posterior. `log_mass` is Laplace's approximation to the evidence, or NaN if no peak was found."""

    point: Float[Array, " k"]
    factor: Float[Array, "k k"]  # Upper triangular. Times its transpose, it is the covariance.
    log_mass: Float[Array, ""]
    steps: Int[Array, ""]  # Those that the solver took.


class _Ascent(NamedTuple):
    """The best point so far in Newton's method, and the move to try from it."""

    mode: Mode
    value: Float[Array, ""]
    move: Float[Array, " k"]
    decrement: Float[Array, ""]  # The square of the whole Newton step, in sd.
    trials: Int[Array, ""]


def log_volume(factor: Float[Array, "k k"]) -> Float[Array, ""]:
    """Minus the log density at the centre of the normal law with this triangular factor."""
    return jnp.sum(jnp.log(jnp.diagonal(factor) * math.sqrt(2 * math.pi)))


def _covariance_factor(curvature: Float[Array, "k k"], least: Float[Array, " k"]) -> tuple[Array, Bool[Array, ""]]:
    """By a Cholesky decomposition whose pivots are made positive, and whether they already were.

    Away from a peak, a pivot is replaced by its size or by `least`, so that the Newton step still goes uphill.
    """

    def eliminate(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        residual, whitener, is_peak = carry
        pivot = residual[index, index]
        scale = jnp.where(pivot > 0, pivot, jnp.maximum(-pivot, least[index])) ** -0.5
        column, row = jnp.where(rows > index, residual[:, index] * scale, 0.0), whitener[index] * scale
        whitener = jnp.where(rows[:, None] == index, row, whitener - jnp.outer(column, row))
        return residual - jnp.sign(pivot) * jnp.outer(column, column), whitener, is_peak & (pivot > 0)

    rows = jnp.arange(len(least))
    _, whitener, is_peak = jax.lax.fori_loop(0, len(rows), eliminate, (curvature, jnp.eye(len(rows)), jnp.array(True)))
    return whitener.T, is_peak


@dataclass(frozen=True, eq=False)
class StartPosterior:
    """The initial law of one series times its likelihood, at given parameters."""

    model: Model
    series: Series
    parameters: Scope
    effort: Effort

    def __post_init__(self) -> None:
        self._law  # noqa: B018 (it must be traced outside the loops that use it)

    @cached_property
    def _uncertain(self) -> Int[np.ndarray, " k"]:
        return np.array(uncertain_states(self.model.diffusion), int)

    @cached_property
    def _is_log(self) -> Bool[np.ndarray, " k"]:
        return np.array(self.model.diffusion.positive)[self._uncertain]

    @cached_property
    def _is_flat(self) -> Bool[np.ndarray, " k"]:
        diffusion = self.model.diffusion
        return np.isin(diffusion.states, diffusion.diffuse_states)[self._uncertain]

    @cached_property
    def _law(self) -> tuple[Float[Array, " d"], Float[Array, " k"], Float[Array, " k"], Bool[Array, " k"]]:
        """All the initial means, and for the uncertain states their means, their sds, and whether they do vary.

        One whose sd has the value zero keeps its entry, which is then standard normal and has no effect.
        """
        means, sds = self.model.diffusion.initial(scope_at(self.series.data, 0, self.parameters))
        mean, sd = (jnp.array([each[index] for index in self._uncertain], float) for each in (means, jnp.abs(sds)))
        varies = self._is_flat | ~(sd <= _NEGLIGIBLE_SD * jnp.abs(mean) + 1e-100)
        return means, jnp.where(varies, mean, 0.0), jnp.where(varies & ~self._is_flat, sd, 1.0), varies

    def _natural(self, point: Float[Array, " k"]) -> Float[Array, " k"]:
        is_log = self._is_log & self._law[3]
        return jnp.where(is_log, jnp.exp(jnp.where(is_log, point, 0.0)), point) if self._is_log.any() else point

    def flow(self, point: Float[Array, " k"]) -> Flow:
        """The ODE from the initial state that `point` stands for."""
        means, _, _, varies = self._law
        entries, values = list(means), self._natural(point)
        for place, index in enumerate(self._uncertain):
            entries[index] = jnp.where(varies[place], values[place], means[index])
        return Flow(self.model.diffusion, self.series, self.parameters, jnp.stack(entries), self.effort)

    def log_prior(self, point: Float[Array, " k"]) -> Float[Array, ""]:
        """The log density of `point`. The normal law of a positive state is cut off at zero."""
        _, mean, sd, varies = self._law
        each = -(((self._natural(point) - mean) / sd) ** 2) / 2 - jnp.log(sd * math.sqrt(2 * math.pi))
        if self._is_log.any():
            each += jnp.where(self._is_log & varies, point - log_ndtr(mean / sd), 0.0)
        return jnp.sum(jnp.where(self._is_flat, 0.0, each))

    def guess(self, scores: Any = 0.0) -> Float[Array, " k"]:
        """The point so many initial sds from the mean, or nearer if the law is very wide.

        It is a little to one side, since at an equilibrium the solver has no error by which to choose its steps.
        """
        _, mean, sd, varies = self._law
        offset = scores * jnp.minimum(sd, 10 * jnp.abs(mean) + 10) + 1e-3 * jnp.minimum(sd, jnp.abs(mean) + 1)
        centre = jnp.where(mean > 0, mean, sd**2 / (sd - mean))
        return jnp.where(self._is_log & varies, jnp.log(centre) + jnp.clip(offset / centre, -3, 3), mean + offset)

    def _ascend(self, point: Float[Array, " k"], horizon: Any, most_trials: Any, floor: Any = -np.inf) -> _Ascent:
        """Newton's method from `point`, on a share `horizon` of the data. It stops if it cannot reach `floor`."""
        is_stop, nodes, size = stops(self.series), nodes_to_solve(self.series, horizon), len(point)
        if not size:
            value, steps = log_likelihood(self.model, self.flow(point), is_stop, nodes)
            return _Ascent(Mode(point, jnp.zeros((0, 0)), value, steps), value, point, jnp.zeros(()), 0 * steps)
        least = jnp.where(self._is_log, 1.0, self._law[2] ** -2)

        def log_density(at: Array) -> tuple[Array, tuple[Array, Array]]:
            value, steps = log_likelihood(self.model, self.flow(at), is_stop, nodes)
            value += self.log_prior(at)
            return value, (value, steps)

        def with_gradient(at: Array) -> tuple[Array, tuple[Array, Array, Array]]:
            gradient, (value, steps) = jax.jacfwd(log_density, has_aux=True)(at)
            return gradient, (gradient, value, steps)

        def try_move(best: _Ascent) -> _Ascent:
            at = best.mode.point + best.move
            hessian, (gradient, value, steps) = jax.jacfwd(with_gradient, has_aux=True)(at)
            factor, is_peak = _covariance_factor(-hessian, least)
            whitened = apply(factor.T, gradient)
            move, decrement = apply(factor, whitened), jnp.sum(whitened**2)
            move /= jnp.maximum(jnp.max(jnp.abs(move) * self._is_log) / _LONGEST_LOG_MOVE, 1.0)
            volume = log_volume(factor)
            log_mass = jnp.where(is_peak & (decrement < _NEARLY_SETTLED), value + decrement / 2 + volume, jnp.nan)
            is_trusted = (best.decrement < _NEARLY_SETTLED) & (decrement < best.decrement)
            is_better = jnp.isfinite(value + decrement) & ((value > best.value) | is_trusted)
            moved = _Ascent(Mode(at, factor, log_mass, steps), value, move, decrement, best.trials + 1)
            # If the very first point is ruled out, there is nothing to fall back on.
            decrement = jnp.where(best.trials == 0, 0.0, best.decrement)
            decrement = jnp.where(decrement < _NEARLY_SETTLED, decrement / 1e3, decrement)
            shorter = best._replace(move=best.move / 4, decrement=decrement, trials=best.trials + 1)
            return tree_where(is_better, moved, shorter)

        zero, infinity = jnp.zeros((), int), jnp.full((), jnp.inf, float)
        blank = Mode(point, jnp.eye(size), jnp.full((), jnp.nan, float), zero)
        first = _Ascent(mode=blank, value=-infinity, move=jnp.zeros(size), decrement=infinity, trials=zero)

        def goes_on(best: _Ascent) -> Array:
            is_hopeless = best.value + log_volume(best.mode.factor) + 2 * best.decrement < floor
            return (best.decrement > _SETTLED) & (best.trials < most_trials) & ~is_hopeless

        return jax.lax.while_loop(goes_on, try_move, first)

    def scanned_mass(self, fitted: Mode) -> Float[Array, ""]:
        """The log mass, from a mode that was `fitted` at other parameters. Far from those it is rough, and low."""
        end = self._ascend(fitted.point, 1.0, _SCANNING_TRIALS, fitted.log_mass - _HOPELESS)
        return jnp.where(jnp.isnan(end.mode.log_mass), end.value + log_volume(end.mode.factor), end.mode.log_mass)

    def best_mode(self, point: Float[Array, " k"], horizon: Any, is_thorough: Any) -> tuple[Mode, Float[Array, ""]]:
        """The peak with the most mass, and the log mass of the next, which is -inf if no other was found.

        It climbs from `point`, and if that fails from the initial mean. If it `is_thorough`, it also climbs from
        scattered points, and from the initial mean while taking in the data gradually, which keeps a cycle in step.
        """
        size = len(point)
        if not size:
            return self._ascend(point, horizon, 0).mode, jnp.full((), -jnp.inf, float)
        signs = np.stack([np.ones(size), (-1.0) ** np.arange(size) * (1 if size > 1 else 2)])
        scores = np.concatenate([np.zeros((1, size)), _SCATTER * signs, -_SCATTER * signs, np.zeros((1, size))])
        origins = jnp.concatenate([point[None], jax.vmap(self.guess)(scores)])
        shares = jnp.array((1.0,) * (2 + _SCATTERED) + (_HORIZONS if may_oscillate(self.model.diffusion) else ()))
        most_trials = jnp.where(is_thorough, _MOST_TRIALS, _CLIMBING_TRIALS)

        def climb(carry: tuple[Array, Array, Mode, Array]) -> tuple[Array, Array, Mode, Array]:
            number, last, best, rival = carry
            origin = jnp.where(number < len(origins), origins[jnp.minimum(number, len(origins) - 1)], last)
            found = self._ascend(origin, horizon * shares[number], most_trials).mode
            counts = (shares[number] == 1) & jnp.isfinite(found.log_mass)
            is_apart = jnp.any(jnp.abs(found.point - best.point) > jnp.sqrt(jnp.sum(best.factor**2, axis=1)) / 2)
            is_best = (number == 0) | (
                counts & (jnp.isnan(best.log_mass) | is_apart & (found.log_mass > best.log_mass + 1e-6))
            )
            lower = jnp.minimum(found.log_mass, best.log_mass)
            rival = jnp.where(counts & is_apart & (lower > rival), lower, rival)
            return number + 1, found.point, tree_where(is_best, found, best), rival

        def goes_on(carry: tuple[Array, Array, Mode, Array]) -> Array:
            number, _, best, _ = carry
            return number < jnp.where(is_thorough, len(shares), jnp.where(jnp.isnan(best.log_mass), 2, 1))

        zero = jnp.zeros((), int)
        blank = Mode(point, jnp.eye(size), jnp.full((), jnp.nan, float), zero)
        _, _, best, rival = jax.lax.while_loop(goes_on, climb, (zero, point, blank, jnp.full((), -jnp.inf, float)))
        return best, rival
