"""Comparing fits from Python."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from engines.analyses.compare.overlay import Entry, comparisons
from engines.errors import InputError
from engines.results.snapshot import Snapshot
from engines.run import Run

Fit = xr.DataTree | Snapshot | Run


def compare(fits: Sequence[Fit] | Mapping[str, Fit], *, time: Any = None, series: str | None = None) -> xr.Dataset:
    """Set several fits side by side.

    Args:
        fits: Results, snapshots or finished runs. A mapping gives them names. Those on other data than the first are
            listed, but not compared.
        time: The time of the marginal densities, by default where the runs differ most.
        series: The name of the series whose bands are compared.

    Returns:
        A dataset over the dimension `run`, which `plots.comparison` draws.

    Example:
        results = {kind: explorer.fit(Study.load("study.toml", method=kind)) for kind in ("ep", "grid")}
        explorer.plots.comparison(explorer.compare(results))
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
        run = fit if isinstance(fit, Run) and fit.has_answer else None
        entries.append(Entry(f"{name} ({seen[name]})" if seen[name] > 1 else name, result, run))
    *_, group = comparisons(entries, 0, series, time)
    return group
