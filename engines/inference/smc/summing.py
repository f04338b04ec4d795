"""A Feynman-Kac model whose particles also carry the integrals that counts in bins depend on."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from engines.inference.smc.feynman_kac import Bootstrap
from engines.inference.smc.filter import PerParticle, Points
from engines.model.discretisation.bins import log_poisson, shares
from engines.model.discretisation.steps import natural


@dataclass(eq=False)
class Summing:
    """A particle is one of `inner`, followed by each term's expected count from its bin's start to the particle's time.

    On a path that is drawn backwards, the sums are instead what its own and the later nodes add to that bin.
    """

    inner: Bootstrap

    def __post_init__(self) -> None:
        self.model, self.capacity, self.last = self.inner.model, self.inner.capacity, self.inner.last
        self._size = self.model.diffusion.dimension
        time, bins = self.inner.series.time, self.inner.series.bins
        self._closes = jnp.stack([each.closes for each in bins], axis=1)
        self._has_closed = self._closes[jnp.searchsorted(time, time)]  # At the node, or at one that is tied to it.
        self._counts = jnp.stack([each.count for each in bins], axis=1)
        self._coming = jnp.stack([each.coming for each in bins], axis=1)

    def _shares(self, node: Int[Array, ""], point: Float[Array, " width"]) -> Float[Array, "2 bins"]:
        state = natural(self.model.diffusion, point[: self._size])
        pairs = zip(self.model.bins, self.inner.series.bins, strict=True)
        return jnp.array([shares(term, binned, self.inner.parameters, node, state) for term, binned in pairs]).T

    def _leaving(self, node: Int[Array, ""], point: Float[Array, " width"]) -> Float[Array, " bins"]:
        """What the nodes up to this one add to the bins of the step from it."""
        return jnp.where(self._has_closed[node], 0.0, point[self._size :]) + self._shares(node, point)[1]

    def start(self, key: PRNGKeyArray, count: int) -> tuple[Points, PerParticle]:
        points, corrections = self.inner.start(key, count)
        return jnp.pad(points, ((0, 0), (0, len(self.model.bins)))), corrections

    def propose(self, node: Int[Array, ""], points: Points, key: PRNGKeyArray) -> tuple[Points, PerParticle]:
        later, corrections = self.inner.propose(node, points[:, : self._size], key)
        sums = jax.vmap(lambda old, new: self._leaving(node, old) + self._shares(node + 1, new)[0])(points, later)
        return jnp.concatenate([later, sums], axis=1), corrections

    def log_potential(self, node: Int[Array, ""], points: Points) -> PerParticle:
        def counted() -> PerParticle:
            return log_poisson(self._counts[node], jnp.where(self._closes[node], points[:, self._size :], 0.0)).sum(1)

        own = jax.lax.cond(self._closes[node].any(), counted, lambda: jnp.zeros(len(points)))
        return own + self.inner.log_potential(node, points[:, : self._size])

    def log_twist(self, node: Int[Array, ""], points: Points) -> PerParticle:
        return self.inner.log_twist(node, points[:, : self._size])

    def log_evidence_so_far(self, log_totals: Float[Array, " nodes"]) -> Float[Array, " nodes"]:
        return self.inner.log_evidence_so_far(log_totals)

    def is_observed(self, node: Int[Array, ""]) -> Bool[Array, ""]:
        return self.inner.is_observed(node) | self._closes[node].any()

    def may_resample(self, node: Int[Array, ""]) -> Bool[Array, ""]:
        return self.inner.may_resample(node) | self._closes[node].any()

    def moves(self, node: Int[Array, ""]) -> Bool[Array, ""]:
        return self.inner.moves(node)

    def log_transition(
        self, node: Int[Array, ""], point: Float[Array, " width"], later: Float[Array, " width"]
    ) -> Array:
        """To a path that is drawn backwards. Its ancestor also decides how probable the open bins' counts are."""
        is_open = jnp.array([each.after.weight[node] > 0 for each in self.inner.series.bins])
        counted = log_poisson(self._coming[node], self._leaving(node, point) + later[self._size :])
        return self.inner.log_transition(node, point[: self._size], later[: self._size]) + counted.sum(where=is_open)

    def joined(self, node: Int[Array, ""], points: Points, later: Points) -> Points:
        """The particles at `node` as the heads of paths that go on to `later`."""
        before, after = jax.vmap(lambda point: self._shares(node, point), out_axes=1)(points)
        rest = jnp.where(self._closes[node] | (node == self.last), 0.0, after + later[:, self._size :])
        return points.at[:, self._size :].set(before + rest)
