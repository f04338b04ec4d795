"""Adaptive Gauss-Hermite quadrature over the outer effects of one series.

The rule is laid on a normal law: the law between series, times a Gaussian factor that stands for the series'
likelihood. That factor is fitted by natural-gradient ascent on the variational bound, which needs only the values at
the rule's own points. With the factor held, the rule moves smoothly with the parameters, as differences require.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from engines.methods.laplace.mode import Mode
from engines.methods.laplace.nested.inner import Inner, Values
from engines.model.discretisation.discretised import Series
from engines.model.expressions.formula import Scope
from engines.numerics.matrices import apply, factorise, inner, positive_part, sandwich
from engines.numerics.pytrees import tree_where
from engines.numerics.smoother import Potential

_LEAST_PRECISION = 0.25  # As a share of the rule's own, so that one round at most doubles its width.
_WIDEST = 3.0  # In spreads.
_MOST_LOST = 0.02  # The share of the rule's weight that may fall where the path has no evidence.


class Rule(NamedTuple):
    """The quadrature of one series. A score is an effect less its `centre`, over its `spread`."""

    factor: Potential  # On the scores.
    centre: Float[Array, " k"]
    spread: Float[Array, " k"]
    values: Values
    log_weights: Float[Array, " points"]  # Each point's share of the evidence.
    modes: Mode | None
    log_evidence: Float[Array, ""]  # NaN if too much of the rule is lost.

    @classmethod
    def blank(cls, model: Inner, capacity: int) -> "Rule":
        """One that will begin from the law between series."""
        points, size = model.points.shape
        return cls(
            factor=Potential(jnp.zeros((size, size)), jnp.zeros(size)),
            centre=jnp.zeros(size),
            spread=jnp.zeros(size),
            values=jnp.zeros((points, size)),
            log_weights=jnp.zeros(points),
            modes=model.blank(capacity),
            log_evidence=jnp.full((), jnp.nan),
        )


class Effort(NamedTuple):
    """How hard to adapt a rule, and to look for the modes in it."""

    rounds: Any  # With 1, the factor is held.
    tolerance: Any  # In sd: a rule that is so near its place is not moved.
    steps: Any
    is_thorough: Any


class _Ascent(NamedTuple):
    """The best rule so far, and the change in its factor to try next."""

    rule: Rule
    bound: Float[Array, ""]
    change: Potential
    length: Float[Array, ""]  # Of that change, in sd.
    rounds: Int[Array, ""]


def _carried(rule: Rule, centre: Float[Array, " k"], spread: Float[Array, " k"]) -> Potential:
    """The same factor on the effects, in the scores of another law; or none, if the two together would be too wide."""
    per_spread = jnp.where(rule.spread > 0, 1 / rule.spread, 0.0)
    ratio, offset = spread * per_spread, (centre - rule.centre) * per_spread
    precision, shift = rule.factor
    found = Potential(precision * jnp.outer(ratio, ratio), ratio * (shift - apply(precision, offset)))
    root = factorise(found.precision + jnp.eye(len(shift)))[0]
    is_sound: Bool[Array, ""] = (jnp.diagonal(root) > 1 / _WIDEST).all() & jnp.isfinite(found.shift.sum())
    return jax.tree.map(lambda each: jnp.where(is_sound, each, 0.0), found)


def adapted(model: Inner, series: Series, parameters: Scope, rule: Rule, effort: Effort) -> Rule:
    """The rule of one series at these parameters, found from an earlier one."""
    points, weights, identity = jnp.asarray(model.points), jnp.asarray(model.weights), jnp.eye(len(model.outer))
    centre, spread = model.law(series, parameters)

    def attempt(now: _Ascent) -> _Ascent:
        is_first = now.rounds == 0
        factor = jax.tree.map(jnp.add, now.rule.factor, now.change)
        root, whitener = factorise(factor.precision + identity)
        mean = apply(whitener.T, apply(whitener, factor.shift))
        scores = mean + jnp.sum(points[:, :, None] * whitener, axis=1)
        values = centre + spread * scores
        evidences, modes = model.log_evidences(
            series, parameters, values, now.rule.modes, effort.steps, effort.is_thorough & is_first
        )

        # The log of the ratio of the posterior to the normal law. It is constant if that law is right.
        ratios = evidences + jnp.sum(points**2 - scores**2, axis=1) / 2 + jnp.log(jnp.diagonal(whitener)).sum()
        is_found = jnp.isfinite(ratios)
        log_weights = jnp.where(is_found, ratios + jnp.log(weights), -jnp.inf)
        log_evidence = jnp.where(inner(weights, ~is_found) < _MOST_LOST, jax.nn.logsumexp(log_weights), jnp.nan)
        found = Rule(factor, centre, spread, values, log_weights, modes, log_evidence)

        # The slope and the bend of the quadratic that is nearest to that ratio say how the law should change.
        ratios = jnp.where(is_found, ratios, jnp.min(jnp.where(is_found, ratios, jnp.inf)) - 1)
        bound = inner(weights, ratios)
        weighted = (weights * (ratios - bound))[:, None] * points
        slope, bend = weighted.sum(axis=0), jnp.sum(weighted[:, :, None] * points[:, None, :], axis=0)
        slack = (1 - _LEAST_PRECISION) * identity
        sharpening = positive_part(slack - bend) - slack
        precision = sandwich(root, sharpening)
        change = Potential(precision, apply(root, slope) + apply(precision, mean))
        length = jnp.sqrt(inner(slope, slope) + jnp.sum(sharpening**2) / 2)

        better = _Ascent(found, bound, change, length, now.rounds + 1)
        shorter = now._replace(
            change=jax.tree.map(lambda each: each / 4, now.change), length=now.length / 4, rounds=now.rounds + 1
        )
        return tree_where(is_first | ((bound > now.bound) & jnp.isfinite(length)), better, shorter)

    def goes_on(now: _Ascent) -> Array:
        return (now.rounds == 0) | ((now.length > effort.tolerance) & (now.rounds < effort.rounds))

    start = _Ascent(
        rule=rule._replace(factor=_carried(rule, centre, spread)),
        bound=jnp.zeros(()),
        change=jax.tree.map(jnp.zeros_like, rule.factor),
        length=jnp.zeros(()),
        rounds=jnp.zeros((), int),
    )
    return jax.lax.while_loop(goes_on, attempt, start).rule
