"""Fitting a study from Python, and saving its result."""

import gc
import io
import os
import sys
import warnings
from contextlib import nullcontext

import xarray as xr

from explorer.builders.study import Study
from explorer.exports.carried import own_files, result_with
from explorer.writing import WriteError, write


class FitWarning(UserWarning):
    """A result that should not be taken at face value."""


def fit(study: Study | str | os.PathLike[str]) -> xr.DataTree:
    """Run a study to its end, with any analyses that it asks for.

    Args:
        study: A `Study`, or the path of a study file.

    Returns:
        The result. A run that fails or does not converge still gives one, with a `FitWarning`, and with `converged` 0
        among its attributes.

    Raises:
        InputError: If the study cannot be used.

    Example:
        result = explorer.fit(explorer.Study.example("nile"))
        result["parameters"]["estimate"]
    """
    gc.collect(1)  # A tree has cycles, so a result that was just dropped would go on holding its arrays.
    study = study if isinstance(study, Study) else Study.load(study)
    run, files = study.run(), own_files(study)
    snapshot = run.finish()
    for message in filter(None, (snapshot.failure, *snapshot.warnings)):
        warnings.warn(message, FitWarning, stacklevel=2)
    return result_with(snapshot, files)


def save(result: xr.DataTree, path: str | os.PathLike[str]) -> None:
    """Write a result as netCDF, atomically.

    Args:
        result: What `fit` gave.
        path: The file to write. It holds either what it held before or the whole result, never a part.

    Raises:
        OSError: If the file cannot be written. The result is then saved elsewhere if that is possible. The error's
            `kept` is that file or None, and its `result` is the result.

    Example:
        explorer.save(result, "nile.nc")
    """
    write_for(result, path, as_netcdf(result), rescue=True)


def as_netcdf(result: xr.DataTree) -> bytes:
    """The content of a result's file. It is made in memory, because HDF5 crashes the process if a write fails."""
    # If the caller has a Dask client, xarray would ask the cluster for a lock, which cannot be named after a buffer.
    dask = sys.modules.get("dask") if "distributed" in sys.modules else None
    with dask.config.set(scheduler="threads") if dask else nullcontext():
        result.to_netcdf(content := io.BytesIO(), engine="h5netcdf")
    return content.getvalue()


def write_for(result: xr.DataTree, path: str | os.PathLike[str], content: bytes, *, rescue: bool) -> None:
    """Write `content`, which was made from `result`. An error carries the result, which the caller may not hold."""
    try:
        write(path, content, rescue=rescue)
    except WriteError as error:
        error.result = result
        raise
