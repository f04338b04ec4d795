"""Where a climb has ended, and whether another climb is heading for the same place."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from engines.fitting.stepping import Stepper
from engines.inference.method import Status
from engines.inference.summary import Bands
from engines.model.parameters import Domain

TIE = 2e-3  # Objectives that differ by less are the same, as far as a climb can tell.
_VAGUE = 2.0  # An sd on a log or logit scale past which a parameter is at an end of its range, or undetermined.
_BASIN, _WIDEST_BASIN = 1.5, 0.7  # How near a peak a climb is sure to reach it: in sd, and on a log or logit scale.


@dataclass(frozen=True, eq=False)
class Peak:
    """The end of a climb. It is a true peak only if it `has_converged`."""

    stepper: Stepper

    @property
    def values(self) -> Float[np.ndarray, " p"]:
        return self.stepper.values

    @property
    def height(self) -> float:
        """The objective, which is -inf after a failure."""
        is_defined = self.stepper.status != Status.FAILED and math.isfinite(self.stepper.objective)
        return self.stepper.objective if is_defined else -math.inf

    @cached_property
    def has_converged(self) -> bool:
        return self.stepper.status == Status.CONVERGED and self.stepper.is_at_maximum

    @cached_property
    def is_vague(self) -> Bool[np.ndarray, " p"]:
        """Which of the learned parameters it leaves undetermined."""
        discretised = self.stepper.discretised
        widest = np.where(discretised.model.space.bounded, _VAGUE, np.inf)
        return np.asarray(discretised.learned) & ~(self._sd < widest)

    @property
    def is_regular(self) -> bool:
        """Whether it is a maximum inside the ranges that determines every parameter."""
        return self.has_converged and not self.is_vague.any()

    def is_near(self, values: Float[np.ndarray, " p"]) -> bool:
        """Whether `values` are within its basin, in each parameter that it determines."""
        discretised = self.stepper.discretised
        space, counts = discretised.model.space, np.asarray(discretised.learned) & ~self.is_vague
        reach = np.minimum(_BASIN * self._sd, np.where(space.bounded, _WIDEST_BASIN, np.inf))
        distance = np.abs(_unconstrained(space.domains, values) - _unconstrained(space.domains, self.values))
        return bool(np.all(distance[counts] <= reach[counts]))

    def attracts(self, values: Float[np.ndarray, " p"], height: float) -> bool:
        """Whether a climb that has come to `values` and `height` will end here, or at a place as good."""
        if not self.has_converged or height > self.height + TIE:
            return False
        return self.is_near(values) and (self.is_regular or height > self.height - 0.1)

    def is_mirror_of(self, other: "Peak") -> bool:
        """Whether the two are one answer, but for signs, the order of labels, or a place along a ridge."""
        if abs(self.height - other.height) > TIE:
            return False
        if not (self.is_regular and other.is_regular):
            return True
        ours, theirs = self._path(), other._path()
        change = np.abs(np.sort(np.abs(ours.mean), axis=-1) - np.sort(np.abs(theirs.mean), axis=-1))
        return bool(np.all(change <= 0.2 * np.max(ours.sd, axis=-1, keepdims=True) + 1e-3 * np.abs(ours.mean).max()))

    def _path(self) -> Bands:
        """That of the states or, if there are none, of the intensity."""
        summary = self.stepper.summary()
        return summary.path if summary.path.mean.size or summary.intensity is None else summary.intensity.bands

    @cached_property
    def _sd(self) -> Float[np.ndarray, " p"]:
        """On the unconstrained scale."""
        covariance = self.stepper.covariance()
        if covariance is None or not self.has_converged:
            return np.full(len(self.values), np.inf)
        return np.where(covariance.is_flat, np.inf, np.linalg.norm(covariance.factor, axis=1))


@np.errstate(all="ignore")
def _unconstrained(domains: tuple[Domain, ...], values: Float[np.ndarray, " p"]) -> Float[np.ndarray, " p"]:
    """The log or logit scale, up to its sign. It compiles nothing."""
    low, high = np.array([(domain.low, domain.high) for domain in domains]).T
    from_low, from_high = (np.where(np.isfinite(end), np.log(np.abs(values - end)), 0.0) for end in (low, high))
    return np.where(np.isfinite(low) | np.isfinite(high), np.nan_to_num(from_low - from_high), values)
