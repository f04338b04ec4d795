"""The mixture over the particles of one observation's law, and where the observed value ranks in it."""

import numpy as np
import scipy

from engines.model.laws import Law

_SMALLEST = 1e-300


def moments(law: Law) -> tuple[float, float]:
    """The mean and sd of the mixture, over the particles at which the law is defined."""
    mean, variance = law.moments()
    return float(np.nanmean(mean)), float(np.sqrt(np.nanvar(mean) + np.nanmean(variance)))


def normal_score(law: Law, value: float, share: float) -> float:
    """The standard normal quantile at the rank of `value` in the mixture. The smaller tail keeps its digits."""
    below, above = (max(np.nanmean(tail), _SMALLEST) for tail in law.tails(value, share))
    return float(scipy.special.ndtri(below) if below < above else -scipy.special.ndtri(above))
