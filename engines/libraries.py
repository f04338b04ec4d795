"""Libraries that are slow to import, and that many fits never use. Each is imported when a name in it is first read.

An annotation that names one must be quoted. SciPy needs no entry: after `import scipy`, its parts load on first use.
"""

import importlib
import threading
from typing import TYPE_CHECKING, Any

import jax

__all__ = ["equinox", "numpyro", "optax"]

_IMPORTING = threading.RLock()


class _Deferred:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("__"):  # Tools that inspect a module's contents ask for these.
            raise AttributeError(attribute)
        # The first use may be in traced code, and an array that the library makes as it loads must not be a tracer.
        with _IMPORTING, jax.core.eval_context():
            return getattr(importlib.import_module(self._name), attribute)


if TYPE_CHECKING:
    import equinox
    import numpyro
    import optax
else:
    equinox, numpyro, optax = _Deferred("equinox"), _Deferred("numpyro"), _Deferred("optax")
