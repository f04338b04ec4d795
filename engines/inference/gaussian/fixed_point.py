"""The fixed point of the sites, by parallel updates whose damping adapts.

Each step moves every site the same share of the way to its target. The share comes from Aitken's rule on the last
two residuals. A step is taken back and shortened if it leaves no proper Gaussian, or makes matters much worse.

Terms with long tails are not log-concave, and their plain updates may never settle. They go through three stages, which
a fit's `leeway` tells apart. First Student-t terms are reweighted, which finds the outliers. Then the moments are
matched by sites whose precision is not negative, so that every cavity is proper; parameters are learned in this stage.
Last, `release` allows the sites as much negative precision as they can settle with.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from engines.inference.gaussian import binned
from engines.inference.gaussian.factors import (
    Sites,
    approximated,
    approximated_terms,
    flat,
    has_peaked_sites,
    split_sites,
)
from engines.inference.gaussian.sites import REWEIGHTING
from engines.inference.gaussian.smoothing import SEQUENTIAL, Passes, exact_part
from engines.inference.gaussian.sweep import Sweep, sweep
from engines.model.discretisation.discretised import Discretised, Series
from engines.model.expressions.formula import Scope
from engines.model.terms import RunningLoss
from engines.numerics.mapping import over_series
from engines.numerics.matrices import apply, inner, product
from engines.numerics.pytrees import tree_where
from engines.numerics.smoother import Moments, Potential

_LEAST_SHARE = 0.02
_RESIDUAL_GROWTH = 5.0
_NARROWING = 100.0  # A loss's site is only right near the present marginal, so one step may not narrow that more.
_MAX_RETRIES = 30
_LOOSEST_RESIDUAL = 1e4  # In tolerances. The residual is a total over all the rows.
_CREEP = 1e-6  # In sd.
_MOST_ROUND_OFF = 0.01  # In sd. Marginals that move by more have not settled, whatever the reason.
_REWEIGHTED = 0.05  # In sd. Reweighting ends when its updates are smaller than this.
_REWEIGHTING_ONLY = -2.0  # The `leeway` once matching moments has failed to settle, as it may at poor parameters.
_MATCHING_STEPS = 80
_FAR = 5.0  # In log evidence. After such a move of the parameters, the stages begin again.
_LEEWAYS = (1.0, 0.7, 0.5, 0.3, 0.15)
_RELEASE_STEPS, _RELEASE_TOLERANCE = 80, 1e-4


class Fit(NamedTuple):
    """The sites of every series and the sweep that they give. `is_fresh` means that the sweep is out of date."""

    sites: Sites
    sweep: Sweep
    share: Float[Array, ""]  # The damping: how much of the way to their targets the sites move next.
    residual: Float[Array, ""]  # The distance from the sites to their targets, in the Fisher metric.
    change: Float[Array, ""]  # How far an undamped step would move the marginals, in sd.
    is_fresh: Bool[Array, ""]
    retries: Int[Array, ""]  # Updates refused since the last that was accepted.
    leeway: Float[Array, ""]  # The share of its cavity's precision that a peaked term may take away, or `REWEIGHTING`.
    age: Int[Array, ""]  # Updates accepted in this stage.

    @property
    def is_stuck(self) -> Bool[Array, ""]:
        """Whether so many updates in a row were refused that it is no use trying again."""
        return self.retries >= _MAX_RETRIES


def first_leeway(discretised: Discretised) -> Float[Array, ""]:
    """The stage in which to begin with sites that may be far from their fixed point."""
    return jnp.full((), REWEIGHTING if has_peaked_sites(discretised.model) else 1.0, float)


def begin(discretised: Discretised, share: float) -> Fit:
    """A fit with flat sites and no sweep yet, whose first update will be damped by `share`."""
    dimension = discretised.model.diffusion.dimension

    def blank(series: Series) -> tuple[Sites, Sweep]:
        sites: Sites = tuple(flat(len(factor.node), dimension) for factor in approximated(discretised.model, series))
        of_bins = [binned.blank(each, dimension) for each in series.bins]
        sites += tuple(site for site, _ in of_bins)
        nodes = discretised.capacity
        marginals = Moments(jnp.zeros((nodes, dimension)), jnp.zeros((nodes, dimension, dimension)))
        no_faults = jnp.full(len(sites) + 1, -1, int)
        return sites, Sweep(
            marginals=marginals,
            targets=sites,
            log_evidence=jnp.zeros(()),
            faults=no_faults,
            predictors=tuple(moments for _, moments in of_bins),
        )

    sites, no_sweep = jax.vmap(blank)(discretised.series)
    unknown = jnp.full((), jnp.inf, float)
    return Fit(
        sites=sites,
        sweep=no_sweep,
        share=jnp.full((), share, float),
        residual=unknown,
        change=unknown,
        is_fresh=jnp.ones((), bool),
        retries=jnp.zeros((), int),
        leeway=first_leeway(discretised),
        age=jnp.zeros((), int),
    )


def _fisher(discretised: Discretised, found: Sweep, first: Sites, second: Sites) -> Float[Array, ""]:
    """The inner product of two changes of the sites, in the Fisher metric of the marginals: free of all units."""

    def at_row(moments: Moments, one: Potential, other: Potential) -> Array:
        gradients = [each.shift - apply(each.precision, moments.mean) for each in (one, other)]
        curvatures = [product(each.precision, moments.covariance) for each in (one, other)]
        return (
            inner(gradients[0], apply(moments.covariance, gradients[1])) + jnp.sum(curvatures[0] * curvatures[1].T) / 2
        )

    def of_bins(predictors: binned.BinMoments, one: binned.BinSite, other: binned.BinSite) -> Array:
        """The variational sites follow from the rest, and a predictor's constant is a log rate, which has no units."""
        return jax.vmap(at_row)(predictors.marginals, one.count, other.count).sum() + inner(
            one.constant, other.constant
        )

    def in_series(series: Series, found: Sweep, first: Sites, second: Sites) -> Array:
        total, marginals = jnp.zeros(()), found.marginals
        (first, first_bins), (second, second_bins) = (split_sites(discretised.model, each) for each in (first, second))
        for parts in zip(found.predictors, first_bins, second_bins, strict=True):
            total += of_bins(*parts)
        for factor, one, other in zip(approximated(discretised.model, series), first, second, strict=True):
            weight = factor.weight * (factor.weight.sum() if factor.is_loss else 1)
            total += jnp.sum(weight * jax.vmap(at_row)(factor.pick(marginals), one, other))
        return total

    return jax.vmap(in_series)(discretised.series, found, first, second).sum()


def _difference(first: Sites, second: Sites) -> Sites:
    return jax.tree.map(jnp.subtract, first, second)


def _movement(old: Moments, new: Moments) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The largest move of a mean or an sd, in sd, and the largest factor by which a variance shrank."""
    floor = (1e-7 * new.mean) ** 2 + 1e-300
    before, after = jnp.maximum(old.variance, floor), jnp.maximum(new.variance, floor)
    moved = jnp.abs(new.mean - old.mean) / jnp.sqrt(after) + jnp.abs(jnp.log(after / before)) / 2
    return moved.max(), jnp.max(before / after)


def _round_off(discretised: Discretised, marginals: Moments, sites: Sites) -> Float[Array, ""]:
    """How far the marginals may move, in sd, through the last digits of the sites alone.

    It matters where a sharp site far from zero fixes a sum of states, and leaves each of them free.
    """

    def in_series(series: Series, marginals: Moments, sites: Sites) -> Array:
        largest = jnp.zeros(())
        of_terms, _ = split_sites(discretised.model, sites)
        for factor, site in zip(approximated(discretised.model, series), of_terms, strict=True):
            pulls = jnp.abs(site.shift) * jnp.sqrt(jnp.abs(factor.pick(marginals).variance))
            largest = jnp.maximum(largest, jnp.max(factor.weight * pulls.sum(axis=1), initial=0.0))
        return largest

    largest = jax.vmap(in_series)(discretised.series, marginals, sites).max()
    return jnp.minimum(4 * jnp.finfo(float).eps * largest, _MOST_ROUND_OFF)


def _next_leeway(fit: Fit) -> Float[Array, ""]:
    """Reweighting gives way to matching moments once it is nearly done, and returns if that does not settle."""
    is_reweighted = (fit.leeway == REWEIGHTING) & (fit.change <= _REWEIGHTED)
    gives_up = (fit.leeway == 0) & (fit.age >= _MATCHING_STEPS) & (fit.change > _RELEASE_TOLERANCE)
    following = jnp.where(is_reweighted, 0.0, jnp.where(gives_up, _REWEIGHTING_ONLY, fit.leeway))
    return jnp.where(fit.is_fresh, fit.leeway, following)


def settle(
    discretised: Discretised,
    parameters: Scope,
    fit: Fit,
    steps: Int[Array, ""],
    tolerance: float,
    passes: Passes = SEQUENTIAL,
) -> Fit:
    """Update the sites until they stop moving.

    Args:
        fit: Where to start. If it `is_fresh`, the first step only brings its sweep up to date.
        steps: The most updates to accept.
        tolerance: It stops once an undamped update would move the marginals by less than this, in sd.

    Returns:
        The last accepted fit. If that is still fresh, no sweep succeeded, and the sweep's `faults` say where.
    """
    model = discretised.model
    exact = over_series(partial(exact_part, model, parameters), discretised.series)

    def sweep_all(*arguments: Any, leeway: Any = 1.0) -> Sweep:
        return over_series(
            partial(sweep, passes, model, parameters, leeway=leeway), discretised.series, exact, *arguments
        )

    if not fit.sites:
        found = sweep_all(())
        is_sound = jnp.all(found.faults < 0)
        retries = jnp.where(is_sound, 0, _MAX_RETRIES)
        return fit._replace(sweep=found, change=jnp.where(is_sound, 0.0, jnp.inf), is_fresh=~is_sound, retries=retries)
    has_losses = any(isinstance(term, RunningLoss) for term in approximated_terms(model))

    def attempt(carry: tuple[Fit, Array]) -> tuple[Fit, Array]:
        fit, taken = carry
        share = jnp.minimum(fit.share, 1e8 / fit.residual)
        gap = _difference(fit.sweep.targets, fit.sites)
        moved = jax.tree.map(lambda site, step: site + share * step, fit.sites, gap)
        # Sites from other parameters may be improper at these. If they have been refused once, start from flat ones.
        carried_over = jax.tree.map(lambda site: jnp.where(fit.retries == 0, site, 0.0), fit.sites)
        sites = tree_where(fit.is_fresh, carried_over, moved)
        leeway = _next_leeway(fit)
        is_new_stage = fit.is_fresh | (leeway != fit.leeway)
        found = sweep_all(sites, fit.sweep.marginals.mean, leeway=leeway)
        is_far = jnp.abs(found.log_evidence.sum() - fit.sweep.log_evidence.sum()) > _FAR
        leeway = jnp.where(fit.is_fresh & is_far & (leeway <= 0), REWEIGHTING, leeway)
        new_gap = _difference(found.targets, sites)
        fisher = partial(_fisher, discretised, found)
        residual = jnp.sqrt(jnp.abs(fisher(new_gap, new_gap)))
        movement, narrowing = _movement(fit.sweep.marginals, found.marginals)
        round_off = _round_off(discretised, found.marginals, sites)
        movement = jnp.where(movement < round_off, 0.0, movement)
        narrowing = jnp.where(has_losses, narrowing / _NARROWING, 0.0)
        is_sound = jnp.all(found.faults < 0) & jnp.isfinite(residual)
        is_accepted = is_sound & (
            is_new_stage | ((residual < _RESIDUAL_GROWTH * (fit.residual + 1)) & (narrowing <= 1))
        )

        progress = _difference(gap, new_gap)
        aitken = share * fisher(gap, progress) / fisher(progress, progress)
        next_share = jnp.where(is_new_stage, fit.share, jnp.where(aitken > 0, jnp.clip(aitken, _LEAST_SHARE, 1), 0.5))
        change = jnp.where(is_new_stage | (share < _LEAST_SHARE / 100), jnp.inf, movement / share)
        # A sharp site on a sum of states can be far from its target while no single state moves.
        is_unseen = (change <= tolerance) & (residual > jnp.maximum(_LOOSEST_RESIDUAL * tolerance, 100 * round_off))
        change = jnp.where(is_unseen, residual, change)
        change = jnp.where(leeway == REWEIGHTING, jnp.maximum(change, _REWEIGHTED), change)
        # Sites that are not log-concave can creep up to the edge of the proper Gaussians, and be held there.
        is_blocked = jnp.any(fit.sweep.faults >= 0) & ~fit.is_fresh & (share < _LEAST_SHARE / 100) & (movement < _CREEP)
        accepted = Fit(
            sites=sites,
            sweep=found,
            share=next_share,
            residual=residual,
            change=change,
            is_fresh=jnp.zeros((), bool),
            retries=jnp.where(is_blocked, _MAX_RETRIES, jnp.zeros((), int)),
            leeway=leeway,
            age=jnp.where(is_new_stage, 0, fit.age + 1),
        )

        shorter = share / jnp.clip(jnp.where(is_sound, 2 * narrowing, 0), 4, 1e3)
        rejected = fit._replace(
            sweep=fit.sweep._replace(faults=found.faults),
            share=jnp.where(fit.is_fresh, fit.share, shorter),
            retries=fit.retries + jnp.where(fit.is_fresh, _MAX_RETRIES // 2, 1),
        )
        return tree_where(is_accepted, accepted, rejected), taken + is_accepted

    def goes_on(carry: tuple[Fit, Array]) -> Array:
        fit, taken = carry
        return (taken < steps) & ~fit.is_stuck & (fit.is_fresh | (fit.change > tolerance))

    return jax.lax.while_loop(goes_on, attempt, (fit, jnp.zeros((), int)))[0]


def release(discretised: Discretised, parameters: Scope, fit: Fit, passes: Passes) -> Fit:
    """A settled `fit`, settled again with the most leeway that allows it; or `fit` itself if none does.

    A cavity on the edge of being improper gives a wild evidence, so a fit that moves the evidence far is refused too.
    """
    rows = sum(each.live.sum() for each in discretised.series.points)
    allowed = 1 + jnp.sqrt(rows) / 10

    def attempt(carry: tuple[Fit, Array]) -> tuple[Fit, Array]:
        _, tried = carry
        start = fit._replace(
            leeway=jnp.array(_LEEWAYS)[tried], is_fresh=jnp.ones((), bool), share=jnp.full((), 0.3, float)
        )
        found = settle(discretised, parameters, start, jnp.full((), _RELEASE_STEPS), _RELEASE_TOLERANCE, passes)
        is_near = jnp.abs(found.sweep.log_evidence.sum() - fit.sweep.log_evidence.sum()) <= allowed
        return tree_where(~found.is_fresh & (found.change <= _RELEASE_TOLERANCE) & is_near, found, fit), tried + 1

    def goes_on(carry: tuple[Fit, Array]) -> Array:
        best, tried = carry
        return (best.leeway <= 0) & (fit.change <= _RELEASE_TOLERANCE) & (tried < len(_LEEWAYS))

    return jax.lax.while_loop(goes_on, attempt, (fit, jnp.zeros((), int)))[0]
