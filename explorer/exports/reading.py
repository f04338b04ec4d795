"""Reading a saved result, which may come from anyone."""

import io
import math
import os
from pathlib import Path

import xarray as xr

from engines.errors import InputError, in_full
from engines.limits import gigabytes
from engines.results.tree import FORMAT_VERSION
from explorer.data.limits import LIMITS
from explorer.data.storage import inspect_storage

SIGNATURE = b"\x89HDF\r\n\x1a\n"
_WORDS = ("study", "title", "method", "status")
_VARIABLES = {
    "path": ("mean", "sd", "quantiles", "time", "state", "label"),
    "parameters": ("parameter", "estimate", "sd"),
}


def load(path: str | os.PathLike[str]) -> xr.DataTree:
    """Read a result that `save`, the page or `driftscope run` wrote, or the summary of a batch.

    Args:
        path: The netCDF file.

    Returns:
        The result, wholly in memory.

    Raises:
        InputError: If the file cannot be read, or is not a result.

    Example:
        result = explorer.load("nile.nc")
    """
    tree = _read_tree(_content(path), str(path), math.inf)
    return tree if _is_batch_table(tree) else _checked(tree, str(path))


def load_fit(path: str | os.PathLike[str]) -> xr.DataTree:
    """Like `load`, for a caller that needs the result of one fit."""
    return read_result(_content(path), str(path), math.inf)


def read_result(content: bytes, name: str, most_bytes: float = LIMITS["bytes unpacked"]) -> xr.DataTree:
    """The result in the bytes of the file `name`. It is refused if damaged, or over `most_bytes` once unpacked."""
    return _checked(_read_tree(content, name, most_bytes), name)


def check_is_fit(tree: xr.DataTree, name: str) -> None:
    """Raise an `InputError` that says what `tree` is, if it is one of the other things that a batch writes."""
    if "format_version" in tree.attrs:
        return
    if _is_batch_table(tree):
        raise InputError(
            f"{name} is the summary of a batch, a table with a row for each fit, which explorer.load reads. "
            "For the result of one fit, choose another file in the batch's folder."
        )
    if "held" in tree.data_vars:
        raise InputError(
            f"{name} is the score of one simulated data set in a calibration study. "
            "The study's result is summary.nc, in the same folder."
        )
    if str(tree.attrs.get("status")) == "failed" and "failure" in tree.attrs:
        raise InputError(f"{name} records a job of a batch that could not be fitted: {tree.attrs['failure']}")


def _is_batch_table(tree: xr.DataTree) -> bool:
    return str(tree.attrs.get("sort")) in ("sweep", "per_series") and "job" in tree.coords


def _content(path: str | os.PathLike[str]) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def _unreadable(name: str) -> InputError:
    return InputError(f"{name} is not a Driftscope result, or it is damaged.")


def _read_tree(content: bytes, name: str, most_bytes: float) -> xr.DataTree:
    try:
        _check_size(content, name, most_bytes)
        with xr.open_datatree(io.BytesIO(content), engine="h5netcdf") as stored:
            # Group by group: `load_datatree` does not load a variable that has the name of a group.
            groups = {node.path: node.to_dataset(inherit=False).load() for node in stored.subtree}
        return xr.DataTree.from_dict(groups)
    except InputError:
        raise
    except Exception:  # A damaged file can make HDF5, h5netcdf or xarray raise almost anything.
        raise _unreadable(name) from None


def _checked(result: xr.DataTree, name: str) -> xr.DataTree:
    check_is_fit(result, name)
    try:
        version = int(result.attrs["format_version"])
    except (KeyError, TypeError, ValueError, OverflowError):
        raise _unreadable(name) from None
    if version > FORMAT_VERSION:
        raise InputError(f"{name} has format {version}, from a newer Driftscope. Upgrade to open it.")
    lacking = [key for key in _WORDS if not isinstance(result.attrs.get(key), str)]
    if "log_evidence" in result.attrs:
        numbers = [key for key in ("log_evidence", "evidence_error") if key in result.attrs]
        lacking += [f"number for {key}" for key in numbers if not isinstance(result.attrs[key], float)]
        lacking += [key for key in ("evidence_kind", "evidence_parameters") if key not in result.attrs]
    if "observed_data" not in result.children:
        lacking.append("observed_data")
    for group in filter(result.children.__contains__, _VARIABLES):
        lacking += [f"{group}/{key}" for key in _VARIABLES[group] if key not in result[group].dataset.variables]
    if lacking:
        raise InputError(f"{name} is not a whole Driftscope result: it has no {lacking[0]}.")
    return result


def _check_size(content: bytes, name: str, most_bytes: float) -> None:
    size = inspect_storage(content, name).size
    if size > most_bytes:
        raise InputError(
            f"{name} unpacks to {gigabytes(size, most_bytes)} GB, "
            f"and the page opens up to {in_full(most_bytes / 1e9)} GB. "
            "Open it from Python, with explorer.load."
        )
