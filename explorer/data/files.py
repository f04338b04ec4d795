"""Finding a study's files, and reading each only once."""

import io
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from engines.errors import InputError, suggest
from engines.model.data.table import Table
from explorer.data.limits import LIMITS, check_size
from explorer.data.observations import READING, Source
from explorer.data.split_time import ROW
from explorer.data.storage import inspect_storage
from explorer.data.tables import RawTable
from explorer.samples import data_files

Value = TypeVar("Value")


class _Recent(Generic[Value]):
    """The last few outcomes, errors included: the page asks again at every edit. Threads may share it."""

    def __init__(self, size: int) -> None:
        self._size = size
        self.found: dict[tuple[str, bytes], Value | InputError] = {}

    def keep(self, outcomes: Mapping[tuple[str, bytes], Value | InputError]) -> None:
        self.found = dict([*self.found.items(), *outcomes.items()][-self._size :])

    def get(self, key: tuple[str, bytes], make: Callable[[], Value]) -> Value:
        if (outcome := self.found.get(key)) is None:
            try:
                outcome = make()
            except InputError as error:
                outcome = error.at(error.where)
            self.keep({key: outcome})
        if isinstance(outcome, InputError):
            raise outcome.at(outcome.where)
        return outcome


def read_path(path: Path) -> bytes:
    """A file's bytes. One that is too large is refused unread, and one with no size, such as a pipe, is cut short."""
    check_size(path.name, "bytes", size := path.stat().st_size)
    with path.open("rb") as stream:
        return stream.read() if size else stream.read(LIMITS["bytes"] + 1)


def as_file(data: Any, stem: str) -> tuple[str, bytes, dict[str, str]]:
    """A name and the bytes for data from Python, and the keys of `[data]` that its type implies."""
    if isinstance(data, bytes):
        return stem, data, {}
    if isinstance(data, str | os.PathLike):
        try:
            return Path(data).name, read_path(Path(data)), {}
        except OSError as error:
            raise InputError(f"Cannot read {str(data)[:200]}: {error.strerror}.") from None

    from explorer.data.frames import as_parquet  # noqa: PLC0415 (Arrow is slow to import)

    are_events = isinstance(data, list | tuple | range | np.ndarray | pd.Index) or hasattr(data, "__dlpack__")
    return f"{stem}.parquet", as_parquet(data), {"kind": "events"} if are_events else {}


class Files:
    """A name means an upload, else a path from `folder`, else a sample. With no folder no path is ever opened."""

    def __init__(self, folder: Path | None = None, uploads: Mapping[str, bytes] | None = None) -> None:
        self.folder, self.uploads = folder, dict(uploads or {})
        self._tables, self._cells = _Recent[tuple[Table, list[str]]](8), _Recent[RawTable](4)

    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.uploads, *data_files()]))

    def adopt(self, other: "Files") -> None:
        """Take over another's uploads, with what it has read of them."""
        self.uploads |= other.uploads
        self._tables.keep(other._tables.found)
        self._cells.keep(other._cells.found)

    def _content(self, name: str) -> tuple[bytes, list[str]]:
        if name in self.uploads:
            return self.uploads[name], []
        samples = data_files()
        if self.folder is not None:
            try:
                return read_path(self.folder / name), []
            except InputError as error:
                raise InputError(error.message, ("file",)) from None
            except (OSError, ValueError) as error:
                if name not in samples or not isinstance(error, FileNotFoundError):
                    cause = getattr(error, "strerror", None) or error
                    raise InputError(f"Cannot read {self.folder / name}: {cause}.", ("file",)) from None
            return samples[name].read_bytes(), [
                f"There is no {name} beside the study, so the sample of that name was used."
            ]
        if name not in samples:
            raise InputError(f"{name!r} is neither a sample nor an upload.{suggest(name, self.names())}", ("file",))
        return samples[name].read_bytes(), []

    def raw(self, source: Source) -> RawTable:
        """The cells of a source's file, with notes of their own.

        A wide table or a list is reshaped, unless the source takes its time from a column of the file as it stands.
        """
        if source.layout is not None or source.time is None:
            return self._raw(source)
        with suppress(InputError):
            table = self._raw(source)
            if "layout" not in table.understood or table.roles.get("time", ROW) == source.time:
                return table
        with suppress(InputError):
            table = self._raw(replace(source, layout="long"))
            if source.time == ROW or table.find(source.time):
                return table
        return self._raw(source)

    def is_stacked_away(self, source: Source, column: str | None) -> bool:
        """Whether `column` is one of the file's own, which a guessed layout has reshaped into others."""
        if column is None or source.layout is not None or not (table := self.raw(source)).roles or table.find(column):
            return False
        with suppress(InputError):
            return self._raw(replace(source, layout="long")).find(column) is not None
        return False

    def _raw(self, source: Source) -> RawTable:
        content = self._content(str(source.file))[0]
        key = (repr([getattr(source, each) for each in ("file", *READING)]), content)
        return self._cells.get(key, lambda: source.read(content)).take()

    def headers(self, source: Source) -> tuple[str, ...]:
        """The columns of a source's file, whatever it says of their roles."""
        return self.raw(source).columns if source.file else ()

    def table(self, source: Source) -> tuple[Table, list[str]]:
        """The observations, and notes on anything that was skipped in reading them."""
        content, notes = self._content(str(source.file))

        def read() -> tuple[Table, list[str]]:
            raw = self.raw(source)
            return source.observations(raw), raw.notes

        table, found = self._tables.get((repr(source.unchanged), content), read)
        return source.changed(table), [*notes, *found]

    def network(self, name: str) -> xr.Dataset:
        """The trained network in a result file. It holds arrays alone, so reading it runs nothing."""
        try:
            content = self._content(name)[0]
        except InputError as error:
            raise InputError(error.message) from None
        try:
            check_size(name, "bytes unpacked", inspect_storage(content, name).size)
            return xr.load_dataset(io.BytesIO(content), engine="h5netcdf", group="network")
        except InputError:
            raise
        except Exception:  # A damaged file can make HDF5, h5netcdf or xarray raise almost anything.
            raise InputError(f"{name} is not the result of a fit that trained a network.") from None
