"""Compiled code as bytes, and back again."""

import pickle
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable


class Executable(NamedTuple):
    """Compiled code, and the bytes of memory that a call of it takes."""

    code: jax.stages.Compiled
    memory: int

    @classmethod
    def of(cls, code: jax.stages.Compiled) -> "Executable":
        if (needs := code.memory_analysis()) is None:
            return cls(code, 0)
        return cls(code, needs.argument_size_in_bytes + needs.output_size_in_bytes + needs.temp_size_in_bytes)

    def to_bytes(self, *, with_structure: bool) -> bytes:
        """`with_structure` keeps the pytree structure of the output too if it can, which spares the reader tracing."""
        serialised, _, structure = serialize_executable.serialize(self.code)
        is_kept = with_structure and _survives_pickling(structure)
        return pickle.dumps((serialised, structure if is_kept else None, self.memory))

    @classmethod
    def from_bytes(
        cls, content: bytes, arguments: Any, devices: Sequence[Any], lower: Callable[[], jax.stages.Lowered]
    ) -> "Executable":
        """Load code that takes `arguments`. It calls `lower` only if the structure of the output was not kept."""
        serialised, structure, memory = pickle.loads(content)
        if b"lapack_" in serialised:
            _load_lapack()
        inputs = jax.tree.structure((arguments, {}))
        output = lower().out_tree if structure is None else structure
        code = serialize_executable.deserialize_and_load(serialised, inputs, output, devices[0].client, devices)
        return cls(code, memory)


def _survives_pickling(structure: Any) -> bool:
    """That of an Equinox module does not, for one: it holds markers that are known by their identity."""
    try:
        return bool(pickle.loads(pickle.dumps(structure)) == structure)
    except (pickle.PickleError, AttributeError, TypeError):
        return False


@cache
def _load_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call of one. Code that calls one before that would crash."""
    jax.jit(jnp.linalg.cholesky).trace(np.eye(2, dtype=np.float32)).lower(lowering_platforms=("cpu",))
