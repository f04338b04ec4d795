"""The score and the observed information, by differentiating the filter forwards (Subramani, section 3.4)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


class Scored(NamedTuple):
    """One run of the filter. `information` is minus the Hessian, or zero where it was not asked for."""

    value: Float[Array, ""]
    score: Float[Array, " q"]
    information: Float[Array, "q q"]


def differentiate(function: Callable[[Array], Array], point: Float[Array, " q"], twice: bool) -> Scored:
    """The value and gradient of `function` at `point`, and if `twice` minus its Hessian, all in forward mode."""

    def with_value(at: Array) -> tuple[Array, Array]:
        value = function(at)
        return value, value

    def with_score(at: Array) -> tuple[Array, tuple[Array, Array]]:
        score, value = jax.jacfwd(with_value, has_aux=True)(at)
        return score, (value, score)

    if not twice:
        return Scored(*with_score(point)[1], jnp.zeros((len(point), len(point))))
    hessian, (value, score) = jax.jacfwd(with_score, has_aux=True)(point)
    return Scored(value, score, -hessian)
