"""The user's own files, which a result carries in its group `files` so that its study can be run again."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
import xarray as xr

from engines.errors import InputError
from engines.snapshot import Snapshot
from explorer.builders.study import Study
from explorer.data.files import read_path
from explorer.samples import data_files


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
    return replace(snapshot, groups={**snapshot.groups, **_group(files)}).result


def carrying(result: xr.DataTree, files: Mapping[str, bytes]) -> xr.DataTree:
    return result.assign({name: xr.DataTree(group) for name, group in _group(files).items()}) if files else result


def carried_files(result: xr.DataTree) -> dict[str, bytes]:
    variables = result["files"].dataset.data_vars.values() if "files" in result.children else ()
    return {str(each.attrs["file"]): each.values.tobytes() for each in variables if "file" in each.attrs}


def study_of(result: xr.DataTree) -> Study:
    """The study of a result. It has no folder, so it can name only samples and the files that came with it."""
    study = Study.from_toml(result.attrs["study"])
    study.files.uploads |= carried_files(result)
    return study
