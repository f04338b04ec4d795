"""The choices that make up a candidate, and the priors that the data's own scales give it."""

import math
from typing import NamedTuple

import numpy as np

from explorer.suggestions.record import Record, Rows

PRIOR_SD = 2  # Of the logarithm of every parameter.
DEGREES_OF_FREEDOM = 4

LEVELS = {"walk": "random walk", "trend": "trend", "reverting": "mean reversion", "smooth": "smooth mean reversion"}
MATERN_ORDERS = {"reverting": 0.5, "smooth": 1.5}
KERNELS = {"exponential": "Hawkes process, exponential kernel", "power": "Hawkes process, power-law kernel"}
FAMILIES = {
    "gaussian": "Gaussian noise",
    "student_t": "heavy tails",
    "log_normal": "log scale",
    "poisson": "Poisson counts",
    "negative_binomial": "overdispersed counts (negative binomial)",
    "cox": "Cox process",
}


class Season(NamedTuple):
    """`name` is as in "yearly season". `cost` is minus the log of the prior probability of its period."""

    period: float
    name: str
    cost: float
    harmonics: int = 1

    @property
    def title(self) -> str:
        return f"{self.name} ({self.harmonics} harmonic{'s' if self.harmonics > 1 else ''})"


class Form(NamedTuple):
    """A candidate. For the family "hawkes", `level` is one of the `KERNELS`, and otherwise one of the `LEVELS`."""

    family: str
    level: str = "walk"
    seasons: tuple[Season, ...] = ()

    @property
    def cost(self) -> float:
        """Minus the log of its prior odds against a random walk with plain noise, so a near tie goes to the simpler."""
        departures = (self.level != "walk") + (self.family not in ("gaussian", "poisson", "cox", "hawkes"))
        return departures + sum(each.cost for each in self.seasons)

    @property
    def title(self) -> str:
        if self.family == "hawkes":
            return KERNELS[self.level]
        parts = " + ".join([LEVELS[self.level], *(each.title for each in self.seasons)])
        return f"{parts[0].upper()}{parts[1:]}, {FAMILIES[self.family]}"


class Priors(NamedTuple):
    """All are proper, and change with the units of the data and of time, so that no score depends on either.

    Attributes:
        centre: The mean of the level at the window's start, on the scale of the link.
        level_sd: Its sd.
        slope_sd: The sd of a trend's first slope.
        season_sds: The sd of the first states of each season.
        medians: The median of each parameter's log-normal prior.
    """

    centre: float
    level_sd: float
    slope_sd: float
    season_sds: tuple[float, ...]
    medians: dict[str, float]


def linked(record: Record, family: str) -> Rows:
    """The values, roughly, on the scale on which the level and the seasons add."""
    if family in ("gaussian", "student_t"):
        return record.values
    return np.log(record.values if family == "log_normal" else (record.values + 0.5) / record.exposure)


def priors_for(record: Record, form: Form) -> Priors:
    """The priors of a candidate that has a level."""
    span, gap = record.span, record.gap
    if form.family == "cox":
        centre, spread = math.log(record.values.sum() / record.exposure.sum()), 1.0
        step, sigma, season_sds = 1.0, 2 / math.sqrt(span), [1.0] * len(form.seasons)
    else:
        values = linked(record, form.family)
        centre, spread = float(values.mean()), float(values.std()) or 1.0
        step = _rms(np.diff(values)[np.diff(record.series) == 0]) or spread
        sigma = step / math.sqrt(2 * gap)
        season_sds = [_change_within(record, values, each.period) or spread for each in form.seasons]
    medians = {
        "walk": {"sigma": sigma},
        "trend": {"sigma": sigma, "sigma_slope": 3 * spread / span**1.5},
    }.get(form.level, {"amplitude": spread, "length": math.sqrt(gap * span)})
    if form.family in ("gaussian", "student_t", "log_normal"):
        medians["tau"] = step / 2
    elif form.family == "negative_binomial":
        medians["size"] = 10.0
    return Priors(centre, 3 * spread, 3 * spread / span, tuple(season_sds), medians)


def _rms(values: Rows) -> float:
    return math.sqrt(np.mean(values**2)) if len(values) else 0.0


def _change_within(record: Record, values: Rows, period: float) -> float:
    """How far the values move in a quarter or a half of the period, which bounds the size of a season."""

    def changes(rows: slice, lag: float) -> Rows:
        return np.interp(record.time[rows] + lag, record.time[rows], values[rows]) - values[rows]

    return max(_rms(np.concatenate([changes(rows, period / part) for rows in record.slices])) for part in (2, 4))
