"""What the page can open. A study from a link or an upload has no folder, so it names no path on the server."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from engines.errors import InputError
from explorer.builders.study import Study
from explorer.exports import link
from explorer.exports.carried import study_of, upload_name
from explorer.exports.reading import SIGNATURE, load_fit, read_result
from explorer.samples import OPENING_EXAMPLE, data_files, study_files
from explorer.session.session import Session

StudyLike = Study | xr.DataTree | str | os.PathLike[str]
_MOST_STUDY_BYTES = 2_000_000


class Opening(NamedTuple):
    """A `result` with a `remark` is shown beside a study that is not its own."""

    study: Study
    result: xr.DataTree | None = None
    expected: Sequence[str] = ()
    remark: str = ""

    def adopt(self, uploads: Mapping[str, bytes]) -> None:
        """Keep the visitor's uploads. One with a sample's name is renamed, unless this study is waiting for it."""
        files = self.study.files
        kept = {name: each for name, each in uploads.items() if name not in data_files() or name in self.expected}
        for name, content in uploads.items():
            if name not in kept and files.uploads.get(name) != content:
                kept[upload_name(name, kept)] = content
        files.uploads = kept | files.uploads

    def session(self) -> Session:
        session = Session(self.study, self.expected)
        session.remark = self.remark
        if self.result is not None:
            session.reopen(self.result, is_foreign=bool(self.remark))
        return session


def opening(what: StudyLike, standing: Study | None = None) -> Opening:
    """From Python. The `standing` study stays in the controls if a result's own cannot be reopened."""
    if isinstance(what, Study):
        return Opening(what)
    if isinstance(what, xr.DataTree):
        try:
            return Opening(study_of(what), what)
        except InputError as error:
            remark = f"The plots are the result's, but the controls are not: its study cannot be reopened. {error}"
            return Opening(standing or Study.example(OPENING_EXAMPLE), what, remark=remark)
    is_name = isinstance(what, str) and (what in study_files() or not os.path.splitext(what)[1])
    if is_name and not os.path.isfile(what):
        return Opening(Study.example(str(what)))
    return opening(load_fit(what), standing) if Path(what).suffix.lower() == ".nc" else Opening(Study.load(what))


def from_link(value: str, otherwise: Opening, provided: Mapping[str, bytes]) -> Opening:
    """`provided` are the files of the study that the page opens on, which every visitor has."""
    try:
        linked = link.unpack(value)
    except InputError as error:
        return Opening(otherwise.study, remark=f"The link could not be opened, so this is another study. {error}")
    linked.study.files.uploads |= {name: each for name, each in provided.items() if name not in linked.uploads}
    return Opening(linked.study, expected=linked.uploads)


def from_upload(name: str, content: bytes, standing: Study) -> Opening:
    """What to open for the uploaded file `name`, a study or a result. `standing` is the study now open."""
    if content.startswith(SIGNATURE):
        return opening(read_result(content, name), standing)
    if Path(name).suffix.lower() not in (".toml", ".txt"):
        raise InputError(f"{name} is neither a study nor a result. A table is uploaded under Data, and a zip unpacked.")
    if len(content) > _MOST_STUDY_BYTES:
        raise InputError(f"{name} is larger than {_MOST_STUDY_BYTES / 1e6:g} MB, the most that a study may be.")
    try:
        return Opening(Study.from_toml(content.decode()))
    except UnicodeDecodeError:
        raise InputError(f"Cannot read {name}: it is not UTF-8 text.") from None
