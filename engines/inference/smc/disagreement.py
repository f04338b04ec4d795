"""Whether a few small particle filters contradict a fit that has one peak.

Runs that the fit guides test its means, its sds and its evidence. They stay near its peak, so runs with no guide look
for another. The test is meant for gross errors. A doubt that the first few runs raise must be confirmed by fresh ones,
so that neither a long window nor many series make a false alarm likely.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Array, Float

from engines.inference.capabilities import Answer, Proposes
from engines.inference.smc.probe import PARTICLES, Probe, probes
from engines.inference.summary import LEVELS
from engines.model.discretisation.discretised import observed
from engines.model.problem import Problem

_GUIDED_RUNS, _UNGUIDED_RUNS = 4, 8  # These are shared among the series, but each gets at least two of each.
_CONFIRMING_RUNS, _MOST_CONFIRMED = 16, 3
_ERRORS = 3  # How many standard errors a gap must lie beyond what is allowed.
_SHIFT, _LOG_WIDTH = 0.3, np.log(1.25)  # What is allowed as a root mean square over the nodes. The first is in sd.
_LOCALLY = 3  # At a single node, so many times as much is allowed.
_FEWEST_EFFECTIVE = 2.5
_EVIDENCE_GAP, _EVIDENCE_GAP_PER_ROW = 1.0, 0.03
_NEAR, _APART, _FAR = 2.0, 4.0, 6.0  # In sd. A path on another peak is mostly apart, and at some time far.
_NEGLIGIBLE_PEAK = 3.0  # In log evidence.
_LUCKLESS_SHARE = 0.1
_LEAST_UNIT = 0.5  # As a share of the state's median sd.


class Disagreement(NamedTuple):
    """What the filters found, as a clause in lower case."""

    clause: str
    has_other_peak: bool = False


class _Doubt(NamedTuple):
    excess: float  # As a multiple of what is allowed, so that over 1 is a fault.
    clause: str


class _Band(NamedTuple):
    """In working coordinates.

    Gaps are measured in `unit`: the sd, but not much less than its usual size. Where an oscillator turns, its band is
    pinched, and an error of many sd there is too small to see. The unit is NaN for a state that is known.
    """

    centre: Float[np.ndarray, "nodes d"]
    sd: Float[np.ndarray, "nodes d"]
    unit: Float[np.ndarray, "nodes d"]


@dataclass(frozen=True, eq=False)
class _Series:
    """One series of the `answer` that is tested. The filters run on the grid of `guide`, and nodes are that grid's."""

    problem: Problem
    guide: Answer
    answer: Answer
    index: int

    @cached_property
    def rows(self) -> np.ndarray:
        """The nodes that have an observation."""
        return np.flatnonzero(observed(self.guide.on_host.series)[self.index])

    def band(self, nodes: int) -> _Band:
        """The fit's band at the first so many `nodes`, from its quartiles."""
        coarse, fine = (np.asarray(each.on_host.series.time[self.index]) for each in (self.guide, self.answer))
        quantiles = np.asarray(self.answer.summary.path.quantiles[self.index])[np.searchsorted(fine, coarse[:nodes])]
        is_positive = np.array(self.guide.on_host.model.diffusion.positive)[:, None]
        working = np.where(is_positive, np.log(quantiles), quantiles)
        low, high = working[..., LEVELS.index(0.25)], working[..., LEVELS.index(0.75)]
        centre, sd = (low + high) / 2, (high - low) / (2 * scipy.special.ndtri(0.75))
        unit = np.maximum(sd, _LEAST_UNIT * np.median(sd, axis=0))
        return _Band(centre, sd, np.where(unit > 1e-9 * np.abs(centre), unit, np.nan))

    def place(self, node: int | np.integer, state: int | np.integer | None = None) -> str:
        """Such as "of x at time 3"."""
        when = self.guide.on_host.describe(self.problem, self.index, int(node))
        return when if state is None else f"of {self.guide.on_host.model.diffusion.states[state]} {when}"

    def doubt(self, guided: Probe, errors: float) -> _Doubt:
        """The gravest doubt that the `guided` runs raise, after so many standard `errors` are taken off each gap."""
        is_whole = np.isfinite(guided.log_evidence)
        if 2 * is_whole.sum() <= len(is_whole):
            return _Doubt(np.inf, "the filter that it leads lost all its particles")
        ess = np.median(guided.ess[is_whole], axis=0)
        if ess.min() < _FEWEST_EFFECTIVE:
            return _Doubt(np.inf, f"the weights of the filter that it leads collapsed {self.place(int(ess.argmin()))}")

        centre, sd, unit = self.band(len(ess))
        means = (guided.mean[is_whole] - centre) / unit
        shift, shift_error = _with_error(means)
        variance, variance_error = _with_error(1 + (guided.variance[is_whole] - sd**2) / unit**2 + (means - shift) ** 2)
        shifts = _excesses((np.abs(shift) - errors * shift_error) / _SHIFT)
        widths = _excesses((np.abs(np.log(variance)) - errors * variance_error / variance) / (2 * _LOG_WIDTH))
        if shifts.max() >= widths.max():
            at = np.unravel_index(shifts.argmax(), shifts.shape)
            return _Doubt(shifts[at], f"the filter puts the mean {self.place(*at)} about {abs(shift[at]):.2g} sd away")
        at = np.unravel_index(widths.argmax(), widths.shape)
        return _Doubt(widths[at], f"the filter finds the sd {self.place(*at)} {variance[at] ** 0.5:.2g} times as large")

    def other_peak(self, guided: Probe, unguided: Probe) -> str:
        """A clause on an unguided path that leaves the band and yet explains the data about as well; or nothing."""
        centre, _, unit = self.band(guided.ess.shape[1])
        guided_so_far = np.median(guided.so_far[np.isfinite(guided.log_evidence)], axis=0)
        rows = self.rows[self.rows < len(unit)]
        for run in np.flatnonzero(np.isfinite(unguided.log_evidence)):
            distances = np.nan_to_num(np.abs(unguided.path[run] - centre) / unit)
            distance = distances.max(axis=1)
            losses = np.diff(guided_so_far - unguided.so_far[run], prepend=0)
            # A stretch runs from one observation at which the path is near the band to the next.
            for stretch in np.split(np.arange(len(distance)), 1 + rows[distance[rows] < _NEAR]):
                if len(stretch) and distance[stretch].max() > _FAR and np.median(distance[stretch]) > _APART:
                    node = stretch[distance[stretch].argmax()]
                    ess = np.where(np.isin(stretch, rows), unguided.ess[run, stretch], np.nan)
                    if _is_a_peak(distance[node], losses[stretch], ess):
                        place = self.place(node, int(distances[node].argmax()))
                        return (
                            f"particles with no guide explain the data as well with a value {place} that is "
                            f"{distance[node]:.0f} sd from its band, so the posterior has another peak"
                        )
        return ""


def _with_error(values: Float[np.ndarray | Array, "runs ..."]) -> tuple[Any, Any]:
    return values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values))


def _excesses(gaps: Float[np.ndarray, "nodes d"]) -> Float[np.ndarray, "nodes d"]:
    """The `gaps`, scaled so that the greatest of each state is over 1 if they are too large, at one node or overall."""
    gaps = np.maximum(np.nan_to_num(gaps), 0)
    overall = np.sqrt(np.mean(gaps**2, axis=0))
    return gaps * np.fmax(overall / gaps.max(axis=0), 1 / _LOCALLY)


def _is_a_peak(distance: float, losses: Float[np.ndarray, " nodes"], ess: Float[np.ndarray, " nodes"]) -> bool:
    """Whether a stretch of an unguided run, which goes `distance` sd from the band, has a mass that matters.

    A filter that has merely lost its way pays about half the square of that distance in log evidence. One on another
    peak pays only for being small: half the variance of each row's estimate, and more at a few rows that it all but
    misses.

    Args:
        losses: How much less log evidence the run gains at each node than the guided ones do.
        ess: The run's effective sample size at the nodes with an observation, and NaN at the others.
    """
    is_row = ~np.isnan(ess)
    variance = np.minimum(1 / ess[is_row] - 1 / PARTICLES, 0.25).sum()
    luckless = np.sort(np.maximum(losses[ess < _FEWEST_EFFECTIVE], 0))[::-1][: int(_LUCKLESS_SHARE * is_row.sum())]
    is_beyond_the_tail = losses.sum() < (distance**2 - _FAR**2) / 4
    return bool(is_beyond_the_tail and losses.sum() - luckless.sum() < _NEGLIGIBLE_PEAK + variance)


def _evidence_gap(answers: Sequence[Answer], logs: Float[np.ndarray, "series runs"], rows: int) -> str:
    """A clause on the log evidence, if it is out by more than an approximation may be; or nothing.

    The log of an unbiased estimate is too low by half its variance, which is given back.
    """
    logs = np.where(np.isfinite(logs), logs, logs.max(axis=1, keepdims=True))
    runs, variances = logs.shape[1], logs.var(axis=1, ddof=1)
    estimate = np.sum(logs.mean(axis=1) + variances / 2)
    error = np.sqrt(np.sum(variances / runs + variances**2 / (2 * runs - 2)))
    gap = estimate - sum(float(np.asarray(answer.summary.log_evidence)) for answer in answers)
    if not abs(gap) > _EVIDENCE_GAP + _EVIDENCE_GAP_PER_ROW * rows + _ERRORS * error:
        return ""
    return f"the filter's log evidence is {abs(gap):.3g} {'higher' if gap > 0 else 'lower'}"


def disagreement(
    problem: Problem, method: Proposes, guides: Sequence[Answer], answers: Sequence[Answer], seed: int
) -> Generator[None, None, Disagreement | None]:
    """Test the `answers` of `method`, with a pause after each series. It returns None if they pass.

    Args:
        guides: The fits that lead the filters: the `answers` themselves, or those on a grid that was refined to theirs.
    """
    every = [
        _Series(problem, guide, answer, index)
        for guide, answer in zip(guides, answers, strict=True)
        for index in range(len(answer.summary.path.mean))
    ]
    guided_runs, unguided_runs = (max(runs // len(every), 2) for runs in (_GUIDED_RUNS, _UNGUIDED_RUNS))
    generator = np.random.default_rng([seed, 4])
    logs, excesses = [], []
    for series in every:
        guided = probes(method, series.guide, series.index, guided_runs, True, generator)
        unguided = probes(method, series.guide, series.index, unguided_runs, False, generator)
        with np.errstate(all="ignore"):
            if np.isfinite(guided.log_evidence).any() and (clause := series.other_peak(guided, unguided)):
                return Disagreement(clause, has_other_peak=True)
            excesses.append(series.doubt(guided, errors=0).excess)
        logs.append(guided.log_evidence)
        yield None

    for worst in np.argsort(excesses)[::-1][:_MOST_CONFIRMED]:
        if excesses[worst] > 1:
            series = every[worst]
            guided = probes(method, series.guide, series.index, _CONFIRMING_RUNS, True, generator)
            with np.errstate(all="ignore"):
                doubt = series.doubt(guided, _ERRORS)
            if doubt.excess > 1:
                return Disagreement(doubt.clause)
            yield None
    with np.errstate(all="ignore"):
        clause = _evidence_gap(answers, np.array(logs), sum(len(series.rows) for series in every))
    return Disagreement(clause) if clause else None
