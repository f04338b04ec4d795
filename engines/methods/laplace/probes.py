"""The objective at the probes from which the optimiser takes its differences.

A probe is so near the optimiser's point that a fixed number of untested Newton steps finds its mode. Each probe starts
from the mode that the earlier ones predict.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from engines.methods.laplace.chain import Chain, Path
from engines.methods.laplace.mode import moved
from engines.methods.laplace.sweep import backward, forward
from engines.methods.laplace.terms import Posterior
from engines.model.discretisation.discretised import Discretised, Series
from engines.numerics.mapping import series_in_turn

_SAME_CURVATURE = 0.05  # A share of the curvature.
_SAME_PLACE = 0.3  # In the sd of a parameter with the others held.


def _evaluate(discretised: Discretised, point: Array, paths: Path, sweeps: Any) -> tuple[Float[Array, ""], Path]:
    """The objective at `point` and the paths there, after so many `sweeps` from `paths`."""
    parameters = discretised.parameters(point)

    def of_series(series: Series, path: Path) -> tuple[Array, Path]:
        posterior = Posterior.of(Chain(discretised.model, series, parameters))

        def sweep_once(_: Array, carry: tuple[Array, Path]) -> tuple[Array, Path]:
            sweep = backward(posterior, carry[1], False)
            return sweep.log_evidence, moved(carry[1], forward(posterior.chain, carry[1], sweep))

        return jax.lax.fori_loop(0, sweeps, sweep_once, (jnp.zeros(()), path))

    evidences, paths = series_in_turn(of_series, discretised.series, paths)
    return evidences.sum() + discretised.log_prior(point), paths


class _Probing(NamedTuple):
    done: Array
    rises: Float[Array, "2 p p"]
    shifts: Path  # For each free parameter, how far a step forward moves the paths.


def rises(
    discretised: Discretised,
    is_rough: Bool[Array, ""],
    known: Float[Array, "p p"],
    point: Float[Array, " p"],
    value: Float[Array, ""],
    paths: Path,
    steps: Float[Array, " p"],
    free: Bool[Array, " p"],
) -> Float[Array, "2 p p"]:
    """How far the objective rises from `value` after a step forward, and one back, along each axis and each pair.

    Args:
        is_rough: Whether to take one sweep fewer, which leaves the gradient good and the curvature a little off.
        known: The curvature at the maximum on a coarser grid, or zeros. If the single axes show that little has
            changed, the pairs are not probed, and keep its correlations.
    """
    size, slots = len(point), np.zeros(len(point), int)
    slots[list(discretised.free)] = np.arange(len(discretised.free))
    pairs = np.array([(i, i) for i in discretised.free] + [(i, j) for i in discretised.free for j in range(i)])
    is_probed = free[pairs].all(axis=1)
    ordered = jnp.asarray(pairs)[jnp.argsort(~is_probed, stable=True)]

    def visit(now: _Probing) -> _Probing:
        (first, second), side = ordered[now.done // 2], now.done % 2
        sign, is_new = 1 - 2 * side, (first == second) & (side == 0)
        one, other = jnp.asarray(slots)[first], jnp.asarray(slots)[second]
        start = jax.tree.map(
            lambda path, shifts: path + sign * (shifts[one] + jnp.where(first == second, 0.0, shifts[other])),
            paths,
            now.shifts,
        )
        there = point + jnp.where((jnp.arange(size) == first) | (jnp.arange(size) == second), sign * steps, 0.0)
        sweeps = 1 if discretised.model.is_gaussian else 2 + is_new - is_rough
        found, ends = _evaluate(discretised, there, start, sweeps)
        shifts = jax.tree.map(
            lambda every, end, path: every.at[one].set(jnp.where(is_new, end - path, every[one])),
            now.shifts,
            ends,
            paths,
        )
        return _Probing(now.done + 1, now.rises.at[side, first, second].set(found - value), shifts)

    def keeps_correlations(found: Float[Array, "2 p p"]) -> Bool[Array, ""]:
        ahead, behind = jnp.diagonal(found, axis1=1, axis2=2)
        expected = jnp.diagonal(known) * steps**2
        is_same = jnp.abs(ahead + behind + expected) < _SAME_CURVATURE * expected
        return jnp.all(~free | (is_same & (jnp.abs(ahead - behind) / 2 < _SAME_PLACE * jnp.sqrt(expected))))

    def goes_on(now: _Probing) -> Array:
        return (now.done < 2 * free.sum()) | ((now.done < 2 * is_probed.sum()) & ~keeps_correlations(now.rises))

    shifts = jax.tree.map(lambda each: jnp.zeros((len(discretised.free), *each.shape)), paths)
    found = jax.lax.while_loop(goes_on, visit, _Probing(jnp.zeros((), int), jnp.zeros((2, size, size)), shifts)).rises
    own = jnp.diagonal(found.sum(axis=0))
    scales = jnp.sqrt(-own / jnp.diagonal(known))
    implied = (own + own[:, None]) / 2 - known * jnp.outer(scales, scales)
    is_pair = np.tri(size, k=-1, dtype=bool) & jnp.outer(free, free)
    return jnp.where(keeps_correlations(found) & is_pair, implied, found)
