"""The kinds of likelihood, in the order that the page offers them."""

from engines.model.likelihood import Likelihood
from engines.model.likelihoods.box import Box
from engines.model.likelihoods.channels import Loadings, Returns
from engines.model.likelihoods.cox import Cox
from engines.model.likelihoods.gaussian import Gaussian
from engines.model.likelihoods.hawkes import Hawkes
from engines.model.likelihoods.loss import Loss
from engines.model.likelihoods.poisson import Poisson

LIKELIHOODS: dict[str, type[Likelihood]] = {
    likelihood.kind: likelihood
    for likelihood in (
        Gaussian,
        Poisson,
        Cox,
        Hawkes,
        Box,
        Loss,
        Loadings,
        Returns,
    )
}
