"""The user's own files, which a result carries in its group `files` so that its study can be run again."""

import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import count

import numpy as np
import xarray as xr

from engines.errors import InputError
from engines.results.snapshot import Snapshot
from explorer.builders.study import Study
from explorer.data.files import read_path
from explorer.samples import data_files


def is_pasted(name: str) -> bool:
    """Whether this is the name of a pasted table, of which the user has no file."""
    return re.fullmatch(r"pasted\d*\.txt", name) is not None


def upload_name(name: str, taken: Collection[str | None] = ()) -> str:
    """The name to keep an upload under, so that it passes neither for a sample, a paste nor one of the `taken`.

    It gains a folder, as in `uploaded/nile.csv`. Scripts and Open know a file by its last part, which the user has.
    """
    if name not in data_files() and not is_pasted(name) and name not in taken:
        return name
    names = (f"uploaded{number if number > 1 else ''}/{name}" for number in count(1))
    return next(each for each in names if each not in taken)


def named_files(study: Study) -> list[str]:
    """The tables and the network that a study reads."""
    names = [*(source.values()["file"] for source in study.data), study.method.values().get("network")]
    return list(dict.fromkeys(name for name in names if name and isinstance(name, str)))


def own_files(study: Study) -> dict[str, bytes]:
    """Those that are uploads, or lie beside the study. The samples come with every installation."""
    found = {}
    for name in named_files(study):
        if name in study.files.uploads:
            found[name] = study.files.uploads[name]
        elif study.files.folder is not None:
            with suppress(OSError, ValueError, InputError):
                found[name] = read_path(study.files.folder / name)
    samples = data_files()
    return {name: each for name, each in found.items() if name not in samples or samples[name].read_bytes() != each}


def _group(files: Mapping[str, bytes]) -> dict[str, xr.Dataset]:
    variables = {
        f"file_{number}": (f"byte_{number}", np.frombuffer(content, np.uint8), {"file": name})
        for number, (name, content) in enumerate(files.items())
    }
    return {"files": xr.Dataset(variables)} if files else {}


def result_with(snapshot: Snapshot, files: Mapping[str, bytes]) -> xr.DataTree:
    """The result of `snapshot`, with a group that holds the study's own `files`."""
    return replace(snapshot, groups={**snapshot.groups, **_group(files)}).result


def carrying(result: xr.DataTree, files: Mapping[str, bytes]) -> xr.DataTree:
    """`result`, with a group that holds the study's own `files` if there are any."""
    return result.assign({name: xr.DataTree(group) for name, group in _group(files).items()}) if files else result


def carried_files(result: xr.DataTree) -> dict[str, bytes]:
    """The content of each file that `result` holds, by its name."""
    variables = result["files"].dataset.data_vars.values() if "files" in result.children else ()
    return {str(each.attrs["file"]): each.values.tobytes() for each in variables if "file" in each.attrs}


def study_of(result: xr.DataTree) -> Study:
    """The study of a result. It has no folder, so it can name only samples and the files that came with it."""
    study = Study.from_toml(result.attrs["study"])
    study.files.uploads |= carried_files(result)
    return study
