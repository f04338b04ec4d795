"""The posterior SDE of eq. 15 as a proposal for the particle filter."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from engines.inference.gaussian.binned import bin_factors
from engines.inference.gaussian.factors import Sites, split_sites
from engines.inference.gaussian.sites import about
from engines.inference.gaussian.smoothing import exact_part, information_form
from engines.inference.gaussian.sweep import Sweep
from engines.inference.smc.guided import Guided
from engines.numerics.smoother import Potential


@dataclass(eq=False)
class SiteProposal(Guided):
    """The sites stand in for the terms in the guide, so each weight is a true term over its site."""

    sites: Sites = ()
    sweep: Sweep | None = None  # That the sites give.

    def expansion(self) -> tuple[Float[Array, "nodes d"], Potential]:
        """The posterior mean, and each node's Gaussian terms and sites as a potential in the departure from it."""
        exact = exact_part(self.model, self.parameters, self.series)
        assert self.sweep is not None
        marginals, (of_terms, of_bins) = self.sweep.marginals, split_sites(self.model, self.sites)
        total = about(information_form(self.model, self.series, exact, of_terms)[0], marginals.mean)
        bins = bin_factors(self.model, self.parameters, self.series)
        for factor, site, moments in zip(bins, of_bins, self.sweep.predictors, strict=True):
            total = jax.tree.map(jnp.add, total, factor.guide(site, marginals, moments))
        return marginals.mean, total
