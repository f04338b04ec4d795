"""A result as a file of the kind that a suffix names."""

import os
from contextlib import suppress
from pathlib import Path

import xarray as xr

from engines.errors import InputError
from explorer.exports.bands import bands_csv
from explorer.exports.carried import study_of
from explorer.exports.reading import check_is_fit
from explorer.exports.script import bundle, script_of
from explorer.fitting import as_netcdf, write_for
from explorer.panels.reports.report import image, report
from explorer.session.likeness import are_alike

SUFFIXES = (".csv", ".svg", ".html", ".py", ".zip", ".toml", ".nc")


def export(result: xr.DataTree, path: str | os.PathLike[str], *, series: str | None = None) -> None:
    """Write a result, atomically, as the kind of file that the suffix of `path` names.

    Args:
        result: What `fit` or `load` gave.
        path: The file to write. `.csv` is the bands, `.svg` the plots, `.html` a report, `.py` a script that
            reproduces the result, `.zip` that script with its data, `.toml` the study, and `.nc` the result itself.
        series: The name of the series to plot, by default the first.

    Raises:
        InputError: If the suffix is none of those.
        OSError: If the file cannot be written, as for `save`.

    Example:
        explorer.export(result, "report.html")
    """
    suffix = Path(path).suffix.lower()
    prior = None
    if suffix not in SUFFIXES:
        raise InputError(f"Cannot export {Path(path).name}: its suffix must be one of {', '.join(SUFFIXES)}.")
    if suffix != ".nc":
        check_is_fit(result, "This")
    if suffix in (".svg", ".html"):
        with suppress(InputError):  # Without its data or its functions, a study has no prior to draw.
            prior = study_of(result).preview()
    if prior is not None and not ("path" in result.children and are_alike(prior, result, compare_data=False)):
        prior = None
    write_for(result, path, content(result, suffix, series, prior), rescue=suffix == ".nc")


def content(result: xr.DataTree, suffix: str, series: str | None = None, prior: xr.DataTree | None = None) -> bytes:
    """The bytes that `export` writes for `suffix`. `prior` is a preview to draw behind the bands."""
    if suffix == ".nc":
        return as_netcdf(result)
    if suffix == ".zip":
        return bundle(result)
    if suffix in (".svg", ".html"):
        return (image if suffix == ".svg" else report)(result, series, prior).encode()
    if suffix == ".csv":
        return bands_csv(result).encode()
    return (script_of(result) if suffix == ".py" else str(result.attrs["study"])).encode()
