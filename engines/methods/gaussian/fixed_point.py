"""The fixed point of the sites, by parallel updates whose damping adapts.

Each step moves every site the same share of the way to its target. The share comes from Aitken's rule on the last
two residuals. A step is taken back and shortened if it leaves no proper Gaussian, or makes matters much worse.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from engines.methods.gaussian.sweep import (
    SEQUENTIAL,
    Passes,
    Sites,
    Sweep,
    approximated,
    approximated_terms,
    exact_part,
    flat,
    sweep,
)
from engines.model.formula import Scope
from engines.model.gridded import Gridded, Series
from engines.model.terms import RunningLoss
from engines.numerics.mapping import over_series
from engines.numerics.matrices import apply, inner, product
from engines.numerics.newton import choose
from engines.numerics.smoother import Moments, Potential

_LEAST_SHARE = 0.02
_RESIDUAL_GROWTH = 5.0
_NARROWING = 100.0  # A loss's site is only right near the present marginal, so one step may not narrow that more.
_MAX_RETRIES = 30


class Fit(NamedTuple):
    """The sites of every series and the sweep that they give. `is_fresh` means that the sweep is out of date."""

    sites: Sites
    sweep: Sweep
    share: Float[Array, ""]
    residual: Float[Array, ""]
    change: Float[Array, ""]  # How far an undamped step would move the marginals, in sd.
    is_fresh: Bool[Array, ""]
    retries: Int[Array, ""]

    @property
    def is_stuck(self) -> Bool[Array, ""]:
        return self.retries >= _MAX_RETRIES


def begin(gridded: Gridded, share: float) -> Fit:
    dimension = gridded.model.diffusion.dimension

    def blank(series: Series) -> tuple[Sites, Sweep]:
        sites = tuple(flat(len(factor.node), dimension) for factor in approximated(gridded.model, series))
        marginals = Moments(*reversed(flat(gridded.capacity, dimension)))
        return sites, Sweep(marginals, sites, jnp.zeros(()), jnp.full(len(sites) + 1, -1, int))

    unknown = jnp.full((), jnp.inf, float)
    return Fit(
        *jax.vmap(blank)(gridded.series),
        jnp.full((), share, float),
        unknown,
        unknown,
        jnp.ones((), bool),
        jnp.zeros((), int),
    )


def _fisher(gridded: Gridded, marginals: Moments, first: Sites, second: Sites) -> Float[Array, ""]:
    """The inner product of two changes of the sites, in the Fisher metric of the marginals: free of all units."""

    def at_row(moments: Moments, one: Potential, other: Potential) -> Array:
        slopes = [each.shift - apply(each.precision, moments.mean) for each in (one, other)]
        bends = [product(each.precision, moments.covariance) for each in (one, other)]
        return inner(slopes[0], apply(moments.covariance, slopes[1])) + jnp.sum(bends[0] * bends[1].T) / 2

    def in_series(series: Series, marginals: Moments, first: Sites, second: Sites) -> Array:
        total = jnp.zeros(())
        for factor, one, other in zip(approximated(gridded.model, series), first, second, strict=True):
            weight = factor.weight * (factor.weight.sum() if factor.is_loss else 1)
            total += jnp.sum(weight * jax.vmap(at_row)(factor.pick(marginals), one, other))
        return total

    return jax.vmap(in_series)(gridded.series, marginals, first, second).sum()


def _less(first: Sites, second: Sites) -> Sites:
    return jax.tree.map(jnp.subtract, first, second)


def _movement(old: Moments, new: Moments) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The largest move of a mean or an sd, in sd, and the largest factor by which a variance shrank."""
    floor = (1e-7 * new.mean) ** 2 + 1e-300
    before, after = jnp.maximum(old.variance, floor), jnp.maximum(new.variance, floor)
    moved = jnp.abs(new.mean - old.mean) / jnp.sqrt(after) + jnp.abs(jnp.log(after / before)) / 2
    return moved.max(), jnp.max(before / after)


def settle(
    gridded: Gridded, parameters: Scope, fit: Fit, steps: Int[Array, ""], tolerance: float, passes: Passes = SEQUENTIAL
) -> Fit:
    """Up to `steps` accepted steps. A fresh fit's first step only brings its sweep up to date."""
    model = gridded.model
    exact = over_series(partial(exact_part, model, parameters), gridded.series)
    sweep_all = partial(over_series, partial(sweep, passes, model, parameters), gridded.series, exact)
    if not fit.sites:
        found = sweep_all(())
        is_sound = jnp.all(found.faults < 0)
        retries = jnp.where(is_sound, 0, _MAX_RETRIES)
        return fit._replace(sweep=found, change=jnp.where(is_sound, 0.0, jnp.inf), is_fresh=~is_sound, retries=retries)
    has_losses = any(isinstance(term, RunningLoss) for term in approximated_terms(model))

    def attempt(carry: tuple[Fit, Array]) -> tuple[Fit, Array]:
        fit, taken = carry
        share, gap = jnp.minimum(fit.share, 1e8 / fit.residual), _less(fit.sweep.targets, fit.sites)
        moved = jax.tree.map(lambda site, step: site + share * step, fit.sites, gap)
        # Sites from other parameters may be improper at these. Then start from none.
        sites = choose(fit.is_fresh, jax.tree.map(lambda site: site * (fit.retries == 0), fit.sites), moved)
        found = sweep_all(sites)
        new_gap, fisher = _less(found.targets, sites), partial(_fisher, gridded, found.marginals)
        residual = jnp.sqrt(jnp.abs(fisher(new_gap, new_gap)))
        movement, narrowing = _movement(fit.sweep.marginals, found.marginals)
        narrowing = jnp.where(has_losses, narrowing / _NARROWING, 0.0)
        is_sound = jnp.all(found.faults < 0) & jnp.isfinite(residual)
        is_accepted = is_sound & (
            fit.is_fresh | ((residual < _RESIDUAL_GROWTH * (fit.residual + 1)) & (narrowing <= 1))
        )

        progress = _less(gap, new_gap)
        aitken = share * fisher(gap, progress) / fisher(progress, progress)
        next_share = jnp.where(fit.is_fresh, fit.share, jnp.where(aitken > 0, jnp.clip(aitken, _LEAST_SHARE, 1), 0.5))
        change = jnp.where(fit.is_fresh | (share < _LEAST_SHARE / 100), jnp.inf, movement / share)
        accepted = Fit(sites, found, next_share, residual, change, jnp.zeros((), bool), jnp.zeros((), int))

        shorter = share / jnp.clip(jnp.where(is_sound, 2 * narrowing, 0), 4, 1e3)
        rejected = fit._replace(
            sweep=fit.sweep._replace(faults=found.faults),
            share=jnp.where(fit.is_fresh, fit.share, shorter),
            retries=fit.retries + jnp.where(fit.is_fresh, _MAX_RETRIES // 2, 1),
        )
        return choose(is_accepted, accepted, rejected), taken + is_accepted

    def goes_on(carry: tuple[Fit, Array]) -> Array:
        fit, taken = carry
        return (taken < steps) & ~fit.is_stuck & (fit.is_fresh | (fit.change > tolerance))

    return jax.lax.while_loop(goes_on, attempt, (fit, jnp.zeros((), int)))[0]
