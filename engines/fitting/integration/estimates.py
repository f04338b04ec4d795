"""The parameters' estimates, draws and densities, from draws of their posterior."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from engines.fitting.integration.target import Integral, Points, Target, constrained
from engines.inference.normal_approximation import AXIS_POINTS
from engines.inference.summary import Estimates

_TAIL = 0.0005  # The probability beyond each end of a density's axis.
_BINS = 200
_NARROWEST = 0.08  # The least width of the kernel that smooths a density, in sd.


def estimates(target: Target, integrals: Sequence[Integral], peaks: Sequence[Points], draws: Points) -> Estimates:
    """The estimate is the posterior mean. With several peaks it is the heaviest one's, since between them is a valley.

    Args:
        integrals: One for each peak.
        peaks: Many draws about each peak, in proportion to its mass, for the moments and the densities.
        draws: Those that the result keeps.
    """
    values = [target.natural(points) for points in peaks]
    estimate, sd = target.starts.copy(), np.zeros(len(target.starts))
    axis, density = np.tile(target.starts[:, None], AXIS_POINTS), np.full((len(sd), AXIS_POINTS), np.nan)
    for place, (index, domain) in enumerate(zip(target.learned, target.domains, strict=True)):
        estimate[index] = max(values, key=len)[:, index].mean()
        sd[index] = np.concatenate([each[:, index] for each in values]).std()
        columns = [points[:, place] for points in peaks]
        ends = [np.quantile(own, [_TAIL, 1 - _TAIL]) for own in columns]
        stretches = zip(ends, np.array_split(np.arange(AXIS_POINTS), len(columns)), strict=True)
        along = np.sort(np.concatenate([np.linspace(low, high, len(part)) for (low, high), part in stretches]))
        counts = sum(_smoothed(own, along, each.effective_size) for own, each in zip(columns, integrals, strict=True))
        natural, slope = constrained(domain, along)
        order = np.argsort(natural)
        axis[index], density[index] = natural[order], (counts / sum(map(len, columns)) / slope)[order]
    parts: Any = estimate, sd, target.natural(draws)[None], axis, density
    return Estimates(*parts)


def _smoothed(
    draws: Float[np.ndarray, " n"], along: Float[np.ndarray, " points"], effective_size: float | None
) -> Float[np.ndarray, " points"]:
    """The draws per unit at `along`, by a normal kernel. They are first drawn in, so that the variance is kept."""
    share = max(_NARROWEST, 0.9 * effective_size**-0.2) if effective_size else _NARROWEST
    mean, sd = draws.mean(), draws.std()
    if not sd > 1e-12 * abs(mean):
        return np.zeros(len(along))
    counts, edges = np.histogram(mean + np.sqrt(1 - share**2) * (draws - mean), _BINS)
    width = max(share * sd, (edges[1] - edges[0]) / 1.5)
    offsets = (along[:, None] - (edges[:-1] + edges[1:]) / 2) / width
    return np.exp(-(offsets**2) / 2) @ counts / (width * np.sqrt(2 * np.pi))
