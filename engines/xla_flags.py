"""What Driftscope sets in XLA's environment. This module imports no JAX, so that it can run first.

Before JAX 0.12, XLA runs a scan over small matrices about fifteen times faster with one option in `XLA_FLAGS`. It is
read once, when JAX's backend starts, and cannot be given to `jit`. So is the choice of how to take a GPU's memory.
"""

import logging
import os
import sys
from functools import cache
from importlib.metadata import version

_SMALL_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"
_MEMORY_VARIABLES = (
    "XLA_PYTHON_CLIENT_PREALLOCATE",
    "XLA_PYTHON_CLIENT_ALLOCATOR",
    "XLA_PYTHON_CLIENT_MEM_FRACTION",
    "XLA_CLIENT_MEM_FRACTION",
)


def _has_jax_started() -> bool:
    bridge = sys.modules.get("jax._src.xla_bridge")  # No public function answers this without starting it.
    return bridge is not None and bridge.backends_are_initialized()


def _add_option() -> bool:
    """Add the option if it is needed, and say whether it came too late."""
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_backend_extra_options" in flags or tuple(map(int, version("jax").split(".")[:2])) >= (0, 12):
        return False
    os.environ["XLA_FLAGS"] = f"{flags} {_SMALL_LOOPS}".strip()
    return _has_jax_started()


def _share_gpu_memory() -> None:
    """JAX takes 75% of a GPU as it starts, which leaves too little for a second server process or Dask worker."""
    if not any(os.environ.get(name) for name in _MEMORY_VARIABLES):
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"


_share_gpu_memory()
CAME_TOO_LATE = _add_option()


@cache
def warn_if_too_late() -> None:
    """Say, once, that fits will be slower than they need be."""
    if CAME_TOO_LATE:
        logging.getLogger(__name__).warning(
            "JAX had started before Driftscope was imported, so fits may take several times as long. "
            "Import explorer before making any JAX array, or upgrade JAX to 0.12."
        )
