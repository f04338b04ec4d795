"""The user's time, in numbers or dates, and the elapsed time since the window's start that engines compute in."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from jaxtyping import Float, Shaped

from engines.errors import InputError

Stamps = Shaped[np.ndarray, " n"]
"""Times as the user has them: float64 or datetime64[ns]."""

_DAY = 86_400 * 10**9
NANOSECONDS = {
    "millisecond": 10**6,
    "second": 10**9,
    "minute": 60 * 10**9,
    "hour": 3600 * 10**9,
    "day": _DAY,
    "week": 7 * _DAY,
    "month": 1461 * _DAY // 48,
    "year": 1461 * _DAY // 4,
}


def is_dated(times: np.ndarray | np.generic) -> bool:
    """Whether `times` are dates rather than numbers."""
    return times.dtype.kind == "M"


def _date(value: Any) -> np.datetime64:
    try:
        moment = datetime.datetime.fromisoformat(str(value).strip())
    except ValueError:
        raise InputError(f"{value!r} is not a time. Write a number without quotes, or a date as 2020-03-31.") from None
    if not 1678 <= moment.year <= 2261:
        raise InputError(f"Dates must lie between 1678 and 2261, and {value} does not. Use decimal years.")
    if moment.tzinfo:
        moment = moment.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(moment, "ns")


def stamps(values: Sequence[Any]) -> Stamps:
    """Times from a study file: all numbers, or all dates. A date with a zone goes to UTC."""
    numeric = [isinstance(value, Real) for value in values]
    if all(numeric):
        return np.array(values, float)
    if any(numeric):
        raise InputError("These times mix numbers and dates.")
    return np.array([_date(value) for value in values])


def describe(stamp: Any) -> str:
    """A date or a number as short text, for a message."""
    if is_dated(np.asarray(stamp)):
        return str(np.datetime_as_string(np.datetime64(stamp, "ms"), unit="auto")).replace("T", " ")
    return f"{float(stamp):.12g}"


@dataclass(frozen=True)
class Clock:
    """The window of a study. With dates, `unit` is the length of one unit of model time."""

    start: Any
    end: Any
    unit: str | None = None

    def __post_init__(self) -> None:
        if self.end < self.start:
            raise InputError(f"The window ends, at {describe(self.end)}, before it starts.", ("window",))
        if not self.dated and float(self.end) - float(self.start) > 1e100:
            raise InputError("The window is longer than 1e100 units of time.", ("window",))
        if self.dated and self.unit not in NANOSECONDS:
            raise InputError(f"With dates, set the unit of model time to one of {', '.join(NANOSECONDS)}.", ("unit",))
        if self.dated and int(self.end.astype(np.int64)) - int(self.start.astype(np.int64)) >= 2**63:
            raise InputError("With dates, a window spans at most 292 years. Use decimal years.", ("window",))

    @property
    def dated(self) -> bool:
        return is_dated(np.asarray(self.start))

    @property
    def origin(self) -> float:
        """The value of `t`, in an expression, at the window's start."""
        return 0.0 if self.dated else float(self.start)

    @cached_property
    def length(self) -> float:
        return float(self.elapsed(np.array([self.end]))[0])

    def elapsed(self, times: Stamps, what: str = "The time") -> Float[np.ndarray, " n"]:
        """Refuses a time outside the window, calling it `what`."""
        if not len(times):
            return np.zeros(0)
        if is_dated(times) != self.dated:
            kinds = ("a number", "dates") if self.dated else ("a date", "numbers")
            raise InputError(f"{what} {describe(times[0])} is {kinds[0]}, but the window is in {kinds[1]}.")
        if (outside := (times < self.start) | (times > self.end)).any():
            others = f", as do {outside.sum() - 1:,} more" if outside.sum() > 1 else ""
            window = f"from {describe(self.start)} to {describe(self.end)}"
            raise InputError(f"{what} {describe(times[outside][0])} lies outside the window {window}{others}.")
        return self.since_start(times)

    def since_start(self, times: Stamps) -> Float[np.ndarray, " n"]:
        """The elapsed times, which are negative before the window."""
        if self.dated:
            return (times - self.start).astype("timedelta64[ns]").astype(np.int64) / NANOSECONDS[str(self.unit)]
        return np.asarray(times - self.start, float)

    def stamps(self, elapsed: Float[np.ndarray, " n"]) -> Stamps:
        if self.dated:
            return self.start + np.round(elapsed * NANOSECONDS[str(self.unit)]).astype("timedelta64[ns]")
        return self.start + elapsed

    def describe(self, elapsed: float) -> str:
        stamp = self.stamps(np.array([elapsed]))[0]
        return describe(stamp if self.dated else round(stamp, 6 - int(np.log10(self.length or 1))))
