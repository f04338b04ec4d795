"""Draws from the variational distribution: parameters from their law, and then paths from a run of the filter."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from engines.inference.bands import bands_of_draws, signal_values
from engines.inference.intensity import Axis, own_baseline, positive_bands, stateless_summary, step_integrals
from engines.inference.smc.pooling import Trial, slots_to_fill, standard_error
from engines.inference.summary import SAMPLES, Intensity, Summary
from engines.model.discretisation.discretised import Discretised, Series
from engines.model.discretisation.steps import natural

_KEPT_NUMBERS = 2**22


class Pool(NamedTuple):
    """Each kept path has its own parameters. The sums are over the runs since the pool was last begun."""

    runs: Int[Array, ""]
    paths: Float[Array, "series nodes kept width"]
    points: Float[Array, "kept p"]
    ess: Float[Array, "series nodes"]
    bound: Float[Array, ""]  # The mean,
    scatter: Float[Array, ""]  # and the sum of squares about it.

    @classmethod
    def begin(cls, discretised: Discretised) -> "Pool":
        """An empty pool, with as many slots for paths as its share of memory allows."""
        model, shape = discretised.model, discretised.series.time.shape
        width = model.diffusion.dimension or 2 * math.prod(model.process.shape[1:] if model.process else ())
        kept = max(min(_KEPT_NUMBERS // (math.prod(shape) * width), 512 if model.diffusion.states else 32), 16)
        return cls(
            runs=jnp.zeros((), int),
            paths=jnp.zeros((*shape, kept, width)),
            points=jnp.zeros((kept, len(discretised.values))),
            ess=jnp.zeros(shape),
            bound=jnp.zeros(()),
            scatter=jnp.zeros(()),
        )

    def with_run(self, found: Trial, point: Array, bound: Array, afresh: Array, turn: Array, turns: Array) -> "Pool":
        """The pool with one more run.

        Args:
            found: The run, on every series.
            point: The parameters at which it ran, on the unconstrained scale.
            bound: Its estimate of the bound.
            afresh: Whether the sums start again with this run.
            turn: The run's number, which decides the slots that its paths take.
            turns: How many runs share the slots.
        """
        slots = len(self.points)
        turns = jnp.minimum(turns, slots)
        is_filled = slots_to_fill(slots, turn, turns, self.runs == 0)[:, None]
        paths = found.paths[:, :, jnp.arange(slots) // turns % found.paths.shape[2]]
        runs, ess, mean, scatter = (
            jnp.where(afresh, 0, each) for each in (self.runs, self.ess, self.bound, self.scatter)
        )
        new_mean = mean + (bound - mean) / (runs + 1)  # Welford's update.
        return Pool(
            runs=runs + 1,
            paths=jnp.where(is_filled, paths, self.paths),
            points=jnp.where(is_filled, point, self.points),
            ess=ess + found.ess,
            bound=new_mean,
            scatter=scatter + (bound - mean) * (bound - new_mean),
        )

    @property
    def error(self) -> Float[Array, ""]:
        """The standard error of `bound`."""
        return standard_error(self.scatter, self.runs)


def summary(discretised: Discretised, pool: Pool, centre: Float[Array, " p"]) -> Summary:
    """The bands of the pool's paths, or with no hidden state of its intensities. `centre` is that of the parameters'
    law.
    """
    if not discretised.model.diffusion.states:
        return stateless_summary(
            discretised,
            jax.lax.map(lambda row: _intensity(discretised, pool, centre, *row), (discretised.series, pool.paths)),
        )
    paths = jnp.moveaxis(natural(discretised.model.diffusion, pool.paths), 2, 0)

    def signals(point: Array, own: Array) -> Array:
        parameters = discretised.model.space.named(discretised.natural(point))
        return jax.vmap(lambda series, path: signal_values(discretised, series, parameters, path))(
            discretised.series, own
        )

    samples = jnp.moveaxis(paths[:SAMPLES], 0, 3)
    return Summary(bands_of_draws(paths), bands_of_draws(jax.vmap(signals)(pool.points, paths)), samples=samples)


def _intensity(discretised: Discretised, pool: Pool, centre: Array, series: Series, paths: Array) -> Intensity:
    process = discretised.model.process
    assert process
    axis = Axis(discretised, series, process.kernel(discretised.parameters(centre)))

    def drawn(index: Array | int) -> tuple[Array, Array, Array]:
        parameters = discretised.parameters(pool.points[index])
        kernel, baseline = process.kernel(parameters), own_baseline(process, series, parameters)
        after = jnp.roll(paths[:, index], -1, axis=0).reshape(-1, 2, *process.shape[1:])[:, 1]
        own = axis.along(baseline)
        first = paths[0, index].reshape(2, *process.shape[1:])[0]
        rates = kernel.link(own + axis.excitation(kernel, first, after))
        return rates, kernel.link(own), step_integrals(process, kernel, series, baseline, after)

    def add(sums: tuple, index: Array) -> tuple[tuple, None]:
        found = drawn(index)
        return jax.tree.map(lambda total, each: total + each / count, sums, (*found, found[0] ** 2)), None

    count, shapes = len(pool.points), jax.eval_shape(drawn, 0)
    zeros = tuple(jnp.zeros(each.shape) for each in (*shapes, shapes[0]))
    mean, baseline, integrals, square = jax.lax.scan(add, zeros, jnp.arange(count))[0]
    return Intensity(axis.time, positive_bands(mean, jnp.sqrt(jnp.maximum(square - mean**2, 0))), baseline, integrals)
