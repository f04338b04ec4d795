"""A first model for a table: a random walk, seen as the kind of data suggests, on the data's own scale."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from engines.errors import InputError
from engines.model.data.clock import Clock
from engines.model.data.table import Table

_PRIOR_SD = 2  # Of a scale's logarithm. It keeps an estimate off zero when the data cannot.
_OUT_OF_RANGE = 'The values are too large or too small to compute with. Rescale them with "derived", under Data.'


def propose(
    table: Table, clock: Clock, column: str | None, units: dict[str, str], exposure: str | None = None
) -> dict[str, Any]:
    """The `prior`, `parameters`, `likelihood` and `labels` of a study file.

    Only events need no `column`. `exposure` is the column of the time that each count covers, if these differ.
    """
    if not clock.length:
        raise InputError("The data span no time, so give the start and end of the window.", ("window",))
    series = np.zeros(len(table)) if table.series is None else table.series
    if table.kind == "events":
        level = math.log(max(len(table), 1) / max(len(np.unique(series)), 1) / clock.length)
        likelihood = {"kind": "cox", "intensity": "exp(x)"}
        labels = {"x": "log intensity", "intensity": f"events per {clock.unit or 'unit of time'}"}
        return _walk(level, 2, {"sigma": 2 / math.sqrt(clock.length)}, likelihood, labels)

    assert column is not None
    values = table.bounds(column)
    column = str(table.find(column))
    rows = np.lexsort((values, table.time, series))
    rows = rows[~np.isnan(values[rows])]
    if not len(rows):
        raise InputError(f"Column {column!r} has no values to take a scale from.")
    if np.abs(values[rows]).max() > 1e150:
        raise InputError(_OUT_OF_RANGE)
    values = values[rows]
    follows = series[rows][1:] == series[rows][:-1]
    gaps = np.diff(clock.elapsed(table.time[rows]))[follows]
    gap = float(gaps.mean()) if gaps.any() else clock.length
    if table.kind == "counts":
        logs = np.log(np.maximum(values, 0) + 0.5)
        likelihood = {"kind": "poisson", "column": column, "rate": "exp(x)"}
        labels = {"x": "log rate"}
        if exposure:
            logs -= np.log(table.column(exposure)[rows])
            likelihood["exposure"] = exposure
            labels["x"] = f"log rate per {clock.unit or 'unit of time'}"
        sigma = (_size(np.diff(logs)[follows]) or 1) / 2 / math.sqrt(gap)
        return _walk(float(logs.mean()), 2 + _size(logs - logs.mean()), {"sigma": sigma}, likelihood, labels)

    spread = _size(values - values.mean()) if np.ptp(values) else abs(float(values[0])) or 1
    step = _size(np.diff(values)[follows]) or spread
    # The variance of a step is sigma^2 gap + 2 tau^2. Each part starts with half of it.
    scales = {"sigma": step / math.sqrt(2 * gap), "tau": step / 2}
    likelihood = {"kind": "gaussian", "column": column, "mean": "x", "sd": "tau"}
    unit = units.get(column)
    labels = {"x": f"{column} ({unit})" if unit and unit not in column else column}
    return _walk(float(values.mean()), 3 * spread, scales, likelihood, labels)


def _size(values: Float[np.ndarray, " n"]) -> float:
    """The root mean square, without overflow."""
    largest = float(np.abs(values).max(initial=0))
    return largest and largest * math.sqrt(np.mean((values / largest) ** 2))


def _walk(
    mean: float, sd: float, scales: dict[str, float], likelihood: dict[str, str], labels: dict[str, str]
) -> dict[str, Any]:
    if not all(1e-150 < each < 1e150 for each in (sd, *scales.values())):
        raise InputError(_OUT_OF_RANGE)
    starts = {name: float(f"{value:.2g}") for name, value in scales.items()}
    initial = {"mean": round(mean, 2 - math.floor(math.log10(sd))), "sd": float(f"{sd:.2g}")}
    return {
        "labels": labels,
        "prior": {"kind": "brownian", "sigma": "sigma", "initial": {"x": initial}},
        "parameters": {
            name: {"start": start, "prior": f"LogNormal({math.log(start):.4f}, {_PRIOR_SD})"}
            for name, start in starts.items()
        },
        "likelihood": [likelihood],
    }
