"""The order of magnitude that the data suggest for each parameter, by dimensional analysis of the formulas.

If the path changes on a time scale T, each term of a drift is about x / T, a noise is about x / sqrt(T), and a decay is
about 1 / T. A measurement's mean and sd are about the size of the data, the terms of a sum are alike, and the argument
of a function such as exp or sin is about 1. In logarithms these are linear equations for the magnitudes of the states
and the parameters, which are solved by least squares.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from engines.model.expressions.algebra import ZERO
from engines.model.expressions.formula import Formula
from engines.model.expressions.syntax import Tree
from engines.model.problem import Problem
from engines.model.terms import VALUE

Form = Float[np.ndarray, " terms"]
"""A log magnitude, as a linear function of the unknown ones and then of the `_KNOWN` ones."""

# A constant; the log time scale; whether the data's size is taken as their finest detail, or as their level, in place
# of their spread; and a shift in the log of every start.
_KNOWN = _ONE, _TIME, _FINE, _LEVEL, _SHIFT = range(-5, 0)
# The weights of equations that should settle only what the others leave open.
_NOISE, _INITIAL, _START = 3e-2, 1e-3, 1e-5
_WRONG_START = math.log(1e4)
_SUMS, _SAME_SIZE, _ANY_SIZE = ("+", "-", "min", "max"), ("neg", "abs"), ("log", "step")


class Magnitudes(NamedTuple):
    """The log magnitude of each parameter is `at_unit_time + power * log(T)`, give or take `below` and `above`."""

    at_unit_time: Float[np.ndarray, " p"]
    power: Float[np.ndarray, " p"]
    below: Float[np.ndarray, " p"]
    above: Float[np.ndarray, " p"]

    def at(self, time_scale: float | Float[np.ndarray, " n"]) -> Float[np.ndarray, "*n p"]:
        """The magnitudes that suit a path which changes on that time scale."""
        return np.exp(np.clip(self.at_unit_time + np.multiply.outer(np.log(time_scale), self.power), -300, 300))


def magnitudes(problem: Problem, gap: float) -> Magnitudes:
    """Those of the parameters of `problem`, whose closest observations are `gap` apart."""
    balance = _Balance(problem)
    _add_prior(balance, problem)
    _add_data(balance, problem, gap)
    for name, parameter in problem.parameters.items():
        start = balance.number(parameter.start) + balance.unit(_SHIFT)
        balance.rows.append(_START * (balance.unit(balance.unknown[name]) - start))

    rows = np.array(balance.rows)
    solution = np.linalg.lstsq(rows[:, :_ONE], -rows[:, _ONE:], rcond=None)[0][: len(problem.parameters)]
    shift = _WRONG_START * np.abs(solution[:, _SHIFT])
    sizes = np.column_stack([solution[:, _FINE], solution[:, _LEVEL], np.zeros(len(solution))])
    return Magnitudes(solution[:, _ONE], solution[:, _TIME], shift - sizes.min(axis=1), shift + sizes.max(axis=1))


class _Balance:
    """The equations, each as a form that should be zero."""

    def __init__(self, problem: Problem) -> None:
        self.unknown = {name: index for index, name in enumerate([*problem.parameters, *problem.diffusion.states])}
        self.rows: list[Form] = []
        self._sizes: dict[str, float] = {"pi": math.pi}
        for table in problem.tables:
            self._sizes |= {name: _root_mean_square(values) for name, values in table.columns.items()}
        self._sizes |= {name: each.start for name, each in problem.parameters.items() if not each.learn}

    def unit(self, index: int) -> Form:
        form = np.zeros(len(self.unknown) + len(_KNOWN))
        form[index] = 1
        return form

    def number(self, value: float) -> Form:
        return self.unit(_ONE) * (math.log(abs(value)) if value and math.isfinite(value) else 0.0)

    def size(self, fine: float, spread: float, level: float) -> Form:
        """The size of some data, which can be read in three ways."""
        spread = spread or level or 1.0
        ratios = math.log((fine or spread) / spread), math.log((level or spread) / spread)
        return self.number(spread) + ratios[0] * self.unit(_FINE) + ratios[1] * self.unit(_LEVEL)

    def equate(self, tree: Tree, target: Form, weight: float = 1.0) -> None:
        """Ask that each term of `tree` be about as large as `target`."""
        if tree[0] in _SUMS or tree[0] in _SAME_SIZE:
            for operand in tree[1:]:
                self.equate(operand, target, weight)
        elif tree != ZERO:
            self.rows.append(weight * (self.form(tree) - target))

    def form(self, tree: Tree) -> Form:
        """The log magnitude of `tree`. The equations within it are added on the way."""
        match tree:
            case ("number", value):
                return self.number(value)
            case ("name", "t"):
                return self.unit(_TIME)
            case ("name", name):
                is_unknown = name in self.unknown and name not in self._sizes
                return self.unit(self.unknown[name]) if is_unknown else self.number(self._sizes.get(name, 1.0))
            case ("*", left, right):
                return self.form(left) + self.form(right)
            case ("/", left, right):
                return self.form(left) - self.form(right)
            case ("^", base, ("number", power)):
                return power * self.form(base)
            case ("^", base, power):
                self.form(base)
                self.equate(power, self.number(1))
            case ("sqrt", operand):
                return self.form(operand) / 2
            case (kind, *operands) if kind in _SUMS or kind in _SAME_SIZE:
                first, *others = [each for each in operands if each != ZERO] or [ZERO]
                form = self.form(first)
                for other in others:
                    self.equate(other, form)
                return form
            case (kind, operand) if kind in _ANY_SIZE:
                self.form(operand)
            case (str(), operand):
                self.equate(operand, self.number(1))
        return self.number(1)


def _add_prior(balance: _Balance, problem: Problem) -> None:
    diffusion = problem.diffusion
    time = balance.number(1) if diffusion.is_discrete else balance.unit(_TIME)
    for index, name in enumerate(diffusion.states):
        state = balance.unit(balance.unknown[name])
        balance.equate(diffusion.drift_rows[index].tree, state - time)
        for entry in diffusion.noise_rows[index]:
            balance.equate(entry.tree, state - time / 2, _NOISE)
        for moment in (diffusion.initial_means[index], diffusion.initial_sds[index]):
            balance.equate(moment.tree, state, _INITIAL)


def _add_data(balance: _Balance, problem: Problem, gap: float) -> None:
    watched = (problem.clock.length or 1.0) * problem.dataset.series_count

    def rate(count: float) -> Form:
        mean = max(count, 1) / watched
        return balance.size(mean / 10, mean, max(mean, min(1 / gap, 100 * mean)))

    for points in problem.points:
        term, values = points.term, _values(points.data)
        if term.counted is not None:
            size = balance.number(values.mean()) if len(values) else rate(len(points.time))
            balance.equate(term.counted.tree, size)
            sized: tuple[Formula, ...] = (term.counted,)
        elif sized := term.in_data_units if len(values) else ():
            size = balance.size(_root_mean_square(np.diff(values)) / 10, values.std(), _root_mean_square(values))
            for formula in sized:
                balance.equate(formula.tree, size)
        for formula in term.formulas:
            if formula in sized or formula == term.divisor:
                continue
            if formula in term.positives.values():  # A pure number, such as a shape or a probability.
                balance.equate(formula.tree, balance.number(1), _NOISE)
            else:
                balance.form(formula.tree)
    for bins in problem.bins:
        balance.equate(bins.term.formulas[0].tree, rate(bins.count.sum()))
    for loss in problem.model.losses:
        balance.form(loss.formula.tree)
    if problem.events:
        process = problem.events.process
        for baseline in process.baselines:
            balance.equate(baseline.tree, rate(len(problem.events.time) / len(process.types) / 2))
        for branching in process.branching:
            balance.equate(branching.tree, balance.number(0.5 / (len(process.types) * len(process.decays))))
        for decay in process.decays:
            balance.equate(decay.tree, -balance.unit(_TIME))
        for productivity in process.productivity:
            # With an exponent near 1, the integral of a power law is a logarithm, and so about 10 in any units.
            balance.equate(productivity.tree, balance.number(0.05 / len(process.types) if process.power else 1))
        if process.power:
            balance.equate(process.power.offset.tree, balance.unit(_TIME))
            balance.equate(process.power.exponent.tree, balance.number(1))


def levels(problem: Problem) -> list[float]:
    """The values that a level might have: the mean of each measured column, and the log of each positive mean."""
    found = []
    for points in problem.points:
        values = _values(points.data)
        if points.term.counted is not None:
            watched = (problem.clock.length or 1.0) * problem.dataset.series_count
            found.append(math.log((values.mean() if len(values) else len(points.time) / watched) or 1.0))
        elif len(values):
            found.append(float(values.mean()))
            if points.term.family and points.term.formulas[0] in points.term.positives.values() and found[-1] > 0:
                found.append(math.log(found[-1]))
    return found


def _values(data: Mapping[str, np.ndarray]) -> Float[np.ndarray, " rows"]:
    values = np.asarray(data.get(VALUE, ()), float)
    return values[np.isfinite(values)]


def _root_mean_square(values: Float[np.ndarray, " rows"]) -> float:
    finite = values[np.isfinite(values)]
    return float(np.linalg.norm(finite) / math.sqrt(max(len(finite), 1)))
