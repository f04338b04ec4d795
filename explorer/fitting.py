"""Fitting a study from Python, and saving its result."""

import gc
import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from explorer.builders.study import Study
from explorer.exports.carried import own_files, result_with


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

    Example:
        explorer.save(result, "nile.nc")
    """
    with replacing(path) as partial:
        result.to_netcdf(partial, engine="h5netcdf")


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A file to write, which takes the place of `path` once it is whole."""
    with tempfile.TemporaryDirectory(dir=Path(path).parent, prefix=".driftscope-") as folder:
        yield (partial := Path(folder, "partial"))
        os.replace(partial, path)
