"""Elliptical slice sampling (Murray, Adams and MacKay), in the coordinates of `engines.methods.sampling.guide`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.methods.sampling.guide import Guide, Reference, weigh
from engines.methods.sampling.method import Sampler, Statistics
from engines.methods.sampling.state import Tuning, Walker
from engines.methods.sampling.target import Position, Target, log_prior
from engines.model.gridded import Series
from engines.model.problem import Problem
from engines.settings import revised, setting

_SHRINKS = 60
_WIDTH = 8.0  # Of the bracket for the parameters, in sd.


def _shrink(
    evaluate: Callable[[Array], tuple[Array, Any]], height: Array, blank: Any, width: float, key: PRNGKeyArray
) -> tuple[Any, Int[Array, ""]]:
    """Neal's shrinkage, on a bracket placed at random about 0, where the log density is `height`.

    It gives what `evaluate` found at the accepted offset, which has the shape of `blank`, and the number of tries.
    """
    uniforms = jax.random.uniform(key, (_SHRINKS + 2,))
    level, low = height + jnp.log1p(-uniforms[-1]), -width * uniforms[-2]

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        _, tries, _, low, high = carry
        is_last = tries == _SHRINKS - 1  # Only round-off gets this far. Stay put.
        offset = jnp.where(is_last, 0.0, low + (high - low) * uniforms[tries])
        value, found = evaluate(offset)
        bracket = jnp.where(offset < 0, offset, low), jnp.where(offset < 0, high, offset)
        return found, tries + 1, is_last | (jnp.isfinite(value) & (value >= level)), *bracket

    start = blank, jnp.zeros((), int), jnp.zeros((), bool), low, low + width
    return jax.lax.while_loop(lambda carry: ~carry[2], attempt, start)[:2]


def _move_path(
    target: Target, position: Position, guide: Guide, heights: Float[Array, " series"], key: PRNGKeyArray
) -> tuple[Position, Float[Array, " series"], Float[Array, ""]]:
    """One ellipse for each series, since they are independent given the parameters."""
    model, parameters = target.gridded.model, target.gridded.parameters(position.point)

    def on_ellipse(
        series: Series, reference: Reference, guide: Guide, white: Array, other: Array, height: Array, key: Array
    ) -> tuple[tuple[Array, Array], Array]:
        def evaluate(angle: Array) -> tuple[Array, tuple[Array, Array]]:
            turned = white * jnp.cos(angle) + other * jnp.sin(angle)
            height = weigh(model, parameters, series, reference, guide, turned)[0].sum()
            return height + jnp.sum(turned**2) / 2, (turned, height)

        return _shrink(evaluate, height + jnp.sum(white**2) / 2, (white, height), 2 * jnp.pi, key)

    keys = jax.random.split(key, len(heights) + 1)
    each = target.gridded.series, target.laplace.reference, guide, position.white, target.noise(keys[0]).white
    (white, heights), tries = jax.vmap(on_ellipse)(*each, heights, keys[1:])
    return position._replace(white=white), heights, tries.mean(dtype=float)


def _move_parameters(
    target: Target, tuning: Tuning, position: Position, heights: Float[Array, " series"], key: PRNGKeyArray
) -> tuple[Position, Guide, Float[Array, " series"]]:
    """A slice along a random line. The whitened path is held, so the path itself moves with the parameters."""
    line_key, key = jax.random.split(key)
    direction = target.noise(line_key).point
    direction = tuning.factor @ direction / jnp.maximum(jnp.linalg.norm(direction), 1e-300)
    prior = partial(log_prior, target.gridded)

    def evaluate(distance: Array) -> tuple[Array, tuple[Position, Guide, Array]]:
        moved = position._replace(point=position.point + distance * direction)
        guide = target.guide(moved.point)
        heights = target.weigh(moved, guide)[0].sum(axis=1)
        return heights.sum() + prior(moved.point), (moved, guide, heights)

    blank = position, target.laplace.guide, heights
    return _shrink(evaluate, heights.sum() + prior(position.point), blank, _WIDTH, key)[0]


@dataclass(frozen=True, kw_only=True)
class Slice(Sampler):
    """Elliptical slice sampling, by Murray, Adams and MacKay. A second path is drawn from a Gaussian, and the two
    span an ellipse. An arc of it is shortened until a random point on the arc is probable enough. That needs no
    slopes and no step size, so hard gates are allowed.

    The Gaussian is an approximation to the posterior, not the prior, which lengthens the moves and leaves the target
    as it is. Parameters move by slices along random lines. Several chains are compared by R-hat and the effective
    sample size. It slows down as the data grow many and far from Gaussian; the No-U-Turn sampler is then better.
    """

    kind = "slice"
    title = "Elliptical slice sampling"
    merit = "the prior is linear, and it draws from the posterior whatever the likelihoods"
    statistics = ("proposals",)

    draws: int = revised(Sampler, "draws", default=1000)
    sweeps: int = setting(
        "integer", "The moves of the path, and of the parameters, in one draw.", 5, low=1, high=10_000, expert=True
    )

    def preference(self, problem: Problem) -> int:
        return 5

    def declines(self, problem: Problem) -> str | None:
        return problem.diffusion.why_not_gaussian()

    def transition(
        self, target: Target, tuning: Tuning, walker: Walker, key: PRNGKeyArray
    ) -> tuple[Position, Statistics]:
        def sweep(carry: tuple[Position, Array], key: PRNGKeyArray) -> tuple[tuple[Position, Array], Array]:
            (position, heights), guide, keys = carry, target.laplace.guide, jax.random.split(key)
            if target.gridded.learns:
                position, guide, heights = _move_parameters(target, tuning, position, heights, keys[0])
            position, heights, tries = _move_path(target, position, guide, heights, keys[1])
            return (position, heights), tries

        start = walker.position, walker.shares.sum(axis=1)
        (position, _), tries = jax.lax.scan(sweep, start, jax.random.split(key, self.sweeps))
        return position, {"proposals": tries.mean()}
