"""Whether the rows are measurements, counts or events, and what stretch of time a count covers."""

import numpy as np
import scipy
from jaxtyping import Float

from engines.model.data.table import Table
from explorer.data.guessing import names
from explorer.data.guessing.columns import ENOUGH, Candidate, Profile, ranked
from explorer.data.guessing.values import is_running_total, neighbours
from explorer.data.intervals import COUNTED, INTERVAL, intervals

_UNEVEN = 1.25  # The ratio of the longest gap to the shortest. Months differ by less.


def kind_candidates(others: list[Profile], table: Table, column: str | None, is_chosen: bool) -> list[Candidate]:
    """`column` is the best one to model. If the user has chosen it, the rows are no events."""
    if column is None:
        is_schedule = len(table) >= ENOUGH and _is_regular(table) and any(not each.is_index for each in others)
        return [Candidate(0, "measurements" if is_schedule else "events")]
    found = [Candidate(0, "measurements")]
    if column in table.columns and column not in table.censored:
        found.append(Candidate(_counts_score(column, table), "counts"))
    if not is_chosen:
        found.append(Candidate(_events_score(others, table, column), "events"))
    return ranked(found)


def _gaps(table: Table) -> Float[np.ndarray, " gap"]:
    before, after = neighbours(np.zeros(len(table)), table)
    return (table.time[after] - table.time[before]).astype(float)


def _is_regular(table: Table) -> bool:
    gaps = _gaps(table)
    return bool(len(gaps)) and 0 < gaps.max() < _UNEVEN * gaps.min()


def _counts_score(column: str, table: Table) -> float:
    """Whole numbers alone do not make counts: a measurement in small units has them too."""
    values = table.columns[column]
    present = values[~np.isnan(values)]
    if not len(present) or (present != np.abs(np.round(present))).any():
        return -np.inf
    if names.is_named(names.CUMULATIVE, column) or is_running_total(values, table):
        return -2.0
    if names.is_named(names.COUNT, column):
        return -0.5 if names.is_named(names.MEASURE, column) else 3.0
    if names.is_named(names.MEASURE, column) or "(" in column or len(present) < ENOUGH or present.max() < 2:
        return -2.0
    if names.is_named(names.COVARIATE, column):
        return -2.0
    if names.is_named(names.PLURAL, column):
        return 0.8
    is_like_counts = present.min() == 0 and present.max() < 1e15 and present.var() > present.mean() / 2
    return 0.5 if is_like_counts else -0.5


def _events_score(others: list[Profile], table: Table, column: str) -> float:
    """A catalogue has haphazard times, and columns that describe each event rather than follow a process."""
    gaps = _gaps(table)
    if len(gaps) < 3 or not gaps.any():
        return -np.inf
    gaps = gaps / gaps.max()  # So that their squares cannot overflow.
    is_usual = np.abs(gaps - np.median(gaps)) <= 0.05 * np.median(gaps)
    is_haphazard = gaps.std() > 0.5 * gaps.mean() and is_usual.mean() < 0.4
    rows_at_a_time = np.unique(table.time, return_counts=True)[1]
    if table.series is not None:  # Series that share their times follow a schedule.
        is_haphazard &= rows_at_a_time.mean() < 1.5
    is_haphazard |= table.series is None and rows_at_a_time.std() > 0.3 * rows_at_a_time.mean()
    has_place = any(each.is_named(names.PLACE) and 2 * each.distinct > len(each.cells) for each in others)
    has_magnitude = any(each.is_named(names.MAGNITUDE) for each in others)
    if has_magnitude and (has_place or any(each.is_named("depth.*") for each in others)):
        return 4.0 if is_haphazard else 0.5
    if not is_haphazard:
        return -np.inf
    score = -2.0 + 2.5 * has_place + 2.5 * has_magnitude
    score += 2.5 * any(each.is_named(names.EVENT_ID) for each in others)
    if names.is_named(names.PLACE, column) or names.is_named(names.COVARIATE, column):
        return score + 2.5
    if names.is_named(names.VALUE, column) or (
        names.is_named(names.MEASURE, column) and not names.is_named(names.OF_AN_EVENT, column)
    ):
        score -= 1
    if len(gaps) >= 20 and column in table.columns:
        score += -1.0 if _is_persistent(table.columns[column], table) else 1.2
    return score


def _is_persistent(values: Float[np.ndarray, " row"], table: Table) -> bool:
    """Whether each value is like the last, as when a process is measured."""
    before, after = neighbours(values, table)
    if len(before) < 3:
        return False
    with np.errstate(all="ignore"):
        return bool(np.corrcoef(values[before], values[after])[0, 1] > 0.4)


def counted_candidates(table: Table, column: str, unit: str | None) -> list[Candidate]:
    """The values of `counted`. A long gap may be a longer count, or just rows that are absent.

    Under a rate that changes slowly, a count given its sum with the next is binomial, with the share of their exposure.
    Each reading is scored by that likelihood, scaled by the counts' dispersion.
    """
    gaps = _gaps(table)
    if table.find(INTERVAL) or not len(gaps) or gaps.min() <= 0 or _is_regular(table):
        return []
    counts = table.columns[column]
    before, after = neighbours(counts, table)
    if not len(before):
        return []
    first, second = counts[before], counts[after]

    def deviances(widths: Float[np.ndarray, " row"]) -> Float[np.ndarray, " pair"]:
        share, total = widths[before] / (widths[before] + widths[after]), first + second
        return 2 * (scipy.special.rel_entr(first, total * share) + scipy.special.rel_entr(second, total * (1 - share)))

    found: dict[str | None, np.ndarray] = {None: deviances(np.ones(len(table)))}
    found |= {counted: deviances(intervals(table, counted, unit)) for counted in COUNTED}
    dispersion = max(1.0, min(float(each.mean()) for each in found.values()))
    # Exposures must explain the counts clearly better to be taken.
    scores = {counted: -each.sum() / 2 / dispersion - 2 * bool(counted) for counted, each in found.items()}
    return ranked([Candidate(float(score), counted) for counted, score in scores.items()])
