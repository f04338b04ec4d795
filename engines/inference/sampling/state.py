"""The state of a sampler."""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float, Int

from engines.inference.sampling.laplace import Laplace
from engines.inference.sampling.record import Record
from engines.inference.sampling.target import Position, WeakPrior
from engines.inference.summary import Bands
from engines.numerics.newton import NewtonState


class ChainState(NamedTuple):
    """One chain, where it stands. `shares` are the nodes' parts of the log density, and `path` is on the free scale."""

    position: Position
    log_density: Float[Array, ""]
    gradient: Position | None
    shares: Float[Array, "series nodes"]
    path: Float[Array, "series nodes d"]


class Tuning(NamedTuple):
    """What warm-up sets. `factor` times its transpose is the covariance of the unconstrained parameters."""

    optimiser: NewtonState
    laplace: Laplace
    factor: Float[Array, "p p"]
    points: Float[Array, "warmup chains p"]
    kernel: Any  # The sampler's own.


class State(NamedTuple):
    """The chains, their tuning, and what is kept of their draws.

    `age` counts the draws after warm-up, and is negative until then. `record` is over the states, the signals and the
    parameters, flattened in that order.
    """

    searches: Int[Array, ""]  # Steps of the search for a start, or -1 once it has ended.
    age: Int[Array, ""]
    tuning: Tuning
    chain_states: ChainState
    record: Record
    earlier: Bands  # Shown while the record is nearly empty.
    samples: Float[Array, "samples series nodes d"]
    blocks: Float[Array, "chains blocks series nodes d"]
    thinned: Float[Array, "chains thinned k"]  # Single draws of the path, where `mixing.ranked` says.
    values: Float[Array, "chains draws p"]
    ends: Float[Array, "chains draws series d"]  # The states at the window's end, if no parameter is learned.
    sample_stats: dict[str, Float[Array, "chains draws"]]  # What each transition reported, and the log density `lp`.
    log_likelihoods: Float[Array, "chains kept series slots"]  # As `pointwise` lays them out.
    divergences: Int[Array, " chains"]
    weak: WeakPrior

    @property
    def is_searching(self) -> Bool[Array, ""]:
        """Whether the next step belongs to the search for a start."""
        return self.searches >= 0

    @property
    def is_warming_up(self) -> Bool[Array, ""]:
        """Whether the next step belongs to warm-up."""
        return ~self.is_searching & (self.age < 0)

    @property
    def is_drawing(self) -> Bool[Array, ""]:
        """Whether the next step makes a draw that is kept."""
        return self.age >= 0
