"""Draws from the variational distribution: parameters from their law, and then paths from a run of the filter."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from engines.bands import bands_of_draws, signal_values
from engines.intensity import Axis, own_baseline, positive_bands, stateless_summary, step_integrals
from engines.method import Intensity, Summary
from engines.methods.particle.filter import Flow, backward_paths, run_filter
from engines.model.gridded import Gridded, Series
from engines.model.steps import natural

_KEPT_NUMBERS = 2**22
_SAMPLES = 8


class Trial(NamedTuple):
    """One run on one series, or with a first axis over the series."""

    log_evidence: Float[Array, ""]
    fault: Int[Array, ""]
    paths: Float[Array, "nodes paths width"]
    ess: Float[Array, " nodes"]


class Pool(NamedTuple):
    """Each kept path has its own parameters. The sums are over the runs since the pool was last begun."""

    runs: Int[Array, ""]
    paths: Float[Array, "series nodes kept width"]
    points: Float[Array, "kept p"]
    ess: Float[Array, "series nodes"]
    bound: Float[Array, ""]  # The mean,
    scatter: Float[Array, ""]  # and the sum of squares about it.

    @classmethod
    def begin(cls, gridded: Gridded) -> "Pool":
        model, shape = gridded.model, gridded.series.time.shape
        width = model.diffusion.dimension or 2 * math.prod(model.process.shape[1:] if model.process else ())
        kept = max(min(_KEPT_NUMBERS // (math.prod(shape) * width), 512 if model.diffusion.states else 32), 16)
        arrays = (jnp.zeros(each) for each in ((*shape, kept, width), (kept, len(gridded.values)), shape, (), ()))
        return cls(jnp.zeros((), int), *arrays)

    def with_run(self, found: Trial, point: Array, bound: Array, afresh: Array, turn: Array, turns: Array) -> "Pool":
        """The run fills every place whose number is `turn` modulo `turns`, or all of an empty pool."""
        places, turns = jnp.arange(len(self.points)), jnp.minimum(turns, len(self.points))
        is_taken = ((places % turns == turn % turns) | (self.runs == 0))[:, None]
        paths = found.paths[:, :, places // turns % found.paths.shape[2]]
        runs, ess, mean, scatter = (jnp.where(afresh, 0, each) for each in (self.runs, self.ess, *self[-2:]))
        moved = mean + (bound - mean) / (runs + 1)
        kept = jnp.where(is_taken, paths, self.paths), jnp.where(is_taken, point, self.points)
        return Pool(runs + 1, *kept, ess + found.ess, moved, scatter + (bound - mean) * (bound - moved))

    @property
    def error(self) -> Float[Array, ""]:
        return jnp.sqrt(self.scatter / (self.runs * jnp.maximum(self.runs - 1, 1)))


def trial(flow: Flow, key: PRNGKeyArray, particles: int, resampling: str, paths: int) -> Trial:
    """Drawing the paths backwards leaves the posterior as it is, and so can only bring their law nearer to it."""
    filter_key, paths_key = jax.random.split(key)
    outcome = run_filter(flow, filter_key, particles, resampling, record=True)
    assert outcome.history is not None
    ess = outcome.history.ess[jnp.minimum(jnp.arange(flow.capacity), flow.last)]
    return Trial(outcome.log_evidence, outcome.fault, backward_paths(flow, outcome.history, paths_key, paths), ess)


def summary(gridded: Gridded, pool: Pool, centre: Float[Array, " p"]) -> Summary:
    if not gridded.model.diffusion.states:
        return stateless_summary(
            gridded, jax.lax.map(lambda row: _intensity(gridded, pool, centre, *row), (gridded.series, pool.paths))
        )
    paths = jnp.moveaxis(natural(gridded.model.diffusion, pool.paths), 2, 0)

    def signals(point: Array, own: Array) -> Array:
        parameters = gridded.model.space.named(gridded.natural(point))
        return jax.vmap(lambda series, path: signal_values(gridded, series, parameters, path))(gridded.series, own)

    samples = jnp.moveaxis(paths[:_SAMPLES], 0, 3)
    return Summary(bands_of_draws(paths), bands_of_draws(jax.vmap(signals)(pool.points, paths)), samples=samples)


def _intensity(gridded: Gridded, pool: Pool, centre: Array, series: Series, paths: Array) -> Intensity:
    process = gridded.model.process
    assert process
    axis = Axis(gridded, series, process.kernel(gridded.parameters(centre)))

    def drawn(index: Array | int) -> tuple[Array, Array, Array]:
        parameters = gridded.parameters(pool.points[index])
        kernel, baseline = process.kernel(parameters), own_baseline(process, series, parameters)
        after = jnp.roll(paths[:, index], -1, axis=0).reshape(-1, 2, *process.shape[1:])[:, 1]
        own = axis.along(baseline)
        rates = kernel.link(own + axis.excitation(kernel, after))
        return rates, kernel.link(own), step_integrals(process, kernel, series, baseline, after)

    def add(sums: tuple, index: Array) -> tuple[tuple, None]:
        found = drawn(index)
        return jax.tree.map(lambda total, each: total + each / count, sums, (*found, found[0] ** 2)), None

    count, shapes = len(pool.points), jax.eval_shape(drawn, 0)
    zeros = tuple(jnp.zeros(each.shape) for each in (*shapes, shapes[0]))
    mean, baseline, integrals, square = jax.lax.scan(add, zeros, jnp.arange(count))[0]
    return Intensity(axis.time, positive_bands(mean, jnp.sqrt(jnp.maximum(square - mean**2, 0))), baseline, integrals)
