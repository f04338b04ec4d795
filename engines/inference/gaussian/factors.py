"""The terms of a model, each with its rows in one series, and which of them are stood in for by sites."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from engines.inference.gaussian.sites import update_point_about, update_variational
from engines.model.discretisation.discretised import Series
from engines.model.expressions.formula import Scope
from engines.model.problem import Model
from engines.model.terms import PointTerm, RunningLoss
from engines.numerics.smoother import Moments, Potential

Sites = tuple[Any, ...]
"""A `Potential` for each of `approximated`, over its rows, and then a `BinSite` for each term of counts in bins.

A loss's site is for one unit of time.
"""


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
        self,
        parameters: Scope,
        marginals: Moments,
        site: Potential,
        origin: Float[Array, "nodes d"] | None = None,
        leeway: Any = 1.0,
    ) -> tuple[Potential, Float[Array, " rows"]]:
        """The new sites, and each row's share of the evidence beyond its present site, scaled to be 1 at `origin`."""
        has_moments = isinstance(self.term, PointTerm) and self.term.is_bounded
        at_rows = jnp.zeros_like(site.shift) if origin is None else origin[self.node]
        return self.each_row(
            partial(update_point_about, leeway=leeway) if has_moments else update_variational,
            parameters,
            self.pick(marginals),
            site,
            at_rows,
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


def has_sites(model: Model) -> bool:
    """Whether any term is approximated."""
    return bool(approximated_terms(model) or model.bins)


def has_peaked_sites(model: Model) -> bool:
    """Whether some site is for a term that may have long tails, so that its precision may be negative."""
    return any(term.may_be_peaked and needs_site(model, term) for term in model.points)


def approximated(model: Model, series: Series) -> list[Factor]:
    """The factors that have sites, in the order of `Sites`."""
    return [factor for factor in factors(model, series) if needs_site(model, factor.term)]


def split_sites(model: Model, sites: Sites) -> tuple[Sites, Sites]:
    """The sites of `approximated`, and those of the counts in bins."""
    first_bin = len(sites) - len(model.bins)
    return sites[:first_bin], sites[first_bin:]


def flat(rows: int, dimension: int) -> Potential:
    """A potential of zeros for each of `rows`, which changes nothing."""
    return Potential(jnp.zeros((rows, dimension, dimension)), jnp.zeros((rows, dimension)))
