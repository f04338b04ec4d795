"""Independent runs of the filter and its smoother, pooled. Their spread is the Monte Carlo error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.methods.particle.filter import backward_paths, run_filter
from engines.methods.particle.flow import Bootstrap
from engines.methods.particle.summing import Summing
from engines.model.gridded import Gridded
from engines.model.steps import natural
from engines.numerics.newton import choose

MOST_RUNS = 64
_SHARES = 8  # The kept paths come from this many runs.
_KEPT_NUMBERS = 2**21


class Trial(NamedTuple):
    """One run on one series, or with a first axis over the series."""

    log_evidence: Float[Array, ""]
    lost: Int[Array, ""]
    fault: Int[Array, ""]
    paths: Float[Array, "nodes paths d"]
    ess: Float[Array, " nodes"]
    so_far: Float[Array, " nodes"]
    best: Float[Array, " nodes"]


class Tally(NamedTuple):
    """The moments are sums over the runs, of each run's mean over its paths, less `centre`."""

    runs: Int[Array, ""]
    log_evidences: Float[Array, "runs series"]
    centre: Float[Array, "series nodes d"]
    means: Float[Array, "series nodes d"]
    squared_means: Float[Array, "series nodes d"]
    squares: Float[Array, "series nodes d"]
    pooled: Trial  # The paths that are kept; the sums of `lost`, `ess` and `so_far`; the highest `best`.

    @property
    def mean(self) -> Float[Array, "series nodes d"]:
        return self.centre + self.means / self.runs

    @property
    def variance(self) -> Float[Array, "series nodes d"]:
        return (self.squares / self.runs - (self.means / self.runs) ** 2).clip(0)

    @property
    def error(self) -> Float[Array, "series nodes d"]:
        """Of the mean."""
        return (
            (self.squared_means / self.runs - (self.means / self.runs) ** 2).clip(0) / (self.runs - 1).clip(1)
        ) ** 0.5


def path_count(gridded: Gridded) -> int:
    numbers = gridded.series.time.size * gridded.model.diffusion.dimension
    return _SHARES * max(min(_KEPT_NUMBERS // (numbers * _SHARES), 48), 8)


def begin(gridded: Gridded) -> Tally:
    (series, nodes), size = gridded.series.time.shape, gridded.model.diffusion.dimension
    moment, curve, count = jnp.zeros((series, nodes, size)), jnp.zeros((series, nodes)), jnp.zeros(series, int)
    pooled = Trial(
        jnp.zeros(series), count, count - 1, jnp.zeros((series, nodes, path_count(gridded), size)), curve, curve, curve
    )
    return Tally(jnp.zeros((), int), jnp.zeros((MOST_RUNS, series)), moment, moment, moment, moment, pooled)


def trial(
    flow: Bootstrap | Summing, key: PRNGKeyArray, particles: int, resampling: str, paths: int, smooths: Array
) -> Trial:
    filter_key, paths_key = jax.random.split(key)
    log_evidence, lost, fault, history, _ = run_filter(flow, filter_key, particles, resampling, record=True)
    assert history is not None
    diffusion = flow.model.diffusion
    joined = [flow.joined] if isinstance(flow, Summing) else []
    drawn = jax.lax.cond(
        smooths & (fault < 0),
        lambda: natural(
            diffusion, backward_paths(flow, history, paths_key, paths, *joined)[..., : diffusion.dimension]
        ),
        lambda: jnp.zeros((flow.capacity, paths, diffusion.dimension)),
    )
    real = jnp.minimum(jnp.arange(flow.capacity), flow.last)
    so_far = flow.log_evidence_so_far(history.log_total[real])
    return Trial(log_evidence, lost, fault, drawn, history.ess[real], so_far, history.best[real])


def add(tally: Tally, found: Trial, afresh: Array) -> Tally:
    """A failed run leaves its fault, and nothing else."""
    runs, old = jnp.where(afresh, 0, tally.runs), tally.pooled
    is_first = runs == 0
    centre = jnp.where(is_first, found.paths.mean(axis=2), tally.centre)
    away = found.paths - centre[:, :, None]

    def total(before: Array, more: Array) -> Array:
        return jnp.where(is_first, 0, before) + more

    is_replaced = is_first | (jnp.arange(away.shape[2]) % _SHARES == runs % _SHARES)
    pooled = found._replace(
        lost=total(old.lost, found.lost),
        paths=jnp.where(is_replaced[:, None], found.paths, old.paths),
        ess=total(old.ess, found.ess),
        so_far=total(old.so_far, found.so_far),
        best=jnp.where(is_first, found.best, jnp.maximum(old.best, found.best)),
    )
    means = away.mean(axis=2)
    sums = (
        total(tally.means, means),
        total(tally.squared_means, means**2),
        total(tally.squares, jnp.mean(away**2, axis=2)),
    )
    added = Tally(runs + 1, tally.log_evidences.at[runs].set(found.log_evidence), centre, *sums, pooled)
    return choose(jnp.all(found.fault < 0), added, tally._replace(pooled=old._replace(fault=found.fault)))


def log_evidence(tally: Tally) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The log of the mean of the runs' estimates in each series, summed, and its standard error."""
    is_run = (jnp.arange(MOST_RUNS) < tally.runs)[:, None]
    logs = jnp.where(is_run, tally.log_evidences, -jnp.inf)
    centred = jnp.where(is_run, logs - jnp.sum(jnp.where(is_run, logs, 0), axis=0) / tally.runs, 0)
    error = jnp.sqrt(jnp.sum(centred**2) / (tally.runs * jnp.maximum(tally.runs - 1, 1)))
    return jnp.sum(jax.nn.logsumexp(logs, axis=0) - jnp.log(tally.runs)), error


def relative_error(gridded: Gridded, tally: Tally) -> Float[Array, ""]:
    """The Monte Carlo error of the means, in posterior sd, as a root mean square over time."""
    is_spread = tally.variance > (1e-9 * tally.mean) ** 2
    weights = jnp.diff(gridded.series.time, prepend=0.0)[..., None] * is_spread
    squares = weights * tally.error**2 / jnp.where(is_spread, tally.variance, 1.0)
    return jnp.sqrt(squares.sum() / jnp.maximum(weights.sum(), 1e-300))
