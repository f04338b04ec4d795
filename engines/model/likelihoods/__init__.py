"""The kinds of likelihood, in the order that the page offers them."""

from engines.model.likelihood import Likelihood
from engines.model.likelihoods.box import Box
from engines.model.likelihoods.channels import Loadings, Returns
from engines.model.likelihoods.continuous import Gamma, LogNormal, StudentT
from engines.model.likelihoods.counts import Binomial, NegativeBinomial
from engines.model.likelihoods.cox import Cox
from engines.model.likelihoods.density import Density
from engines.model.likelihoods.gaussian import Gaussian
from engines.model.likelihoods.hawkes import Hawkes
from engines.model.likelihoods.loss import Loss
from engines.model.likelihoods.poisson import Poisson

LIKELIHOODS: dict[str, type[Likelihood]] = {
    likelihood.kind: likelihood
    for likelihood in (
        Gaussian,
        StudentT,
        LogNormal,
        Gamma,
        Poisson,
        NegativeBinomial,
        Binomial,
        Density,
        Cox,
        Hawkes,
        Box,
        Loss,
        Loadings,
        Returns,
    )
}
