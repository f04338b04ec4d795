"""A Python script that runs a study again. A user's text enters it only inside string literals."""

import io
import re
import zipfile
from collections.abc import Collection
from importlib.metadata import version

import xarray as xr

from explorer.builders.study import Study
from explorer.exports.carried import carried_files, named_files
from explorer.exports.standing import is_partial
from explorer.samples import data_files

_SCRIPT, _STUDY = "reproduce.py", "study.toml"


def caveat(result: xr.DataTree) -> str:
    """Why running its study will not give this very result, if it will not."""
    if is_partial(result):
        return "This result is of a run that had not ended. The script runs to the end."
    if result.attrs.get("refit"):
        return "This result is a refit. The script starts afresh, as Run does, and may differ a little."
    return ""


def local_names(text: str, own: Collection[str]) -> dict[str, str]:
    """For each file that is no sample, the plain name under which the script looks for it: never a path."""
    chosen: dict[str, str] = {}
    for name in named_files(Study.from_toml(text)):
        if name in own or name not in data_files():
            local = re.sub(r'[\x00-\x1f<>:"|?*]', "_", re.split(r"[/\\]", name)[-1]).lstrip(".")
            while local.lower() in ("", _SCRIPT, _STUDY, *map(str.lower, chosen.values())) or local.endswith(".py"):
                local += "_"
            chosen[name] = local
    return chosen


def script(text: str, own: Collection[str] = (), note: str = "") -> str:
    """For the study `text`, whose files `own` are the user's even if a sample has the same name."""
    files = local_names(text, own)
    lines = [f"# Written by Driftscope {version('driftscope')}, with JAX {version('jax')}."]
    lines += [f"# {note}"] * bool(note) + ["from pathlib import Path", ""] * bool(files)
    lines += ["import explorer", "", f"study = explorer.Study.from_toml({_literal(text)})"]
    lines += ["# Run it in the folder that holds your data."] * bool(files)
    lines += [f"study.files.uploads[{name!r}] = Path({local!r}).read_bytes()" for name, local in files.items()]
    lines += ["result = explorer.fit(study)", 'explorer.save(result, "reproduced.nc")']
    return "\n".join(lines) + "\n"


def script_of(result: xr.DataTree) -> str:
    return script(result.attrs["study"], carried_files(result), caveat(result))


def bundle(result: xr.DataTree) -> bytes:
    """A zip of the script, the study, and the files that the result carries."""
    files, text = carried_files(result), result.attrs["study"]
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(_SCRIPT, script_of(result))
        archive.writestr(_STUDY, text)
        for name, local in local_names(text, files).items():
            if name in files:
                archive.writestr(local, files[name])
    return content.getvalue()


def _literal(text: str) -> str:
    """In triple quotes, so that it reads as the study file does."""
    escaped = "".join(
        letter if letter == "\n" or (letter.isprintable() and letter != "\\") else repr(letter)[1:-1] for letter in text
    )
    return '"""\\\n' + re.sub(r'"(?="|\Z)', r'\\"', escaped) + '"""'
