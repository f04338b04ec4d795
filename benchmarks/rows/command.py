"""`driftscope run coal` with nothing compiled. The peer is a Python that imports JAX and xarray, and does no more."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

TIMES_ITSELF = True


def seconds_of(*command, **variables):
    """Python may keep bytecode, as it does for an installed package and has done for the peer's libraries."""
    began = time.perf_counter()
    subprocess.run(
        command, env=os.environ | variables | {"PYTHONDONTWRITEBYTECODE": ""}, check=True, capture_output=True
    )
    return time.perf_counter() - began


def runs(keeps_code):
    program = Path(sys.executable).with_name("driftscope")
    with tempfile.TemporaryDirectory() as folder:

        def call(seed):
            cache = Path(folder, "cache" if keeps_code else f"cache{seed}")
            return seconds_of(program, "run", "coal", "--out", Path(folder, "coal.nc"), DRIFTSCOPE_CACHE=str(cache))

        yield call


def ours():
    yield from runs(keeps_code=False)


def peer():
    yield lambda seed: seconds_of(sys.executable, "-c", "import jax, xarray")


def judge(ours, peer):
    return {}
