"""Compiling and running in float64, without touching the caller's JAX settings."""

import logging
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from engines import disk_cache, xla_flags
from engines.code_keys import lowered_key, signature_key
from engines.devices import default_device, find_device
from engines.executables import Executable
from engines.limits import BYTES_IN_NUMBER, check_memory

_LOG = logging.getLogger(__name__)
_CACHED_PROGRAMS = 48

# In JAX 0.10 the older code generator compiles these programs in half the time, and they run as fast.
_COMPILER_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__[:2] == (0, 10) else {}
_LIGHTLY_OPTIMISED = {"xla_backend_optimization_level": 1}
_UNDIVIDED = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}

# What a thread enters while it waits for another's compilation. A pool of workers lends out its place meanwhile.
IDLING: ContextVar[Callable[[], AbstractContextManager[Any]]] = ContextVar("idling", default=nullcontext)


def on_device(tree: Any, choice: str = "auto") -> Any:
    """Put the arrays of `tree` on the device `choice`, in float64. Compiled code runs where its arguments are."""
    with jax.enable_x64(True):
        return jax.device_put(tree, None if choice == "auto" else find_device(choice))


def on_host(tree: Any) -> Any:
    """`tree` with NumPy's arrays. For many small arrays on a CPU this is quicker than `jax.device_get`."""
    return jax.tree.map(np.asarray, tree)


def compile_ahead(work: Callable[[], Any]) -> None:
    """Do `work` in another thread, for the sake of the programs that it compiles. Its result is dropped."""
    settings = dict(jax.config.values)

    def attempt() -> None:
        with jax.default_device(settings["jax_default_device"]):
            if jax.config.values == settings:  # Others that the caller set in a `with` do not reach this thread.
                with suppress(Exception):  # The real call will try again, and raise it where it can be handled.
                    work()

    threading.Thread(target=attempt, name="driftscope-compiler").start()


def _device_of(leaves: list[Any]) -> Any:
    """Where a call runs: on the device that its arrays were put on, or else on the default one."""
    for leaf in leaves:
        if getattr(leaf, "committed", False):
            return leaf.device
    return default_device()


class Program:
    """A function of one hashable argument and some pytrees of arrays, compiled once for each signature.

    Unlike `jax.jit` it can tell beforehand whether a call will compile, it makes concurrent callers wait for one
    compilation, and it forgets the least recently used code, so that a long-lived server does not grow. The code is
    also kept on disk, for later processes.
    """

    def __init__(self, function: Callable[..., Any], *, is_light: bool = False) -> None:
        self.__wrapped__ = function
        self._is_light = is_light
        self._lock = threading.Lock()
        self._entries: OrderedDict[Hashable, _Entry] = OrderedDict()

    @classmethod
    def light(cls, function: Callable[..., Any]) -> "Program":
        """A program that runs seldom. Its machine code is optimised less, which can halve the time to compile it."""
        return cls(function, is_light=True)

    def _entry(self, static: Hashable, arguments: tuple[Any, ...]) -> "_Entry":
        leaves, structure = jax.tree.flatten(arguments)
        signature = (static, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves), _device_of(leaves))
        with self._lock:
            entry = self._entries.setdefault(signature, _Entry(signature))
            self._entries.move_to_end(entry.signature)  # The very same objects, which compare at once.
            if len(self._entries) > _CACHED_PROGRAMS:
                self._entries.popitem(last=False)
        return entry

    def is_ready(self, static: Hashable, *arguments: Any) -> bool:
        """Whether a call with these arguments would run without compiling."""
        return self._entry(static, arguments).executable is not None

    def prepare(self, static: Hashable, *arguments: Any) -> Callable[..., Any]:
        """The compiled function for these arguments. It compiles it, or waits for the thread that is doing so."""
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

    def anticipate(self, static: Hashable, *arguments: Any) -> None:
        """Start to compile in another thread, for a call that is sure to come once the caller has compiled its own."""
        entry = self._entry(static, arguments)
        if entry.executable is None and not entry.lock.locked():
            compile_ahead(partial(self.prepare, static, *arguments))

    def _compile(self, static: Hashable, arguments: tuple[Any, ...]) -> Any:
        xla_flags.warn_if_too_late()
        with jax.enable_x64(True):
            if (folder := disk_cache.folder()) is None:
                executable = Executable.of(self._lower(static, arguments).compile(self._options(static)))
            else:
                executable = self._load_or_compile(folder, static, arguments)
        # The compiler knows what a call will take, so this catches whatever the estimates beforehand have missed.
        check_memory({("method",): executable.memory / BYTES_IN_NUMBER})
        return executable.code

    def _lower(self, static: Hashable, arguments: tuple[Any, ...], *, keep_unused: bool = False) -> jax.stages.Lowered:
        return jax.jit(partial(self.__wrapped__, static), keep_unused=keep_unused).lower(*arguments)

    def _load_or_compile(self, folder: Path, static: Hashable, arguments: tuple[Any, ...]) -> Executable:
        """The code from the disk if it is there and sound. Otherwise it is compiled, and written there."""
        options, devices = self._options(static), [_device_of(jax.tree.leaves(arguments))]
        signature = signature_key(self.__wrapped__, static, arguments, options, devices)
        lower = cache(partial(self._lower, static, arguments, keep_unused=signature is None))
        key = signature or lowered_key(lower(), options, devices)
        if key and (content := disk_cache.read(folder, key)):
            try:
                return Executable.from_bytes(content, arguments, devices, lower)
            except Exception:  # Whatever pickle or XLA objects to, compiling again mends it.
                _LOG.debug("Compiled code could not be loaded.", exc_info=True)
        executable = Executable.of(lower().compile(options))
        if key:
            try:
                disk_cache.write(folder, key, executable.to_bytes(with_structure=signature is not None))
            except Exception:  # Not every backend can serialise its code, and the fit does not need it to.
                _LOG.debug("Compiled code could not be kept.", exc_info=True)
        return executable

    def _options(self, static: Hashable) -> dict[str, Any]:
        options: dict[str, Any] = dict(_COMPILER_OPTIONS)
        if not getattr(static, "divides_work", True):
            options |= _UNDIVIDED
        if self._is_light and "xla_backend_optimization_level" not in os.environ.get("XLA_FLAGS", ""):
            options |= _LIGHTLY_OPTIMISED
        return options

    def __call__(self, static: Hashable, *arguments: Any) -> Any:
        executable = self.prepare(static, *arguments)
        with jax.enable_x64(True):
            return executable(*arguments)


class _Entry:
    def __init__(self, signature: Hashable) -> None:
        self.signature, self.lock = signature, threading.Lock()
        self.executable: Callable[..., Any] | None = None
