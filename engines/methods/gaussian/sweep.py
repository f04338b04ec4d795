"""One sweep: smooth the Gaussian model with its present sites, and work out what each site should become."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from engines.methods.gaussian.sites import expand, log_factor, update_point, update_variational
from engines.methods.gaussian.streamed import can_stream, reading, streamed
from engines.model.dynamics import linear_chain
from engines.model.formula import Scope
from engines.model.gridded import Gridded, Series
from engines.model.problem import Model
from engines.model.terms import PointTerm, RunningLoss
from engines.numerics import parallel
from engines.numerics.information import Conditioned, condition
from engines.numerics.mapping import by_platform, over_series
from engines.numerics.smoother import Moments, Potential, Readings, kalman_filter, smooth
from engines.numerics.transitions import Transition

_SHARPEST = 1e9

Sites = tuple[Potential, ...]
"""One for each of `approximated`, over its rows. A loss's site is for one unit of time."""


class Passes(NamedTuple):
    """The loops over time."""

    filter: Callable[..., tuple[Moments, Array]]
    smooth: Callable[[Moments, Transition], Moments]
    condition: Callable[..., Conditioned]


SEQUENTIAL = Passes(kalman_filter, smooth, condition)
PARALLEL = Passes(parallel.kalman_filter, parallel.smooth, parallel.condition)


class Factor(NamedTuple):
    """A term with its place in one series. For a loss, the rows are the nodes and the weights are times."""

    term: PointTerm | RunningLoss
    node: Int[Array, " rows"]
    weight: Float[Array, " rows"]
    data: dict[str, Float[Array, " rows"]]

    @property
    def is_loss(self) -> bool:
        return isinstance(self.term, RunningLoss)

    def each_row(self, function: Callable[..., Any], parameters: Scope, *arguments: Any) -> Any:
        """`function(term, *arguments, scope)` for every row, and zero where the row has no weight."""
        found = jax.vmap(lambda data, *row: function(self.term, *row, {**data, **parameters}))(self.data, *arguments)
        return jax.tree.map(lambda values: jnp.where(_along_rows(self.weight > 0, values), values, 0.0), found)

    def update(self, parameters: Scope, marginals: Moments, site: Potential) -> tuple[Potential, Float[Array, " rows"]]:
        """The new sites, and each row's share of the evidence beyond its present site."""
        has_moments = isinstance(self.term, PointTerm) and self.term.is_bounded
        return self.each_row(
            update_point if has_moments else update_variational, parameters, self.pick(marginals), site
        )

    def add_to(self, totals: Any, values: Any) -> Any:
        """Add the rows' `values`, weighted, to `totals` over the nodes."""

        def add(total: Array, value: Array) -> Array:
            weighted = _along_rows(self.weight, value) * value
            return total + weighted if self.is_loss else total.at[self.node].add(weighted)

        return jax.tree.map(add, totals, values)

    def pick(self, moments: Moments) -> Moments:
        return moments if self.is_loss else Moments(moments.mean[self.node], moments.covariance[self.node])


def _along_rows(vector: Array, like: Array) -> Array:
    return vector.reshape(-1, *[1] * (like.ndim - 1))


def factors(model: Model, series: Series) -> list[Factor]:
    points = zip(model.points, series.points, strict=True)
    losses = zip(model.losses, series.losses, strict=True)
    return [Factor(term, rows.node, 1.0 * rows.live, rows.data) for term, rows in points] + [
        Factor(loss, jnp.arange(len(series.time)), *weights) for loss, weights in losses
    ]


def needs_site(model: Model, term: PointTerm | RunningLoss) -> bool:
    """An event under a log link is exactly Gaussian, but alone it would fling the path upwards without bound.

    It gets a site too, so that it enters at the same pace as the loss that holds it back.
    """
    if isinstance(term, RunningLoss) or term.degree > 2:
        return term.degree > 2
    return term.degree > 0 and not term.is_linear_measurement and any(loss.degree > 2 for loss in model.losses)


def approximated_terms(model: Model) -> list[PointTerm | RunningLoss]:
    return [term for term in model.terms if needs_site(model, term)]


def approximated(model: Model, series: Series) -> list[Factor]:
    return [factor for factor in factors(model, series) if needs_site(model, factor.term)]


def flat(rows: int, dimension: int) -> Potential:
    return Potential(jnp.zeros((rows, dimension, dimension)), jnp.zeros((rows, dimension)))


class Exact(NamedTuple):
    """The prior of one series and its Gaussian terms, at given parameters."""

    initial: Moments
    transitions: Transition
    readings: Readings | None
    potentials: Potential | None
    constants: Float[Array, " nodes"]


def _quadratic(dimension: int, term: PointTerm | RunningLoss, scope: Scope) -> tuple[Potential, Float[Array, ""]]:
    return expand(partial(log_factor, term, scope), dimension)


def exact_part(model: Model, parameters: Scope, series: Series) -> Exact:
    nodes, dimension = len(series.time), model.diffusion.dimension
    channels, potentials, constants = [], None, jnp.zeros(nodes)
    for factor in factors(model, series):
        if isinstance(factor.term, PointTerm) and factor.term.is_linear_measurement:
            found, constant = factor.each_row(partial(reading, dimension), parameters)
            channels.append(factor.add_to(Readings(jnp.zeros((nodes, dimension)), *jnp.zeros((2, nodes))), found))
        elif not needs_site(model, factor.term):
            potential, constant = factor.each_row(partial(_quadratic, dimension), parameters)
            potentials = factor.add_to(potentials or flat(nodes, dimension), potential)
        else:
            continue
        constants = factor.add_to(constants, constant)
    readings = jax.tree.map(lambda *each: jnp.stack(each, axis=1), *channels) if channels else None
    return Exact(*linear_chain(model.diffusion, series, parameters), readings, potentials, constants)


def all_potentials(model: Model, series: Series, exact: Exact, sites: Sites) -> Potential | None:
    potentials = exact.potentials
    for factor, site in zip(approximated(model, series), sites, strict=True):
        potentials = factor.add_to(potentials or flat(len(series.time), model.diffusion.dimension), site)
    return potentials


def filtered(
    model: Model, series: Series, exact: Exact, sites: Sites, passes: Passes = SEQUENTIAL
) -> tuple[Moments, Float[Array, " nodes"]]:
    moments, shares = passes.filter(*exact[:3], all_potentials(model, series, exact, sites))
    return moments, shares + exact.constants


def exact_log_evidences(gridded: Gridded, parameters: Scope) -> Float[Array, " series"]:
    """Of a model that `is_gaussian`, by the filter alone. They can be differentiated."""

    def of_series(series: Series) -> Array:
        return filtered(gridded.model, series, exact_part(gridded.model, parameters, series), ())[1].sum()

    return over_series(of_series, gridded.series)


def information_form(model: Model, series: Series, exact: Exact, sites: Sites) -> tuple[Potential, Array]:
    """Each node's potential and constant, with the measurements among them."""
    potentials = all_potentials(model, series, exact, sites) or flat(len(series.time), model.diffusion.dimension)
    constants = exact.constants
    if exact.readings is not None:
        row, target, precision = exact.readings
        # In information form a far sharper measurement would cancel every digit of the noise of a step.
        noise = jnp.einsum("kci,ij,kcj->kc", row, exact.transitions.covariance.mean(axis=0), row)
        precision = jnp.minimum(precision, _SHARPEST / jnp.maximum(noise, 1e-250))
        weighted = precision[..., None] * row
        measured = Potential(
            jnp.sum(weighted[..., None] * row[:, :, None], axis=1), jnp.sum(weighted * target[..., None], axis=1)
        )
        potentials = jax.tree.map(jnp.add, potentials, measured)
        constants -= jnp.sum(precision * target**2, axis=1) / 2
    return potentials, constants


def conditioned(model: Model, series: Series, exact: Exact, sites: Sites, passes: Passes = SEQUENTIAL) -> Conditioned:
    """The Gaussian model by a backward pass."""
    potentials, constants = information_form(model, series, exact, sites)
    chain = passes.condition(exact.initial, exact.transitions, potentials)
    return chain._replace(shares=chain.shares + constants)


def _smoothed(
    model: Model, series: Series, exact: Exact, sites: Sites, passes: Passes = SEQUENTIAL
) -> tuple[Moments, Array, Array]:
    """The marginals, the nodes' shares of the evidence, and a number for each that is finite if all is well.

    The forward filter is the more precise, but a term that grows without bound can leave it improper.
    """
    if all(term.is_bounded for term in model.points):
        forward, shares = filtered(model, series, exact, sites, passes)
        return passes.smooth(forward, exact.transitions), shares, shares + _total(forward)
    chain = conditioned(model, series, exact, sites, passes)
    marginals, _ = passes.filter(chain.initial, chain.transitions, None, None)
    return marginals, chain.shares, chain.shares + _total(marginals)


def exact_marginals(model: Model, parameters: Scope, series: Series) -> Moments:
    """Of a model that `is_gaussian`."""
    return _smoothed(model, series, exact_part(model, parameters, series), ())[0]


class Sweep(NamedTuple):
    """`faults` has the first node that is not finite, or -1: for the Gaussian model, and then for each site."""

    marginals: Moments
    targets: Sites
    log_evidence: Float[Array, ""]
    faults: Int[Array, " parts"]


def sweep(passes: Passes, model: Model, parameters: Scope, series: Series, exact: Exact, sites: Sites) -> Sweep:
    """The evidence is the Gaussian model's, plus what each term adds beyond its site.

    At the fixed point it is stationary in the sites, so their error enters it only at second order.
    """

    def in_turn() -> tuple[Moments, Array, Array]:
        marginals, shares = streamed(model, parameters, series)
        return marginals, shares, shares

    at_once = partial(_smoothed, model, series, exact, sites, passes)
    streams = passes is SEQUENTIAL and can_stream(model)
    shape = len(series.time), model.diffusion.dimension
    marginals, shares, check = by_platform(*shape, in_turn, at_once) if streams else at_once()
    checks, targets, log_evidence = [check], [], shares.sum()
    for factor, site in zip(approximated(model, series), sites, strict=True):
        target, excess = factor.update(parameters, marginals, site)
        targets.append(target)
        log_evidence += jnp.sum(factor.weight * excess)
        checks.append(factor.add_to(jnp.zeros_like(shares), excess + _total(target)))
    is_faulty = ~jnp.isfinite(jnp.stack(checks))
    return Sweep(
        marginals, tuple(targets), log_evidence, jnp.where(is_faulty.any(axis=1), is_faulty.argmax(axis=1), -1)
    )


def _total(pair: tuple[Array, Array]) -> Float[Array, " rows"]:
    return sum((each.reshape(len(each), -1).sum(axis=1) for each in pair), jnp.zeros(()))
