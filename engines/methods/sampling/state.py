"""The state of a sampler."""

from typing import Any, NamedTuple

from jaxtyping import Array, Float, Int

from engines.method import Bands
from engines.methods.sampling.laplace import Laplace
from engines.methods.sampling.record import Record
from engines.methods.sampling.target import Position, WeakPrior
from engines.numerics.newton import Search


class Walker(NamedTuple):
    """One chain, where it stands. `shares` are the nodes' parts of the log density, and `path` is on the free scale."""

    position: Position
    log_density: Float[Array, ""]
    gradient: Position | None
    shares: Float[Array, "series nodes"]
    path: Float[Array, "series nodes d"]


class Tuning(NamedTuple):
    """What warm-up sets. `factor` times its transpose is the covariance of the unconstrained parameters."""

    search: Search
    laplace: Laplace
    factor: Float[Array, "p p"]
    points: Float[Array, "warmup chains p"]
    kernel: Any  # The sampler's own.


class State(NamedTuple):
    """`age` counts the draws after warm-up, and is negative until then.

    `record` is over the states, the signals and the parameters, flattened in that order.
    """

    searches: Int[Array, ""]  # Steps of the search for a start, or -1 once it has ended.
    age: Int[Array, ""]
    tuning: Tuning
    walkers: Walker
    record: Record
    earlier: Bands  # Shown while the record is nearly empty.
    samples: Float[Array, "samples series nodes d"]
    blocks: Float[Array, "chains blocks series nodes d"]
    values: Float[Array, "chains draws p"]
    divergences: Int[Array, " chains"]
    weak: WeakPrior
