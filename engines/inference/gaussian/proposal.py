"""The posterior SDE of eq. 15 as a proposal for the particle filter."""

from dataclasses import dataclass
from typing import Any

import jax
from jaxtyping import Array, Float

from engines.inference.gaussian.factors import Sites
from engines.inference.gaussian.smoothing import exact_part, information_form
from engines.inference.smc.guided import Guided
from engines.numerics.matrices import apply
from engines.numerics.smoother import Potential


@dataclass(eq=False)
class SiteProposal(Guided):
    """The sites stand in for the terms in the guide, so each weight is a true term over its site."""

    sites: Sites = ()
    mean: Any = None  # The posterior's, over the nodes.

    def expansion(self) -> tuple[Float[Array, "nodes d"], Potential]:
        """The posterior mean, and each node's Gaussian terms and sites as a potential in the departure from it."""
        exact = exact_part(self.model, self.parameters, self.series)
        precision, shift = information_form(self.model, self.series, exact, self.sites)[0]
        return self.mean, Potential(precision, shift - jax.vmap(apply)(precision, self.mean))
