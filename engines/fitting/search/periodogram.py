"""The frequencies at which the data oscillate most, as first guesses for a frequency in the model."""

import numpy as np
from jaxtyping import Float

from engines.model.problem import Problem
from engines.model.terms import VALUE

_MOST_CELLS = 2**18
_MOST_SERIES = 8
_PADDING = 8  # Frequencies within the width of a peak.
_BACKGROUND_BANDS = 12


def strongest_frequencies(problem: Problem, highest: float, count: int) -> Float[np.ndarray, " frequencies"]:
    """Up to twice `count` angular frequencies under `highest`, with the most likely first.

    They are the tallest peaks of the periodogram and, by turns, those that stand out most from their surroundings.
    The rows are first put in short cells, so their times may be irregular.
    """
    window = problem.clock.length or 1.0
    cells = int(np.clip(4 * highest * window / np.pi, 16, _MOST_CELLS))
    size = _PADDING * 2 ** cells.bit_length()
    frequencies = 2 * np.pi * np.fft.rfftfreq(size, window / cells)
    records = [(each.time, each.series, each.data.get(VALUE)) for each in problem.points]
    if problem.events:
        records.append((problem.events.time, problem.events.series, None))

    power = np.zeros(len(frequencies))
    for time, series, values in records:
        for own in (series == each for each in np.unique(series)[:_MOST_SERIES]):
            if len(np.unique(time[own])) < 4:
                continue
            weights = None if values is None else _detrended(time[own] / window, np.nan_to_num(values[own]))
            binned = np.bincount(np.rint(time[own] / window * cells).astype(int), weights, cells + 1)
            power += np.abs(np.fft.rfft((binned - binned.mean()) / (binned.std() or 1.0), size)) ** 2

    peaks = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
    peaks = peaks[frequencies[peaks] <= highest]
    if not len(peaks):
        return np.zeros(0)
    bands = np.array_split(power[peaks], int(np.clip(len(peaks) // 8, 1, _BACKGROUND_BANDS)))
    background = np.concatenate([np.full(len(band), np.median(band)) for band in bands])
    by_turns = np.column_stack([np.argsort(-power[peaks])[:count], np.argsort(-power[peaks] / background)[:count]])
    return frequencies[peaks[list(dict.fromkeys(by_turns.ravel()))]]


def _detrended(time: Float[np.ndarray, " rows"], values: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    design = np.column_stack([np.ones(len(time)), time])
    return values - design @ np.linalg.lstsq(design, values, rcond=None)[0]
