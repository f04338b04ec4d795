"""Which column to model."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from engines.model.data.clock import NANOSECONDS, is_dated
from engines.model.data.table import Table
from explorer.data.guessing import names
from explorer.data.guessing.columns import ENOUGH, Candidate, Profile, ranked
from explorer.data.guessing.series import is_label

_BY_NAME = (
    (names.VALUE, 3.0),
    (names.COUNTED_THING, 2.0),
    (names.AVERAGE, 1.0),
    (names.CUMULATIVE, -2.0),
    (names.COVARIATE, -4.0),
    (names.HEIGHT, -1.5),
    (names.ERROR, -5.0),
    (names.FLAG, -6.0),
    (names.PLACE, -9.0),
    (names.TIME, -3.0),
)


def value_candidates(others: list[Profile], table: Table) -> list[Candidate]:
    """The columns of numbers, but for an index, an identifier and a part of the time.

    One with a faulty cell is not passed over, so that its fault is reported.
    """
    found = []
    for column in others:
        is_read = column.header in table.columns
        if (is_read or (column.header in table.unreadable and column.is_numeric)) and not is_bookkeeping(column, table):
            score = sum(weight for pattern, weight in _BY_NAME if column.is_named(pattern))
            score += _score_of_values(table.columns[column.header], table) if is_read else 0
            found.append(Candidate(score, column.header))
    return ranked(found)


def is_bookkeeping(column: Profile, table: Table) -> bool:
    """Whether a column numbers the rows, names something, or gives the time over again."""
    if column.is_index:
        return True
    if column.is_named(names.IDENTIFIER, names.SERIES) and not column.is_named(names.COUNT):
        is_chemical = column.header.split("(")[0].strip() == "NO" and not column.counts_rows
        if not is_chemical and (column.is_whole() or not len(column.present)):
            return True
    if column.is_named(names.MARK, "unit|cell|cluster|sensor|device|code") and column.is_whole() and is_label(column):
        return True
    is_long = len(table) >= ENOUGH
    if column.is_named(names.CALENDAR) and column.is_whole():
        return True
    parts = (key for key, pattern in names.PARTS.items() if column.is_named(pattern))
    if not column.is_named("mm|min") and any(column.is_whole(0, names.LARGEST_PART[key]) for key in parts):
        return True
    if (values := table.columns.get(column.header)) is None:
        return False
    if column.is_named(names.TIME, names.LESSER_TIME):
        return _follows_time(values, table)
    is_first = column.header == column.raw.columns[0]
    return is_long and is_first and column.counts_rows and not column.is_named(names.VALUE, names.COUNT)


def _follows_time(values: Float[np.ndarray, " row"], table: Table) -> bool:
    present = ~np.isnan(values)
    time, values = (
        table.time[present].astype(np.int64 if is_dated(table.time) else float).astype(float),
        values[present],
    )
    if not len(values):
        return False
    with np.errstate(all="ignore"):
        if is_dated(table.time) and (abs(1970 + time / NANOSECONDS["year"] - values) < 1).all():
            return True
        return len(np.unique(values)) > 2 and bool(abs(np.corrcoef(time, values)[0, 1]) > 0.99999)


def _score_of_values(values: Float[np.ndarray, " row"], table: Table) -> float:
    is_present = ~np.isnan(values)
    present = values[is_present]
    if not (distinct := len(np.unique(present))):
        return -100.0
    score = -30.0 * _follows_time(values, table) - 2.0 * (2 * len(present) < len(values))
    if distinct == 1 < len(present):
        return score - 20
    if table.series is not None and len(present) > len(np.unique(table.series[is_present])):
        score -= 15.0 * (pd.Series(values).groupby(table.series).nunique() <= 1).all()
    if distinct <= min(2, len(present) - 1):
        return score - 7
    return score - 2.5 * (distinct < min(12, len(present) / 4)) - 1.5 * is_running_total(values, table)


def neighbours(values: Float[np.ndarray, " row"], table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The rows of each pair of values that follow one another within a series."""
    series = np.zeros(len(table)) if table.series is None else table.series
    order = np.lexsort((table.time, series))
    order = order[~np.isnan(values[order])]
    follows = series[order[1:]] == series[order[:-1]]
    return order[:-1][follows], order[1:][follows]


def is_running_total(values: Float[np.ndarray, " row"], table: Table) -> bool:
    """Whether many whole numbers rise and hardly ever fall."""
    if len(values) < 20 or (values % 1 > 0).any():
        return False
    before, after = neighbours(values, table)
    steps = values[after] - values[before]
    return bool((steps > 0).sum() >= 15 and (steps < 0).sum() <= (steps > 0).sum() / 50)
