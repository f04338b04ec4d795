"""The stretch of time that each count covers, where the rows are unevenly spaced."""

import numpy as np
from jaxtyping import Float

from engines.model.data.clock import NANOSECONDS, is_dated
from engines.model.data.table import Table
from explorer.data.time_formats import rows_of_series

INTERVAL = "interval"  # The column that `counted` adds.
COUNTED = {
    "since_previous": "the time since the row before",
    "until_next": "the time until the next row",
}


def intervals(table: Table, counted: str, unit: str | None) -> Float[np.ndarray, " row"]:
    """In units of model time. A row at the end of a series, which has no such neighbour, takes the gap beside it."""
    widths = np.full(len(table), np.nan)
    for rows in rows_of_series(table.series, len(table)):
        times, places = np.unique(table.time[rows], return_inverse=True)
        gaps = np.diff(times).astype(float) / (NANOSECONDS[unit or "day"] if is_dated(times) else 1)
        if len(gaps):
            widths[rows] = np.pad(gaps, (1, 0) if counted == "since_previous" else (0, 1), "edge")[places]
    is_alone = np.isnan(widths)
    return np.where(is_alone, 1.0 if is_alone.all() else np.median(widths[~is_alone]), widths)
