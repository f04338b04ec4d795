"""A whole law from a few of its quantiles, on the host."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri


def at_scores(
    quantiles: Float[np.ndarray, "rows levels"],
    levels: Sequence[float],
    scores: Float[np.ndarray, "count #rows"],
    is_positive: bool = False,
) -> Float[np.ndarray, "count rows"]:
    """The quantiles of each row at some normal scores: linear in the score between the known ones, and beyond them.

    That is exact for a normal law. A quantity that `is_positive` is taken in logarithms: exact for a lognormal.
    """
    known, rows = ndtri(levels), np.arange(len(quantiles))
    is_logged = is_positive & (quantiles[:, 0] > 0)
    values = np.where(is_logged[:, None], np.log(np.where(quantiles > 0, quantiles, 1.0)), quantiles)
    left = np.clip(np.searchsorted(known, scores) - 1, 0, len(known) - 2)
    share = (scores - known[left]) / (known[left + 1] - known[left])
    found = values[rows, left] + share * (values[rows, left + 1] - values[rows, left])
    return np.where(is_logged, np.exp(np.minimum(found, 700)), np.maximum(found, 0) if is_positive else found)
