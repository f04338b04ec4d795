"""A Python script that runs a study again. A user's text enters it only inside string literals."""

import io
import re
import zipfile
from collections.abc import Collection, Mapping
from importlib.metadata import version

import xarray as xr

from explorer.builders.study import Study
from explorer.exports.carried import carried_files, is_pasted, named_files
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


def script(text: str, own: Mapping[str, bytes] | None = None, note: str = "") -> str:
    """For the study `text`, whose files `own` are the user's even if a sample has the same name.

    A pasted table is written into the script, since the user has no file of it.
    """
    own = own or {}
    names = local_names(text, own)
    files = {name: local for name, local in names.items() if not is_pasted(name)}
    lines = [f"# Written by Driftscope {version('driftscope')}, with JAX {version('jax')}."]
    if note:
        lines.append(f"# {note}")
    if files:
        lines += ["from pathlib import Path", ""]
    lines += ["import explorer", "", f"study = explorer.Study.from_toml({_literal(text)})"]
    for name in filter(is_pasted, names):
        lines.append("# The table that you pasted." if name in own else "# Paste the table again, between the quotes.")
        lines.append(f"study.files.uploads[{name!r}] = {_bytes_literal(own.get(name, b''))}")
    if files:
        lines.append("# Run it in the folder that holds your data.")
    lines += [f"study.files.uploads[{name!r}] = Path({local!r}).read_bytes()" for name, local in files.items()]
    lines += ["result = explorer.fit(study)", 'explorer.save(result, "reproduced.nc")']
    return "\n".join(lines) + "\n"


def script_of(result: xr.DataTree) -> str:
    """The text of a Python script that reproduces `result`."""
    return script(result.attrs["study"], carried_files(result), caveat(result))


def bundle(result: xr.DataTree) -> bytes:
    """A zip of the script, the study, and the files that the result carries."""
    files = carried_files(result)
    text = result.attrs["study"]
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(_SCRIPT, script_of(result))
        archive.writestr(_STUDY, text)
        for name, local in local_names(text, files).items():
            if name in files:
                archive.writestr(local, files[name])
    return content.getvalue()


def _bytes_literal(content: bytes) -> str:
    try:
        return f"{_literal(content.decode())}.encode()"
    except UnicodeDecodeError:
        return repr(content)


def _literal(text: str) -> str:
    """In triple quotes, so that it reads as the study file does."""
    escaped = "".join(
        letter if letter == "\n" or (letter.isprintable() and letter != "\\") else repr(letter)[1:-1] for letter in text
    )
    return '"""\\\n' + re.sub(r'"(?="|\Z)', r'\\"', escaped) + '"""'
