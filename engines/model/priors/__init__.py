"""The kinds of prior, in the order that the page offers them."""

from engines.model.diffusion import Prior
from engines.model.priors.absent import Absent
from engines.model.priors.brownian import Brownian
from engines.model.priors.correlated_geometric import CorrelatedGeometric
from engines.model.priors.discrete import Autoregression, Volatility
from engines.model.priors.double_well import DoubleWell
from engines.model.priors.equations import Equations
from engines.model.priors.geometric import Geometric
from engines.model.priors.linear import Linear
from engines.model.priors.lotka_volterra import LotkaVolterra, MultiplicativeLotkaVolterra
from engines.model.priors.matern import Matern
from engines.model.priors.ornstein_uhlenbeck import OrnsteinUhlenbeck
from engines.model.priors.reactions import Reactions
from engines.model.priors.seasonal import Seasonal
from engines.model.priors.square_root import SquareRoot
from engines.model.priors.trend import Trend

PRIORS: dict[str, type[Prior]] = {
    prior.kind: prior
    for prior in (
        Brownian,
        OrnsteinUhlenbeck,
        Trend,
        Seasonal,
        Matern,
        Linear,
        DoubleWell,
        Geometric,
        CorrelatedGeometric,
        SquareRoot,
        LotkaVolterra,
        MultiplicativeLotkaVolterra,
        Reactions,
        Autoregression,
        Volatility,
        Equations,
        Absent,
    )
}
