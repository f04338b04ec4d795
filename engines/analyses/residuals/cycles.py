"""The strongest cycle in residuals at any times, by a least-squares (Lomb-Scargle) periodogram."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

_OVERSAMPLING = 4
_FEWEST_ROWS, _FEWEST_CYCLES = 8, 2.5
_MOST_CELLS = 16  # For each row. It keeps the work nearly linear in the rows, however they are bunched.
_NEIGHBOURS = 25  # The independent frequencies whose median is the background of a peak.
_HARMONICS = 4


class Stretch(NamedTuple):
    """The residuals of one column in one series, in order of elapsed time."""

    time: Float[np.ndarray, " rows"]
    residual: Float[np.ndarray, " rows"]


class Cycle(NamedTuple):
    """`period` is known to about `error`. `gap` is the usual time between rows, and `share` is of the variance."""

    period: float
    error: float
    gap: float
    share: float


def strongest_cycle(stretches: Sequence[Stretch], chance: float) -> Cycle | None:
    """The cycle, if there is one, that white noise of unit variance would show with a probability under `chance`.

    Each series has a phase of its own. A peak must also stand above its neighbours, or else any autocorrelation would
    pass for a cycle.
    """
    stretches = [each for each in stretches if len(np.unique(each.time)) >= _FEWEST_ROWS]
    if not stretches:
        return None
    gaps = np.concatenate([np.diff(np.unique(each.time)) for each in stretches])
    gap, span = float(np.median(gaps)), max(float(np.ptp(each.time)) for each in stretches)
    cell = max(gap / 4, span / (_MOST_CELLS * max(len(each.time) for each in stretches)))
    size = 2 * scipy.fft.next_fast_len(int(_OVERSAMPLING * (span / cell + 1) / 2) + 1, real=True)
    frequency = np.arange(int(size * min(cell / gap * 1.02, 1) / 2) + 1) / (size * cell)
    power = sum((_periodogram(each, cell, size, len(frequency)) for each in stretches), np.zeros(len(frequency)))

    law = scipy.stats.chi2(2 * len(stretches))
    medians = scipy.ndimage.median_filter(power[::_OVERSAMPLING], _NEIGHBOURS, mode="mirror")
    background = np.repeat(medians, _OVERSAMPLING)[: len(power)] / law.median()
    level = law.isf(chance / len(power))
    is_peak = (power > level) & (power > background * law.isf(0.05 / len(power))) & (frequency * span >= _FEWEST_CYCLES)
    if not is_peak.any():
        return None
    top = best = int(np.argmax(np.where(is_peak, power, 0)))
    for harmonic in range(2, _HARMONICS + 1):  # A cycle with sharp corners may be strongest in an overtone.
        near = np.clip(round(top / harmonic) + np.arange(-1, 2), 0, len(power) - 1)
        if is_peak[near].any() and power[near].max() > power[top] / 10:
            best = int(near[power[near].argmax()])
    period, rows = 1 / frequency[best], sum(len(each.time) for each in stretches)
    return Cycle(period, period / best, gap, float((power[top] - law.mean()) / rows))


def _periodogram(stretch: Stretch, cell: float, size: int, count: int) -> Float[np.ndarray, " count"]:
    """The sum of squares that a sinusoid explains at each of the first frequencies, with times rounded to cells."""
    cells = np.rint((stretch.time - stretch.time[0]) / cell).astype(int)
    signal = scipy.fft.rfft(np.bincount(cells, stretch.residual, size))[:count]
    window = scipy.fft.fft(np.bincount(cells, minlength=size))[2 * np.arange(count) % size]
    turned = signal * np.exp(-0.5j * np.angle(window))  # At this phase the sine and the cosine are orthogonal.
    rows, overlap = len(cells), np.abs(window)
    return 2 * turned.real**2 / (rows + overlap) + 2 * turned.imag**2 / np.maximum(rows - overlap, 1e-6 * rows)
