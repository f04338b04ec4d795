"""The bands of a result as one long table."""

import csv
import re

import pandas as pd
import xarray as xr

from engines.errors import InputError

_DIMENSIONS = {"path": "state", "signals": "signal", "intensity": "signal", "measurements": "column"}


def bands_csv(result: xr.DataTree) -> str:
    """A row for each band, series and time, with every digit of each number."""
    parts = {"posterior" if result.attrs["method"] != "prior" else "prior": result}
    parts |= {"forecast": result.children["forecast"]} if "forecast" in result.children else {}
    frames = [
        _frame(tree[key].to_dataset(), dimension).assign(part=part, kind=dimension)
        for part, tree in parts.items()
        for key, dimension in _DIMENSIONS.items()
        if key in tree.children
    ]
    if not frames:
        raise InputError("This result has no bands: its run ended before the first step.")
    table = pd.concat(frames)
    table = table[["part", "kind", *table.columns.drop(["part", "kind"])]]
    return table.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")


def _frame(group: xr.Dataset, dimension: str) -> pd.DataFrame:
    columns = {key: group[key] for key in ("mean", "sd") if key in group}
    columns |= {f"q{100 * at:g}": group["quantiles"].sel(quantile=at, drop=True) for at in group["quantile"].values}
    words = [key for key in (dimension, "series") if key in group.dims]
    dataset = xr.Dataset(columns).reset_coords(drop=True)
    frame = dataset.to_dataframe([*words, "time"]).reset_index()
    for key in words:
        frame[key] = frame[key].map({name: _inert(str(name)) for name in dataset[key].values})
    return frame.rename(columns={dimension: "name"})


def _inert(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, even in quotes, but not after an apostrophe."""
    return f"'{text}" if re.match(r"[\t\r\n]|\s*[=+\-@]", text) and not re.fullmatch(r"[+-][0-9.]+", text) else text
