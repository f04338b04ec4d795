"""The one-step predictions of a linear Gaussian model, under any initial law.

The augmented filter of `numerics/wide_start.py` gives each reading's error as a linear function of the coefficients z
of the start. What the earlier readings say of z is kept as a triangular root of its precision, and each new reading is
rotated into that root. What the rotations leave of the error is the standardised residual (Brown, Durbin and Evans's
recursive residual), and the product of their cosines is the ratio of the prediction's sd given z to its whole sd.
No wide variance is ever subtracted from another, so no digits are lost.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from engines.analyses.residuals.filtered import Filtered, Prediction
from engines.inference.bands import gaussian_bands
from engines.inference.gaussian.smoothing import exact_part
from engines.inference.summary import Bands
from engines.model.discretisation.discretised import Discretised
from engines.model.problem import Model
from engines.model.terms import VALUE
from engines.numerics.smoother import Moments
from engines.numerics.wide_start import augmented_filter
from engines.runtime import Program

_ROUND_OFF = 1e-9  # Less than this share of a column says nothing of a flat coefficient.

Root = Float[Array, "d d+1"]
"""An upper triangle and a last column: the log density of z is minus half the square of `root @ [z, 1]`."""


def is_exact(model: Model) -> bool:
    """Whether the prior is Gaussian, and all the terms are linear Gaussian measurements."""
    are_readings = all(term.is_linear_measurement for term in model.points)
    return model.is_gaussian and bool(model.points) and are_readings and not model.losses and not model.process


def exact_filter(discretised: Discretised) -> Filtered:
    """Filter the only series of `discretised` at its `values`. The model `is_exact`."""
    path, signals, residuals, sds = jax.device_get(_filter(None, discretised))
    predictions = []
    for rows, residual, sd in zip(discretised.series.points, residuals.T, sds.T, strict=True):
        at_node = np.asarray(rows.at_node[0])
        is_predicted = (at_node >= 0) & np.isfinite(sd)
        residual, sd = np.where(is_predicted, residual, np.nan), np.where(is_predicted, sd, np.nan)
        mean = np.asarray(rows.data[VALUE][0])[at_node] - residual * sd
        predictions.append(Prediction(mean, sd, residual, -(residual**2) / 2 - np.log(np.sqrt(2 * np.pi) * sd)))
    return Filtered(path, signals, predictions)


def _rotate_in(root: Root, reading: Float[Array, " d+1"]) -> tuple[Root, tuple[Array, Array]]:
    """The root with one more weighted error, and that error's residual and the product of the cosines."""
    sizes = jnp.abs(root).sum(axis=0) + jnp.abs(reading)

    def rotate(left: Array, inputs: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        index, row = inputs
        pivot, entry = row[index], left[index]
        entry = jnp.where((pivot == 0) & (jnp.abs(entry) <= _ROUND_OFF * sizes[index]), 0.0, entry)
        length = jnp.hypot(pivot, entry)
        cosine, sine = jnp.where(entry == 0, 1.0, pivot / length), jnp.where(entry == 0, 0.0, entry / length)
        following = jnp.where(jnp.arange(len(left)) > index, cosine * left - sine * row, 0.0)
        return following, (cosine * row + sine * left, cosine)

    left, rotated = jax.lax.scan(rotate, reading, (jnp.arange(len(root)), root))
    return rotated[0], (left[-1], jnp.prod(rotated[1]))


def _marginal(root: Root, columns: Array, covariance: Array) -> tuple[Moments, Bool[Array, " d"]]:
    """The state's moments with z integrated out, and which states still depend on a flat coefficient."""
    is_flat = jnp.diagonal(root) == 0
    factor = solve_triangular(root[:, :-1] + jnp.diag(is_flat * 1.0), jnp.eye(len(root)))
    spread = columns[:, 1:] @ factor
    is_open = (is_flat & (jnp.abs(spread) > _ROUND_OFF * jnp.abs(columns[:, 1:]) @ jnp.abs(factor))).any(axis=1)
    spread = jnp.where(is_flat, 0.0, spread)
    return Moments(columns[:, 0] - spread @ root[:, -1], covariance + spread @ spread.T), is_open


def _blanked(bands: Bands, is_open: Bool[Array, "nodes k"]) -> Bands:
    """The bands of the only series. What the data have yet to determine has no mean, and an infinite sd."""
    mean, sd, quantiles = jax.tree.map(lambda each: each[0], bands)
    return Bands(
        jnp.where(is_open, jnp.nan, mean),
        jnp.where(is_open, jnp.inf, sd),
        jnp.where(is_open[..., None], jnp.nan, quantiles),
    )


@Program.light
def _filter(_: None, discretised: Discretised) -> tuple[Bands, Bands, Array, Array]:
    """The filtered bands of the states and the signals, and the residuals and sds over nodes and terms."""
    model, parameters = discretised.model, discretised.named(discretised.values)
    exact = exact_part(model, parameters, jax.tree.map(lambda each: each[0], discretised.series))
    is_flat = np.array(model.diffusion.diffuse or [False] * model.diffusion.dimension)
    given = augmented_filter(exact.initial, is_flat, exact.transitions, exact.readings, None)
    readings = jnp.sqrt(given.weights)[..., None] * jnp.roll(given.errors, -1, axis=-1)

    def visit(root: Root, node: tuple[Array, Array, Array]) -> tuple[Root, Any]:
        root, errors = jax.lax.scan(_rotate_in, root, node[0])
        return root, (errors, _marginal(root, *node[1:]))

    prior = jnp.asarray(np.eye(len(is_flat), len(is_flat) + 1) * ~is_flat[:, None])
    _root, found = jax.lax.scan(visit, prior, (readings, given.columns, given.covariance))
    (residuals, cosines), (moments, is_open) = found
    path, signals = gaussian_bands(discretised, parameters, jax.tree.map(lambda each: each[None], moments))
    sds = 1 / (jnp.sqrt(given.weights) * cosines)
    return _blanked(path, is_open), _blanked(signals, is_open.any(axis=1, keepdims=True)), residuals, sds
