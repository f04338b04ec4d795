"""The Kalman filter and smoother under an initial law that is wide or flat (de Jong's augmented filter, 1991).

A covariance of 1e18 that the data reduce to 1e-4 keeps none of its digits. So the start is split in two. A narrow
part, no wider than the noise of one step, goes through the filter as usual. The rest is `scale * z`, for coefficients
z that are standard normal, or have Lebesgue measure where the start is flat. Every mean is linear in z, and the filter
carries those slopes as further columns beside the mean. The coefficients are then found by weighted least squares, in
square-root form, and their uncertainty is added to the marginals.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from engines.numerics.matrices import apply, factorise, inner, product, solve, symmetric
from engines.numerics.smoother import (
    ExactReadings,
    Gain,
    Moments,
    Potential,
    Readings,
    absorb,
    backward_kernels,
    sample_chain,
    smooth,
)
from engines.numerics.transitions import Blocks, Transition, block_product, block_slices

_UNDETERMINED = 1e-9  # A flat coefficient's column is lost if all but this share of it lies in the span of the others.

Filter = Callable[..., tuple[Moments, Array]]


class Coefficients(NamedTuple):
    """The posterior of z, whose covariance is `factor` times its transpose."""

    mean: Float[Array, " d"]
    factor: Float[Array, "d d"]
    share: Float[Array, ""]  # Of the log normaliser: all but the readings' squared errors. NaN if z is not determined.


class Augmented(NamedTuple):
    """What the filter finds. Given z, the mean at a node is its first column plus its other columns times z."""

    columns: Float[Array, "nodes d 1+d"]
    covariance: Float[Array, "nodes d d"]
    coefficients: Coefficients
    shares: Float[Array, " nodes"]  # Of the log normaliser.
    check: Float[Array, " nodes"]  # Finite up to the node where the filter breaks down.
    errors: Float[Array, "nodes channels 1+d"]  # Of each reading's prediction given z, in the form of `columns`.
    weights: Float[Array, "nodes channels"]  # The precisions of those errors.


class _Node(NamedTuple):
    """One node after its update. The readings' errors and the potential's message are functions of z."""

    columns: Float[Array, "d 1+d"]
    covariance: Float[Array, "d d"]
    share: Float[Array, ""]  # At z = 0, and without the readings' squared errors.
    errors: Float[Array, "channels 1+d"]
    weights: Float[Array, " channels"]
    message: Potential | None


def split_start(
    initial: Moments, is_flat: Bool[np.ndarray, " d"], transitions: Transition, has_exact: bool
) -> tuple[Float[Array, "d 1+d"], Float[Array, "d d"]]:
    """The initial mean with its slopes in z, and the narrow part of the covariance."""
    step_variance = jax.lax.stop_gradient(jnp.diagonal(transitions.covariance, axis1=1, axis2=2)).max(axis=0)
    step_variance = jnp.where(jnp.isfinite(step_variance), jnp.maximum(step_variance, 0), 0.0)
    if has_exact:  # Otherwise an exact reading of a state with no noise would be a constraint on z, of infinite weight.
        unit = jnp.where(is_flat, 1.0, jnp.minimum(jax.lax.stop_gradient(initial.variance), 1.0))
        step_variance = jnp.where(step_variance > 0, step_variance, unit)
    # The wide part is at least half of the variance or else none, so that its root has a finite slope.
    is_wide = initial.variance > 2 * step_variance
    narrow = jnp.where(is_flat | is_wide, step_variance, initial.variance)
    scale = jnp.where(is_wide, jnp.sqrt(jnp.where(is_wide, initial.variance - narrow, 1.0)), 0.0)
    return jnp.column_stack([initial.mean, jnp.diag(jnp.where(is_flat, 1.0, scale))]), jnp.diag(narrow)


def augmented_filter(
    initial: Moments,
    is_flat: Bool[np.ndarray, " d"],
    transitions: Transition,
    readings: Readings | None,
    potentials: Potential | None,
    parallel_filter: Filter | None = None,
    blocks: Blocks = (),
) -> Augmented:
    """Filter a chain whose states start independently. It can be differentiated.

    Args:
        initial: The initial law, with a diagonal covariance. The variances of flat states are ignored.
        is_flat: Which states start with Lebesgue measure.
        parallel_filter: A filter by associative scans, to use in place of a loop over the nodes.
        blocks: Those of the transitions, if they are block diagonal.
    """
    columns, narrow = split_start(initial, is_flat, transitions, isinstance(readings, ExactReadings))
    if parallel_filter is None:
        nodes = _in_turn(columns, narrow, transitions, readings, potentials, blocks)
    else:
        nodes = _at_once(parallel_filter, columns, narrow, transitions, readings, potentials)
    message = None if nodes.message is None else jax.tree.map(lambda each: each.sum(axis=0), nodes.message)
    errors = nodes.errors.reshape(-1, columns.shape[1])
    coefficients = least_squares(errors, nodes.weights.ravel(), message, is_flat)
    # The errors are squared only once z is in them, since at z = 0 they may be vast.
    residuals = nodes.errors[..., 0] + jnp.sum(nodes.errors[..., 1:] * coefficients.mean, axis=-1)
    shares = (nodes.share - jnp.sum(nodes.weights * residuals**2, axis=1) / 2).at[0].add(coefficients.share)
    check = nodes.share + nodes.errors.sum(axis=(1, 2)) + nodes.columns.sum(axis=(1, 2))
    check = jnp.where(jnp.isfinite(check).all(), shares, check)
    return Augmented(nodes.columns, nodes.covariance, coefficients, shares, check, nodes.errors, nodes.weights)


def augmented_smoother(
    filtered: Augmented, transitions: Transition, smooth: Callable[[Moments, Transition], Moments]
) -> Moments:
    """The marginals given all the data. `smooth` is the ordinary smoother, which takes every column at once."""
    slopes, (mean, factor, _) = filtered.columns[..., 1:], filtered.coefficients
    centre = filtered.columns[..., 0] + slopes @ mean
    columns = jnp.concatenate([centre[..., None], slopes @ factor], axis=-1)

    def smoothed(column: Float[Array, "nodes d"], is_mean: Bool[Array, ""]) -> Moments:
        return smooth(Moments(column, filtered.covariance), _for_column(is_mean, transitions, None, None)[0])

    columns, covariance = _over_columns(smoothed, columns)
    spread = columns[..., 1:]
    return Moments(columns[..., 0], covariance + jnp.sum(spread[:, :, None, :] * spread[:, None, :, :], axis=-1))


def augmented_paths(
    filtered: Augmented, transitions: Transition, key: PRNGKeyArray, count: int
) -> Float[Array, "nodes d count"]:
    """Paths of the posterior, by backward sampling. Each is the smoothed mean given a draw of z, plus noise."""
    start_key, key = jax.random.split(key)
    mean, factor, _ = filtered.coefficients
    draws = mean[:, None] + product(factor, jax.random.normal(start_key, (len(mean), count)))
    given = filtered.columns[..., :1] + filtered.columns[..., 1:] @ draws

    def smoothed(means: Float[Array, "nodes d"]) -> Float[Array, "nodes d"]:
        return smooth(Moments(means, filtered.covariance), transitions).mean

    kernels = backward_kernels(Moments(given[..., 0], filtered.covariance), transitions)
    noise = sample_chain(0 * mean, kernels._replace(offset=0 * kernels.offset), key, count, reverse=True)
    return jax.vmap(smoothed, -1, -1)(given) + noise


def least_squares(
    errors: Float[Array, "rows 1+d"],
    weights: Float[Array, " rows"],
    message: Potential | None,
    is_flat: Bool[np.ndarray, " d"],
) -> Coefficients:
    """The posterior of z given weighted errors, each its first column plus the others times z, and a `message` on z.

    A QR decomposition finds coordinates in which the precision is close to the identity, so squaring loses nothing.
    """
    prior = jnp.asarray(np.diag(np.where(is_flat, 0.0, 1.0)))
    offsets, slopes = errors[:, 0], errors[:, 1:]
    rows = [jnp.sqrt(weights)[:, None] * slopes, prior]
    if message is not None:
        rows.append(jnp.diag(jnp.sqrt(jnp.abs(jnp.diagonal(message.precision)))))
    stacked = jax.lax.stop_gradient(jnp.concatenate(rows))
    root = jnp.linalg.qr(stacked, mode="r")
    whitener = solve_triangular(root, jnp.eye(len(prior)))

    white, precision, shift = slopes @ whitener, prior, jnp.zeros(len(prior))
    if message is not None:
        precision, shift = precision + message.precision, message.shift
    precision = white.T @ (weights[:, None] * white) + whitener.T @ precision @ whitener
    shift = whitener.T @ shift - white.T @ (weights * offsets)
    lower, inverse = factorise(symmetric(precision))
    factor = whitener @ inverse.T
    mean = factor @ (inverse @ shift)

    pivots = jnp.abs(jnp.diagonal(root)) * jnp.diagonal(lower)
    share = is_flat.sum() * np.log(2 * np.pi) / 2 - jnp.log(pivots).sum() - inner(mean, apply(prior, mean)) / 2
    if message is not None:
        share += message.log_at(mean)
    is_determined = pivots > np.where(is_flat, _UNDETERMINED, 0.0) * jnp.linalg.norm(stacked, axis=0)
    return Coefficients(mean, factor, jnp.where(is_determined.all(), share, jnp.nan))


def flat_posterior(
    initial: Moments, is_flat: Bool[np.ndarray, " d"], potential: Potential
) -> tuple[Moments, Float[Array, ""]]:
    """As `smoother.absorb`, for independent states of which some start flat."""
    scale = jnp.where(is_flat, 1.0, jnp.sqrt(initial.variance))
    slope = potential.shift - apply(potential.precision, initial.mean)
    message = Potential(potential.precision * jnp.outer(scale, scale), scale * slope)
    mean, factor, share = least_squares(jnp.zeros((0, 1 + len(scale))), jnp.zeros(0), message, is_flat)
    factor = scale[:, None] * factor
    return Moments(initial.mean + scale * mean, product(factor, factor.T)), share + potential.log_at(initial.mean)


def _in_turn(
    columns: Array,
    covariance: Array,
    transitions: Transition,
    readings: Readings | None,
    potentials: Potential | None,
    blocks: Blocks,
) -> _Node:
    def visit(predicted: tuple[Array, Array], inputs: tuple[Any, ...]) -> tuple[tuple[Array, Array], _Node]:
        transition, readings, potential = inputs
        node = _update(*predicted, readings, potential)
        return _predict(transition, node.columns, node.covariance, blocks), node

    return jax.lax.scan(visit, (columns, covariance), (transitions, readings, potentials))[1]


def _at_once(
    parallel_filter: Filter,
    columns: Array,
    covariance: Array,
    transitions: Transition,
    readings: Readings | None,
    potentials: Potential | None,
) -> _Node:
    def filtered(column: Float[Array, " d"], is_mean: Bool[Array, ""]) -> Moments:
        return parallel_filter(Moments(column, covariance), *_for_column(is_mean, transitions, readings, potentials))[0]

    ahead = jax.vmap(_predict)(transitions, *_over_columns(filtered, columns))
    pairs = zip((columns, covariance), ahead, strict=True)
    predicted = [jnp.concatenate([first[None], later[:-1]]) for first, later in pairs]
    return jax.vmap(_update)(predicted[0], predicted[1], readings, potentials)


def _over_columns(function: Callable[[Array, Array], Moments], columns: Array) -> Moments:
    """`function(column, is_mean)` for every column. The covariance does not depend on it, and is computed once."""
    each: Any = jax.vmap(function, (-1, 0), Moments(-1, None))  # type: ignore[arg-type]
    return each(columns, jnp.arange(columns.shape[-1]) == 0)


def _for_column(
    is_mean: Bool[Array, ""], transitions: Transition, readings: Readings | None, potentials: Potential | None
) -> tuple[Transition, Readings | None, Potential | None]:
    """A column of slopes obeys the mean's recursion with no constant terms."""
    return (
        transitions._replace(offset=jnp.where(is_mean, transitions.offset, 0.0)),
        readings and readings._replace(target=jnp.where(is_mean, readings.target, 0.0)),
        potentials and potentials._replace(shift=jnp.where(is_mean, potentials.shift, 0.0)),
    )


def _predict(transition: Transition, columns: Array, covariance: Array, blocks: Blocks = ()) -> tuple[Array, Array]:
    offsets = jnp.where(jnp.arange(columns.shape[1]) == 0, transition.offset[:, None], 0.0)
    if block_slices(blocks):
        moved = partial(block_product, blocks, transition.matrix)
        return moved(columns) + offsets, symmetric(moved(moved(covariance).T)) + transition.covariance
    return product(transition.matrix, columns) + offsets, transition.push(columns[:, 0], covariance)[1]


def _update(columns: Array, covariance: Array, readings: Readings | None, potential: Potential | None) -> _Node:
    share, errors, weights, message = jnp.zeros(()), jnp.zeros((0, columns.shape[1])), jnp.zeros(0), None
    if readings is not None:
        is_few = len(readings.target) <= 4
        (columns, covariance), found = jax.lax.scan(_read, (columns, covariance), readings, unroll=is_few)
        errors, weights, log_inflations = found
        share -= log_inflations.sum() / 2
    if potential is not None:
        mean, slopes, identity = columns[:, 0], columns[:, 1:], jnp.eye(len(covariance))
        keep, _ = solve(identity + product(covariance, potential.precision), identity)
        kept = product(keep, slopes)
        message = Potential(
            symmetric(product(slopes.T, product(potential.precision, kept))),
            apply(kept.T, potential.shift - apply(potential.precision, mean)),
        )
        (mean, covariance), log_normaliser = absorb(Moments(mean, covariance), potential)
        columns, share = jnp.column_stack([mean, kept]), share + log_normaliser
    return _Node(columns, covariance, share, errors, weights, message)


def _read(before: tuple[Array, Array], reading: Readings) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
    """One reading. The covariance is in Joseph's form, written as two updates of rank one."""
    (columns, covariance), (row, target, precision) = before, reading
    errors = jnp.where(jnp.arange(columns.shape[1]) == 0, target, 0.0) - apply(columns.T, row)
    if isinstance(reading, ExactReadings):
        exact, covariance = Gain.of(covariance, reading)
        log_inflation = jnp.where(exact.contradicts(columns[:, 0], reading), jnp.inf, exact.log_inflation)
        return (columns + jnp.outer(exact.vector, errors), covariance), (errors, exact.weight, log_inflation)
    reach = apply(covariance, row)
    inflation = 1 + precision * inner(row, reach)
    gain = reach * (precision / inflation)
    halfway = covariance - jnp.outer(gain, reach)
    covariance = symmetric(halfway + jnp.outer(reach / inflation - apply(halfway, row), gain))
    return (columns + jnp.outer(gain, errors), covariance), (errors, precision / inflation, jnp.log(inflation))
