"""The law of one observation given the state, in NumPy: all that simulation, replicates, residuals and forecasts need.

A law's fields are arrays that broadcast, such as one entry for each particle. Its density in compiled code is that of
its term, in `likelihoods/`.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import scipy
from jaxtyping import Float

Values = Float[np.ndarray, "..."]

LARGEST_MEAN = 1e15  # Of a count that NumPy can draw.
_HUGE = 1e100


@dataclass(frozen=True)
class Law:
    """The base class of laws.

    Attributes:
        name: What a message calls it.
        is_count: Whether its values are whole numbers.
        for_scatter: The advice for data with more scatter than it allows.
        for_outliers: The advice for data with outliers.
    """

    name: ClassVar[str]
    is_count: ClassVar[bool] = False
    for_scatter: ClassVar[str] = ""
    for_outliers: ClassVar[str] = ""

    @classmethod
    def of(cls, *values: Values) -> Self:
        """The law, from the values of its term's `formulas`."""
        return cls(*values)

    @classmethod
    def sort(cls) -> str:
        """What a result calls its values."""
        return "counts" if cls.is_count else "measurements"

    def moments(self) -> tuple[Values, Values]:
        """The mean and the variance."""
        raise NotImplementedError

    def log_density(self, value: Any) -> Values:
        raise NotImplementedError

    def below(self, value: Any) -> Values:
        """The probability of less than `value`."""
        raise NotImplementedError

    def above(self, value: Any) -> Values:
        """The probability of more than `value`."""
        raise NotImplementedError

    def draw(self, generator: np.random.Generator, size: tuple[int, ...]) -> Values:
        raise NotImplementedError

    def at_score(self, score: Values) -> Values:
        """For a continuous law, the quantile at the level of a standard normal `score`."""
        raise NotImplementedError

    def tails(self, value: float, share: float) -> tuple[Values, Values]:
        """The probabilities below and above `value`.

        Of the probability of a count itself, a `share` is taken as below (Dunn and Smyth, 1996).
        """
        if not self.is_count:
            return self.below(value), self.above(value)
        own = np.exp(self.log_density(value))
        below = self.below(value) if value else 0.0
        above = 1 - below - own
        if np.nanmean(above) < 1e-6:  # The difference has too few digits.
            above = self.above(value)
        return below + share * own, above + (1 - share) * own


@dataclass(frozen=True)
class Normal(Law):
    name = "Gaussian"
    for_outliers = "A Student-t likelihood allows for outliers."

    mean: Values
    sd: Values

    def moments(self) -> tuple[Values, Values]:
        return self.mean, self.sd**2

    def _score(self, value: Any) -> Values:
        return np.where(self.sd > 0, (value - self.mean) / self.sd, np.nan)

    def log_density(self, value: Any) -> Values:
        return -(self._score(value) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * self.sd)

    def below(self, value: Any) -> Values:
        return scipy.special.ndtr(self._score(value))

    def above(self, value: Any) -> Values:
        return scipy.special.ndtr(-self._score(value))

    def draw(self, generator: np.random.Generator, size: tuple[int, ...]) -> Values:
        return self.at_score(generator.standard_normal(size))

    def at_score(self, score: Values) -> Values:
        return self.mean + self.sd * score


@dataclass(frozen=True)
class LogNormal(Normal):
    """Its fields are the mean and sd of the logarithm."""

    name = "log-normal"
    for_outliers = "A Student-t likelihood of its logarithm allows for outliers."

    @classmethod
    def of(cls, *values: Values) -> Self:
        return cls(np.log(np.maximum(values[0], 0)), values[1])

    def moments(self) -> tuple[Values, Values]:
        mean = np.exp(self.mean + self.sd**2 / 2)
        return mean, mean**2 * np.expm1(self.sd**2)

    def _score(self, value: Any) -> Values:
        return super()._score(np.log(value))

    def log_density(self, value: Any) -> Values:
        return super().log_density(value) - np.log(value)

    def at_score(self, score: Values) -> Values:
        return np.exp(super().at_score(score))


@dataclass(frozen=True)
class StudentT(Law):
    name = "Student-t"
    for_outliers = "A smaller df allows for more outliers."

    mean: Values
    scale: Values
    df: Values

    def moments(self) -> tuple[Values, Values]:
        """With a `df` up to 2 the variance is infinite. Up to 1 there is no mean, and the centre stands for it."""
        return self.mean, self.scale**2 * np.where(self.df > 2, self.df / np.maximum(self.df - 2, 1e-300), np.inf)

    def _score(self, value: Any) -> Values:
        return np.where(self.scale > 0, (value - self.mean) / self.scale, np.nan)

    def log_density(self, value: Any) -> Values:
        peak = np.log(scipy.special.poch(self.df / 2, 0.5) / (np.sqrt(np.pi * self.df) * self.scale))
        return peak - (self.df + 1) / 2 * np.log1p(self._score(value) ** 2 / self.df)

    def below(self, value: Any) -> Values:
        return scipy.special.stdtr(self.df, self._score(value))

    def above(self, value: Any) -> Values:
        return scipy.special.stdtr(self.df, -self._score(value))

    def draw(self, generator: np.random.Generator, size: tuple[int, ...]) -> Values:
        return self.mean + self.scale * generator.standard_t(_positive(self.df), size)

    def at_score(self, score: Values) -> Values:
        return self.mean + self.scale * scipy.special.stdtrit(self.df, scipy.special.ndtr(score))


@dataclass(frozen=True)
class Gamma(Law):
    name = "gamma"
    for_scatter = "A smaller shape allows for more."
    for_outliers = "A log-normal likelihood has a longer upper tail."

    mean: Values
    shape: Values

    @classmethod
    def of(cls, *values: Values) -> Self:
        return cls(np.maximum(values[0], 0), values[1])

    def moments(self) -> tuple[Values, Values]:
        return self.mean, self.mean**2 / self.shape

    def log_density(self, value: Any) -> Values:
        scaled = self.shape * value / self.mean
        return self.shape * np.log(scaled) - scaled - scipy.special.gammaln(self.shape) - np.log(value)

    def below(self, value: Any) -> Values:
        return scipy.special.gammainc(self.shape, self.shape * value / self.mean)

    def above(self, value: Any) -> Values:
        return scipy.special.gammaincc(self.shape, self.shape * value / self.mean)

    def draw(self, generator: np.random.Generator, size: tuple[int, ...]) -> Values:
        """With a small shape a draw may underflow, and zero is outside the support."""
        drawn = self.mean * generator.standard_gamma(_positive(self.shape), size) / self.shape
        return np.maximum(drawn, 1e-300)

    def at_score(self, score: Values) -> Values:
        return self.mean * scipy.special.gammaincinv(self.shape, scipy.special.ndtr(score)) / self.shape


@dataclass(frozen=True)
class Poisson(Law):
    name = "Poisson"
    is_count = True
    for_scatter = "A negative binomial likelihood allows for more."
    for_outliers = "A negative binomial likelihood has longer tails."

    mean: Values

    @classmethod
    def of(cls, *values: Values) -> Self:
        return cls(_expected(*values))

    def moments(self) -> tuple[Values, Values]:
        return self.mean, self.mean

    def log_density(self, value: Any) -> Values:
        return scipy.special.xlogy(value, self.mean) - self.mean - scipy.special.gammaln(value + 1)

    def below(self, value: Any) -> Values:
        return scipy.special.pdtr(value - 1, self.mean)

    def above(self, value: Any) -> Values:
        return scipy.special.pdtrc(value, self.mean)

    def draw(self, generator: np.random.Generator, size: tuple[int, ...]) -> Values:
        """Past the means that NumPy takes, the law is normal."""
        is_ordinary = self.mean <= LARGEST_MEAN
        drawn = generator.poisson(np.where(is_ordinary, self.mean, 0.0), size).astype(float)
        if is_ordinary.all():
            return drawn
        return np.where(is_ordinary, drawn, np.round(Normal(self.mean, np.sqrt(self.mean)).draw(generator, size)))


@dataclass(frozen=True)
class NegativeBinomial(Law):
    name = "negative binomial"
    is_count = True
    for_scatter = "A smaller size allows for more."
    for_outliers = "A smaller size gives longer tails."

    mean: Values
    size: Values

    @classmethod
    def of(cls, *values: Values) -> Self:
        return cls(_expected(*values[:2]), values[2])

    def moments(self) -> tuple[Values, Values]:
        return self.mean, self.mean + self.mean**2 / self.size

    @property
    def _chance(self) -> Values:
        return self.mean / (self.mean + self.size)

    def log_density(self, value: Any) -> Values:
        ways = -scipy.special.betaln(self.size, value + 1) - np.log(self.size + value)
        return ways + scipy.special.xlogy(value, self._chance) - self.size * np.log1p(self.mean / self.size)

    def below(self, value: Any) -> Values:
        return scipy.special.betainc(self.size, value, self.size / (self.mean + self.size))

    def above(self, value: Any) -> Values:
        return scipy.special.betainc(value + 1, self.size, self._chance)

    def tails(self, value: float, share: float) -> tuple[Values, Values]:
        """The tails of a larger size differ by less than the digits that `below` would lose."""
        return Law.tails(NegativeBinomial(self.mean, np.minimum(self.size, 1e9 * (1 + self.mean))), value, share)

    def draw(self, generator: np.random.Generator, size: tuple[int, ...]) -> Values:
        return Poisson(Gamma(self.mean, self.size).draw(generator, size)).draw(generator, size)


@dataclass(frozen=True)
class Binomial(Law):
    name = "binomial"
    is_count = True
    for_scatter = "A second state in the probability, one that changes quickly, allows for more."

    probability: Values
    trials: Values

    @classmethod
    def of(cls, *values: Values) -> Self:
        return cls(np.clip(values[0], 0, 1), np.round(values[1]))

    def moments(self) -> tuple[Values, Values]:
        mean = self.trials * self.probability
        return mean, mean * (1 - self.probability)

    def log_density(self, value: Any) -> Values:
        failures = self.trials - value
        ways = -scipy.special.betaln(value + 1, failures + 1) - np.log1p(self.trials)
        return ways + scipy.special.xlogy(value, self.probability) + scipy.special.xlog1py(failures, -self.probability)

    def below(self, value: Any) -> Values:
        return scipy.special.betainc(self.trials - value + 1, value, 1 - self.probability)

    def above(self, value: Any) -> Values:
        return np.where(value < self.trials, scipy.special.betainc(value + 1, self.trials - value, self.probability), 0)

    def draw(self, generator: np.random.Generator, size: tuple[int, ...]) -> Values:
        is_defined = ~np.isnan(self.probability + self.trials)
        trials, probability = (np.where(is_defined, each, 0) for each in (self.trials, self.probability))
        return np.where(is_defined, generator.binomial(trials.astype(np.int64), probability, size), np.nan)


@dataclass(frozen=True)
class Beyond(Law):
    """A censored value of a normal or log-normal `law`: below its limit if `side` is -1, and above it if 1."""

    law: Normal
    side: Any

    def moments(self) -> tuple[Values, Values]:
        return self.law.moments()

    def log_density(self, value: Any) -> Values:
        return scipy.special.log_ndtr(-self.side * self.law._score(value))

    def tails(self, value: float, share: float) -> tuple[Values, Values]:
        """The rank is uniform over all that lies past the limit."""
        outer = share * np.exp(self.log_density(value))
        return (outer, 1 - outer) if self.side < 0 else (1 - outer, outer)


BY_NAME = {each.name: each for each in (Normal, LogNormal, StudentT, Gamma, Poisson, NegativeBinomial, Binomial)}


def _expected(rate: Values, exposure: Any = 1.0) -> Values:
    return np.minimum(np.maximum(rate, 0) * np.maximum(exposure, 0), _HUGE)


def _positive(values: Values) -> Values:
    """NumPy raises an error for a parameter out of range, and draws NaN for NaN."""
    return np.where(values > 0, values, np.nan)
