"""The posterior density of the learned parameters on the unconstrained scale, as a function on the host."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Array, Float

from engines.fitting.stepping import SCAN_POINTS, Stepper
from engines.inference.sampling.target import WeakPrior
from engines.model.discretisation.discretised import Discretised
from engines.model.parameters import Domain, Law
from engines.runtime import Program, on_host

Points = Float[np.ndarray, "n d"]
LogDensity = Callable[[Points], Generator[None, None, Float[np.ndarray, " n"]]]
"""It yields between pieces of work, and returns NaN where the method gives no evidence."""


class Integral(NamedTuple):
    """The integral of a density about one peak.

    Attributes:
        log_mass: Its logarithm.
        draw: Given a count and a generator, so many equally weighted points of the normalised density.
        evaluations: The number of points at which the density was evaluated.
        undefined: The share of the mass that lies beside points where the density is NaN.
        is_resolved: Whether the rule met its own test of accuracy.
        error: The Monte Carlo standard error of `log_mass`. This and the next two are for importance sampling.
    """

    log_mass: float
    draw: Callable[[int, np.random.Generator], Points]
    evaluations: int
    undefined: float
    is_resolved: bool
    error: float | None = None
    pareto_k: float | None = None
    effective_size: float | None = None


class NotIntegrable(Exception):
    """The integral cannot be had. The message is a clause that says why."""


@Program
def _weak_prior(_: None, discretised: Discretised) -> WeakPrior:
    return WeakPrior.of(discretised)


@Program
def _probability_below(law: Law, value: Float[Array, ""]) -> Float[Array, ""]:
    return law.distribution().cdf(value)


def _log_mass_in_range(domain: Domain) -> float:
    """A range that cuts a prior leaves it less than all of its mass, and the marginal likelihood must allow for it."""
    if (law := domain.law) is None:
        return 0.0
    below = float(_probability_below(law, np.float64(domain.low))) if domain.low > law.support[0] else 0.0
    within = float(_probability_below(law, np.float64(domain.high))) if domain.high < law.support[1] else 1.0
    if not within > below:
        raise NotIntegrable(f"the prior of {domain.name} has next to no mass within its range")
    return float(np.log(within - below))


@dataclass(frozen=True, eq=False)
class Target:
    """The evidence times the prior. A point has an entry for each learned parameter, in the order of `learned`.

    Attributes:
        starts: The starting or fixed values of all the parameters, on the natural scale.
        weak: The samplers' weak prior, over all the parameters.
        log_prior_mass: That of the parameters' own priors within their ranges.
    """

    domains: tuple[Domain, ...]
    learned: list[int]
    starts: Float[np.ndarray, " p"]
    weak: WeakPrior
    log_prior_mass: float

    @classmethod
    def of(cls, discretised: Discretised, starts: Float[np.ndarray, " p"]) -> "Target":
        """That of a problem whose weak priors are centred on `starts`."""
        learned = np.flatnonzero(discretised.learned).tolist()
        domains = tuple(discretised.model.space.domains[index] for index in learned)
        no_data: Any = None
        bare = replace(discretised.with_values(starts), free=(), series=no_data, training=None, derived=None)
        return cls(domains, learned, starts, on_host(_weak_prior(None, bare)), sum(map(_log_mass_in_range, domains)))

    @property
    def weak_centre(self) -> Float[np.ndarray, " d"]:
        return np.asarray(self.weak.centre)[self.learned]

    @property
    def weak_precision(self) -> Float[np.ndarray, " d"]:
        """It is zero for a parameter with a prior of its own."""
        return np.asarray(self.weak.applies / self.weak.sd**2)[self.learned]

    def natural(self, points: Points) -> Float[np.ndarray, "n p"]:
        """The values of all the parameters at `points`."""
        values = np.tile(self.starts, (len(points), 1))
        for index, domain, column in zip(self.learned, self.domains, points.T, strict=True):
            values[:, index] = constrained(domain, column)[0]
        return values

    def unconstrained(self, values: Float[np.ndarray, "n p"]) -> Points:
        """The inverse of `natural`. A value at the very end of its range gives a large finite number."""
        columns = []
        for index, domain in zip(self.learned, self.domains, strict=True):
            column = values[:, index]
            low, high = (np.log(np.maximum(gap, 1e-300)) for gap in (column - domain.low, domain.high - column))
            if np.isfinite(domain.low):
                column = low - high if np.isfinite(domain.high) else low
            columns.append(high if np.isfinite(domain.high) and not np.isfinite(domain.low) else column)
        return np.column_stack(columns)

    def log_density(self, stepper: Stepper, points: Points) -> Generator[None, None, Float[np.ndarray, " n"]]:
        """The log density at `points`, by the objective of `stepper`, which already has the parameters' own priors."""
        values, heights = self.natural(points), [np.zeros(0)]
        for first in range(0, len(points), SCAN_POINTS):
            heights.append(stepper.objectives(values[first : first + SCAN_POINTS]))
            yield
        has_none = self.weak_precision > 0
        precision, offsets = self.weak_precision[has_none], (points - self.weak_centre)[:, has_none]
        weak = (np.log(precision / (2 * np.pi)).sum() - offsets**2 @ precision) / 2
        total = np.concatenate(heights) + weak - self.log_prior_mass
        return np.where(total < np.inf, total, np.nan)


def constrained(domain: Domain, points: Float[np.ndarray, " n"]) -> tuple[np.ndarray, np.ndarray]:
    """`Domain.constrain` and the size of its slope, in NumPy, so that nothing is compiled."""
    if np.isfinite(width := domain.high - domain.low):
        share = np.clip(scipy.special.expit(points), 1e-300, 1 - 1e-15)
        return domain.low + width * share, width * share * (1 - share)
    if not domain.is_bounded:
        return points, np.ones_like(points)
    gap = np.exp(np.clip(points, -690, 690))
    return (domain.low + gap if np.isfinite(domain.low) else domain.high - gap), gap


def defined(heights: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Log densities in which an undefined one counts as a density of zero."""
    return np.where(np.isnan(heights), -np.inf, heights)


def systematic(weights: Float[np.ndarray, " n"], count: int, offset: float = 0.5) -> np.ndarray:
    """`count` indices, each as often as its weight calls for, to within one."""
    total = np.cumsum(weights)
    return np.searchsorted(total, (np.arange(count) + offset) / count * total[-1])
