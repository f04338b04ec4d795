"""Tables whose columns have types: Parquet and netCDF files, and the objects of pandas, xarray and NumPy.

Each becomes a DataFrame, with the units of its columns in `attrs["units"]`.
"""

import io
import math
import warnings
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import xarray as xr

from engines.errors import InputError, some, suggest
from explorer.data.cells import is_value
from explorer.data.headings import times_across
from explorer.data.limits import check_shape, check_size
from explorer.data.storage import inspect_storage
from explorer.data.workbooks import unpacking

_DATES = xr.coders.CFDatetimeCoder(use_cftime=False)


def read_parquet(content: bytes, name: str, notes: list[str]) -> pd.DataFrame:
    """The table in the Parquet file `name`. Remarks for the user are appended to `notes`."""
    with unpacking(name, "Parquet"):
        file = pq.ParquetFile(pa.BufferReader(content))
        meta = file.metadata
        schema = file.schema_arrow
        groups = [meta.row_group(index) for index in range(meta.num_row_groups)]
        check_shape(name, max(meta.num_rows, sum(group.num_rows for group in groups)), meta.num_columns)
        check_size(name, "bytes unpacked", sum(group.total_byte_size for group in groups))
        skipped = [
            each.name for each in schema if pa.types.is_nested(each.type) or pa.types.is_fixed_size_binary(each.type)
        ]
        if skipped:
            notes.append(f"Skipped {some(skipped)}: a cell must hold one number, date or text.")
        kept = [each for each in schema.names if each not in skipped]
        # As a dictionary, a text that many rows repeat is unpacked once.
        file = pq.ParquetFile(pa.BufferReader(content), read_dictionary=kept)
        table = file.read(kept, use_threads=False)
        frame = table.to_pandas(use_threads=False)
        return _flat(frame)


def read_netcdf(content: bytes, name: str, group: str | None, notes: list[str]) -> pd.DataFrame:
    """The table in a `group` of the netCDF file `name`. Remarks for the user are appended to `notes`."""
    with unpacking(name, "netCDF"):
        options: dict[str, Any] = {"engine": "scipy"}
        if content.startswith(b"CDF\x05"):
            raise InputError(f"{name} is netCDF in the CDF-5 layout, which cannot be read. Save it as netCDF-4.")
        if not content.startswith(b"CDF"):
            _check_hdf(content, name, group)
            options = {"engine": "h5netcdf", "group": group, "phony_dims": "sort"}
        with xr.open_dataset(io.BytesIO(content), decode_times=False, decode_timedelta=False, **options) as dataset:
            dataset = _tabular(dataset, name, notes)
            try:
                with warnings.catch_warnings(action="ignore"):
                    dataset = xr.decode_cf(dataset, decode_times=_DATES, decode_timedelta=False).load()
            except (ValueError, OverflowError):
                notes.append(f"The times of {name} are not dates of the usual calendar, and were read as numbers.")
            return _unrolled(dataset)


def _check_hdf(content: bytes, name: str, group: str | None) -> None:
    size, longest, groups, has_root_arrays = inspect_storage(content, name, least_item_size=8)  # Numbers become floats.
    check_size(name, "bytes unpacked", size)
    check_size(name, "rows", longest)
    if (group.strip("/") not in groups) if group else (groups and not has_root_arrays):
        raise InputError(f"Set the sheet to the group of {name} to read.{suggest(group or '', groups)}", ("sheet",))


def _tabular(dataset: xr.Dataset, name: str, notes: list[str]) -> xr.Dataset:
    """The variables that make one table: those over the commonest dimensions, or over some of them."""
    bounds = {each.attrs.get("bounds") for each in dataset.variables.values()}
    variables = [each for key, each in (dataset.data_vars or dataset.coords).items() if each.ndim and key not in bounds]
    if not variables:
        raise InputError(f"{name} has no variable with a dimension.")
    timed = [each for each in variables if any("time" in str(dim).lower() for dim in each.dims)]
    counts = Counter(frozenset(each.dims) for each in timed or variables)
    dims = max(counts, key=lambda each: (counts[each], len(each)))
    others = [key for key, each in dataset.variables.items() if not each.ndim or not dims >= set(each.dims)]
    if skipped := [str(key) for key in others if dataset[key].ndim and key not in bounds]:
        notes.append(f"Skipped {some(skipped)}, whose dimensions differ from {some(sorted(map(str, dims)))}.")
    dataset = dataset.drop_vars(others)
    check_shape(name, math.prod(dataset.sizes.values()), len({*dataset.variables, *dims}))
    return dataset


def _unrolled(dataset: xr.Dataset) -> pd.DataFrame:
    """A row for each combination of the dimensions."""
    frame = dataset.to_dataframe()
    is_numbering = len(dataset.dims) == 1 and not dataset.indexes
    frame = frame.drop(columns=frame.index.names, errors="ignore").reset_index(drop=is_numbering)
    units = {str(key): str(each.attrs["units"]) for key, each in dataset.variables.items() if "units" in each.attrs}
    frame.attrs = {"units": units}
    return _flat(frame)


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    """With its index among the columns, unless that only numbers the rows; with plain names, and plain times."""
    given = frame.attrs.get("units")
    units = {str(key): str(unit) for key, unit in given.items()} if isinstance(given, dict) else {}
    index = frame.index
    names = [" ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in frame]
    frame = frame.set_axis([each.strip() for each in names], axis=1)
    if index.names != [None] or index.dtype.kind not in "iu":
        across = times_across(names)
        is_label = across is not None and across.part != "number" and index.dtype.kind == "O"
        lone = "series" if is_label and not any(is_value(str(each)) for each in index[:10]) else "time"
        levels = [str(each or (lone if index.nlevels == 1 else f"level_{n}")) for n, each in enumerate(index.names)]
        for level, key in reversed(list(enumerate(levels))):
            if key not in frame.columns:
                frame.insert(0, key, index.get_level_values(level))
    if frame.columns.has_duplicates:
        raise InputError(f"Several columns are named {frame.columns[frame.columns.duplicated()][0]!r}.")
    frame = frame.reset_index(drop=True)
    for key in frame.columns:
        if isinstance(frame[key].dtype, pd.PeriodDtype):
            frame[key] = frame[key].dt.to_timestamp()
        elif isinstance(frame[key].dtype, pd.DatetimeTZDtype):
            frame[key] = frame[key].dt.tz_convert(None)
        elif frame[key].dtype.kind == "m":
            frame[key], units[key] = frame[key].dt.total_seconds(), "s"
    frame.attrs = {"units": units}
    return frame


def cells_of(column: pd.Series) -> list[str]:
    """Text that reads back as the same values, so that every format passes the same checks."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = [*cells_of(pd.Series(column.cat.categories)), ""]
        return [labels[code] for code in column.cat.codes.tolist()]
    if column.dtype.kind == "M":
        return [each.replace("NaT", "") for each in np.datetime_as_string(column.to_numpy()).tolist()]
    if column.dtype == np.float32:  # Its own shortest text, in which -99.99 is still -99.99.
        return list(map(str, column.to_numpy()))
    return ["" if gap else _text(value) for value, gap in zip(column.tolist(), column.isna().tolist(), strict=True)]


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return str(int(value))
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def as_parquet(data: Any) -> bytes:
    """A DataFrame, Series, Dataset, DataArray, dict of columns, or array of event times, as the bytes of a file."""
    name = "The data"
    with unpacking(name, "a table"):
        if isinstance(data, xr.DataArray):
            data = data.to_dataset(name="value" if data.name is None or data.name in data.coords else data.name)
        if isinstance(data, xr.Dataset):
            notes: list[str] = []
            data = _unrolled(_tabular(data, name, notes))
            for note in notes:
                warnings.warn(note, stacklevel=4)
        elif isinstance(data, pd.Series):
            data = data.to_frame("value" if data.name is None else data.name)
        elif not isinstance(data, pd.DataFrame | dict):
            if np.ndim(data) != 1:
                raise InputError(
                    "Give a DataFrame, a Series, an xarray object, a dict of columns, a file, or a flat array of event "
                    f"times. This is of type {type(data).__name__}, with {np.ndim(data)} dimensions."
                )
            data = {"time": np.where(data.mask, np.nan, data) if np.ma.isMaskedArray(data) else data}
        frame = _flat(data if isinstance(data, pd.DataFrame) else pd.DataFrame(data))
        check_shape(name, *frame.shape)
        for key in frame.columns:
            if frame[key].dtype == object:
                frame[key] = cells_of(frame[key])
        return frame.to_parquet(index=False)
