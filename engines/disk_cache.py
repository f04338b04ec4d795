"""Compiled code on disk, in a folder that only the user can write to, since its files are run."""

import hashlib
import logging
import os
import stat
import tempfile
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path

FOLDER_VARIABLE = "DRIFTSCOPE_CACHE"
MOST_BYTES = 1_000_000_000

_SUFFIX = "-cache"
_CHECKSUM_BYTES = 32


def folder() -> Path | None:
    """The cache's folder; None if the cache is off or refused, or if the caller has set or disabled JAX's own."""
    import jax  # noqa: PLC0415 (slow to import, and a server imports this module before it forks)

    given = os.environ.get(FOLDER_VARIABLE, "")
    settings = jax.config.values
    if given.lower() == "off" or settings["jax_compilation_cache_dir"] is not None:
        return None
    if not settings["jax_enable_compilation_cache"]:
        return None
    try:
        found = _private((Path(given).expanduser() if given else _home()).resolve() / "compiled")
    except (OSError, RuntimeError) as error:
        _warn_once(str(error))
        return None
    _prune_once(found)
    return found


def read(folder: Path, key: str) -> bytes | None:
    """What was written under `key`; None if there is nothing, or if it was cut short or damaged."""
    path = folder / f"{key}{_SUFFIX}"
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, packed = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    if checksum != _checksum(key, packed):
        return None
    with suppress(OSError):
        os.utime(path)  # Pruning goes by the last use, which many file systems do not record.
    return zlib.decompress(packed)


def write(folder: Path, key: str, content: bytes) -> None:
    """Keep `content` under `key`, in place of whatever was there. A reader finds all of it or none."""
    packed = zlib.compress(content, 1)
    try:
        # With the suffix, a file that a killed process leaves behind is pruned in its turn.
        handle, partial = tempfile.mkstemp(_SUFFIX, "partial-", folder)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(key, packed) + packed)
            os.replace(partial, folder / f"{key}{_SUFFIX}")
        finally:
            Path(partial).unlink(missing_ok=True)
    except OSError as error:
        _warn_once(f"cannot write to {folder} ({error.strerror})")


def _checksum(key: str, packed: bytes) -> bytes:
    return hashlib.sha256(key.encode() + packed).digest()


@cache
def _warn_once(cause: str) -> None:
    logging.getLogger(__name__).warning(
        "Compiled code will not be kept: %s. Set %s to another folder, or to off.", cause, FOLDER_VARIABLE
    )


@cache
def _prune_once(folder: Path) -> None:
    prune(folder)


def prune(folder: Path, most_bytes: int = MOST_BYTES) -> None:
    """Remove the entries that were used longest ago. Another process may be doing the same."""
    entries = []
    for path in folder.glob(f"*{_SUFFIX}"):
        with suppress(OSError):
            found = path.stat()
            entries.append((max(found.st_atime, found.st_mtime), found.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > most_bytes:
            with suppress(OSError):
                path.unlink()


def _home() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "")
    return (base if base.is_absolute() else Path.home() / ".cache") / "driftscope"


def _private(folder: Path) -> Path:
    """Whoever can write to its parent could put another in its place, so that is checked too."""
    folder.parent.mkdir(0o700, parents=True, exist_ok=True)
    if hasattr(os, "getuid"):
        parent = folder.parent.stat()
        if parent.st_uid not in (os.getuid(), 0) or (parent.st_mode & 0o022 and not parent.st_mode & stat.S_ISVTX):
            raise OSError(f"others can write to {folder.parent}")
    folder.mkdir(0o700, exist_ok=True)
    if hasattr(os, "getuid"):
        own = folder.lstat()
        if own.st_uid != os.getuid() or own.st_mode & 0o022 or not stat.S_ISDIR(own.st_mode):
            raise OSError(f"{folder} is not a folder that is yours alone")
        folder.chmod(0o700)
    return folder
