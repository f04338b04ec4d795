"""The Gaussian kernel density estimate, with Silverman's rule of thumb for its bandwidth."""

from typing import Any

import jax
from jaxtyping import Array, Bool, Float


def silverman_bandwidth(scale: Any, count: Any) -> Any:
    """The kernel's sd for `count` draws whose own sd, or a robust stand-in for it, is `scale`. NumPy's or JAX's."""
    return 0.9 * scale * count**-0.2


def kernel_density(
    draws: Float[Array, "draws *d"],
    values: Float[Array, "*d points"],
    bandwidth: Float[Array, "*d"] | None = None,
    where: Bool[Array, "draws *d"] | None = None,
) -> Float[Array, "*d points"]:
    """The marginal density of each quantity, estimated from its draws.

    Args:
        draws: The draws of one quantity, or of several along the later axes.
        values: The points at which each quantity's density is wanted.
        bandwidth: The kernel's sd for each quantity. By default it is Silverman's, from the sd of all the draws.
        where: Which of the draws count. By default all do.
    """
    if bandwidth is None:
        bandwidth = silverman_bandwidth(draws.std(axis=0), len(draws))
    heights = jax.scipy.stats.norm.pdf(values, draws[..., None], bandwidth[..., None])
    return heights.mean(axis=0, where=None if where is None else where[..., None])
