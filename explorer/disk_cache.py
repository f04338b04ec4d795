"""JAX's cache of compiled code on disk, in a folder that only the user can write to, since its files are run."""

import logging
import os
import stat
from contextlib import suppress
from pathlib import Path

FOLDER_VARIABLE = "DRIFTSCOPE_CACHE"
MOST_BYTES = 1_000_000_000


def enable() -> Path | None:
    """Turn the cache on and give its folder; None if it is off or refused, or if the caller has set JAX's own."""
    import jax

    given, settings = os.environ.get(FOLDER_VARIABLE, ""), jax.config.values
    if given.lower() == "off" or settings["jax_compilation_cache_dir"] is not None:
        return None
    if not settings["jax_enable_compilation_cache"]:
        return None
    try:
        folder = _private((Path(given).expanduser() if given else _home()).resolve() / "compiled")
    except (OSError, RuntimeError) as error:
        logging.getLogger(__name__).warning(
            "Compiled code will not be kept: %s. Set %s to another folder, or to off.", error, FOLDER_VARIABLE
        )
        return None
    prune(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return folder


def prune(folder: Path, most_bytes: int = MOST_BYTES) -> None:
    """Remove the entries that were used longest ago. Another process may be doing the same."""
    entries = []
    for path in folder.glob("*-cache"):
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
