"""Finding a study's files, and reading each only once."""

import hashlib
import io
from collections.abc import Mapping
from pathlib import Path

import xarray as xr

from engines.errors import InputError, suggest
from engines.model.table import Table
from explorer.data.observations import Source
from explorer.data.tables import RawTable
from explorer.samples import data_files

_REMEMBERED = 8


class Files:
    """A name means an upload, else a path from `folder`, else a sample. With no folder no path is ever opened."""

    def __init__(self, folder: Path | None = None, uploads: Mapping[str, bytes] | None = None) -> None:
        self.folder, self.uploads = folder, dict(uploads or {})
        self._tables: dict[tuple[str, bytes], tuple[RawTable, Table]] = {}

    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.uploads, *data_files()]))

    def _content(self, name: str) -> tuple[bytes, list[str]]:
        if name in self.uploads:
            return self.uploads[name], []
        samples = data_files()
        if self.folder is not None:
            try:
                return (self.folder / name).read_bytes(), []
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

    def headers(self, source: Source) -> tuple[str, ...]:
        """The columns of a source's file, whatever it says of their roles."""
        return source.read(self._content(source.file)[0]).columns if source.file else ()

    def table(self, source: Source) -> tuple[Table, list[str]]:
        """The observations, and notes on anything that was skipped in reading them."""
        content, notes = self._content(str(source.file))
        key = (repr(source), hashlib.blake2b(content).digest())
        if (found := self._tables.get(key)) is None:
            raw = source.read(content)
            found = raw, source.observations(raw)
            self._tables = dict([*self._tables.items(), (key, found)][-_REMEMBERED:])
        return found[1], [*notes, *found[0].notes]

    def network(self, name: str) -> xr.Dataset:
        """The trained network in a result file. It holds arrays alone, so reading it runs nothing."""
        try:
            content = self._content(name)[0]
        except InputError as error:
            raise InputError(error.message) from None
        try:
            return xr.load_dataset(io.BytesIO(content), engine="h5netcdf", group="network")
        except (OSError, ValueError, KeyError):
            raise InputError(f"{name} is not the result of a fit that trained a network.") from None
