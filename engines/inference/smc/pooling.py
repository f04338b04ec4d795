"""Independent runs of the filter and its backward sampler, and what the methods that pool them have in common.

`particle` averages the runs' estimates of the evidence, and `vsmc` their logarithms, so each keeps its own sums.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from engines.inference.smc.filter import FeynmanKac, backward_paths, run_filter
from engines.inference.smc.summing import Summing


class Trial(NamedTuple):
    """One run on one series, or with a first axis over the series. Nodes of padding repeat the last real one."""

    log_evidence: Float[Array, ""]
    lost: Int[Array, ""]  # Particles that became NaN or overflowed.
    fault: Int[Array, ""]  # The node at which no particle had any weight, or -1.
    paths: Float[Array, "nodes paths width"]
    ess: Float[Array, " nodes"]
    so_far: Float[Array, " nodes"]  # The log evidence of the data up to each node.
    best: Float[Array, " nodes"]  # The highest log potential of any particle.


def run_trial(
    fk: FeynmanKac,
    key: PRNGKeyArray,
    particles: int,
    resampling: str,
    paths: int,
    wants_paths: Bool[Array, ""] | None = None,
    transform: Callable[[Array], Array] = lambda paths: paths,
) -> Trial:
    """Run the filter once, and draw paths backwards through its particles.

    Args:
        fk: The Feynman-Kac model of one series.
        key: The source of the run's random numbers.
        particles: How many the filter has.
        resampling: A key of `RESAMPLERS`.
        paths: How many to draw.
        wants_paths: If given, paths are drawn only if it holds and the filter succeeded, and are otherwise zero.
        transform: Applied to the drawn paths, whose last axis is a particle.
    """
    filter_key, paths_key = jax.random.split(key)
    outcome = run_filter(fk, filter_key, particles, resampling, record=True)
    history = outcome.history
    assert history is not None

    def draw_paths() -> Array:
        if isinstance(fk, Summing):
            return transform(backward_paths(fk, history, paths_key, paths, fk.joined))
        return transform(backward_paths(fk, history, paths_key, paths))

    def no_paths() -> Array:
        return jnp.zeros_like(transform(jnp.zeros((fk.capacity, paths, history.points.shape[-1]))))

    if wants_paths is None:
        drawn = draw_paths()
    else:
        drawn = jax.lax.cond(wants_paths & (outcome.fault < 0), draw_paths, no_paths)
    nodes = jnp.minimum(jnp.arange(fk.capacity), fk.last)
    return Trial(
        log_evidence=outcome.log_evidence,
        lost=outcome.lost,
        fault=outcome.fault,
        paths=drawn,
        ess=history.ess[nodes],
        so_far=fk.log_evidence_so_far(history.log_total[nodes]),
        best=history.best[nodes],
    )


def slots_to_fill(
    slots: int, run: Int[Array, ""], shares: Int[Array, ""] | int, is_empty: Bool[Array, ""]
) -> Bool[Array, " slots"]:
    """Which slots in a store of paths the run with the number `run` overwrites.

    The slots are dealt into `shares` groups, which successive runs fill in turn. The first run fills them all.
    """
    return is_empty | (jnp.arange(slots) % shares == run % shares)


def standard_error(sum_of_squares: Float[Array, ""], runs: Int[Array, ""]) -> Float[Array, ""]:
    """The standard error of a mean over `runs` runs, from their `sum_of_squares` about that mean."""
    return jnp.sqrt(sum_of_squares / (runs * jnp.maximum(runs - 1, 1)))
