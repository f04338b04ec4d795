"""Round places along an axis of numbers or dates, with their words."""

from typing import Any

import numpy as np
from jaxtyping import Shaped

from engines.model.data.clock import is_dated

_CALENDAR = {
    "us": (1, 10, 100),
    "ms": (1, 2, 5, 10, 20, 50, 100, 200, 500),
    "s": (1, 2, 5, 15, 30),
    "m": (1, 2, 5, 15, 30),
    "h": (1, 3, 6, 12),
    "D": (1, 2, 4, 7, 14),
    "M": (1, 2, 3, 6),
    "Y": (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000),
}


def ticks(ends: Shaped[np.ndarray, " 2"], most: int) -> tuple[Shaped[np.ndarray, " ticks"], list[str]]:
    """The places and labels of up to about `most` round ticks between `ends`, which are numbers or dates."""
    if is_dated(ends):
        return _dates(ends, most)
    least = float(ends[1] - ends[0]) / most
    if not least > 0:
        return ends[:1], [f"{ends[0]:g}"]
    step = next(size for each in (1, 2, 5, 10, 20) if (size := each * 10 ** np.floor(np.log10(least))) >= least)
    places = np.arange(np.ceil(ends[0] / step), np.floor(ends[1] / step) + 1) * step + 0.0
    digits = int(np.clip(np.log10(np.abs(ends).max() / step) + 2, 6, 15))
    return places, [f"{place:.{digits}g}" for place in places]


def _dates(ends: Shaped[np.ndarray, " 2"], most: int) -> tuple[Shaped[np.ndarray, " ticks"], list[str]]:
    def counted(unit: str) -> Any:
        return ends.astype(f"datetime64[{unit}]").astype(np.int64)

    unit, step = next(
        ((unit, step) for unit, steps in _CALENDAR.items() for step in steps if np.ptp(counted(unit)) <= most * step),
        ("Y", 10_000),
    )
    origin = -1970 if unit == "Y" else 0  # NumPy counts years from 1970, and ticks should fall on round years.
    first, last = counted(unit)
    places = np.arange(first - (first - origin) % step, last + 1, step).astype(f"datetime64[{unit}]")
    places = places[places >= ends[0]]
    words = np.datetime_as_string(places.astype("datetime64[m]") if unit == "h" else places)
    return places, [str(each).replace("T", " ") for each in words]
