"""Comparing fits from Python."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from engines.compare.overlay import Entry, comparisons
from engines.driver import Run
from engines.errors import InputError
from engines.snapshot import Snapshot

Fit = xr.DataTree | Snapshot | Run


def compare(fits: Sequence[Fit] | Mapping[str, Fit], *, time: Any = None, series: str | None = None) -> xr.Dataset:
    """Results, snapshots or finished runs side by side, over `run`. A mapping gives them names.

    Those on other data than the first are listed, but not compared. The marginal densities are at `time`, by default
    where the runs differ most, and the bands are of `series`. `plots.comparison` draws it all.
    """
    if isinstance(fits, xr.DataTree) or not isinstance(fits, Sequence | Mapping) or not fits:
        raise InputError("Give a list of the results to compare, or a dict of them by name.")
    named = list(fits.items()) if isinstance(fits, Mapping) else [(None, fit) for fit in fits]
    entries, seen = [], Counter[str]()
    for number, (name, fit) in enumerate(named, 1):
        snapshot = fit.latest if isinstance(fit, Run) else fit
        result = snapshot.result if isinstance(snapshot, Snapshot) else snapshot
        if not isinstance(result, xr.DataTree) or not {"path", "trace"} <= set(result.children):
            raise InputError(
                f"{f'Fit {number}' if name is None else repr(name)} is not the result of a fit with bands."
            )
        name = result.attrs["method"] if name is None else str(name)
        seen[name] += 1
        has_densities = isinstance(fit, Run) and fit.latest.status in ("converged", "unconverged")
        run = fit if isinstance(fit, Run) and has_densities else None
        entries.append(Entry(name + f" ({seen[name]})" * (seen[name] > 1), result, run))
    *_, group = comparisons(entries, 0, series, time)
    return group
