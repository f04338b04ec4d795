"""Quadrature over a few parameters, by the trapezoid rule on a lattice that grows to fit the posterior.

The lattice starts at the mode with a spacing of one sd, and spreads wherever the density is not yet negligible, so it
follows a skewed or curved posterior. Its spacing widens with the distance, to cross a heavy tail in few steps. For a
smooth density the rule's error falls faster than any power of the spacing. An axis is halved in spacing for as long as
its even and its odd points disagree, or the density changes too much from one point to the next.
"""

import itertools
from collections.abc import Generator
from dataclasses import dataclass, field

import numpy as np
import scipy
from jaxtyping import Float, Int

from engines.fitting.integration.modes import Mode
from engines.fitting.integration.target import Integral, LogDensity, NotIntegrable, Points, defined, systematic

MOST_PARAMETERS = 3
# By the number of parameters: the lattice spreads from each point whose log density is within this of the highest.
_DEPTHS = {1: 7.0, 2: 7.0, 3: 9.0}
_STRAIGHT = 5.0  # In sd: about how far the spacing stays even.
_FARTHEST = 70.0  # Before the stretch. After it, that is a few million sd.
_DISAGREEMENT = 0.05  # Between even and odd points, as a share of the mass. The rule's error is about its square.
_LEAST_OVERLAP = 0.82  # Of the density with itself, one step on. A normal one has this at a spacing of 1.26 sd.
_FINEST = 1 / 16
_MOST_POINTS = 30_000
_FINE_CELLS = 300_000
_TEMPERING = 4

Places = Int[np.ndarray, "n d"]


@dataclass(eq=False)
class _Lattice:
    """`heights` has the log density at each whole-numbered place so far, with the Jacobian of the stretch."""

    mode: Mode
    spacing: Float[np.ndarray, " d"]
    heights: dict[tuple[int, ...], float] = field(default_factory=dict)

    def points(self, places: Float[np.ndarray, "n d"]) -> Points:
        return self.mode.centre + _STRAIGHT * np.sinh(places * self.spacing / _STRAIGHT) @ self.mode.factor.T

    def arrays(self) -> tuple[Places, Float[np.ndarray, " n"]]:
        return np.array(list(self.heights)), np.array(list(self.heights.values()))

    def neighbours(self, places: Places) -> set[tuple[int, ...]]:
        axes = np.eye(len(self.spacing), dtype=int)
        around = (places[:, None] + np.concatenate([axes, -axes])).reshape(-1, len(axes))
        return set(map(tuple, around.tolist()))

    def spread(self, log_density: LogDensity) -> Generator[None, None, bool]:
        """Add points until all at the border are negligible. It returns False if a limit came first."""
        wanted = [] if self.heights else [(0,) * len(self.spacing)]
        depth = _DEPTHS[len(self.spacing)]
        while len(self.heights) < 2 * _MOST_POINTS:
            if wanted:
                new = np.array(wanted)
                if np.abs(new * self.spacing).max() > _FARTHEST:
                    return False
                stretch = np.log(np.cosh(new * self.spacing / _STRAIGHT)).sum(axis=1)
                self.heights.update(zip(wanted, (yield from log_density(self.points(new))) + stretch, strict=True))
            places, heights = self.arrays()
            if not np.isfinite(top := defined(heights).max()):
                raise NotIntegrable("the method gives no evidence at its own estimate")
            if not (wanted := sorted(self.neighbours(places[heights > top - depth]) - self.heights.keys())):
                return True
        return False

    def rough_axes(self) -> np.ndarray:
        """The axes with too long a step, or else those in the worst split, like a chessboard's, of unequal halves."""
        places, heights = self.arrays()
        weights = scipy.special.softmax(defined(heights))
        roots = np.zeros(np.ptp(places, axis=0) + 2)
        roots[tuple((places - places.min(axis=0)).T)] = np.sqrt(weights)
        overlaps = np.array([np.sum(roots * np.roll(roots, 1, axis)) for axis in range(roots.ndim)])
        if overlaps.min() < _LEAST_OVERLAP:
            return overlaps < _LEAST_OVERLAP
        splits = np.array(list(itertools.product((0, 1), repeat=len(self.spacing)))[1:])
        gaps = np.abs(weights @ (1 - 2 * (places @ splits.T % 2)))
        return (splits[gaps.argmax()] > 0) & (gaps.max() > _DISAGREEMENT)

    def halve(self, axis: int) -> None:
        self.spacing[axis] /= 2
        self.heights = {(*at[:axis], 2 * at[axis], *at[axis + 1 :]): height for at, height in self.heights.items()}

    def draw(self, count: int, generator: np.random.Generator) -> Points:
        """Stratified draws from an interpolant of the density on finer cells.

        A root of the density is interpolated. It is smoother than the density, and has no cliffs as the logarithm has.
        """
        places, heights = self.arrays()
        corner = places.min(axis=0) - 1
        roots = np.zeros(places.max(axis=0) - corner + 2)
        roots[tuple((places - corner).T)] = np.exp((defined(heights) - np.nanmax(heights)) / _TEMPERING)
        parts = int(np.clip((_FINE_CELLS / roots.size) ** (1 / roots.ndim), 1, 11))
        parts -= 1 - parts % 2  # With an odd number, the fine cells tile the coarse ones.
        for axis, size in enumerate(roots.shape):
            fine = np.arange((size - 1) * parts + 1) / parts
            roots = scipy.ndimage.spline_filter1d(roots, axis=axis)
            roots = np.moveaxis(
                np.tensordot(_cubic_b_spline(fine[:, None] - np.arange(size)), roots, (1, axis)), 0, axis
            )
        cells = systematic(np.maximum(roots, 0).ravel() ** _TEMPERING, count)
        within = generator.random((count, roots.ndim)) - 0.5
        return self.points(corner + (np.column_stack(np.unravel_index(cells, roots.shape)) + within) / parts)


def _cubic_b_spline(offsets: np.ndarray) -> np.ndarray:
    return (np.maximum(2 - np.abs(offsets), 0) ** 3 - 4 * np.maximum(1 - np.abs(offsets), 0) ** 3) / 6


def by_quadrature(log_density: LogDensity, mode: Mode) -> Generator[None, None, Integral]:
    """The integral of a density about its `mode`."""
    lattice = _Lattice(mode, np.ones(len(mode.centre)))
    is_whole = yield from lattice.spread(log_density)
    while is_whole and (rough := lattice.rough_axes() & (lattice.spacing > _FINEST)).any():
        if 2 * len(lattice.heights) > _MOST_POINTS:
            break
        lattice.halve(int(np.argmax(rough * lattice.spacing)))
        is_whole = yield from lattice.spread(log_density)

    places, heights = lattice.arrays()
    log_total = np.logaddexp.reduce(defined(heights))
    beside = [lattice.heights.get(place, np.nan) for place in lattice.neighbours(places[np.isnan(heights)])]
    return Integral(
        log_mass=float(log_total + np.log(lattice.spacing).sum() + np.linalg.slogdet(mode.factor)[1]),
        draw=lattice.draw,
        evaluations=len(heights),
        undefined=float(np.nansum(np.exp(np.array(beside) - log_total))),
        is_resolved=is_whole and not lattice.rough_axes().any(),
    )
