"""Fitting a study from Python, and saving its result."""

import os
import tempfile
import warnings
from pathlib import Path

import xarray as xr

from explorer.builders.study import Study


class FitWarning(UserWarning):
    """A result that should not be taken at face value."""


def fit(study: Study | str | os.PathLike[str]) -> xr.DataTree:
    """Run a study, or a study file, to its end.

    Invalid input raises `InputError`. A run that fails or does not converge still gives its result, with a
    `FitWarning`, and with `converged` 0 among its attributes.
    """
    snapshot = (study if isinstance(study, Study) else Study.load(study)).run().finish()
    for message in filter(None, (snapshot.failure, *snapshot.warnings)):
        warnings.warn(message, FitWarning, stacklevel=2)
    return snapshot.result


def save(result: xr.DataTree, path: str | os.PathLike[str]) -> None:
    """Write netCDF, atomically: `path` holds either what it held before or the whole result."""
    with tempfile.TemporaryDirectory(dir=Path(path).parent, prefix=".driftscope-") as folder:
        result.to_netcdf(partial := Path(folder, "result.nc"), engine="h5netcdf")
        os.replace(partial, path)
