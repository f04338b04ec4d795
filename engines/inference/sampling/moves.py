"""The prior as a function of standard normal noise, on the free scale: the logarithm, for a positive state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Bool, Float

from engines.model.diffusion import Diffusion
from engines.model.discretisation.discretised import Series, scope_at
from engines.model.discretisation.dynamics import linear_chain
from engines.model.discretisation.steps import natural
from engines.model.expressions.formula import Scope
from engines.numerics.matrices import apply, factorise
from engines.numerics.pytrees import tree_where


def _euler(
    diffusion: Diffusion, scope: Scope, free: Float[Array, " d"], step: Float[Array, ""]
) -> tuple[Float[Array, " d"], Float[Array, "d wiener"]]:
    """The mean and the loadings of an Euler step on the free scale, by Ito's lemma for a positive state.

    It is cheaper than `steps.gaussian_step`, and smooth near zero, as the samplers' innermost loop needs.
    """
    state = natural(diffusion, free)
    rise, loadings = diffusion.drift(state, scope) * step, diffusion.noise(state, scope) * jnp.sqrt(step)
    if not any(diffusion.positive):
        return free + rise, loadings
    positive = np.array(diffusion.positive)
    level = jnp.where(positive, state, 1.0)
    growth, decay = jnp.where(positive & (rise > 0), rise / level, 0.0), jnp.where(rise > 0, 0.0, rise / level)
    loadings /= (level * (1 + growth))[:, None]
    return free + jnp.where(positive, jnp.log1p(growth) + decay - jnp.sum(loadings**2, axis=1) / 2, rise), loadings


def noise_width(diffusion: Diffusion) -> int:
    """How many standard normal numbers drive one step."""
    return max(diffusion.dimension, diffusion.noise_dimension if diffusion.why_not_gaussian() else 0)


def takes_noise(series: Series) -> Bool[Array, "*series nodes 1"]:
    """The first node and those that end a step of some length. Ties and padding only copy the state."""
    return (jnp.diff(series.time, prepend=-1.0) > 0)[..., None]


def _widened(diffusion: Diffusion, loadings: Float[Array, "d k"]) -> Float[Array, "d width"]:
    return jnp.pad(loadings, ((0, 0), (0, noise_width(diffusion) - loadings.shape[1])))


class Move(NamedTuple):
    """The step into a node. It is affine, unless it is an Euler step: one with `data` and a positive `length`."""

    matrix: Float[Array, "*nodes d d"]
    offset: Float[Array, "*nodes d"]
    loadings: Float[Array, "*nodes d width"]
    length: Float[Array, "*nodes"]
    data: dict[str, Float[Array, "*nodes"]]

    def law(
        self, diffusion: Diffusion, parameters: Scope, before: Float[Array, " d"]
    ) -> tuple[Float[Array, " d"], Float[Array, "d width"]]:
        """The mean and the loadings of the node's state given the one `before`: it is mean + loadings @ noise."""
        affine = apply(self.matrix, before) + self.offset, self.loadings
        if not self.data:
            return affine
        mean, loadings = _euler(diffusion, {**self.data, **parameters}, before, self.length)
        return tree_where(self.length > 0, (mean, _widened(diffusion, loadings)), affine)


def initial_law(diffusion: Diffusion, series: Series, parameters: Scope) -> tuple[Array, Array]:
    """A mean and an sd on the free scale. For a positive state they are Laplace's, and `initial_excess` the rest."""
    mean, sd = diffusion.initial(scope_at(series.data, 0, parameters))
    if not any(diffusion.positive):
        return mean, sd
    positive = np.array(diffusion.positive)
    level = jnp.where(positive, mean, 1.0)
    larger = (jnp.abs(level) + jnp.sqrt(level**2 + 4 * sd**2)) / 2
    mode = jnp.where(level >= 0, larger, sd**2 / larger)
    return jnp.where(positive, jnp.log(mode), mean), jnp.where(positive, sd / jnp.sqrt(sd**2 + mode**2), sd)


def initial_excess(
    diffusion: Diffusion, series: Series, parameters: Scope, free: Float[Array, " d"]
) -> Float[Array, ""]:
    """The log of the Gaussian truncated at zero, over the log-normal that `initial_law` puts in its place."""
    if not any(diffusion.positive):
        return jnp.zeros(())
    mean, sd = diffusion.initial(scope_at(series.data, 0, parameters))
    centre, free_sd = initial_law(diffusion, series, parameters)
    applies = np.array(diffusion.positive) & (sd > 0)
    sd, free_sd = jnp.where(applies, sd, 1.0), jnp.where(applies, free_sd, 1.0)
    truncated = -(((natural(diffusion, free) - mean) / sd) ** 2) / 2 - jnp.log(sd) - log_ndtr(mean / sd) + free
    return jnp.sum(jnp.where(applies, truncated + ((free - centre) / free_sd) ** 2 / 2 + jnp.log(free_sd), 0.0))


def moves(diffusion: Diffusion, series: Series, parameters: Scope) -> Move:
    """The step into every node. The first is the initial law."""
    size, nodes = diffusion.dimension, len(series.time)
    lengths = jnp.diff(series.time, prepend=series.time[0])
    if diffusion.why_not_gaussian():
        # A step of no length reads its data in mid-window, since at an end the coefficients may be infinite.
        source = jnp.where(lengths > 0, jnp.arange(nodes) - 1, jnp.argmax(series.time > series.time[-1] / 3))
        data = {name: column[source] for name, column in series.data.items()}
        matrix, offset = jnp.tile(jnp.eye(size), (nodes, 1, 1)), jnp.zeros((nodes, size))
        loadings = jnp.zeros((nodes, size, noise_width(diffusion)))
    else:
        _, transitions = linear_chain(diffusion, series, parameters)
        matrix, offset, covariance = (jnp.roll(each, 1, axis=0) for each in transitions)
        loadings, data = jax.vmap(factorise)(covariance)[0], {}
    mean, sd = initial_law(diffusion, series, parameters)
    first = _widened(diffusion, jnp.diag(sd))
    return Move(matrix.at[0].set(0.0), offset.at[0].set(mean), loadings.at[0].set(first), lengths, data)
