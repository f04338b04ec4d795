"""What the residuals hold that white noise would not, in words.

Under the model they are independent and standard normal. Each column has seven tests of that, and all the tests of all
the columns share one chance of a false alarm.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy
import xarray as xr
from jaxtyping import Float

from engines.analyses.residuals.cycles import Cycle, Stretch, strongest_cycle
from engines.model.data.clock import NANOSECONDS, Clock, describe
from engines.model.laws import BY_NAME, Law, Normal, Poisson

FALSE_ALARMS = 0.01
FEWEST_ROWS = 5
_TESTS = 7
# Less than these is a trifle, however many data there are.
_BIAS, _SCATTER, _CORRELATION, _CYCLE, _UNEVENNESS = 0.1, 0.1, 0.1, 0.01, 1.25
_MOST_LAGS, _BLOCKS, _MOST_NAMED = 24, 4, 4
_VAGUE = 10  # An opening prediction that is so many times as wide as is usual tests only the initial law.


class Leftovers(NamedTuple):
    """What the tests found.

    Attributes:
        faults: A sentence for each fault, the most telling first.
        columns: The columns that were tested.
        rows: The number of residuals tested.
        advice: Sentences on the families that would mend the faults.
    """

    faults: Sequence[str]
    columns: Sequence[str]
    rows: int
    advice: Sequence[str] = ()


class _Fault(NamedTuple):
    """A lower `rank` is more telling."""

    rank: int
    words: str
    column: str = ""
    advice: str = ""


class _Column(NamedTuple):
    """The residuals of one column, in order of series and then of time."""

    name: str
    family: type[Law]
    stamps: np.ndarray
    time: Float[np.ndarray, " rows"]
    series: np.ndarray
    residual: Float[np.ndarray, " rows"]


def leftovers(group: xr.Dataset, clock: Clock, states: int) -> Leftovers:
    """Test the group `residuals` of a model with so many `states`."""
    columns = [_column(group.isel(column=index), clock, states) for index in range(group.sizes["column"])]
    columns = [each for each in columns if len(each.residual) >= FEWEST_ROWS]
    chance = FALSE_ALARMS / (_TESTS * max(len(columns), 1))
    unit = _unit(clock, group["time"].attrs.get("long_name", ""))
    found = [fault for each in columns for fault in _faults(each, chance, unit)]
    found.sort(key=lambda fault: fault.rank)
    return Leftovers(
        faults=[fault.words for fault in found],
        columns=[each.name for each in columns],
        rows=sum(len(each.residual) for each in columns),
        advice=list({fault.column: fault.advice for fault in reversed(found) if fault.advice}.values())[::-1],
    )


def autocorrelations(pieces: Sequence[Float[np.ndarray, " rows"]], lags: int) -> tuple[np.ndarray, np.ndarray]:
    """At lags 1 to `lags` in rows, pooled over the series in `pieces`; and the sd of each for white noise."""
    every = np.concatenate(pieces)
    centred, owner = every - every.mean(), np.repeat(np.arange(len(pieces)), list(map(len, pieces)))
    sums, pairs = np.zeros(lags), np.zeros(lags)
    for lag in range(1, lags + 1):
        is_pair = owner[lag:] == owner[:-lag]
        sums[lag - 1], pairs[lag - 1] = (centred[lag:] * centred[:-lag]) @ is_pair, is_pair.sum()
    return sums / (centred @ centred or 1.0), np.sqrt(np.maximum(pairs, 1) / (len(every) * (len(every) + 2)))


def _column(group: xr.Dataset, clock: Clock, states: int) -> _Column:
    stamps, series, residual, sd = (group[key].values for key in ("time", "series", "residual", "sd"))
    rows = np.flatnonzero(np.isfinite(residual))
    rows = rows[np.lexsort((stamps[rows], series[rows]))]
    is_opening = np.arange(len(rows)) - np.searchsorted(series[rows], series[rows]) < states
    if not is_opening.all():
        rows = rows[~is_opening | (sd[rows] <= _VAGUE * np.median(sd[rows[~is_opening]]))]
    name, usual = str(group["column"].values), Poisson if str(group["sort"].values) == "counts" else Normal
    family = BY_NAME[str(group["family"].values)] if "family" in group.coords else usual
    return _Column(name, family, stamps[rows], clock.elapsed(stamps[rows]), series[rows], residual[rows])


def _faults(column: _Column, chance: float, unit: str) -> Iterator[_Fault]:
    """Outliers are pulled in before the other tests, so that one fault is said once."""
    name, residual, rows = column.name, column.residual, len(column.residual)
    centre = np.median(residual)
    usual = np.median(np.abs(residual - centre)) / scipy.special.ndtri(0.75)
    limit = -scipy.special.ndtri(chance / (2 * rows))
    is_outlier = (np.abs(residual) > limit) & (np.abs(residual - centre) > (limit - 1) * usual)
    if is_outlier.any():
        yield _Fault(3, _outliers(column, is_outlier), name, column.family.for_outliers)
    kept = residual[~is_outlier]
    mean, sd = kept.mean(), kept.std(ddof=1)
    if not sd > 0:
        yield _Fault(2, f"The residuals of {name} do not vary at all.")
        return

    if abs(mean) > max(-scipy.special.ndtri(chance / 2) * max(sd, 1) / len(kept) ** 0.5, _BIAS):
        side = "low" if mean > 0 else "high"
        yield _Fault(2, f"The predictions of {name} are too {side}, by {abs(mean):.2g} sd on average.")
    law, squares = scipy.stats.chi2(len(kept) - 1), (len(kept) - 1) * sd**2
    if min(law.cdf(squares), law.sf(squares)) < chance / 2 and abs(sd - 1) > _SCATTER:
        size = f"errors are {sd:.2g} times the size that the model predicts"
        more = "more" if sd > 1 else "less"
        words = f"There is {more} scatter in {name} than predicted: its {size}."
        if column.family.is_count:
            words = f"The counts of {name} have {more} scatter than {column.family.name}: their {size}."
        yield _Fault(2, words, name, column.family.for_scatter if sd > 1 else "")

    scores = np.where(is_outlier, 0.0, (residual - mean) / sd)
    edges = np.flatnonzero(column.series[1:] != column.series[:-1]) + 1
    stretches = list(map(Stretch, np.split(column.time, edges), np.split(scores, edges)))
    if (cycle := strongest_cycle(stretches, chance)) and cycle.share > _CYCLE:
        yield _Fault(0, f"A cycle of {_period(cycle, unit)} remains in {name}.")
    elif words := _correlation(name, stretches, chance):
        yield _Fault(1, words)
    if words := _unevenness(column, scores, chance):
        yield _Fault(4, words)


def _outliers(column: _Column, is_outlier: np.ndarray) -> str:
    rows = np.flatnonzero(is_outlier)
    named = np.sort(rows[np.argsort(-np.abs(column.residual[rows]), kind="stable")[:_MOST_NAMED]])
    places = [
        describe(column.stamps[row])
        + (f" in series {column.series[row]}" if column.series[0] != column.series[-1] else "")
        + f" ({column.residual[row]:+.1f} sd)"
        for row in named
    ]
    others = f", and at {len(rows) - len(named):,} other times" if len(rows) > len(named) else ""
    opening = "There are outliers" if len(rows) > 1 else "There is an outlier"
    return f"{opening} in {column.name} at {', '.join(places)}{others}."


def _correlation(name: str, stretches: Sequence[Stretch], chance: float) -> str:
    """Two tests: of the first lag, and of the largest among the later ones."""
    lags = int(np.clip(max(len(each.time) for each in stretches) // 4, 1, _MOST_LAGS))
    found, sd = autocorrelations([each.residual for each in stretches], lags)
    chances = np.append(chance, np.full(lags - 1, chance / max(lags - 1, 1)))
    is_fault = np.abs(found) > np.maximum(-scipy.special.ndtri(chances / 2) * sd, _CORRELATION)
    if is_fault[0]:
        manner, cause = ("come in runs", "stiff") if found[0] > 0 else ("alternate in sign", "loose")
        return f"The errors of {name} {manner} (autocorrelation {found[0]:.2f}), so the path may be too {cause}."
    if is_fault.any():
        lag = int(np.argmax(np.abs(found) * is_fault))
        return f"The errors of {name} have an autocorrelation of {found[lag]:.2f} at a lag of {lag + 1} observations."
    return ""


def _unevenness(column: _Column, scores: Float[np.ndarray, " rows"], chance: float) -> str:
    """Whether the spread differs between the quarters of the data, by Fligner and Killeen's test of ranks."""
    if len(scores) < _BLOCKS * FEWEST_ROWS:
        return ""
    blocks = np.array_split(np.argsort(column.time, kind="stable"), _BLOCKS)
    sds = np.array([scores[block].std() for block in blocks])
    if not sds.max() > _UNEVENNESS * sds.min() > 0:
        return ""
    if not scipy.stats.fligner(*(scores[block] for block in blocks)).pvalue < chance:
        return ""
    start, end = map(describe, column.stamps[blocks[sds.argmax()][[0, -1]]])
    ratio = f"{sds.max() / sds.min():.2g} times those of the calmest stretch"
    return f"The scatter of {column.name} changes over time: from {start} to {end} the errors are {ratio}."


def _unit(clock: Clock, label: str) -> str:
    """The unit of time, if the clock or the label of the time axis names one."""
    named = [word for word in re.findall("[a-z]+", label.lower()) if word.removesuffix("s") in NANOSECONDS]
    return str(clock.unit) if clock.dated else named[0].removesuffix("s") if len(named) == 1 else ""


def _period(cycle: Cycle, unit: str) -> str:
    """The period with no more digits than are known, as in "about 12 months" or "about 1 year (12 observations)"."""

    def rounded(value: float) -> float:
        each = (float(f"{value:.{digits}g}") for digits in range(1, 17))
        return next(short for short in each if abs(short / value - 1) <= cycle.error / cycle.period)

    period, rows = rounded(cycle.period), rounded(cycle.period / cycle.gap)
    words = f"{period:g} {unit}{'' if period == 1 else 's'}" if unit else f"{period:g} in time"
    return f"about {words}" + ("" if rows == period else f" ({rows:g} observations)")
