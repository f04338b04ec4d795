"""Operations on whole pytrees of arrays."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool


def tree_where(condition: Bool[Array, ""], if_so: Any, otherwise: Any) -> Any:
    """`if_so` where the condition holds and else `otherwise`, for two pytrees of the same structure."""
    return jax.tree.map(lambda first, second: jnp.where(condition, first, second), if_so, otherwise)
