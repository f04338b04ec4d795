"""A Hawkes process with random jumps, as a Feynman-Kac model from each event to the next (section 6.3)."""

from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from engines.inference.intensity import own_baseline
from engines.inference.smc.filter import PerParticle, Points
from engines.model.discretisation.discretised import Series
from engines.model.discretisation.dynamics import step_lengths
from engines.model.expressions.formula import Scope
from engines.model.hawkes.excitation import Process


@dataclass(eq=False)
class Jumps:
    """A particle holds the excitation just before its node, and just after the node before.

    The proposal shifts and scales a jump's noise, by `learned` amounts for each type of event and of the next one.
    A `stretch` is the first of some nodes and their number. It starts as if every earlier jump had had its mean.
    """

    process: Process
    series: Series
    parameters: Scope
    learned: Float[Array, "3 sources nexts types decays"] | None = None
    stretch: tuple[Int[Array, ""], int] | None = None
    omits_score: bool = False  # As for `Steered`.

    def __post_init__(self) -> None:
        assert self.series.events
        self.events = self.series.events
        self.kernel = self.process.kernel(self.parameters)
        self.baseline = own_baseline(self.process, self.series, self.parameters)
        self._lengths = step_lengths(self.series)
        self._first: Any = self.stretch[0] if self.stretch else 0
        self.capacity = self.stretch[1] if self.stretch else len(self._lengths)
        self.last = jnp.minimum(self.events.is_real.sum() - self._first, self.capacity) - 1
        self.rows: Any = None
        self._impulses = self.process.impulses(self.parameters, self.events) if self.events.own else None

    @staticmethod
    def begin(process: Process) -> Float[Array, "3 sources nexts types decays"]:
        """The `learned` amounts that make the proposal the prior."""
        return jnp.zeros((3, process.shape[0], *process.shape))

    def at(self, row: None) -> Self:
        """Itself: it has no `rows` for the reversible filter to slice."""
        return self

    def unpacked(self, points: Float[Array, "*batch width"]) -> Float[Array, "*batch 2 types decays"]:
        """The two excitations that each particle holds."""
        return points.reshape(*points.shape[:-1], 2, *self.process.shape[1:])

    def start(self, key: PRNGKeyArray, count: int) -> tuple[Points, PerParticle]:
        if not self.stretch:
            excitation = self.process.inherited(self.parameters, self.events.history)
        elif self.events.are_counts_enough:
            excitation = self.kernel.excited(self.kernel.traces(self.series.time, self.events.counts)[self._first])
        else:
            excitation = self.process.around(self.parameters, self.series.time, self.events)[0][self._first]
        return jnp.tile(excitation.ravel(), (count, 2)), jnp.zeros(count)

    def jumped(self, node: Int[Array, ""], points: Points, key: PRNGKeyArray) -> tuple[Array, PerParticle]:
        """The excitation just after a node's events, and the log of the prior's density over the proposal's."""
        place, before = self._first + node, self.unpacked(points)[:, 0]
        if self._impulses is not None:
            return before + self._impulses[place], jnp.zeros(len(points))
        counts = self.events.counts[place]
        noise = draws = jax.random.normal(key, before.shape, jnp.float32).astype(before.dtype)
        corrections = jnp.zeros(len(points))
        if self.learned is not None and self.process.jump_sds:
            ours, nexts = (each / jnp.maximum(each.sum(), 1) for each in (counts, self.events.counts[place + 1]))
            pair = jnp.outer(ours, nexts)
            near, far, log_sd = jnp.sum(self.learned * pair[:, :, None, None], axis=(1, 2))
            left = jax.lax.stop_gradient(jnp.exp(-self.kernel.decay * self._lengths[place]))
            mean = near * left + far * (1 - left)
            noise = mean + jnp.exp(log_sd) * draws
            if self.omits_score:
                mean, log_sd = jax.lax.stop_gradient((mean, log_sd))
            corrections = jnp.sum((((noise - mean) / jnp.exp(log_sd)) ** 2 - noise**2) / 2 + log_sd, axis=(1, 2))
        return before + jax.vmap(self.kernel.jump, (None, 0))(counts, noise), corrections

    def propose(self, node: Int[Array, ""], points: Points, key: PRNGKeyArray) -> tuple[Points, PerParticle]:
        """Move to the next node. The weight includes the probability of no event until then."""
        place = self._first + node
        after, corrections = self.jumped(node, points, key)

        def integral(excitation: Array) -> Array:
            baseline = lambda lags: self.baseline(place, lags)  # noqa: E731
            return self.process.integral(self.kernel, baseline, excitation, self.events.watched[place]).sum()

        later = jnp.stack([after * jnp.exp(-self.kernel.decay * self._lengths[place]), after], axis=1)
        return later.reshape(points.shape), corrections - jax.vmap(integral)(after)

    def log_potential(self, node: Int[Array, ""], points: Points) -> PerParticle:
        counts = self.events.counts[self._first + node]
        inner = self.baseline(self._first + node, jnp.zeros(1)) + self.unpacked(points)[:, 0].sum(axis=-1)
        return jnp.sum(counts * self.kernel.log_link(jnp.where(counts > 0, inner, 1.0)), axis=1)

    def log_twist(self, node: Int[Array, ""], points: Points) -> PerParticle:
        return jnp.zeros(len(points))

    def log_evidence_so_far(self, log_totals: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
        return log_totals

    def is_observed(self, node: Int[Array, ""]) -> Bool[Array, ""]:
        return self.events.counts[self._first + node].sum() > 0

    def may_resample(self, node: Int[Array, ""]) -> Bool[Array, ""]:
        return jnp.ones((), bool)

    moves = may_resample

    def log_transition(self, node: Int[Array, ""], point: Float[Array, " d"], later: Float[Array, " d"]) -> Array:
        """There is no density, so paths follow their ancestors."""
        return jnp.full((), jnp.nan)
