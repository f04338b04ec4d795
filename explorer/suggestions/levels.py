"""The quick fit of a candidate with a hidden level, under each family of observations."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from engines.errors import InputError
from explorer.suggestions.banded import Chain, Layout
from explorer.suggestions.forms import DEGREES_OF_FREEDOM, Form, linked, priors_for
from explorer.suggestions.record import Record, Rows

_MOST_SWEEPS, _SETTLED, _SETTLED_WEIGHTS, _LONGEST_MOVE = 60, 1e-5, 1e-3, 2.0
_NODES = 15  # Of the quadrature over a predicted log rate.
_LEAST_RANK = 1e-15


class Sites(NamedTuple):
    """Gaussian readings that stand for the rows, with their precisions, and the evidence that they give."""

    readings: Rows
    weights: Rows
    log_evidence: float


class LevelFit:
    """The evidence is exact for `gaussian` and `log_normal`, and is always that of the values as they stand."""

    def __init__(self, whole: Record, record: Record, form: Form) -> None:
        if form.family == "log_normal" and whole.values.min() <= 0:
            raise InputError(
                f"A log scale needs values above zero, and {whole.column} goes down to {whole.values.min():g}."
            )
        self.record, self.form, self.priors = record, form, priors_for(whole, form)
        self.medians = self.priors.medians
        self._layout = Layout(record, form, self.priors)
        self._linked = linked(record, form.family) - self.priors.centre
        # Each evaluation starts from where the last one ended.
        self._mode = np.zeros(len(record.time)) if form.family == "cox" else self._linked
        self._squares = np.zeros(len(record.time))

    def log_evidence(self, values: Mapping[str, float]) -> float:
        """With the path and the seasons integrated out."""
        return self._sites(self._layout.chain(values), values).log_evidence

    def _sites(self, chain: Chain, values: Mapping[str, float]) -> Sites:
        if self.form.family == "student_t":
            return self._heavy_tailed(chain, values["tau"])
        if "tau" in values:
            return self._gaussian(chain, values["tau"])
        return self._counted(chain, values.get("size"))

    def _gaussian(self, chain: Chain, sd: float) -> Sites:
        weights = np.full(len(self._linked), sd**-2)
        found = self._layout.posterior(chain, self._linked, weights)
        total = found.log_occam + _log_normal(self._linked - found.mean, sd**2).sum()
        if self.form.family == "log_normal":
            total -= np.log(self.record.values).sum()  # The Jacobian.
        return Sites(self._linked, weights, total)

    def _heavy_tailed(self, chain: Chain, scale: float) -> Sites:
        """The weights are variational. Each row is then integrated exactly against its cavity, as in EP's evidence."""
        readings, squares = self._linked, self._squares
        for _ in range(_MOST_SWEEPS):
            weights = (DEGREES_OF_FREEDOM + 1) / (DEGREES_OF_FREEDOM * scale**2 + squares)
            found = self._layout.posterior(chain, readings, weights, with_variance=True)
            squares, before = (readings - found.mean) ** 2 + found.variance, squares
            if np.abs((squares - before) * weights).max() < _SETTLED_WEIGHTS * (DEGREES_OF_FREEDOM + 1):
                break
        errors, kept = readings - found.mean, 1 - weights * found.variance
        apart, variance = errors / kept, found.variance / kept
        inflations, shares = _scale_mixture()
        mixed = _log_normal(apart[:, None], variance[:, None] + scale**2 * inflations)
        top = mixed.max(axis=1)
        exact = top + np.log(np.exp(mixed - top[:, None]) @ shares)
        corrections = exact - _log_normal(apart, variance + 1 / weights)
        total = found.log_occam + np.sum(_log_normal(errors, 1 / weights) + corrections)
        self._squares = squares if np.isfinite(total) else self._squares
        return Sites(readings, weights, total)

    def _counted(self, chain: Chain, size: float | None) -> Sites:
        """Laplace's approximation, at the mode that Newton's method finds."""
        counts, exposure, mode = self.record.values, self.record.exposure, self._mode
        for _ in range(_MOST_SWEEPS):
            mean = exposure * np.exp(mode + self.priors.centre)
            damping = 1.0 if size is None else size / (size + mean)
            weights = mean if size is None else mean * damping * (size + counts) / (size + mean)
            readings = mode + (counts - mean) * damping / weights
            found = self._layout.posterior(chain, readings, weights)
            move = found.mean - mode
            mode = mode + np.clip(move, -_LONGEST_MOVE, _LONGEST_MOVE)
            if np.abs(move).max() < _SETTLED:
                break
        else:
            return Sites(readings, weights, -np.inf)
        self._mode, log_rate = mode, mode + self.priors.centre
        mean = exposure * np.exp(log_rate)
        if self.form.family == "cox":  # The density of the events' times, as a Hawkes process has.
            logs = counts * log_rate - mean
        elif size is None:
            logs = scipy.stats.poisson.logpmf(counts, mean)
        else:
            logs = scipy.stats.nbinom.logpmf(counts, size, size / (size + mean))
        return Sites(readings, weights, found.log_occam + logs.sum())

    def residuals(self, values: Mapping[str, float]) -> tuple[Rows, Rows, Rows]:
        """Each row's one-step residual as a normal score, and the mean and sd of its prediction on the link's scale."""
        chain = self._layout.chain(values)
        sites = self._sites(chain, values)
        mean, variance = self._layout.predictions(chain, sites.readings, sites.weights)
        errors, sd = self._linked - mean, np.sqrt(variance + values.get("tau", 0) ** 2)
        if self.form.family in ("gaussian", "log_normal"):
            return errors / sd, mean + self.priors.centre, sd
        if self.form.family == "student_t":
            inflations, shares = _scale_mixture()
            sds = np.sqrt(variance[:, None] + values["tau"] ** 2 * inflations)
            ranks = scipy.special.ndtr(errors[:, None] / sds) @ shares
        else:
            ranks = self._ranks_of_counts(mean, sd, values.get("size"))
        return scipy.special.ndtri(np.clip(ranks, _LEAST_RANK, 1 - _LEAST_RANK)), mean + self.priors.centre, sd

    def _ranks_of_counts(self, mean: Rows, sd: Rows, size: float | None) -> Rows:
        """Each is drawn uniformly from the ranks of its count.

        Where the rate is less certain than the count is given the rate, quadrature over the rate would be coarse. There
        the count's own noise is taken as normal on the log scale.
        """
        counts, log_mean = self.record.values, mean + self.priors.centre + np.log(self.record.exposure)
        nodes, shares = np.polynomial.hermite_e.hermegauss(_NODES)
        means = np.exp(np.clip(log_mean[:, None] + sd[:, None] * nodes, -50, 50))
        law = scipy.stats.poisson(means) if size is None else scipy.stats.nbinom(size, size / (size + means))
        low, high = (law.cdf(counts[:, None] - less) @ shares / shares.sum() for less in (1, 0))
        drawn = np.random.default_rng(0).uniform(size=len(counts))
        own = 1 / (counts + 0.5) + (0 if size is None else 1 / size)
        smooth = scipy.special.ndtr((np.log(counts + np.maximum(drawn, 1e-9)) - log_mean) / np.sqrt(sd**2 + own))
        return np.where(sd**2 > 4 * own, smooth, low + drawn * (high - low))


def _log_normal(errors: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    return -(errors**2 / variance + np.log(2 * np.pi * variance)) / 2


def _scale_mixture() -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, " k"]]:
    """Student's law as a mixture of normal laws: their variances, evenly spaced in the logarithm, and their shares."""
    logs = np.arange(-2.4, 16, 0.8)
    shares = np.exp(-DEGREES_OF_FREEDOM / 2 * (logs + np.exp(-logs)))
    return np.exp(logs), shares / shares.sum()
