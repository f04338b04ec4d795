"""One sweep: smooth the Gaussian model with its present sites, and work out what each site should become."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from engines.inference.gaussian.sites import about, expand, log_factor, update_point_about, update_variational
from engines.inference.gaussian.streamed import can_stream, readings_at, streamed
from engines.model.discretisation.discretised import Discretised, Series
from engines.model.discretisation.dynamics import initial_moments, shared_linear_chain
from engines.model.expressions.formula import Scope
from engines.model.problem import Model
from engines.model.terms import PointTerm, RunningLoss, has_exact_values
from engines.numerics import parallel
from engines.numerics.information import Conditioned, condition
from engines.numerics.mapping import by_platform, over_series
from engines.numerics.smoother import ExactReadings, Moments, Potential, Readings, absorb, kalman_filter, smooth
from engines.numerics.transitions import Transition
from engines.numerics.wide_start import Augmented, augmented_filter, augmented_smoother, flat_posterior

_SHARPEST = 1e9
_MOST_NARROWING = 1e6  # The ordinary filter loses digits as the data shrink an initial variance by more than this.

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
        """Whether the term is a running loss, and not a term at points."""
        return isinstance(self.term, RunningLoss)

    def each_row(self, function: Callable[..., Any], parameters: Scope, *arguments: Any) -> Any:
        """`function(term, *arguments, scope)` for every row, and zero where the row has no weight."""
        found = jax.vmap(lambda data, *row: function(self.term, *row, {**data, **parameters}))(self.data, *arguments)
        return jax.tree.map(lambda values: jnp.where(_along_rows(self.weight > 0, values), values, 0.0), found)

    def update(
        self, parameters: Scope, marginals: Moments, site: Potential, origin: Float[Array, "nodes d"] | None = None
    ) -> tuple[Potential, Float[Array, " rows"]]:
        """The new sites, and each row's share of the evidence beyond its present site, scaled to be 1 at `origin`."""
        has_moments = isinstance(self.term, PointTerm) and self.term.is_bounded
        at_rows = jnp.zeros_like(site.shift) if origin is None else origin[self.node]
        return self.each_row(
            update_point_about if has_moments else update_variational, parameters, self.pick(marginals), site, at_rows
        )

    def add_to(self, totals: Any, values: Any) -> Any:
        """Add the rows' `values`, weighted, to `totals` over the nodes."""

        def add(total: Array, value: Array) -> Array:
            weighted = _along_rows(self.weight, value) * value
            return total + weighted if self.is_loss else total.at[self.node].add(weighted)

        return jax.tree.map(add, totals, values)

    def pick(self, moments: Moments) -> Moments:
        """The moments at each row, from those at each node."""
        return moments if self.is_loss else Moments(moments.mean[self.node], moments.covariance[self.node])


def _along_rows(vector: Array, like: Array) -> Array:
    return vector.reshape(-1, *[1] * (like.ndim - 1))


def factors(model: Model, series: Series) -> list[Factor]:
    """Every point term and running loss of `model`, with its rows in `series`."""
    points = zip(model.points, series.points, strict=True)
    losses = zip(model.losses, series.losses, strict=True)
    return [Factor(term, rows.node, rows.live.astype(float), rows.data) for term, rows in points] + [
        Factor(loss, jnp.arange(len(series.time)), *weights) for loss, weights in losses
    ]


def needs_site(model: Model, term: PointTerm | RunningLoss) -> bool:
    """Whether `term` is approximated by a site, and not taken exactly.

    An event under a log link is exactly Gaussian, but alone it would drive the path upwards without bound. It gets a
    site too, so that it enters at the same pace as the loss that holds it back.
    """
    if isinstance(term, RunningLoss) or term.degree > 2:
        return term.degree > 2
    return term.degree > 0 and not term.is_linear_measurement and any(loss.degree > 2 for loss in model.losses)


def approximated_terms(model: Model) -> list[PointTerm | RunningLoss]:
    """The terms that have sites, in the order of `Sites`."""
    return [term for term in model.terms if needs_site(model, term)]


def approximated(model: Model, series: Series) -> list[Factor]:
    """The factors that have sites, in the order of `Sites`."""
    return [factor for factor in factors(model, series) if needs_site(model, factor.term)]


def flat(rows: int, dimension: int) -> Potential:
    """A potential of zeros for each of `rows`, which changes nothing."""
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
    """The prior's transitions in `series`, and every term that needs no site, summed at each node."""
    nodes, dimension = len(series.time), model.diffusion.dimension
    channels, constants = jax.vmap(partial(readings_at, model, parameters, series))(jnp.arange(nodes))
    potentials = None
    for factor in factors(model, series):
        is_reading = isinstance(factor.term, PointTerm) and factor.term.is_linear_measurement
        if not is_reading and not needs_site(model, factor.term):
            potential, constant = factor.each_row(partial(_quadratic, dimension), parameters)
            potentials = factor.add_to(potentials or flat(nodes, dimension), potential)
            constants = factor.add_to(constants, constant)
    readings = jax.tree.map(lambda *each: jnp.stack(each, axis=1), *channels) if channels else None
    if readings is not None and has_exact_values(model.points):
        readings = ExactReadings(*readings)
    return Exact(*shared_linear_chain(model.diffusion, series, parameters), readings, potentials, constants)


def all_potentials(model: Model, series: Series, exact: Exact, sites: Sites) -> Potential | None:
    """The exact potentials plus the sites, at each node; None if there are neither."""
    potentials = exact.potentials
    for factor, site in zip(approximated(model, series), sites, strict=True):
        potentials = factor.add_to(potentials or flat(len(series.time), model.diffusion.dimension), site)
    return potentials


def _is_diffuse(model: Model) -> Bool[np.ndarray, " d"]:
    return np.array(model.diffusion.diffuse or [False] * model.diffusion.dimension)


def _may_start_wide(model: Model) -> bool:
    """With one state, the ordinary filter keeps its digits under any finite initial variance."""
    return model.diffusion.dimension > 1 or bool(model.diffusion.diffuse)


def augmented(model: Model, exact: Exact, potentials: Potential | None, passes: Passes = SEQUENTIAL) -> Augmented:
    """The forward filter that takes a wide or flat start."""
    scans = None if passes is SEQUENTIAL else passes.filter
    return augmented_filter(exact.initial, _is_diffuse(model), exact.transitions, exact.readings, potentials, scans)


def _with_provisional_start(model: Model, exact: Exact, sites: Sites) -> Exact:
    """Sites that are all zero say nothing of a flat start. For that first sweep, each such state gets an sd of 1."""
    if not (model.diffusion.diffuse and sites):
        return exact
    is_first = jnp.all(jnp.stack([jnp.all(site.precision == 0) for site in sites]))
    precision = jnp.diag(jnp.where(is_first & _is_diffuse(model), 1.0, 0.0))
    standing = exact.potentials or flat(*exact.transitions.offset.shape)
    added = Potential(precision, precision @ exact.initial.mean)
    return exact._replace(potentials=jax.tree.map(lambda total, first: total.at[0].add(first), standing, added))


def exact_log_evidences(
    discretised: Discretised, parameters: Scope, passes: Passes = SEQUENTIAL
) -> Float[Array, " series"]:
    """The log evidence of each series, for a model that `is_gaussian`. It can be differentiated."""
    model = discretised.model

    def of_series(series: Series) -> Array:
        return log_normaliser(model, series, exact_part(model, parameters, series), (), passes)

    return over_series(of_series, discretised.series)


def log_normaliser(model: Model, series: Series, exact: Exact, sites: Sites, passes: Passes) -> Float[Array, ""]:
    """The log of the mass of the Gaussian model with `sites`, by the forward filter alone."""
    potentials = all_potentials(model, series, exact, sites) if sites else exact.potentials
    if _may_start_wide(model):
        shares = augmented(model, exact, potentials, passes).shares
    else:
        _, shares = passes.filter(exact.initial, exact.transitions, exact.readings, potentials)
    return jnp.sum(shares + exact.constants)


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
    """The posterior of the Gaussian model with `sites`, as a Markov chain, by one backward pass."""
    potentials, constants = information_form(model, series, exact, sites)
    chain = passes.condition(exact.initial, exact.transitions, potentials)
    if model.diffusion.diffuse:
        whole = jax.tree.map(lambda later, own: later[0] + own[0], chain.future, potentials)
        start, share = flat_posterior(exact.initial, _is_diffuse(model), whole)
        change = share - absorb(exact.initial, whole)[1]
        chain = chain._replace(initial=start, shares=chain.shares.at[0].add(change))
    return chain._replace(shares=chain.shares + constants)


def _smoothed(
    model: Model, series: Series, exact: Exact, sites: Sites, passes: Passes = SEQUENTIAL
) -> tuple[Moments, Array, Array]:
    """The marginals, the nodes' shares of the evidence, and a number for each that is finite if all is well.

    The forward filter is the more precise, but a term that grows without bound can leave it improper.
    """
    exact = _with_provisional_start(model, exact, sites)
    if all(term.is_bounded for term in model.points):
        potentials = all_potentials(model, series, exact, sites)
        if _may_start_wide(model):
            found = augmented(model, exact, potentials, passes)
            marginals = augmented_smoother(found, exact.transitions, passes.smooth)
            return marginals, found.shares + exact.constants, found.check + exact.constants
        forward, shares = passes.filter(exact.initial, exact.transitions, exact.readings, potentials)
        shares += exact.constants
        return passes.smooth(forward, exact.transitions), shares, shares + _total(forward)
    chain = conditioned(model, series, exact, sites, passes)
    marginals, _ = passes.filter(chain.initial, chain.transitions, None, None)
    return marginals, chain.shares, chain.shares + _total(marginals)


def exact_marginals(model: Model, parameters: Scope, series: Series) -> Moments:
    """The posterior's mean and covariance at each node, for a model that `is_gaussian`."""
    return _smoothed(model, series, exact_part(model, parameters, series), ())[0]


class Sweep(NamedTuple):
    """The marginals under the present sites, what each site should become, and the log evidence.

    `faults` has the first node that is not finite, or -1: for the Gaussian model, and then for each site.
    """

    marginals: Moments
    targets: Sites
    log_evidence: Float[Array, ""]
    faults: Int[Array, " parts"]


def centred(exact: Exact, origin: Float[Array, "nodes d"]) -> Exact:
    """The same Gaussian model, for the distance of the state from `origin` at each node."""
    initial, steps, readings, potentials = exact.initial, exact.transitions, exact.readings, exact.potentials
    moved = jnp.sum(steps.matrix * origin[:, None, :], axis=-1) - jnp.concatenate([origin[1:], origin[-1:]])
    exact = exact._replace(
        initial=initial._replace(mean=initial.mean - origin[0]), transitions=steps._replace(offset=steps.offset + moved)
    )
    if readings is not None:
        target = readings.target - jnp.sum(readings.row * origin[:, None, :], axis=-1)
        exact = exact._replace(readings=readings._replace(target=target))
    if potentials is not None:
        constants = exact.constants + jax.vmap(Potential.log_at)(potentials, origin)
        exact = exact._replace(potentials=about(potentials, origin), constants=constants)
    return exact


def sweep(
    passes: Passes,
    model: Model,
    parameters: Scope,
    series: Series,
    exact: Exact,
    sites: Sites,
    origin: Float[Array, "nodes d"] | None = None,
) -> Sweep:
    """Smooth one series with its present `sites`, and work out their targets.

    The evidence is the Gaussian model's, plus what each term adds beyond its site. At the fixed point it is stationary
    in the sites, so their error enters it only at second order.

    The answer does not depend on `origin`, but its round-off does. The log of a sharp site far from zero is huge, and
    cancels between those two parts. Measured from a path near the posterior mean, such as the last one, it is small.
    """

    def in_turn() -> tuple[Moments, Array, Array]:
        marginals, shares = streamed(model, parameters, series)
        start = initial_moments(model.diffusion, series, parameters)
        is_precise = jnp.isfinite(shares.sum()) & jnp.all(start.variance <= _MOST_NARROWING * marginals.variance[0])
        # The second branch makes its own `exact`, so that nothing is computed for it unless it is taken.
        return jax.lax.cond(
            is_precise,
            lambda: (marginals, shares, shares),
            lambda: _smoothed(model, series, exact_part(model, parameters, series), sites),
        )

    def at_once() -> tuple[Moments, Array, Array]:
        if origin is None:
            return _smoothed(model, series, exact, sites, passes)
        pairs = zip(approximated(model, series), sites, strict=True)
        near = tuple(about(site, origin[factor.node]) for factor, site in pairs)
        marginals, shares, check = _smoothed(model, series, centred(exact, origin), near, passes)
        return marginals._replace(mean=marginals.mean + origin), shares, check

    streams = passes is SEQUENTIAL and can_stream(model)
    shape = len(series.time), model.diffusion.dimension
    marginals, shares, check = by_platform(*shape, in_turn, at_once) if streams else at_once()
    checks = [check]
    targets = []
    log_evidence = shares.sum()
    for factor, site in zip(approximated(model, series), sites, strict=True):
        target, excess = factor.update(parameters, marginals, site, origin)
        targets.append(target)
        log_evidence += jnp.sum(factor.weight * excess)
        checks.append(factor.add_to(jnp.zeros_like(shares), excess + _total(target)))
    is_faulty = ~jnp.isfinite(jnp.stack(checks))
    return Sweep(
        marginals, tuple(targets), log_evidence, jnp.where(is_faulty.any(axis=1), is_faulty.argmax(axis=1), -1)
    )


def _total(pair: tuple[Array, Array]) -> Float[Array, " rows"]:
    return sum((each.reshape(len(each), -1).sum(axis=1) for each in pair), jnp.zeros(()))
