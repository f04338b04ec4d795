"""The one way that a user's file is written: whole or not at all, and with the old file kept if it fails."""

import errno
import itertools
import os
import shutil
import tempfile
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

_WAITS = (0.05, 0.15, 0.3)  # In seconds. On Windows a virus scanner often holds a new file for a moment.
_partials: set[Path] = set()


class WriteError(OSError):
    """A file could not be written, and what it held before is untouched.

    Attributes:
        kept: The file that holds the new content instead, or None.
        result: The result that was being saved or exported, or None.
    """

    def __init__(self, *arguments: Any, kept: Path | None = None) -> None:
        super().__init__(*arguments)
        self.kept = kept
        self.result: Any = None

    @classmethod
    def of(cls, error: OSError, path: str | os.PathLike[str], kept: Path | None = None) -> "WriteError":
        """`error`, said of the file that the user named."""
        return cls(error.errno, error.strerror or str(error), os.fspath(path), kept=kept)

    def __str__(self) -> str:
        instead = f" It was saved as {self.kept} instead." if self.kept else ""
        return f"Cannot write {self.filename}: {self.strerror}.{instead}"


def write(path: str | os.PathLike[str], content: bytes, *, rescue: bool = False) -> None:
    """Write `content` beside `path`, and then put it in that file's place.

    If only the last step fails, as it does on Windows while a program has the file open, the content stays beside
    `path` under another name.

    Args:
        path: The file. If it is a link, the file that it points to is written.
        content: All that the file is to hold.
        rescue: Whether the content took long to make. If so, other folders are tried when this one fails.

    Raises:
        WriteError: If `path` does not hold the content. It says where the content is, if anywhere.
    """
    target, kept = Path(os.path.realpath(path)), None
    try:
        if _is_stream(path):
            Path(path).write_bytes(content)
            return
        with _partial_beside(target) as partial:
            _create(partial, content)
            try:
                _replace(partial, target)
            except OSError:
                with suppress(OSError):
                    kept = partial.rename(_free_name(target))
                raise
    except OSError as error:
        if rescue and kept is None:
            kept = _rescued(target, content)
        raise WriteError.of(error, path, kept) from None


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise a `WriteError` now, before any long work, if `write` is sure to fail."""
    target = Path(os.path.realpath(path))
    try:
        if not _is_stream(path):
            _check_replaceable(target)
            with _partial_beside(target) as partial:
                _create(partial, b"\0")
    except OSError as error:
        raise WriteError.of(error, path) from None


def discard_partials() -> None:
    """Remove the files that are being written. A process calls it if it ends without unwinding its stack."""
    for partial in list(_partials):
        with suppress(OSError):
            partial.unlink()


def _is_stream(path: str | os.PathLike[str]) -> bool:
    """A pipe or a device, such as /dev/null, must be written to and never replaced."""
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


@contextmanager
def _partial_beside(target: Path) -> Iterator[Path]:
    """A name for a plain file. One from `tempfile` would be for its owner alone, and stay so once it was moved."""
    partial = target.parent / f".driftscope-{uuid.uuid4().hex[:12]}"
    _partials.add(partial)
    try:
        yield partial
    finally:
        with suppress(OSError):
            partial.unlink()
        _partials.discard(partial)


def _create(path: Path, content: bytes) -> None:
    with open(path, "xb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())  # A network drive may report only now that it is full.


def _check_replaceable(target: Path) -> None:
    if target.is_dir():
        raise OSError(errno.EISDIR, "it is a folder")
    if target.exists() and not os.access(target, os.W_OK):
        raise OSError(errno.EACCES, "it is read-only")


def _replace(partial: Path, target: Path) -> None:
    _check_replaceable(target)
    with suppress(OSError):  # There may be no old file, or no permissions on this drive.
        shutil.copymode(target, partial)
    for wait in _WAITS:
        with suppress(PermissionError):
            return os.replace(partial, target)
        time.sleep(wait)
    try:
        os.replace(partial, target)
    except PermissionError as error:
        raise OSError(error.errno, f"{error.strerror or error} (another program may have it open)") from None


def _free_name(target: Path) -> Path:
    """For out.nc, the first of out.new.nc, out.new-2.nc and so on that is not taken."""
    marks = itertools.chain(["new"], (f"new-{number}" for number in itertools.count(2)))
    names = (target.parent / f"{target.stem}.{mark}{target.suffix}" for mark in marks)
    return next(name for name in names if not os.path.lexists(name))


def _rescued(target: Path, content: bytes) -> Path | None:
    """A copy in the temporary folder, or else the home folder. It is private, since others may use the first."""
    for folder in (None, os.path.expanduser("~")):
        with suppress(OSError):
            handle, name = tempfile.mkstemp(target.suffix, f"{target.stem[:40]}-", folder)
            try:
                with open(handle, "wb") as file:
                    file.write(content)
            except BaseException:
                os.unlink(name)
                raise
            return Path(name)
    return None
