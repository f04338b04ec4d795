"""The data of a result, as they are drawn beside one band."""

import tomllib
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Shaped

from engines.model.data.clock import NANOSECONDS, is_dated


def _tables(result: xr.DataTree) -> Iterator[xr.Dataset]:
    """With any held-out rows, as tables of their own."""
    for tree in filter(None, (result, result.children.get("forecast"))):
        for node in tree["observed_data"].subtree if "observed_data" in tree.children else ():
            if "time" in node.coords:
                yield node.dataset


def _rows(table: xr.Dataset, **wanted: str | None) -> Bool[np.ndarray, " rows"]:
    rows = np.ones(table.sizes["row"], bool)
    for name, label in wanted.items():
        if label and name in table.coords:
            rows &= table[name].values == label
    return rows


def measurements(
    result: xr.DataTree, dimension: str, name: str, series: str | None, side: int = 0
) -> tuple[Shaped[np.ndarray, " n"], Float[np.ndarray, " n"]] | None:
    """The times and values that observe one "state" or "signal".

    Counts are divided by their exposure. Those in bins are divided by the width too, and lie at mid-bin.
    With a `side` of -1 or 1, they are the limits of the values that are censored below or above.
    """
    found = []
    for table in _tables(result):
        for column in table.data_vars.values():
            if column.attrs.get(dimension) == name:
                exposure = table[column.attrs["exposure"]].values if "exposure" in column.attrs else 1.0
                with np.errstate(all="ignore"):
                    values = np.abs(column.values) if "drawn" in column.attrs else column.values / exposure
                sides = table[column.attrs["censored"]].values if "censored" in column.attrs else 0
                rows = _rows(table, series=series) & np.isfinite(values) & (sides == side)
                found.append((table[column.attrs.get("middle", "time")].values[rows], values[rows]))
    if not found:
        return None
    time, values = map(np.concatenate, zip(*found, strict=True))
    return time, values


def censored(result: xr.DataTree, dimension: str, name: str, series: str | None) -> dict[str, Any]:
    """The times and limits of the censored values, by their style. A side with none is left out."""
    sides = {"censored below": -1, "censored above": 1}
    found = {style: measurements(result, dimension, name, series, side) for style, side in sides.items()}
    return {style: points for style, points in found.items() if points and len(points[0])}


def events(result: xr.DataTree, table_name: str, mark: str, series: str | None) -> Shaped[np.ndarray, " n"]:
    """The sorted times of the events of one `mark` and `series` in a table."""
    tables = (table for table in _tables(result) if table.attrs["name"] == table_name)
    return np.sort(np.concatenate([table["time"].values[_rows(table, series=series, mark=mark)] for table in tables]))


def binned_rate(
    result: xr.DataTree, times: Shaped[np.ndarray, " n"], window: Shaped[np.ndarray, " 2"]
) -> tuple[Shaped[np.ndarray, " corners"], Float[np.ndarray, " corners"]]:
    """The outline of a histogram of events, in events for each unit of model time."""
    length = window[1] - window[0]
    bins = int(np.clip(1.5 * np.sqrt(len(times)), 4, 80))
    counts, edges = np.histogram((times - window[0]) / length, bins, (0, 1))
    if is_dated(window):
        tables = tomllib.loads(result.attrs["study"])["data"]
        unit = next(table["unit"] for table in (tables if isinstance(tables, list) else [tables]) if "unit" in table)
        units = length / np.timedelta64(NANOSECONDS[unit], "ns")
    else:
        units = length
    return np.repeat(window[0] + edges * length, 2)[1:-1], np.repeat(counts * bins / units, 2)
