"""The keys under which compiled code is kept on disk. A wrong hit would be a silent wrong answer.

A key from the *signature* of a call spares tracing as well as compiling. It exists only if everything in the signature
is plain data or is defined in this package, whose source is part of the key. Any other call is traced, and gets a key
from its *lowered code*. Both kinds cover the libraries, the compiler's options and the hardware.
"""

import dataclasses
import hashlib
import os
import platform
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from enum import Enum
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np

from engines import xla_flags

_PACKAGE = Path(__file__).parent
_LIBRARIES = ("scipy", "numpyro", "optax", "equinox")  # Those that are imported only when they are needed.
_PLAIN = (type(None), bool, int, float, str, bytes)
_CONTAINERS = (tuple, list, dict, type(None))
# Other libraries add settings of their own as they are imported, so the names are taken once.
_JAX_SETTINGS = sorted(name for name in jax.config.values if not name.startswith("jax_log"))


class _NoSafeKeyError(Exception):
    """The code may depend on something that a description would leave out."""


def signature_key(
    function: Any, static: Any, arguments: Any, options: Mapping[str, Any], devices: Sequence[Any]
) -> str | None:
    """The key of `function(static, *arguments)`, found without tracing it; None if there is no safe one."""
    leaves, structure = jax.tree.flatten(arguments)
    try:
        source = _source_digest()
        if _source_files() != _FILES_AT_IMPORT:  # The code that is running may not be the code that was read.
            return None
        call = _described((function, static, structure))
    except (_NoSafeKeyError, OSError):
        return None
    return _digest(source, call, _array_types(leaves), _surroundings(options, devices))


def lowered_key(lowered: jax.stages.Lowered, options: Mapping[str, Any], devices: Sequence[Any]) -> str | None:
    """The key of code that was lowered with `keep_unused`; None if it calls back into Python, or cannot be read.

    Without `keep_unused` the text would not say which of the arguments the code takes.
    """
    module: Any = lowered.compiler_ir()
    text = module.operation.get_asm(large_elements_limit=None, enable_debug_info=False)
    if "callback" in text:
        return None
    try:  # From JAX 0.12, large constants are left out of the text, and are serialised beside the code.
        constants = [np.asarray(each) for each in lowered._lowering.const_args]
    except (AttributeError, TypeError):
        return None
    contents = [hashlib.sha256(each.tobytes()).hexdigest() for each in constants]
    arrays = _array_types(jax.tree.leaves((lowered.args_info, lowered.out_info)))
    return _digest(text, contents, arrays, _surroundings(options, devices))


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _array_types(leaves: Sequence[Any]) -> list[Any]:
    return [(leaf.shape, str(leaf.dtype), getattr(leaf, "weak_type", False)) for leaf in leaves]


def _described(value: Any) -> Any:
    """`value` as nested lists of strings, which are the same in every process."""
    kind = type(value)
    if kind in _PLAIN or isinstance(value, np.number | np.bool_):
        return [kind.__name__, repr(value)]
    if kind in (tuple, list):
        return [kind.__name__, *map(_described, value)]
    if kind is dict:
        return ["dict", *map(_described, value.items())]
    if kind is frozenset:
        return ["frozenset", *sorted(repr(_described(each)) for each in value)]
    if isinstance(value, jax.tree_util.PyTreeDef):
        return ["tree", _described(value.node_data()), *map(_described, value.children())]
    if isinstance(value, type | FunctionType):
        return _name(value)
    if isinstance(value, Enum):
        return [_name(kind), value.name]
    if isinstance(value, tuple):
        return [_name(kind), *map(_described, value)]
    if dataclasses.is_dataclass(value) and kind.__eq__ is not object.__eq__:
        return [_name(kind), *_described_fields(value)]
    raise _NoSafeKeyError


def _described_fields(instance: Any) -> list[Any]:
    """The fields that make two instances equal, and so let them share code within a process too."""
    described = []
    for field in dataclasses.fields(instance):
        value = getattr(instance, field.name)
        if field.compare:
            described.append([field.name, _described(value)])
        elif isinstance(value, FunctionType):  # A user's function.
            raise _NoSafeKeyError
    return described


def _name(definition: Any) -> str:
    """The full name of a class or function, if the name and the key's versions settle what it does."""
    module, name = definition.__module__ or "", definition.__qualname__
    is_known = module.partition(".")[0] in (__package__, "jax", *_LIBRARIES) or definition in _CONTAINERS
    if not is_known or "<" in name or getattr(definition, "__closure__", None):
        raise _NoSafeKeyError
    if definition not in _CONTAINERS:
        found = getattr(sys.modules.get(module), name, None)
        if getattr(found, "__wrapped__", found) is not definition:  # It was made at run time, or has been replaced.
            raise _NoSafeKeyError
    return f"{module}.{name}"


def _source_files() -> dict[str, tuple[int, int]]:
    """The size and the time of the last change of each source file."""
    files = {}
    for folder, _, names in os.walk(_PACKAGE):
        for path in (os.path.join(folder, name) for name in names if name.endswith(".py")):
            with suppress(OSError):
                found = os.stat(path)
                files[path] = found.st_size, found.st_mtime_ns
    return files


_FILES_AT_IMPORT = _source_files()


@cache
def _source_digest() -> str:
    if not _FILES_AT_IMPORT:  # The package is in an archive, or has no source.
        raise _NoSafeKeyError
    digest = hashlib.sha256()
    for path in map(Path, sorted(_FILES_AT_IMPORT)):
        digest.update(f"\0{path.relative_to(_PACKAGE)}\0".encode() + path.read_bytes())
    return digest.hexdigest()


def _surroundings(options: Mapping[str, Any], devices: Sequence[Any]) -> list[Any]:
    """All that is outside the program and can change its code."""
    settings = jax.config.values
    return [
        _installation(),
        sorted(options.items()),
        os.environ.get("XLA_FLAGS", "").split(),
        xla_flags.CAME_TOO_LATE,
        [(name, settings[name]) for name in _JAX_SETTINGS],
        [(each.id, each.platform, each.device_kind, each.client.platform_version) for each in devices],
    ]


@cache
def _installation() -> list[Any]:
    versions = [sys.version, jax.__version__, jaxlib.__version__, np.__version__]
    for library in _LIBRARIES:
        with suppress(PackageNotFoundError):
            versions.append(f"{library} {version(library)}")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return [versions, platform.system(), platform.machine(), cores, _processor()]


def _processor() -> list[str]:
    """The CPU's model and features, since a home folder may be shared by unlike machines."""
    with suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        if lines := [line for line in first if line.startswith(("model", "flags", "Features", "CPU part"))]:
            return lines
    return [platform.node(), platform.processor()]  # The features are not known, so the code is for this machine alone.
