"""The score and the observed information, by differentiating the filter forwards (Subramani, section 3.4)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from engines.methods.particle.ascent import Scored


def differentiate(function: Callable[[Array], Array], point: Float[Array, " q"], twice: bool) -> Scored:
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
