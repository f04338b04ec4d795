"""The Gaussian transition of a linear SDE over one step. The drift matrix is never inverted: it may be singular."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from engines.numerics.matrices import apply, product, sandwich

_DOUBLINGS = 16
_TAYLOR_ORDER = 6
_FEW_STATES = 6  # Up to this many, whole matrices are as quick as blocks, and compile sooner.
_MOST_BLOCKS, _LARGEST_BLOCK = 8, 16  # Past these, code for each block would take too long to compile.

Blocks = tuple[int, ...]
"""The sizes of the blocks of a block diagonal matrix. Empty if nothing is known of its form."""


class Coefficients(NamedTuple):
    """dx = (matrix x + offset) dt + dM, where dM has the covariance `diffusion` dt."""

    matrix: Float[Array, "d d"]
    offset: Float[Array, " d"]
    diffusion: Float[Array, "d d"]


class Transition(NamedTuple):
    """The next state is `matrix` times this one, plus a Gaussian with the mean `offset`."""

    matrix: Float[Array, "*steps d d"]
    offset: Float[Array, "*steps d"]
    covariance: Float[Array, "*steps d d"]

    def push(self, mean: Float[Array, " d"], covariance: Float[Array, "d d"]) -> tuple[Array, Array]:
        """The mean and the covariance after the step, from those before it."""
        return apply(self.matrix, mean) + self.offset, sandwich(self.matrix, covariance) + self.covariance

    def then(self, later: "Transition") -> "Transition":
        """The transition over this step followed by the `later` one."""
        return Transition(product(later.matrix, self.matrix), *later.push(self.offset, self.covariance))


def block_slices(blocks: Blocks) -> list[slice]:
    """The rows of each block; or none, where working block by block would not pay."""
    if sum(blocks) <= _FEW_STATES or not 1 < len(blocks) <= _MOST_BLOCKS or max(blocks) > _LARGEST_BLOCK:
        return []
    return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(blocks, initial=0))]


def block_product(blocks: Blocks, matrix: Float[Array, "d d"], right: Float[Array, "d k"]) -> Float[Array, "d k"]:
    """`matrix @ right` for a block diagonal `matrix`. As sums of rows it fuses with the loop around it."""
    if not (slices := block_slices(blocks)):
        return product(matrix, right)
    return jnp.concatenate(
        [sum(matrix[own, index, None] * right[index] for index in range(own.start, own.stop)) for own in slices]
    )


def _growth(exponent: Float[Array, "..."]) -> Float[Array, "..."]:
    """(exp(z) - 1) / z, with the right derivative at zero."""
    small = jnp.abs(exponent) < 1e-4
    safe = jnp.where(small, 1.0, exponent)
    return jnp.where(small, 1 + exponent / 2 + exponent**2 / 6 + exponent**3 / 24, jnp.expm1(safe) / safe)


def constant_transition(coefficients: Coefficients, step: Float[Array, ""]) -> Transition:
    """Exact for all practical steps: a Taylor series over a tiny part of the step, doubled until it spans the whole.

    Van Loan's block exponential would overflow for a strongly damped state. This stays stable until the step
    is some 100,000 times the fastest time scale.
    """
    matrix, offset, diffusion = (each * step for each in coefficients)
    if len(matrix) == 1:
        return Transition(jnp.exp(matrix), offset * _growth(matrix[0]), diffusion * _growth(2 * matrix))
    matrix, offset, diffusion = (each / 2**_DOUBLINGS for each in (matrix, offset, diffusion))
    tiny = Transition(matrix, offset, diffusion)  # Its matrix is kept less the identity, so no digits are lost.
    for order in range(_TAYLOR_ORDER, 1, -1):
        half_term = product(matrix, tiny.covariance) / order
        mean = offset + apply(matrix, tiny.offset) / order
        tiny = Transition(matrix + product(matrix, tiny.matrix) / order, mean, diffusion + half_term + half_term.T)

    def double(half: Transition, _: None) -> tuple[Transition, None]:
        whole = half._replace(matrix=half.matrix + jnp.eye(len(matrix)))
        excess = 2 * half.matrix + product(half.matrix, half.matrix)
        return Transition(excess, *whole.push(half.offset, half.covariance)), None

    result, _ = jax.lax.scan(double, tiny, length=_DOUBLINGS)
    return result._replace(matrix=result.matrix + jnp.eye(len(matrix)))


def transition_by_blocks(blocks: Blocks, coefficients: Coefficients, step: Float[Array, ""]) -> Transition:
    """As `constant_transition`, for independent `blocks` of states. The cost is the sum of their cubes."""
    if not (slices := block_slices(blocks)):
        return constant_transition(coefficients, step)
    matrix, offset, diffusion = coefficients
    parts = [
        constant_transition(Coefficients(matrix[own, own], offset[own], diffusion[own, own]), step) for own in slices
    ]
    matrices, offsets, covariances = zip(*parts, strict=True)
    return Transition(block_diag(*matrices), jnp.concatenate(offsets), block_diag(*covariances))


def varying_transition(coefficients_at: Callable[[Array], Coefficients], step: Float[Array, ""]) -> Transition:
    """Fourth order in the step, by the commutator-free Magnus method of Blanes and Moan.

    `coefficients_at` takes the time since the start of the step.
    """
    gauss = math.sqrt(3) / 6
    at_nodes = jax.vmap(coefficients_at)(step * jnp.array([0.5 - gauss, 0.5 + gauss]))
    blended = jax.tree.map(lambda pair: (0.5 + 2 * gauss) * pair + (0.5 - 2 * gauss) * pair[::-1], at_nodes)
    # One weight is negative, so across a jump in the noise the blend can have a negative variance.
    is_valid = jnp.all(jnp.diagonal(blended.diffusion, axis1=1, axis2=2) >= 0)
    blended = blended._replace(diffusion=jnp.where(is_valid, blended.diffusion, at_nodes.diffusion))
    halves = jax.vmap(constant_transition, (0, None))(blended, step / 2)
    first, second = (Transition(*(each[half] for each in halves)) for half in (0, 1))
    return first.then(second)
