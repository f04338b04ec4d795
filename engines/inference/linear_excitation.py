"""A Hawkes process whose intensities are linear in fixed features of the past: a constant, and the faded counts.

The features are then worked out once, and the likelihood has its curvature in closed form.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from engines.model.discretisation.discretised import Discretised, Series
from engines.model.expressions.formula import stacked
from engines.model.hawkes.excitation import Kernel
from engines.numerics.mapping import in_batches, over_series

Weights = Float[Array, "types features"]


def has_fixed_decays(discretised: Discretised) -> bool:
    """Whether the faded counts give the excitation, and no decay depends on a learned parameter."""
    assert discretised.model.process and discretised.series.events
    if not discretised.series.events.are_counts_enough:
        return False
    learned = {discretised.model.space.names[index] for index in discretised.free}
    return not any(name in learned for each in discretised.model.process.decays for name in each.names)


def is_linear(discretised: Discretised) -> bool:
    """With no state, no link, steady baselines, and `has_fixed_decays`."""
    process = discretised.model.process
    assert process
    is_steady = all(name in discretised.model.space.names for each in process.baselines for name in each.names)
    return not (discretised.model.diffusion.states or process.softplus) and is_steady and has_fixed_decays(discretised)


def fixed_kernel(discretised: Discretised) -> Kernel:
    """For its decays alone."""
    assert discretised.model.process
    return discretised.model.process.kernel(discretised.model.space.named(discretised.values))


def weights(discretised: Discretised, point: Float[Array, " p"]) -> Weights:
    """NaN outside the process's domain."""
    process, parameters = discretised.model.process, discretised.model.space.named(discretised.natural(point))
    assert process
    kernel = process.kernel(parameters)
    baselines = stacked(jnp.zeros(0), parameters, process.baselines)
    is_valid = jnp.all(baselines >= 0) & jnp.all(kernel.decay > 0)
    return jnp.where(is_valid, jnp.column_stack([baselines, kernel.branching.reshape(len(baselines), -1)]), jnp.nan)


def features(
    traces: Float[Array, "n sources decays"], scale: Float[Array, "#n decays"], constant: Any
) -> Float[Array, "features n"]:
    """Or their integrals, or their values a little later: those are other scales and another constant."""
    scaled = (traces * scale[:, None]).reshape(len(traces), -1).T
    return jnp.concatenate([jnp.broadcast_to(constant, (1, len(traces))), scaled])


class Design(NamedTuple):
    """The features at the events of all the series, in blocks that are each of one type; and their integrals."""

    features: Float[Array, "blocks features rows"]
    counts: Float[Array, "blocks rows"]
    types: Float[Array, "blocks types"]  # One for the block's type, and else zero.
    totals: Float[Array, " features"]

    @classmethod
    def of(cls, discretised: Discretised) -> "Design":
        kernel = fixed_kernel(discretised)

        def of_series(series: Series) -> Design:
            assert series.events and series.events.blocks
            counts, (nodes, taken, types) = series.events.counts, series.events.blocks
            traces = kernel.traces(series.time, counts)
            watched = series.events.watched
            own = jax.lax.map(lambda rows: features(traces[rows], kernel.decay[None], 1.0), nodes)
            left = jnp.maximum(jnp.max(jnp.where(watched > 0, series.time + watched, 0.0)) - series.time, 0)
            totals = jnp.append(watched.sum(), counts.T @ -jnp.expm1(-left[:, None] * kernel.decay))
            return cls(own, taken, jax.nn.one_hot(types, counts.shape[1]), totals)

        *blocks, totals = over_series(of_series, discretised.series)
        own, counts, types = (each.reshape(-1, *each.shape[2:]) for each in blocks)
        return cls(own, counts, types, totals.sum(axis=0))

    def rates(self, weights: Weights) -> Float[Array, "blocks rows"]:
        """At the events; 1 in the padding."""
        own = self.types @ weights
        terms = (self.features[:, index] * own[:, index, None] for index in range(own.shape[1]))
        return jnp.where(
            self.counts > 0, sum(terms) if own.shape[1] <= 32 else jnp.einsum("bfr,bf->br", self.features, own), 1.0
        )

    def log_likelihood(self, weights: Weights, rates: Float[Array, "blocks rows"]) -> Float[Array, ""]:
        return jnp.sum(self.counts * jnp.log(rates)) - jnp.sum(weights * self.totals)

    def derivatives(
        self, weights: Weights, rates: Float[Array, "blocks rows"]
    ) -> tuple[Weights, Float[Array, "types features features"]]:
        """The gradient in the weights, and minus the Hessian, which joins no two types."""

        def of_blocks(own: Array, counts: Array, rates: Array) -> Array:
            shares = own * (jnp.sqrt(counts) / rates)[:, None]
            return shares @ shares.swapaxes(1, 2)

        information = jnp.tensordot(self.types.T, in_batches(of_blocks, 16, self.features, self.counts, rates), 1)
        return jnp.einsum("ijk,ik->ij", information, weights) - self.totals, information
