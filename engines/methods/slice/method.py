"""Elliptical slice sampling (Murray, Adams and MacKay), in the coordinates of `engines.inference.sampling.guide`.

It draws the path and the parameters from their posterior on the time grid, with no gradients. Each sweep moves the
parameters by a slice along a random line, and then each series' whitened path along a random ellipse.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.inference.sampling.guide import Guide, Reference, path_log_density
from engines.inference.sampling.method import Sampler, Statistics
from engines.inference.sampling.state import ChainState, Tuning
from engines.inference.sampling.target import Position, Target, log_prior
from engines.model.discretisation.discretised import Series
from engines.model.problem import Problem
from engines.settings import revised, setting

_SHRINKS = 60
_WIDTH = 8.0  # Of the bracket for the parameters, in sd.


def _shrink(
    evaluate: Callable[[Array], tuple[Array, Any]], log_density: Array, blank: Any, width: float, key: PRNGKeyArray
) -> tuple[Any, Int[Array, ""]]:
    """Neal's shrinkage, on a bracket placed at random about 0, where the target has `log_density`.

    It gives what `evaluate` found at the accepted offset, which has the shape of `blank`, and the number of tries.
    """
    uniforms = jax.random.uniform(key, (_SHRINKS + 2,))
    level, low = log_density + jnp.log1p(-uniforms[-1]), -width * uniforms[-2]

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
    target: Target, position: Position, guide: Guide, log_densities: Float[Array, " series"], key: PRNGKeyArray
) -> tuple[Position, Float[Array, " series"], Float[Array, ""]]:
    """One ellipse for each series, since they are independent given the parameters."""
    model, parameters = target.discretised.model, target.discretised.parameters(position.point)

    def on_ellipse(
        series: Series, reference: Reference, guide: Guide, white: Array, other: Array, log_density: Array, key: Array
    ) -> tuple[tuple[Array, Array], Array]:
        def evaluate(angle: Array) -> tuple[Array, tuple[Array, Array]]:
            turned = white * jnp.cos(angle) + other * jnp.sin(angle)
            log_density = path_log_density(model, parameters, series, reference, guide, turned)[0].sum()
            return log_density + jnp.sum(turned**2) / 2, (turned, log_density)

        return _shrink(evaluate, log_density + jnp.sum(white**2) / 2, (white, log_density), 2 * jnp.pi, key)

    keys = jax.random.split(key, len(log_densities) + 1)
    each = target.discretised.series, target.laplace.reference, guide, position.white, target.noise(keys[0]).white
    (white, log_densities), tries = jax.vmap(on_ellipse)(*each, log_densities, keys[1:])
    return position._replace(white=white), log_densities, tries.mean(dtype=float)


def _move_parameters(
    target: Target, tuning: Tuning, position: Position, log_densities: Float[Array, " series"], key: PRNGKeyArray
) -> tuple[Position, Guide, Float[Array, " series"]]:
    """A slice along a random line. The whitened path is held, so the path itself moves with the parameters."""
    line_key, key = jax.random.split(key)
    direction = target.noise(line_key).point
    direction = tuning.factor @ direction / jnp.maximum(jnp.linalg.norm(direction), 1e-300)
    prior = partial(log_prior, target.discretised)

    def evaluate(distance: Array) -> tuple[Array, tuple[Position, Guide, Array]]:
        moved = position._replace(point=position.point + distance * direction)
        guide = target.guide(moved.point)
        log_densities = target.path_log_density(moved, guide)[0].sum(axis=1)
        return log_densities.sum() + prior(moved.point), (moved, guide, log_densities)

    blank = position, target.laplace.guide, log_densities
    return _shrink(evaluate, log_densities.sum() + prior(position.point), blank, _WIDTH, key)[0]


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
        self, target: Target, tuning: Tuning, chain_state: ChainState, key: PRNGKeyArray
    ) -> tuple[Position, Statistics]:
        def sweep(carry: tuple[Position, Array], key: PRNGKeyArray) -> tuple[tuple[Position, Array], Array]:
            position, log_densities = carry
            guide = target.laplace.guide
            keys = jax.random.split(key)
            if target.discretised.learns:
                position, guide, log_densities = _move_parameters(target, tuning, position, log_densities, keys[0])
            position, log_densities, tries = _move_path(target, position, guide, log_densities, keys[1])
            return (position, log_densities), tries

        start = chain_state.position, chain_state.shares.sum(axis=1)
        (position, _), tries = jax.lax.scan(sweep, start, jax.random.split(key, self.sweeps))
        return position, {"proposals": tries.mean()}
