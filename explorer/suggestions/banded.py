"""The posterior of a level and of fixed seasons, given Gaussian readings of their sum.

The level is Markov, so its precision matrix over all the times is banded (Rue and Held, Gaussian Markov Random Fields,
chapter 2). A fixed season is a regression on sines and cosines, which is solved by a Schur complement. LAPACK does both
in a millisecond or so, where the methods of `engines` would first compile each candidate for many seconds.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from explorer.suggestions.forms import MATERN_ORDERS, Form, Priors
from explorer.suggestions.record import Record, Rows

_TIE = 0.01  # Rows that are closer than this share of the usual gap have one node, which keeps the matrix well posed.

Blocks = Float[np.ndarray, "nodes d d"]


class Chain(NamedTuple):
    """The level's law: each node is `transition` times the one before, plus noise. A series opens with a zero one."""

    transition: Blocks
    covariance: Blocks
    precision: Blocks  # Of the noise.
    diagonal: Blocks  # Of the whole path's precision.
    below: Blocks  # Its block for each node and the one before.
    log_determinant: float  # Of the whole path's covariance.


class Posterior(NamedTuple):
    """Of the sum at each row, less the prior's centre. `log_occam` is the log evidence less the fit at `mean`."""

    mean: Rows
    variance: Rows
    log_occam: float


class Layout:
    """What does not depend on the parameters: the nodes, and the regressors, whose coefficients are standard normal."""

    def __init__(self, record: Record, form: Form, priors: Priors) -> None:
        self.record, self.form, self.priors = record, form, priors
        opens = np.diff(record.series, prepend=-1) > 0
        is_new = opens | (np.diff(record.time, prepend=0) > _TIE * record.gap)
        self.node, self.first_rows = np.cumsum(is_new) - 1, np.flatnonzero(is_new)
        self.opens, time = opens[is_new], record.time[is_new]
        self.steps = np.where(self.opens, time, np.diff(time, prepend=0))
        columns = [np.full(len(record.time), priors.level_sd)] if form.level in MATERN_ORDERS else []
        for season, sd in zip(form.seasons, priors.season_sds, strict=True):
            waves = np.exp(2j * np.pi * np.arange(1, season.harmonics + 1)[:, None] * record.time / season.period)
            waves[1:] -= waves[0].real  # The first state of a seasonal component is the sum of its harmonics.
            columns += [*(sd * waves.real), *(sd * waves.imag)]
        self.regressors = np.column_stack(columns) if columns else np.zeros((len(record.time), 0))

    def chain(self, values: Mapping[str, float]) -> Chain:
        """The level's law at these values of the parameters."""
        step, priors = self.steps[:, None, None], self.priors
        if self.form.level == "walk":
            transition, noise, start = np.ones_like(step), values["sigma"] ** 2 * step, [priors.level_sd]
        elif self.form.level == "reverting":
            transition, start = np.exp(-step / values["length"]), [values["amplitude"]]
            noise = -(values["amplitude"] ** 2) * np.expm1(-2 * step / values["length"])
        elif self.form.level == "smooth":
            rate, sd = np.sqrt(3) / values["length"], values["amplitude"]
            lag, start = rate * step, [sd, sd * rate]
            transition = np.exp(-lag) * np.block([[1 + lag, step], [-rate * lag, 1 - lag]])
            grown, left = scipy.special.gammainc(3, 2 * lag), np.exp(-2 * lag)  # No digits are lost in a short step.
            shared = 2 * rate * lag**2 * left
            noise = sd**2 * np.block([[grown, shared], [shared, rate**2 * (grown + 4 * lag * left)]])
        else:
            transition, start = np.eye(2) + step * np.eye(2, k=1), [priors.level_sd, priors.slope_sd]
            noise = values["sigma_slope"] ** 2 * np.block([[step**3 / 3, step**2 / 2], [step**2 / 2, step]])
            noise[:, 0, 0] += values["sigma"] ** 2 * self.steps
        opening = transition[self.opens] * start
        noise[self.opens] += opening @ opening.mT
        transition[self.opens] = 0
        precision, determinant = _inverse(noise)
        below = -precision @ transition
        diagonal = precision - np.roll(transition.mT @ below, -1, axis=0)
        return Chain(transition, noise, precision, diagonal, below, float(np.log(determinant).sum()))

    def posterior(self, chain: Chain, readings: Rows, weights: Rows, with_variance: bool = False) -> Posterior:
        """`weights` are the precisions of the readings. The variance is zero unless it is asked for."""
        nodes, size = chain.diagonal.shape[:2]
        diagonal = chain.diagonal.copy()
        diagonal[:, 0, 0] += np.bincount(self.node, weights)
        factor = _cholesky(diagonal, chain.below)

        columns = np.column_stack([self.regressors, readings])
        weighted = weights[:, None] * columns
        sums = np.zeros((nodes * size, columns.shape[1]), order="F")
        sums[::size] = weighted if nodes == len(weights) else np.add.reduceat(weighted, self.first_rows)
        smoothed = scipy.linalg.cho_solve_banded((factor, True), sums, check_finite=False).reshape(nodes, size, -1)
        left = columns - smoothed[self.node, 0]  # What the level cannot follow of each column.

        products = np.stack([weighted[rows].T @ left[rows] for rows in self.record.slices])
        schur = products[:, :-1, :-1] + np.eye(self.regressors.shape[1])
        coefficients = np.linalg.solve(schur, products[:, :-1, -1:])[..., 0]
        at_rows = coefficients[self.record.series]
        path = smoothed[..., -1] - np.einsum("ndp,np->nd", smoothed[..., :-1], at_rows[self.first_rows])
        mean = path[self.node, 0] + np.einsum("np,np->n", self.regressors, at_rows)

        noise = path - np.einsum("nij,nj->ni", chain.transition, np.roll(path, 1, axis=0))
        squares = np.einsum("ni,nij,nj->", noise, chain.precision, noise) + np.sum(coefficients**2)
        logs = chain.log_determinant + 2 * np.log(factor[0]).sum() + np.linalg.slogdet(schur)[1].sum()
        variance = np.zeros(len(mean))
        if with_variance:
            variance = _level_variances(diagonal, chain.below, factor)[self.node]
            for rows, covariance in zip(self.record.slices, np.linalg.inv(schur), strict=True):
                variance[rows] += np.sum(left[rows, :-1] @ covariance * left[rows, :-1], axis=1)
        return Posterior(mean, variance, -float(squares + logs) / 2)

    def predictions(self, chain: Chain, readings: Rows, weights: Rows) -> tuple[Rows, Rows]:
        """The mean and the variance of the sum at each row given the rows before it, by the Kalman filter."""
        size = chain.diagonal.shape[1]
        loadings = np.column_stack([np.ones(len(readings)), np.zeros((len(readings), size - 1)), self.regressors])
        means, variances = np.zeros((2, len(readings)))
        for rows in self.record.slices:
            mean, covariance = np.zeros(loadings.shape[1]), np.eye(loadings.shape[1])
            for row in range(rows.start, rows.stop):
                if self.first_rows[node := self.node[row]] == row:
                    transition = chain.transition[node]
                    mean[:size], covariance[:size] = transition @ mean[:size], transition @ covariance[:size]
                    covariance[:, :size] = covariance[:, :size] @ transition.T
                    covariance[:size, :size] += chain.covariance[node]
                shared = covariance @ loadings[row]
                means[row], variances[row] = mean @ loadings[row], shared @ loadings[row]
                total = variances[row] + 1 / weights[row]
                mean += shared * ((readings[row] - means[row]) / total)
                covariance -= shared[:, None] * shared / total
        return means, np.maximum(variances, 0)


def _inverse(blocks: Blocks) -> tuple[Blocks, Float[np.ndarray, " nodes"]]:
    """The inverses and the determinants of symmetric blocks of size 1 or 2, far quicker than by `numpy.linalg`."""
    if blocks.shape[1] == 1:
        return 1 / blocks, blocks[:, 0, 0]
    determinant = blocks[:, 0, 0] * blocks[:, 1, 1] - blocks[:, 0, 1] ** 2
    return blocks[:, ::-1, ::-1] * np.array([[1, -1], [-1, 1]]) / determinant[:, None, None], determinant


def _cholesky(diagonal: Blocks, below: Blocks) -> Float[np.ndarray, "bands states"]:
    """The lower factor of a block tridiagonal matrix, in LAPACK's banded form."""
    nodes, size = diagonal.shape[:2]
    bands = np.zeros((2 * size, nodes, size))
    for row, column in np.ndindex(size, size):
        if row >= column:
            bands[row - column, :, column] = diagonal[:, row, column]
        bands[size + row - column, :-1, column] = below[1:, row, column]
    return scipy.linalg.cholesky_banded(bands.reshape(2 * size, -1), lower=True, check_finite=False)


def _level_variances(diagonal: Blocks, below: Blocks, factor: np.ndarray) -> Float[np.ndarray, " nodes"]:
    """A node's precision is the sum of its pivots in a forward and a backward elimination, less its own block."""
    nodes, size = diagonal.shape[:2]

    def pivots(factor: np.ndarray) -> Blocks:
        roots = np.zeros((nodes, size, size))
        for row, column in zip(*np.tril_indices(size), strict=True):
            roots[:, row, column] = factor[row - column, column::size]
        return roots @ roots.mT

    backward = _cholesky(diagonal[::-1], np.roll(below[::-1].mT, 1, axis=0))
    return _inverse(pivots(factor) + pivots(backward)[::-1] - diagonal)[0][:, 0, 0]
