"""What a worker must have in common with the caller, if a job is to give the same answer on both."""

import hashlib
from importlib.metadata import version
from pathlib import Path

import jax
import jaxlib

import engines
from engines.errors import InputError, listing

_BUNDLED = ("apps", "sample_data")  # A wheel has them inside the package, and a checkout does not.


def source_digest(*packages: Path) -> str:
    """A hash of the Python files of `packages`. It is the same on every system, wherever they are installed."""
    digest = hashlib.sha256()
    for package in packages:
        for parts in sorted(path.relative_to(package).parts for path in package.rglob("*.py")):
            if parts[0] not in _BUNDLED and not any(part.startswith(".") for part in parts):
                digest.update(repr(parts).encode() + package.joinpath(*parts).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]


# It is taken at import, since a worker goes on running the code that it has loaded when the files change.
INSTALLATION = ", ".join(
    [
        f"Driftscope {version('driftscope')}",
        f"source code {source_digest(Path(engines.__file__).parent, Path(__file__).parents[1])}",
        f"JAX {jax.__version__}",
        f"jaxlib {jaxlib.__version__}",
    ]
)


def check_installation(callers: str) -> None:
    """Raise an `InputError` that names each difference between this process's `INSTALLATION` and the caller's."""
    if callers == INSTALLATION:
        return
    here, there = INSTALLATION.split(", "), callers.split(", ")
    raise InputError(
        f"A worker has {listing([each for each in here if each not in there])}, "
        f"but this batch was started with {listing([each for each in there if each not in here])}. "
        "Install the same on every machine, restart the workers, and run the batch again."
    )
