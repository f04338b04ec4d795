"""A batch's folder: the record of what it is, and a file for each finished job."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from engines.errors import InputError, listing
from explorer.batches.jobs import Job
from explorer.fitting import save
from explorer.writing import write

FORMAT_VERSION = 1
_RECORD = "batch.json"
_KEPT = ("status", "failure", "method", "log_evidence", "evidence_error", "evidence_kind")


class Folder:
    """Files appear whole or not at all, so whatever is there after an interruption can be kept."""

    def __init__(self, path: Path, record: Mapping[str, Any]) -> None:
        """Refuses a folder that holds anything but this very batch. Nothing is written yet."""
        self.path, self._record = path, {"format_version": FORMAT_VERSION, **json.loads(json.dumps(record))}
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file, and a batch needs a folder.")
        if not (path / _RECORD).exists():
            if path.exists() and any(not each.name.startswith(".") for each in path.iterdir()):
                raise InputError(f"{path} holds other files. Choose a new or empty folder.")
            return
        try:
            found = dict(json.loads((path / _RECORD).read_text("utf-8")))
        except (ValueError, TypeError):
            raise InputError(f"{path / _RECORD} is not the record of a batch. Choose another folder.") from None
        if other := [key for key in self._record if found.get(key) != self._record[key]]:
            raise InputError(
                f"{path} holds another batch, which differs in its {listing(other)}. Choose another folder."
            )

    def claim(self) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        if not (self.path / _RECORD).exists():
            write(self.path / _RECORD, (json.dumps(self._record, indent=2) + "\n").encode())

    def file(self, job: Job) -> Path:
        return self.path / f"{job.name}.nc"

    def write(self, job: Job, outcome: xr.DataTree) -> None:
        save(outcome, self.file(job))

    def digest(self, job: Job) -> xr.Dataset | None:
        """What a summary needs of a job; None if its file is missing or damaged."""
        if not self.file(job).exists():
            return None
        try:
            with xr.open_datatree(self.file(job), engine="h5netcdf") as stored:
                if job.sort == "set":
                    return stored.to_dataset()[["held", "status", "failure"]].load()
                said = {key: stored.attrs[key] for key in _KEPT if key == "status" or key in stored.attrs}
                if "parameters" not in stored.children:
                    return xr.Dataset(attrs=said)
                return stored["parameters"].to_dataset()[["estimate", "sd"]].load().assign_attrs(said)
        except Exception:  # A damaged file can make HDF5, h5netcdf or xarray raise almost anything.
            return None
