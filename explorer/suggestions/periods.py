"""The periods at which a season is tried: the calendar's, and the strongest in the residuals' periodogram."""

import math
import re
from collections.abc import Sequence

import numpy as np
import scipy

from engines.analyses.residuals.cycles import Stretch, strongest_cycle
from engines.model.data.clock import NANOSECONDS
from explorer.suggestions.forms import Season
from explorer.suggestions.record import Record, Rows

_CALENDAR = {"day": "daily cycle", "week": "weekly cycle", "year": "yearly season"}
_LENGTHS = NANOSECONDS | {"quarter": NANOSECONDS["year"] // 4}
_FEWEST_CYCLES, _FEWEST_ROWS_IN_CYCLE = 1.9, 1.9
_COST = 3.0  # Beforehand, a season at one period with one number of harmonics has odds of 1 to 20.
_CHANCE = 0.5  # A peak need only be worth a fit, since the score pays for the search.
_YEARS = (1000, 2200)


def time_unit(record: Record, label: str) -> str:
    """The unit of a dated clock, or the one that the `label` of time names, or years if the times look like them."""
    clock = record.problem.clock
    if clock.dated:
        return str(clock.unit)
    named = {word.removesuffix("s") for word in re.findall("[a-z]+", label.lower())}.intersection(_LENGTHS)
    if len(named) == 1:
        return named.pop()
    return "year" if _YEARS[0] < clock.start and clock.end < _YEARS[1] else ""


def calendar_seasons(record: Record, unit: str) -> list[Season]:
    """Those that the data repeat, and are dense enough to see."""
    seasons = [Season(_LENGTHS[key] / _LENGTHS[unit], name, _COST) for key, name in _CALENDAR.items()] if unit else []
    return [each for each in seasons if _FEWEST_ROWS_IN_CYCLE * record.gap < each.period < record.span / _FEWEST_CYCLES]


def periodogram_season(record: Record, residuals: Rows, unit: str, known: Sequence[Season]) -> Season | None:
    """The strongest cycle, unless it is a `known` period or one of its overtones.

    Its cost is the Occam factor of a frequency that was uniform up to Nyquist's, and is now known to within its sd.
    """
    scores = np.clip((residuals - residuals.mean()) / (residuals.std() or 1), -4, 4)
    stretches = [Stretch(record.time[rows], scores[rows]) for rows in record.slices]
    if (cycle := strongest_cycle(stretches, _CHANCE)) is None:
        return None

    def power(cycles: float) -> float:
        turns = (each.residual * np.exp(2j * np.pi * cycles * each.time / record.span) for each in stretches)
        return sum(2 * abs(each.sum()) ** 2 / len(each) for each in turns)

    rough = record.span / cycle.period  # Frequencies are in cycles over the span.
    cycles = scipy.optimize.minimize_scalar(lambda shift: -power(rough + shift), bounds=(-0.4, 0.4)).x + rough
    for season in known:
        own = record.span / season.period
        if abs(cycles - own * max(round(cycles / own), 1)) < 1:
            return None
    sd = math.sqrt(3 / max(power(cycles), 3)) / math.pi
    cost = _COST + math.log(record.span / (2 * record.gap) / (sd * math.sqrt(2 * math.pi)))
    period = record.span / cycles
    whole = round(period / record.gap) * record.gap
    if whole and abs(record.span / whole - cycles) < 3 * sd:
        period = whole
    period = float(f"{period:.7g}")
    return Season(period, f"cycle of {period:.4g}{f' {unit}s' if unit else ''}", cost)
