"""Standard normal noise in bulk, which is the largest cost of a particle filter."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float32, PRNGKeyArray, UInt32

_ROTATIONS, _ROUNDS, _PARITY = (13, 15, 26, 6, 17, 29, 16, 24), 20, 0x1BD11BDA


def _random_bits(key: UInt32[Array, " 2"], size: int) -> UInt32[Array, " size"]:
    """Threefry-2x32 of the counters 0, 1, ... (Salmon, Moraes, Dror and Shaw, 2011), with its two words folded."""
    schedule = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    left, right = schedule[0], schedule[1] + jnp.arange(size, dtype=jnp.uint32)
    for turn in range(_ROUNDS):
        left, by = left + right, _ROTATIONS[turn % 8]
        right = left ^ (right << by | right >> (32 - by))
        if turn % 4 == 3:
            injection = turn // 4 + 1
            left, right = left + schedule[injection % 3], right + schedule[(injection + 1) % 3] + injection
    return left ^ right


def standard_normals(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float32[Array, "..."]:
    """The draws of `jax.random.normal`. On a CPU that makes several passes over memory, and this makes one."""
    bits = _random_bits(jax.random.key_data(key), math.prod(shape))
    lowest = np.nextafter(np.float32(-1), np.float32(0))
    uniform = (bits >> 9).astype(jnp.float32) * 2.0**-22 + lowest
    return math.sqrt(2) * jax.lax.erf_inv(uniform).reshape(shape)
