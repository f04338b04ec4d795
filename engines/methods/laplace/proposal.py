"""The Gaussian approximation about the mode as a proposal for the particle filter."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from engines.inference.smc.guided import Guided
from engines.methods.laplace.chain import Chain
from engines.methods.laplace.terms import Likelihood
from engines.numerics.smoother import Potential


@dataclass(eq=False)
class ModeProposal(Guided):
    """The terms are expanded about the mode, in their concave form, so that the proposal is always proper."""

    points: Any = None  # Of the mode's path.

    def expansion(self) -> tuple[Float[Array, "nodes d"], Potential]:
        """The mode, and the terms at each node as a potential on the departure from it."""
        chain = Chain(self.model, self.series, self.parameters)
        likelihood, nodes, size = Likelihood(chain), jnp.arange(chain.capacity), chain.states
        points = self.points[jnp.minimum(nodes, chain.last)]
        found = jax.lax.map(lambda each: likelihood.expansion(each[0], each[1], True), (nodes, points))
        return points[:, :size], Potential(found.precision[:, :size, :size], found.gradient[:, :size])
