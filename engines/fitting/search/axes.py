"""The values of each parameter that are worth trying, and the parameters along which further peaks can hide."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from engines.fitting.search.magnitudes import Magnitudes, levels, magnitudes
from engines.fitting.search.periodogram import strongest_frequencies
from engines.model.discretisation.mesh import anchors
from engines.model.expressions import algebra
from engines.model.expressions.formula import Formula
from engines.model.expressions.syntax import Tree, names_in
from engines.model.parameters import Domain
from engines.model.problem import Problem
from engines.model.spreads import spreads_of

_MARGIN = 3.0  # The factor by which a ladder reaches beyond the data's scales.
_RUNGS_IN_DECADE, _MOST_RUNGS = 3, 32  # Half as many where no peak can hide.
_MOMENTS = 48  # The values tried for a moment in time.
_SHARES = np.array([0.02, 0.1, 0.25, 0.4, 0.6, 0.75, 0.9, 0.98])  # Of a finite range.


class Axis(NamedTuple):
    """What to try for one parameter.

    Attributes:
        ladder: Values that span the data's scales, in increasing order.
        comb: For a frequency, further values that are closer together than a peak is wide, the most likely first.
        typical: A value for each of the `Scales.time_scales`.
    """

    ladder: Float[np.ndarray, " rungs"]
    comb: Float[np.ndarray, " teeth"]
    typical: Float[np.ndarray, " scales"]


class Scales:
    """The scales of one problem's data, and what they suggest for its parameters. Each part is made when needed.

    Attributes:
        problem: The problem with no random effects, whose formulas name the parameters and not the series' own values.
        varying: The parameters that have a random effect.
    """

    def __init__(self, problem: Problem) -> None:
        spreads = spreads_of(problem.parameters)
        self.problem = _pooled(problem, spreads) if spreads else problem
        self.varying = [index for index, name in enumerate(problem.parameters) if name in spreads]
        self.window = problem.clock.length or 1.0
        self._axes: dict[int, Axis] = {}

    @cached_property
    def hiding(self) -> list[int]:
        """The learned parameters that set a rate, a kernel or a time, or that enter a mean nonlinearly."""
        problem, names = self.problem, set[str]()
        for row in problem.diffusion.drift_rows:
            names |= {name for part in row.summands() if part.uses_state for name in part.names}
        curved = [*problem.diffusion.drift_rows, *(each for each in self._formulas() if "t" in each.names)]
        curved += [term.measurement[0] for term in problem.model.points if term.measurement]
        names |= {name for each in curved for name in each.names if algebra.degree(each.tree, (name,)) > 1}
        if problem.events:
            process = problem.events.process
            names |= {name for each in process.timing for name in each.names}
            names |= {
                name for each in process.productivity for name in each.names if algebra.degree(each.tree, (name,)) > 1
            }
        return [index for index, (name, each) in enumerate(problem.parameters.items()) if each.learn and name in names]

    @cached_property
    def time_scales(self) -> Float[np.ndarray, " scales"]:
        """From the usual gap between observations to the window, and then those of the strongest oscillations."""
        return np.append(_geometric(self._gaps[1], self.window, 1.5), 1 / self._frequencies[:2])

    def axis(self, index: int) -> Axis:
        """That of the parameter at `index`."""
        if index not in self._axes:
            self._axes[index] = self._axis(index)
        return self._axes[index]

    def _axis(self, index: int) -> Axis:
        domain, sizes = self.problem.model.space.domains[index], self._magnitudes
        start = self.problem.parameters[domain.name].start
        ends = np.log(sizes.at(np.array([self._gaps[0], self.window]))[:, index])
        low, high = np.exp(np.clip([ends.min() - sizes.below[index], ends.max() + sizes.above[index]], -300, 300))
        density = _RUNGS_IN_DECADE if index in self.hiding else _RUNGS_IN_DECADE / 2
        rungs = _geometric(low / _MARGIN, high * _MARGIN, density)

        sign = -1.0 if domain.high <= 0 or (start < 0 and domain.low < 0) else 1.0
        typical = sign * sizes.at(self.time_scales)[:, index]
        ladder = [rungs, -rungs, np.array(levels(self.problem) if domain.low < 0 else [])]
        if math.isfinite(domain.high - domain.low):
            ladder.append(domain.low + _SHARES * (domain.high - domain.low))
        elif domain.is_bounded:
            ladder.append(domain.low + rungs if math.isfinite(domain.low) else domain.high - rungs)
        if domain.name in self._moments:
            ladder = [self.problem.clock.origin + self.window * (np.arange(_MOMENTS) + 0.5) / _MOMENTS]
            typical = np.full(len(typical), np.median(ladder[0]))
        values = np.unique(_inside(domain, np.concatenate(ladder)))
        values = values if len(values) else np.array([start])
        nearest = values[np.abs(values - typical[:, None]).argmin(axis=1)]
        typical = np.where((domain.low < typical) & (typical < domain.high), typical, nearest)

        comb = np.zeros(0)
        if domain.name in self._oscillating and abs(sizes.power[index]) > 0.1:
            even = np.arange(1, min(2 * self._highest * self.window / np.pi, 10**4)) * np.pi / (2 * self.window)
            frequencies = np.concatenate([self._frequencies, self._frequencies[:2] / 2, even])
            comb = _inside(domain, sign * sizes.at(1 / frequencies)[:, index])
        return Axis(values, comb, typical)

    @cached_property
    def _magnitudes(self) -> Magnitudes:
        return magnitudes(self.problem, self._gaps[0])

    @cached_property
    def _gaps(self) -> tuple[float, float]:
        """The shortest gap between observations, and the usual one."""
        problem = self.problem
        times = [anchors(problem, series) for series in range(problem.dataset.series_count)]
        if problem.events:
            times += [np.unique(problem.events.time[problem.events.series == each]) for each in range(len(times))]
            times = times[len(times) // 2 :]
        gaps = np.concatenate([np.diff(each) for each in times])
        if len(gaps) < 3:
            return self.window / 100, self.window / 100
        usual = float(np.median(gaps))
        return max(float(gaps.min()), usual / 1e4), usual

    @property
    def _highest(self) -> float:
        """The highest angular frequency that the data can show. Irregular times show more than regular ones."""
        return math.pi / max(self._gaps[0], self._gaps[1] / 2)

    @cached_property
    def _frequencies(self) -> Float[np.ndarray, " frequencies"]:
        return strongest_frequencies(self.problem, self._highest, 5) if self._oscillating else np.zeros(0)

    @cached_property
    def _oscillating(self) -> set[str]:
        """The learned parameters that couple one state to another, or that are within a sine or cosine of time."""
        diffusion, names = self.problem.diffusion, set[str]()
        for state, row in zip(diffusion.states, diffusion.drift_rows, strict=True):
            others = set(diffusion.states) - {state}
            names |= {name for part in row.summands() if others & set(names_in(part.tree)) for name in part.names}
        for tree in self._timed_parts:
            if tree[0] in ("sin", "cos"):
                names |= set(names_in(tree))
        return names & set(self.problem.learned)

    @cached_property
    def _moments(self) -> set[str]:
        """The names that are subtracted from the time, or the time from them."""
        differences = (tree[1:] for tree in self._timed_parts if tree[0] == "-" and ("name", "t") in tree[1:])
        return {operand[1] for operands in differences for operand in operands if operand[0] == "name"}

    @cached_property
    def _timed_parts(self) -> list[Tree]:
        return [part for each in self._formulas() for part in _parts(each.tree) if "t" in names_in(part)]

    def _formulas(self) -> Iterator[Formula]:
        model = self.problem.model
        yield from model.diffusion.dynamics()
        for term in (*model.terms, *model.bins):
            yield from term.formulas
        if model.process:
            yield from model.process.baselines


def _parts(tree: Tree) -> Iterator[Tree]:
    if tree[0] not in ("number", "name"):
        yield tree
        for operand in tree[1:]:
            yield from _parts(operand)


def _geometric(low: float, high: float, in_decade: float) -> Float[np.ndarray, " rungs"]:
    count = np.clip(in_decade * (math.log10(high) - math.log10(low)) + 2, 3, _MOST_RUNGS * in_decade / _RUNGS_IN_DECADE)
    return np.geomspace(low, high, int(count))


def _inside(domain: Domain, values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " inside"]:
    return values[(domain.low < values) & (values < domain.high)]


def _pooled(problem: Problem, spreads: Mapping[str, Formula]) -> Problem:
    """`problem` without its `spreads`. The parameters that they name are held, since nothing else may use them."""
    idle = {name for spread in spreads.values() for name in spread.names}
    parameters = {
        name: replace(each, spread=None, learn=each.learn and name not in idle)
        for name, each in problem.parameters.items()
    }
    return replace(problem, parameters=parameters, whole=None)
