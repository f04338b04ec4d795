"""Independent runs of the filter and its smoother, pooled. The variation between them gives the Monte Carlo error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from engines.inference.smc.pooling import Trial, slots_to_fill, standard_error
from engines.model.discretisation.discretised import Discretised
from engines.numerics.pytrees import tree_where

MOST_RUNS = 64
_SHARES = 8  # The kept paths come from this many runs.
_KEPT_NUMBERS = 2**21


class Tally(NamedTuple):
    """Sums over the runs so far.

    Each run adds the mean, the squared mean and the mean square of its paths, which are taken about `centre`, the first
    run's mean, to avoid cancellation.
    """

    runs: Int[Array, ""]
    log_evidences: Float[Array, "runs series"]
    centre: Float[Array, "series nodes d"]
    means: Float[Array, "series nodes d"]
    squared_means: Float[Array, "series nodes d"]
    squares: Float[Array, "series nodes d"]
    pooled: Trial  # The paths that are kept; the sums of `lost`, `ess` and `so_far`; the highest `best`.

    @property
    def mean(self) -> Float[Array, "series nodes d"]:
        """The posterior mean."""
        return self.centre + self.means / self.runs

    @property
    def variance(self) -> Float[Array, "series nodes d"]:
        """The posterior variance."""
        return (self.squares / self.runs - (self.means / self.runs) ** 2).clip(0)

    @property
    def error(self) -> Float[Array, "series nodes d"]:
        """The Monte Carlo standard error of `mean`."""
        return (
            (self.squared_means / self.runs - (self.means / self.runs) ** 2).clip(0) / (self.runs - 1).clip(1)
        ) ** 0.5


def path_count(discretised: Discretised) -> int:
    """How many paths each run draws, which is also how many are kept."""
    numbers = discretised.series.time.size * discretised.model.diffusion.dimension
    return _SHARES * max(min(_KEPT_NUMBERS // (numbers * _SHARES), 48), 8)


def begin(discretised: Discretised) -> Tally:
    """An empty tally."""
    series, nodes = discretised.series.time.shape
    size = discretised.model.diffusion.dimension
    moment, curve = jnp.zeros((series, nodes, size)), jnp.zeros((series, nodes))
    pooled = Trial(
        log_evidence=jnp.zeros(series),
        lost=jnp.zeros(series, int),
        fault=jnp.full(series, -1, int),
        paths=jnp.zeros((series, nodes, path_count(discretised), size)),
        ess=curve,
        so_far=curve,
        best=curve,
    )
    return Tally(
        runs=jnp.zeros((), int),
        log_evidences=jnp.zeros((MOST_RUNS, series)),
        centre=moment,
        means=moment,
        squared_means=moment,
        squares=moment,
        pooled=pooled,
    )


def add(tally: Tally, found: Trial, afresh: Array) -> Tally:
    """The tally with one more run, or with that run alone if `afresh`. A failed run records only its fault."""
    old = tally.pooled
    runs = jnp.where(afresh, 0, tally.runs)
    is_first = runs == 0
    centre = jnp.where(is_first, found.paths.mean(axis=2), tally.centre)
    away = found.paths - centre[:, :, None]

    def total(before: Array, more: Array) -> Array:
        return jnp.where(is_first, 0, before) + more

    is_replaced = slots_to_fill(away.shape[2], runs, _SHARES, is_first)
    pooled = found._replace(
        lost=total(old.lost, found.lost),
        paths=jnp.where(is_replaced[:, None], found.paths, old.paths),
        ess=total(old.ess, found.ess),
        so_far=total(old.so_far, found.so_far),
        best=jnp.where(is_first, found.best, jnp.maximum(old.best, found.best)),
    )
    means = away.mean(axis=2)
    added = Tally(
        runs=runs + 1,
        log_evidences=tally.log_evidences.at[runs].set(found.log_evidence),
        centre=centre,
        means=total(tally.means, means),
        squared_means=total(tally.squared_means, means**2),
        squares=total(tally.squares, jnp.mean(away**2, axis=2)),
        pooled=pooled,
    )
    return tree_where(jnp.all(found.fault < 0), added, tally._replace(pooled=old._replace(fault=found.fault)))


def log_evidence(tally: Tally) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The log of the mean of the runs' estimates in each series, summed, and its standard error."""
    is_run = (jnp.arange(MOST_RUNS) < tally.runs)[:, None]
    logs = jnp.where(is_run, tally.log_evidences, -jnp.inf)
    centred = jnp.where(is_run, logs - jnp.sum(jnp.where(is_run, logs, 0), axis=0) / tally.runs, 0)
    error = standard_error(jnp.sum(centred**2), tally.runs)
    return jnp.sum(jax.nn.logsumexp(logs, axis=0) - jnp.log(tally.runs)), error


def relative_error(discretised: Discretised, tally: Tally) -> Float[Array, ""]:
    """The Monte Carlo error of the means, in posterior sd, as a root mean square over time."""
    varies = tally.variance > (1e-9 * tally.mean) ** 2
    weights = jnp.where(varies, jnp.diff(discretised.series.time, prepend=0.0)[..., None], 0.0)
    squares = weights * tally.error**2 / jnp.where(varies, tally.variance, 1.0)
    return jnp.sqrt(squares.sum() / jnp.maximum(weights.sum(), 1e-300))
