"""The values along a parameter's slider, and its estimate in words."""

import math
from dataclasses import dataclass

NOTCHES = 200


@dataclass(frozen=True)
class Scale:
    """The values along a slider: evenly spaced, or with an `origin` a constant ratio in their distance from it."""

    low: float
    high: float
    origin: float | None = None

    @classmethod
    def around(cls, value: float, low: float, high: float, keeps_sign: bool) -> "Scale":
        if math.isfinite(high - low) and low < value < high:
            return cls(low + (high - low) / NOTCHES, high - (high - low) / NOTCHES)
        edges = [edge for edge in (low, high) if math.isfinite(edge) and low < value < high]
        if edges or (keeps_sign and value):
            origin = edges[0] if edges else 0.0
            near, far = origin + (value - origin) / 20, origin + (value - origin) * 20
            return cls(min(near, far), max(near, far), origin)
        reach = 3 * max(abs(value), 1.0)
        return cls(value - reach, value + reach)

    def value(self, notch: float) -> float:
        """Rounded to as few digits as tell one notch from the next."""
        here, beside = self._exact(notch), self._exact(notch + 1)
        return round(here, -math.floor(math.log10(abs(beside - here)))) if beside != here else here

    def _exact(self, notch: float) -> float:
        if self.origin is None:
            return self.low + (self.high - self.low) * notch / NOTCHES
        ratio = (self.high - self.origin) / (self.low - self.origin)
        return float(self.origin + (self.low - self.origin) * ratio ** (notch / NOTCHES))

    def notch(self, value: float) -> int:
        return min(range(NOTCHES + 1), key=lambda notch: abs(self._exact(notch) - value))


def describe(estimate: float, sd: float) -> str:
    """The estimate to as many digits as its sd warrants."""
    if not (math.isfinite(sd) and sd > 0):
        return f"{estimate:.4g}"
    digits = math.floor(math.log10(max(abs(estimate), sd))) - math.floor(math.log10(sd)) + 2
    return f"{float(f'{estimate:.{min(digits, 12)}g}'):.12g} ± {float(f'{sd:.2g}'):g}"
