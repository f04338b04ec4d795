"""Exact log predictive densities in a linear Gaussian model, from 1 to p rows ahead, in one pass.

The start is `mean + scale * z`, as in `engines.numerics.wide_start`. A score needs the law of z given only the rows so
far, so a triangular root of its precision is updated at each reading, by Givens rotations (Gentleman, 1973).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from engines.analyses.forecast.exact import Law, is_flat
from engines.inference.gaussian.smoothing import exact_part
from engines.model.discretisation.discretised import Discretised
from engines.numerics.matrices import apply
from engines.numerics.pytrees import tree_where
from engines.numerics.smoother import ExactReadings, Gain, Readings
from engines.numerics.wide_start import split_start
from engines.runtime import Program

_ROUND_OFF = 1e-11  # A reading says nothing of a flat coefficient if its slope in it is under this share of its size.


class _Belief(NamedTuple):
    """The state's law given z, whose own log density is minus half the squared length of `root` times (1, z)."""

    law: Law
    root: Float[Array, "d 1+d"]
    score: Float[Array, ""]  # Of the readings so far at this time, without their constants.
    is_proper: Bool[Array, ""]  # False if one of them is the first to see some flat direction.


def _rotated_in(root: Array, row: Array, negligible: Array) -> tuple[Array, Array, Array]:
    """The root with one more `row`, that row's standardised residual, and the cosine of each rotation."""

    def rotate(row: Array, own: Any) -> tuple[Array, Any]:
        place, upper, least = own
        pivot = upper[place]
        entry = jnp.where((pivot == 0) & (jnp.abs(row[place]) <= least), 0.0, row[place])
        length = jnp.hypot(pivot, entry)
        cosine, sine = jnp.where(length == 0, 1.0, pivot / length), jnp.where(length == 0, 0.0, entry / length)
        return (cosine * row - sine * upper).at[place].set(0.0), (cosine * upper + sine * row, cosine)

    row, (root, cosines) = jax.lax.scan(rotate, row, (1 + jnp.arange(len(root)), root, negligible))
    return root, row[0], cosines


def _read(belief: _Belief, reading: Readings) -> _Belief:
    """The product of the cosines is the sd of the prediction given z, over its sd with z unknown."""
    columns = belief.law.columns
    gain, covariance = Gain.of(belief.law.covariance, reading)
    errors = (-apply(columns.T, reading.row)).at[0].add(reading.target)
    sizes = jnp.sqrt(gain.weight * jnp.sum(reading.row**2) * jnp.sum(columns**2, axis=0) + jnp.sum(belief.root**2, 0))
    root, residual, cosines = _rotated_in(belief.root, jnp.sqrt(gain.weight) * errors, _ROUND_OFF * sizes[1:])
    score = belief.score + jnp.log(cosines).sum() - (gain.log_inflation + residual**2) / 2
    return _Belief(
        law=Law(columns + jnp.outer(gain.vector, errors), covariance),
        root=root,
        score=jnp.where(gain.contradicts(columns[:, 0], reading), -jnp.inf, score),
        is_proper=belief.is_proper & jnp.all(cosines != 0),
    )


@Program
def exact_logs(
    ahead: int, discretised: Discretised, is_row: Bool[Array, " nodes"], draws: Float[Array, "draws p"]
) -> Float[Array, "draws ahead nodes"]:
    """The log predictive density of each row of the only series, at its node, which is the last of its time.

    It is NaN where the earlier rows leave a flat start open, so that the prediction has no density.
    """
    model, series = discretised.model, jax.tree.map(lambda each: each[0], discretised.series)
    flat = is_flat(model)

    def visit(carry: tuple[_Belief, _Belief], node: Any) -> tuple[tuple[_Belief, _Belief], Array]:
        """There is a belief for each number of rows ahead, both `before` the present time's readings and `after`."""
        (before, after), (transition, readings, constant, ends_row, is_tied) = carry, node
        after = jax.lax.scan(lambda now, one: (jax.vmap(_read, (0, None))(now, one), None), after, readings)[0]
        after = after._replace(score=after.score + constant)
        logs = jnp.where(after.is_proper, jnp.where(jnp.isnan(after.score), -jnp.inf, after.score), jnp.nan)
        aged = jax.tree.map(lambda new, old: jnp.concatenate([new[:1], old[:-1]]), after, before)
        aged = aged._replace(score=jnp.zeros(ahead), is_proper=jnp.ones(ahead, bool))
        before = tree_where(ends_row, aged, before)
        before = before._replace(law=jax.vmap(Law.pushed, (0, None))(before.law, transition))
        return (before, tree_where(is_tied, after, before)), logs

    def at_draw(values: Array) -> Array:
        exact = exact_part(model, discretised.named(values), series)
        scale = jnp.diag(jnp.where(flat, 1.0, jnp.sqrt(exact.initial.variance)))
        law = Law(jnp.column_stack([exact.initial.mean, scale]), jnp.zeros_like(scale))
        if isinstance(exact.readings, ExactReadings):
            law = Law(*split_start(exact.initial, flat, exact.transitions, has_exact=True))
        first = _Belief(
            law=law,
            root=jnp.column_stack([jnp.zeros(len(flat)), jnp.diag(jnp.where(flat, 0.0, 1.0))]),
            score=jnp.zeros(()),
            is_proper=jnp.ones((), bool),
        )
        beliefs = jax.tree.map(lambda each: jnp.broadcast_to(each, (ahead, *each.shape)), first)
        is_tied = ~is_row & (jnp.diff(series.time, append=jnp.inf) == 0)  # More rows may follow at this time.
        nodes = exact.transitions, exact.readings, exact.constants, is_row, is_tied
        return jax.lax.scan(visit, (beliefs, beliefs), nodes)[1].T

    return jax.lax.map(at_draw, draws)
