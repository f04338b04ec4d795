"""The law of one observation given each particle, and where the observed value ranks in their mixture."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

_SMALLEST = 1e-300
_LARGEST_MEAN = 1e100

Each = Float[np.ndarray, " particles"]


class Normal(NamedTuple):
    """A measurement."""

    mean: Each
    sd: Each

    @property
    def variance(self) -> Each:
        return self.sd**2

    def log_density(self, value: float) -> Each:
        return -(((value - self.mean) / self.sd) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * self.sd)

    def tails(self, value: float, share: float) -> tuple[Each, Each]:
        """The probabilities below and above `value`."""
        score = np.where(self.sd > 0, (value - self.mean) / self.sd, np.nan)
        return scipy.special.ndtr(score), scipy.special.ndtr(-score)


class Poisson(NamedTuple):
    """A count."""

    mean: Each

    @classmethod
    def of(cls, mean: Each) -> "Poisson":
        return cls(np.clip(mean, 0, _LARGEST_MEAN))

    @property
    def variance(self) -> Each:
        return self.mean

    def log_density(self, value: float) -> Each:
        return scipy.special.xlogy(value, self.mean) - self.mean - scipy.special.gammaln(value + 1)

    def tails(self, value: float, share: float) -> tuple[Each, Each]:
        """The same, with a `share` of the probability of `value` itself counted as below (Dunn and Smyth, 1996)."""
        own = np.exp(self.log_density(value))
        below = scipy.special.pdtr(value - 1, self.mean) if value else 0.0
        above = 1 - below - own
        if np.nanmean(above) < 1e-6:  # The difference has too few digits.
            above = scipy.special.pdtrc(value, self.mean)
        return below + share * own, above + (1 - share) * own


Law = Normal | Poisson


def moments(law: Law) -> tuple[float, float]:
    """The mean and sd of the mixture, over the particles at which the law is defined."""
    return float(np.nanmean(law.mean)), float(np.sqrt(np.nanvar(law.mean) + np.nanmean(law.variance)))


def normal_score(law: Law, value: float, share: float) -> float:
    """The standard normal quantile at the rank of `value` in the mixture. The smaller tail keeps its digits."""
    below, above = (max(np.nanmean(tail), _SMALLEST) for tail in law.tails(value, share))
    return float(scipy.special.ndtri(below) if below < above else -scipy.special.ndtri(above))
