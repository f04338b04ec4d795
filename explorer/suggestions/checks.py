"""What a candidate's one-step residuals still show, in words."""

from collections.abc import Sequence

import numpy as np
import scipy
import xarray as xr

from engines.analyses.residuals.leftovers import FALSE_ALARMS, autocorrelations, leftovers
from explorer.suggestions.forms import Form
from explorer.suggestions.record import Record, Rows

_MOST_FAULTS, _CORRELATION, _DISTANCE = 2, 0.1, 0.03
_CLEAN = "Its residuals look like noise."


def on_column(record: Record, form: Form, residuals: Rows, sds: Rows, time_label: str) -> str:
    """By the tests of the tab Residuals."""
    clock, is_count = record.problem.clock, form.family in ("poisson", "negative_binomial")
    group = xr.Dataset(
        {"residual": (("row", "column"), residuals[:, None]), "sd": (("row", "column"), sds[:, None])},
        {
            "time": ("row", _stamps(record), {"long_name": time_label}),
            "series": ("row", record.labels[record.series]),
            "column": [record.column],
            "sort": ("column", ["counts" if is_count else "measurements"]),
        },
    )
    faults = leftovers(group, clock, 2 + 2 * sum(each.harmonics for each in form.seasons)).faults
    words = " ".join(faults[:_MOST_FAULTS]) or _CLEAN
    return words.replace("scatter than Poisson", "scatter than predicted") if form.family != "poisson" else words


def _stamps(record: Record) -> np.ndarray:
    clock = record.problem.clock
    return np.clip(clock.stamps(record.time), clock.start, clock.end)


def cox_compensators(record: Record, log_rates: Rows, sds: Rows) -> list[np.ndarray]:
    """The integral up to each event of the intensity that the earlier cells predict."""
    masses = record.exposure * np.exp(log_rates + np.minimum(sds, 1) ** 2 / 2)
    found = []
    for rows, times in zip(record.slices, record.events, strict=True):
        edges = np.linspace(0, record.problem.clock.length, rows.stop - rows.start + 1)
        found.append(np.interp(times, edges, np.append(0, np.cumsum(masses[rows]))))
    return found


def on_events(compensators: Sequence[np.ndarray]) -> str:
    """Under the model, the intervals between events in rescaled time are independent and standard exponential."""
    ranks = [-np.expm1(-np.diff(each)) for each in compensators]
    if sum(map(len, ranks)) < 2:
        return "There are too few intervals between events to test."
    faults, test = [], scipy.stats.kstest(np.concatenate(ranks), "uniform")
    if test.pvalue < FALSE_ALARMS / 2 and test.statistic > _DISTANCE:
        which = "short" if test.statistic_sign > 0 else "long"
        faults.append(f"Too many intervals between events are {which} (Kolmogorov distance {test.statistic:.2f}).")
    (found,), (sd,) = autocorrelations(ranks, 1)
    if abs(found) > max(-scipy.special.ndtri(FALSE_ALARMS / 4) * sd, _CORRELATION):
        faults.append(f"The rescaled intervals between events have an autocorrelation of {found:.2f}.")
    return " ".join(faults) or "Its rescaled intervals between events look like noise."
