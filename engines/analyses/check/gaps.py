"""How far one band lies from another, and how much of that is more than noise or a trifle."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from engines.fitting.integration.mixture import mixed_bands
from engines.inference.summary import LEVELS, Bands
from engines.results.effects import written_bands
from engines.results.snapshot import Snapshot

SHOWN_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_TIMES = 150
_KNOWN = 1e-4  # Of a state's largest sd: with less, it is as good as known.

# What is a trifle: a shift in sd, a share of the width, and a move of a quantile in sd once those two are taken out.
_SHIFT, _WIDTH, _SHAPE = 0.2, 0.1, 0.2
# The standard errors of the same, for a sampled band of the size that the methods draw by default. A poorer sample is
# given no more room: its noise is an error like any other.
_SHIFT_NOISE, _WIDTH_NOISE, _SHAPE_NOISE = 0.04, 0.03, np.array([0.11, 0.07, 0.065, 0.07, 0.11])
_REACH = 4  # In standard errors, since the worst of some hundred times is taken.

Curve = Float[np.ndarray, "series times states"]


class Band(NamedTuple):
    """The marginals of the states at some times."""

    mean: Curve
    sd: Curve
    quantiles: Float[np.ndarray, "series times states levels"]


class Gap(NamedTuple):
    """The fit less the reference, and that over what is allowed."""

    size: Curve
    excess: Curve


def chosen_times(nodes: Float[np.ndarray, " nodes"]) -> Float[np.ndarray, " times"]:
    """Some of a fit's own nodes, spread evenly in time and in number. There are always as many, so some may repeat."""
    nodes = np.unique(nodes)
    by_time = np.interp(np.linspace(0, nodes[-1], _TIMES), nodes, np.arange(len(nodes)))
    return nodes[np.sort(np.rint([*by_time, *np.linspace(0, len(nodes) - 1, _TIMES)]).astype(int))]


def band_at(snapshot: Snapshot, series: int, times: Float[np.ndarray, " times"]) -> Band:
    """Of one series, at the nodes nearest to `times`."""
    return _shown(_bands_at(snapshot, series, times))


def mixed_band_at(snapshots: Sequence[Snapshot], weights: np.ndarray, times: Float[np.ndarray, " times"]) -> Band:
    """The same for a mixture of fits to one series."""
    return _shown(mixed_bands([_bands_at(each, 0, times) for each in snapshots], weights))


def _bands_at(snapshot: Snapshot, series: int, times: Float[np.ndarray, " times"]) -> Bands:
    assert snapshot.summary and snapshot.time is not None
    nodes, first = np.unique(snapshot.time[series], return_index=True)
    nearest = first[np.rint(np.interp(times, nodes, np.arange(len(nodes)))).astype(int)]
    path = written_bands(snapshot.problem, snapshot.summary.path, snapshot.summary.signals)
    return Bands(*(each[series, nearest] for each in path))


def _shown(bands: Bands) -> Band:
    mean, sd, quantiles = map(np.asarray, bands)
    return Band(mean, sd, quantiles[..., [LEVELS.index(level) for level in SHOWN_LEVELS]])


def is_sampled(snapshot: Snapshot) -> bool:
    """Whether its bands come from random draws, and so have Monte Carlo error."""
    assert snapshot.summary
    if snapshot.integration:  # Even after importance sampling, the bands are an average of whole fits.
        return False
    return snapshot.summary.evidence_error is not None or snapshot.method.evidence.parameters == "integrated"


def gaps(fit: Band, reference: Band, sampled: int) -> dict[str, Gap]:
    """`sampled` is how many of the two come from draws."""
    is_spread = np.maximum(reference.sd, fit.sd) > _KNOWN * reference.sd.max(axis=1, keepdims=True)
    is_spread &= np.maximum(reference.sd, fit.sd) > 1e-9 * np.abs(reference.mean)
    scale = np.maximum(reference.sd, _KNOWN * fit.sd) + 1e-300

    def standardised(band: Band) -> np.ndarray:
        return (band.quantiles - band.mean[..., None]) / (band.sd[..., None] + 1e-300)

    def gap(size: np.ndarray, trifle: float, noise: float | np.ndarray) -> Gap:
        size = np.where(is_spread[..., None], size, 0.0)
        excess = np.abs(size) / np.hypot(trifle, _REACH * sampled**0.5 * noise)
        worst = excess.argmax(axis=-1, keepdims=True)
        return Gap(*(np.take_along_axis(each, worst, axis=-1)[..., 0] for each in (size, excess)))

    with np.errstate(over="ignore", invalid="ignore"):
        return {
            "shift": gap(((fit.mean - reference.mean) / scale)[..., None], _SHIFT, _SHIFT_NOISE),
            "width": gap((fit.sd / scale - 1)[..., None], _WIDTH, _WIDTH_NOISE),
            "shape": gap(np.clip(standardised(fit) - standardised(reference), -10, 10), _SHAPE, _SHAPE_NOISE),
        }
