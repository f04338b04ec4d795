"""The search for higher peaks, once a first climb has ended.

1. The objective is scanned along each parameter in which a peak can hide, or which the best peak leaves undetermined,
   with the others held at that peak. If a part of the model has vanished there, it is also scanned at a small size.
2. A fresh point is found that owes nothing to the start: the best of some that suit the data's scales, improved one
   parameter at a time. The same scans are made through it.
3. The method climbs from the tops of those scans, and then from points spread along them. A climb is dropped once it
   heads for a known peak, or is too slow to matter.
4. With random effects, it also climbs from the best peak with two rates exchanged.
5. If that gave a higher peak, the scans and climbs are repeated from there.

The work is limited by counts that follow from the size of the problem, never by the clock, so the result is repeatable.
"""

from collections.abc import Generator, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from engines.fitting.search.axes import Scales
from engines.fitting.search.peaks import TIE, Peak
from engines.fitting.stepping import SCAN_POINTS, Stepper
from engines.inference.method import StepInfo

RIVAL_MARGIN = 3.0  # A lower peak is a rival if its objective is within this of the best.
_ROUNDS = 4
_WORK = 1.5e7  # For the scans, and again for the climbs, in about the operations on one state at one node.
_FEWEST_POINTS, _MOST_POINTS = 48, 4000
_MOST_CLIMBS = 8  # In one round.
_MOST_DECAY_CLIMBS = 24  # With no hidden state, where climbs are cheap, and weak excitation has many low peaks.
_CLIMB_POINTS = 25  # A climb costs about as much as so many points for each parameter.
_INNER_SWEEPS = 20  # What an evaluation costs, in sweeps, if the posterior is not Gaussian.
_SPREAD = 4  # The starts along each scan, beside its tops.
_PATIENCE, _LONGEST_CLIMB = 4, 60  # In moves of the parameters.
_VALLEY = 0.05  # The least dip between two peaks.

Values = Float[np.ndarray, " p"]


class Found(NamedTuple):
    """What a search found.

    Attributes:
        best: The highest peak, which may be the end of the first climb.
        trace: The steps that led to it, if it is not.
        rivals: Other peaks that are nearly as high, with the highest first.
        beyond: A climb that rose above a sound `best`, but found no peak.
    """

    best: Peak
    trace: Sequence[StepInfo] = ()
    rivals: Sequence[Peak] = ()
    beyond: Peak | None = None


class _Start(NamedTuple):
    height: float
    values: Values


class Search:
    """One search from the end of `first`. Iterating over `run` does the work, a little at a time.

    Args:
        scales: Those of the problem that `first` has climbed.
        numbers_per_node: What the method computes at each node, if that is more than a covariance.
    """

    def __init__(self, scales: Scales, first: Stepper, numbers_per_node: int = 0) -> None:
        self._scales, self._first = scales, first
        self._learned: list[int] = np.flatnonzero(first.discretised.learned).tolist()
        self._found = Found(Peak(first))
        self._peaks = [self._found.best]
        self._tried: set[bytes] = set()

        model, time = first.discretised.model, np.asarray(first.discretised.series.time)
        size = model.diffusion.dimension
        at_node = 4 + size**2 + numbers_per_node + (int(np.prod(model.process.shape)) if model.process else 0)
        sweeps = _INNER_SWEEPS if size and not model.is_gaussian else 1
        affordable = _WORK / ((np.count_nonzero(np.diff(time)) + 1) * at_node * sweeps)
        self._points = int(np.clip(affordable, _FEWEST_POINTS, _MOST_POINTS))
        most = _MOST_CLIMBS if size else _MOST_DECAY_CLIMBS
        self._climbs = int(min(affordable / (_CLIMB_POINTS * len(self._learned)), most))

    def run(self) -> Generator[None, None, Found]:
        """Search, and return what was found."""
        if self._best.is_regular and not self._scales.hiding:
            return self._found
        for number in range(_ROUNDS):
            before = self._best
            yield from self._round(is_first=number == 0)
            if self._best is before or (self._best.is_regular and not self._scales.hiding):
                break
        rivals: list[Peak] = []
        for peak in sorted(self._peaks, key=lambda each: -each.height):
            if peak is not self._best and (yield from self._is_rival(peak, [self._best, *rivals])):
                rivals.append(peak)
        beyond = max(self._peaks, key=lambda each: each.height)
        return self._found._replace(rivals=rivals, beyond=beyond if beyond.height > self._best.height + 1 else None)

    @property
    def _best(self) -> Peak:
        return self._found.best

    def _round(self, is_first: bool) -> Iterator[None]:
        best, hiding = self._best, self._scales.hiding
        is_doubtful = not best.has_converged or bool(best.is_vague[hiding].any()) or self._is_too_fast(best)
        guesses = max(self._climbs, 2 * is_doubtful) if hiding or is_doubtful else min(self._climbs, 1)
        tops: list[_Start] = []
        spread: list[_Start] = []
        if np.isfinite(best.height):
            along = [*hiding, *(index for index in self._learned if best.is_vague[index] and index not in hiding)]
            yield from self._scan_lines(_Start(best.height, best.values), along, tops, spread)
            if hiding and best.has_converged and best.is_vague.any():
                revived = self._revived(best)
                (height,) = yield from self._heights(revived[None])
                yield from self._scan_lines(_Start(height, revived), hiding, tops, spread)
        fresh = []
        if is_first and (guesses or not best.is_regular):
            fresh = yield from self._fresh_starts()
            for start in fresh[:1]:
                yield from self._scan_lines(start, hiding, tops, spread)

        tops.sort(key=lambda start: -start.height)
        spread.sort(key=lambda start: -start.height)
        close = [start for start in tops if start.height > best.height - 3 * RIVAL_MARGIN]
        yield from self._climb_from(close, max(self._climbs // 2, 2))
        others = [*fresh[:1], *tops[:3], *fresh[1:], *spread, *tops[3:]]
        yield from self._climb_from(others, guesses if is_first else guesses // 2)
        if is_first and self._best.has_converged:
            yield from self._climb_from((yield from self._exchanges(self._best)), 1)

    def _exchanges(self, peak: Peak) -> Generator[None, None, list[_Start]]:
        """`peak` with two rates exchanged, of which one varies between series. The highest comes first.

        Two rates in a chain, such as a drug's absorption and its elimination, often give the same curve either way
        round. A random effect on one of them makes the two peaks unequal, and no scan of one parameter links them.
        """
        domains = self._first.discretised.model.space.domains
        points = []
        for pair in map(list, combinations(self._scales.hiding, 2)):
            values = peak.values.copy()
            values[pair] = values[pair[::-1]]
            is_allowed = all(domains[index].low < values[index] < domains[index].high for index in pair)
            if is_allowed and set(pair) & set(self._scales.varying):
                points.append(values)
        heights = yield from self._heights(np.array(points[: self._points]))
        return [_Start(heights[place], points[place]) for place in np.argsort(-heights) if np.isfinite(heights[place])]

    def _is_too_fast(self, peak: Peak) -> bool:
        """Whether a rate is beyond those that suit the data, so that the peak may be an alias of a slower cycle."""
        for index in self._scales.hiding:
            typical = np.abs(self._scales.axis(index).typical)
            if abs(peak.values[index]) > 2 * typical.max() > 4 * typical.min():
                return True
        return False

    def _revived(self, peak: Peak) -> Values:
        """`peak` with small but live values for what it leaves undetermined.

        A part of the model whose size has fallen to zero has no effect at any rate, so a scan of its rate sees nothing.
        """
        values = peak.values.copy()
        for index in np.flatnonzero(peak.is_vague).tolist():
            typical = np.sort(self._scales.axis(index).typical)
            middle, domain = typical[len(typical) // 2], self._first.discretised.model.space.domains[index]
            is_size = index not in self._scales.hiding and domain.low < middle / 10 < domain.high
            values[index] = middle / 10 if is_size else middle
        return values

    def _heights(self, points: Float[np.ndarray, "n p"]) -> Generator[None, None, Float[np.ndarray, " n"]]:
        heights = [np.zeros(0)]
        for first in range(0, len(points), SCAN_POINTS):
            heights.append(self._best.stepper.objectives(points[first : first + SCAN_POINTS]))
            yield
        return np.nan_to_num(np.concatenate(heights), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    def _line(self, through: Values, index: int, most: int) -> Float[np.ndarray, "n p"]:
        """About `most` points that differ from `through` in one parameter, in its increasing order."""
        axis = self._scales.axis(index)
        ladder = axis.ladder[:: -(-len(axis.ladder) // max(most, 6))]
        values = np.unique([*ladder, *axis.comb[: max(most - len(ladder), 6)], through[index]])
        return np.where(np.arange(len(through)) == index, values[:, None], through)

    def _scan_lines(
        self, through: _Start, along: Sequence[int], tops: list[_Start], spread: list[_Start]
    ) -> Iterator[None]:
        """Add the local maxima of each line to `tops`, and the best points of its other stretches to `spread`."""
        for index in along[: self._points // 6]:
            points = self._line(through.values, index, self._points // len(along))
            heights = yield from self._heights(points)
            starts = [_Start(*each) for each in zip(heights, points, strict=True)]
            is_other = (points[:, index] != through.values[index]) & np.isfinite(heights)
            around = np.pad(heights, 1, constant_values=-np.inf)
            is_top = (heights >= around[:-2]) & (heights >= around[2:])
            is_top &= ~np.isclose(heights, through.height, rtol=0, atol=TIE)  # A plateau has no tops.
            is_top[[0, -1]] &= heights[[0, -1]] > through.height
            tops += [starts[place] for place in np.flatnonzero(is_top & is_other)]
            if index in self._scales.hiding:
                axis = self._scales.axis(index)
                on_ladder = np.flatnonzero(np.isin(points[:, index], axis.ladder) & is_other)
                spread += [starts[part[len(part) // 2]] for part in np.array_split(on_ladder, _SPREAD) if len(part)]
                spread += [starts[place] for place in np.flatnonzero(np.isin(points[:, index], axis.comb[:2]))]

    def _fresh_starts(self) -> Generator[None, None, list[_Start]]:
        """Points that suit the data's scales. The first is the best of them, improved along each parameter."""
        scales, learned = self._scales, self._learned
        typical = np.tile(self._first.values, (len(scales.time_scales), 1))
        typical[:, learned] = np.column_stack([scales.axis(index).typical for index in learned])
        scattered = np.tile(self._first.values, (min(self._points // 8, 8 * len(scales.hiding) + 8), 1))
        generator = np.random.default_rng(0)
        for index in learned:
            scattered[:, index] = generator.choice(scales.axis(index).ladder, len(scattered))
        points = np.concatenate([typical, scattered])
        heights = yield from self._heights(points)
        best = _Start(heights.max(), points[heights.argmax()])
        for index in sorted(learned, key=lambda index: index in scales.hiding)[: self._points // 6]:
            line = self._line(best.values, index, min(self._points // len(learned), 48))
            along = yield from self._heights(line)
            best = _Start(along.max(), line[along.argmax()])
        order = np.argsort(-heights[: len(typical)], kind="stable")[:2]
        starts = [best, *(_Start(heights[place], points[place]) for place in order)]
        return [start for start in starts if np.isfinite(start.height)]

    def _climb_from(self, starts: Sequence[_Start], most: int) -> Iterator[None]:
        """Climb from the first `most` of `starts` that are new."""
        for height, values in starts:
            if most > 0 and values.tobytes() not in self._tried and not self._is_known(values, height):
                self._tried.add(values.tobytes())
                most -= 1
                yield from self._climb(values)

    def _is_known(self, values: Values, height: float) -> bool:
        return any(peak.attracts(values, height) for peak in self._peaks)

    def _climb(self, start: Values) -> Iterator[None]:
        stepper = self._first.restarted(start)
        trace, heights = [], []
        while not stepper.is_done:
            before = stepper.values
            trace.append(stepper.advance(1))
            yield
            if not stepper.is_done and not np.allclose(stepper.values, before, rtol=1e-12, atol=0):
                heights.append(stepper.objective)
                if self._is_known(stepper.values, stepper.objective) or self._is_hopeless(heights):
                    return
        peak, best = Peak(stepper), self._best
        if not np.isfinite(peak.height) or self._is_known(peak.values, peak.height):
            return
        self._peaks.append(peak)
        if peak.has_converged:
            is_better = peak.height > best.height + (TIE if best.has_converged else -TIE)
        else:
            is_better = not best.is_regular and peak.height > best.height + 0.1
        if is_better:
            self._found = Found(peak, trace)

    def _is_hopeless(self, heights: Sequence[float]) -> bool:
        """Whether a climb, with these objectives after each of its moves, is too low and too slow to matter."""
        if len(heights) <= _PATIENCE or heights[-1] > self._best.height:
            return False
        reach = heights[-1] + 5 * (heights[-1] - heights[-1 - _PATIENCE])
        return len(heights) > _LONGEST_CLIMB or reach < self._best.height - RIVAL_MARGIN

    def _is_rival(self, peak: Peak, higher: Sequence[Peak]) -> Generator[None, None, bool]:
        """Whether `peak` is nearly as high as the best, and is another answer than each of the `higher` ones."""
        if not peak.has_converged or peak.height < self._best.height - RIVAL_MARGIN:
            return False
        if peak.is_vague[self._scales.hiding].any() or any(peak.is_mirror_of(other) for other in higher):
            return False
        for other in higher:
            # The way between them is geometric where it can be, and its points crowd towards the lower end.
            shares = np.array([0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9])[:, None]
            straight = (1 - shares) * peak.values + shares * other.values
            curved = np.sign(peak.values) * np.abs(peak.values) ** (1 - shares) * np.abs(other.values) ** shares
            for way in (straight, np.where(peak.values * other.values > 0, curved, straight)):
                if (yield from self._heights(way)).min() > peak.height - _VALLEY:
                    return False
        return True
