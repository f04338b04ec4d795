"""Driftscope's JAX engines. Studies reach them through `explorer`; only the names in `__all__` are public."""

from engines import xla_flags  # noqa: F401 (it must set XLA's flags before any array is made)
from engines.errors import InputError

__all__ = ["InputError"]
