"""Algebra on small matrices, written out elementwise: inside a scan that is many times faster than LAPACK."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

_SMALL = 6
_NEGLIGIBLE_PIVOT = 1e-14


def product(left: Float[Array, "i j"], right: Float[Array, "j k"]) -> Float[Array, "i k"]:
    """`left @ right`, for two matrices."""
    if left.shape[1] > _SMALL:
        return left @ right
    return jnp.sum(left[:, :, None] * right[None, :, :], axis=1)


def apply(matrix: Float[Array, "i j"], vector: Float[Array, " j"]) -> Float[Array, " i"]:
    """`matrix @ vector`."""
    if len(vector) > _SMALL:
        return matrix @ vector
    return jnp.sum(matrix * vector[None, :], axis=1)


def inner(left: Float[Array, " i"], right: Float[Array, " i"]) -> Float[Array, ""]:
    """`left @ right`, for two vectors."""
    return jnp.sum(left * right)


def symmetric(matrix: Float[Array, "i i"]) -> Float[Array, "i i"]:
    """The symmetric part of `matrix`."""
    return (matrix + matrix.T) / 2


def sandwich(outer: Float[Array, "i j"], middle: Float[Array, "j j"]) -> Float[Array, "i i"]:
    """`outer @ middle @ outer.T`."""
    return symmetric(product(product(outer, middle), outer.T))


def solve(matrix: Float[Array, "d d"], right: Float[Array, "d k"]) -> tuple[Float[Array, "d k"], Float[Array, ""]]:
    """The solution, and the log of the determinant, which is NaN if that is negative."""
    size = len(matrix)
    if size == 1:
        return right / matrix[0, 0], jnp.log(matrix[0, 0])
    if size == 2:
        determinant = matrix[0, 0] * matrix[1, 1] - matrix[0, 1] * matrix[1, 0]
        rows = [matrix[1, 1] * right[0] - matrix[0, 1] * right[1], matrix[0, 0] * right[1] - matrix[1, 0] * right[0]]
        return jnp.stack(rows) / determinant, jnp.log(determinant)
    if size > _SMALL:
        sign, log_determinant = jnp.linalg.slogdet(matrix)
        return jnp.linalg.solve(matrix, right), log_determinant + jnp.log(sign)
    work, index, determinant = jnp.concatenate([matrix, right], axis=1), jnp.arange(size)[:, None], jnp.ones(())
    for column in range(size):  # Gauss-Jordan elimination with partial pivoting.
        chosen = column + jnp.argmax(jnp.abs(work[column:, column]))
        pivot_row = jnp.sum(jnp.where(index == chosen, work, 0.0), axis=0)
        work = jnp.where(index == chosen, work[column], work)
        determinant *= jnp.where(chosen == column, 1, -1) * pivot_row[column]
        pivot_row /= pivot_row[column]
        work = jnp.where(index == column, pivot_row, work - work[:, column, None] * pivot_row)
    return work[:, size:], jnp.log(determinant)


def factorise(covariance: Float[Array, "d d"]) -> tuple[Float[Array, "d d"], Float[Array, "d d"]]:
    """The Cholesky factor of a covariance that may be singular, and a whitener that undoes it.

    A direction with no variance gives a zero column in the factor and a zero row in the whitener, so
    `whitener.T @ whitener` is a generalised inverse. Both have finite gradients.
    """

    def eliminate(rest: tuple[Array, Array], index: Any) -> tuple[tuple[Array, Array], Any]:
        residual, remaining = rest
        pivot = residual[index, index]
        usable = pivot > jnp.maximum(_NEGLIGIBLE_PIVOT * covariance[index, index], 1e-200)
        scale = jnp.where(usable, 1 / jnp.sqrt(jnp.where(usable, pivot, 1.0)), 0.0)
        column, row = residual[:, index] * scale, remaining[index] * scale
        return (residual - jnp.outer(column, column), remaining - jnp.outer(column, row)), (column, row)

    rest, found = (jnp.asarray(covariance), jnp.eye(len(covariance))), []
    if len(covariance) > _SMALL:  # Written out, it would take too long to compile.
        columns, rows = jax.lax.scan(eliminate, rest, jnp.arange(len(covariance)))[1]
        return columns.T, rows
    for index in range(len(covariance)):
        rest, pair = eliminate(rest, index)
        found.append(pair)
    return jnp.stack([column for column, _ in found], axis=1), jnp.stack([row for _, row in found])


def inverse_root(precision: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """An upper triangular matrix that, times its transpose, is the inverse of a positive definite one."""
    if len(precision) <= _SMALL:
        return factorise(precision)[1].T
    return solve_triangular(jnp.linalg.cholesky(precision), jnp.eye(len(precision)), lower=True).T


def positive_part(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """A symmetric matrix with its negative eigenvalues set to zero.

    The eigenvectors are held fixed in differentiation, since their derivatives are infinite at equal eigenvalues.
    """
    if len(matrix) == 1:
        return jnp.maximum(matrix, 0)
    axes = jnp.linalg.eigh(jax.lax.stop_gradient(matrix))[1]
    return product(axes * jnp.maximum(jnp.sum(axes * product(matrix, axes), axis=0), 0), axes.T)
