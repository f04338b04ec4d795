"""Compiling and running in float64, without touching the caller's JAX settings."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from functools import partial
from typing import Any

import jax
import numpy as np

from engines.devices import find_device
from engines.limits import BYTES_IN_NUMBER, check_memory

_CACHED_PROGRAMS = 48
_SMALL_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"

# Before JAX 0.12, XLA runs a scan over small matrices about fifteen times faster with this option. It is read
# once, when the backend starts, and cannot be given to `jit`.
if jax.__version_info__ < (0, 12) and "xla_backend_extra_options" not in os.environ.get("XLA_FLAGS", ""):
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {_SMALL_LOOPS}".strip()

# In JAX 0.10 the older code generator compiles these programs in half the time, and they run as fast.
_COMPILER_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__[:2] == (0, 10) else {}
_UNDIVIDED = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}

# What a thread enters while it waits for another's compilation. A pool of workers lends out its place meanwhile.
IDLING: ContextVar[Callable[[], AbstractContextManager[Any]]] = ContextVar("idling", default=nullcontext)


def on_device(tree: Any, choice: str = "auto") -> Any:
    """Compiled code runs where its arguments are."""
    with jax.enable_x64(True):
        return jax.device_put(tree, None if choice == "auto" else find_device(choice))


def on_host(tree: Any) -> Any:
    """For many small arrays on a CPU this is quicker than `jax.device_get`."""
    return jax.tree.map(np.asarray, tree)


def _within_memory(executable: Any) -> Any:
    """The compiler knows what a call will take, so this catches whatever the estimates beforehand have missed."""
    if (needs := executable.memory_analysis()) is not None:
        size = needs.argument_size_in_bytes + needs.output_size_in_bytes + needs.temp_size_in_bytes
        check_memory({("method",): size / BYTES_IN_NUMBER})
    return executable


class Program:
    """A function of one hashable argument and some pytrees of arrays, compiled once for each signature.

    Unlike `jax.jit` it can tell beforehand whether a call will compile, it makes concurrent callers wait for one
    compilation, and it forgets the least recently used code, so that a long-lived server does not grow.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._lock = threading.Lock()
        self._entries: OrderedDict[Hashable, _Entry] = OrderedDict()

    def _entry(self, static: Hashable, arguments: tuple[Any, ...]) -> "_Entry":
        leaves, structure = jax.tree.flatten(arguments)
        signature = (static, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))
        with self._lock:
            entry = self._entries.setdefault(signature, _Entry(signature))
            self._entries.move_to_end(entry.signature)  # The very same objects, which compare at once.
            if len(self._entries) > _CACHED_PROGRAMS:
                self._entries.popitem(last=False)
        return entry

    def is_ready(self, static: Hashable, *arguments: Any) -> bool:
        return self._entry(static, arguments).executable is not None

    def prepare(self, static: Hashable, *arguments: Any) -> Callable[..., Any]:
        entry = self._entry(static, arguments)
        while entry.executable is None:
            if not entry.lock.acquire(blocking=False):
                with IDLING.get()(), entry.lock:
                    continue
            try:
                entry.executable = entry.executable or self._compile(static, arguments)
            finally:
                entry.lock.release()
        return entry.executable

    def _compile(self, static: Hashable, arguments: tuple[Any, ...]) -> Any:
        with jax.enable_x64(True):
            lowered = jax.jit(partial(self._function, static)).lower(*arguments)
            return _within_memory(lowered.compile(self._options(static)))

    def _options(self, static: Hashable) -> dict[str, Any]:
        return {**_COMPILER_OPTIONS, **({} if getattr(static, "divides_work", True) else _UNDIVIDED)}

    def __call__(self, static: Hashable, *arguments: Any) -> Any:
        executable = self.prepare(static, *arguments)
        with jax.enable_x64(True):
            return executable(*arguments)


class _Entry:
    def __init__(self, signature: Hashable) -> None:
        self.signature, self.lock = signature, threading.Lock()
        self.executable: Callable[..., Any] | None = None
