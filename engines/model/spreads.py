"""The parameters that vary between series, and the checks of their `spread`."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from engines.errors import InputError, Remedy, Where, in_full, suggest, within
from engines.model.data.dataset import Dataset, require
from engines.model.expressions.algebra import ZERO
from engines.model.expressions.arrays import array_of
from engines.model.expressions.formula import Formula
from engines.model.expressions.syntax import Tree, operands
from engines.model.likelihood import Contribution
from engines.model.parameters import Domain, Parameter


class Effect(NamedTuple):
    """A random effect: in each series, a parameter's unconstrained value is normal about the shared one."""

    domain: Domain
    spread: Formula

    @property
    def name(self) -> str:
        return self.domain.name

    @property
    def state(self) -> str:
        """The name of the state that holds a series' own unconstrained value. No user's state can have it."""
        return f"{self.name} of the series"

    @property
    def where(self) -> Where:
        return ("parameters", array_of(self.name), "spread")

    @property
    def removal(self) -> Remedy:
        """The remedy of giving every series the same value."""
        return Remedy(f"Remove the spread of {array_of(self.name)}", self.where, None)

    def centre(self, values: Mapping[str, float]) -> float:
        """The shared value on the unconstrained scale, given the `values` of the parameters. On the host."""
        return float(Formula(self.domain.unconstrained_tree(("name", self.name)), ()).on_host(values))

    def natural(self, points: Float[np.ndarray, "*points"]) -> Float[np.ndarray, "*points"]:
        """The values on the natural scale of unconstrained `points`. On the host."""
        return Formula(self.domain.constrained_tree(("name", self.state)), ()).on_host({self.state: points})


def spreads_of(parameters: Mapping[str, Parameter]) -> dict[str, Formula]:
    """The spread of each parameter that has one. A spread that is written as 0 is none."""
    parsed = {
        name: Formula.parse(parameter.spread, (), "parameters", array_of(name), "spread")
        for name, parameter in parameters.items()
        if parameter.spread is not None
    }
    return {name: spread for name, spread in parsed.items() if spread.tree != ZERO}


def effects_of(parameters: Mapping[str, Parameter]) -> tuple[Effect, ...]:
    """The random effects among `parameters`, in their order."""
    effects = []
    for name, spread in spreads_of(parameters).items():
        with within("parameters", array_of(name)):
            effects.append(Effect(parameters[name].domain(name), spread))
    return tuple(effects)


def check_effect(effect: Effect, dataset: Dataset) -> None:
    """Refuse a spread that is no sd or cannot be learned, and a shared value that has no unconstrained value."""
    for name in effect.spread.names:
        if name.endswith("[]"):
            message = f"A spread cannot name {name}. Declare each entry of {array_of(effect.name)} with its own spread."
            raise InputError(message, effect.where)
        if name not in dataset.values:
            is_new = name != "t" and name not in dataset.states and not any(each.find(name) for each in dataset.tables)
            message = f"A spread is a number or a parameter, and {name!r} is neither.{suggest(name, dataset.values)}"
            raise InputError(message, effect.where, unknown_name=name if is_new else None)
        if name in dataset.varying:
            message = f"A spread is the same in every series, so it cannot name {name}, which varies between them."
            raise InputError(f"{message} Give a number, or another parameter.", effect.where)
    require(effect.spread, dataset.values, "A spread", "zero or more")

    domain, shared = effect.domain, dataset.values[effect.name]
    if not domain.low < shared < domain.high:
        start = ("parameters", array_of(effect.name), "start")
        raise InputError(
            f"{effect.name} varies between series about {in_full(shared)}, which must then be inside "
            f"({in_full(domain.low)}, {in_full(domain.high)}).",
            start,
            remedy=Remedy(f"Set it to {domain.interior:.12g}", start, domain.interior),
        )
    if dataset.series_count == 1 and set(effect.spread.names) & set(dataset.learned):
        raise InputError(
            f"One series cannot tell how much {effect.name} varies between series. Under Data, choose the column that "
            "names the series, or else remove the spread.",
            effect.where,
            remedy=effect.removal,
        )


def check_places(effects: Sequence[Effect], written: Contribution) -> None:
    """Refuse an effect in a part of a likelihood that methods take to be free of the state, or to be positive."""
    for term in (each.term for each in written.points):
        if term.gate:
            _check_absent(effects, term.gate[1:], 'the limit of a gate. Subtract it in "of"')
        if term.counted:
            _check_absent(effects, [term.divisor], "an exposure. Put it in the rate")
        else:
            _check_absent(effects, [term.divisor], "a number of trials")
        for what, formula in term.positives.items():
            check_stays_positive(effects, formula, what)
    for bins in written.bins:
        _check_absent(effects, [bins.term.exposure], "an exposure. Put it in the rate")
        check_stays_positive(effects, bins.term.rate, "a rate")
    if written.events:
        place = "the kernel of a Hawkes process. Let the baseline vary, or fit each series alone"
        _check_absent(effects, written.events.process.kernel_formulas, place)


def _check_absent(effects: Sequence[Effect], formulas: Sequence[Formula | None], place: str) -> None:
    for formula in filter(None, formulas):
        for effect in effects:
            if effect.name in formula.names:
                message = f"{effect.name} varies between series, so it cannot be in {place}."
                raise InputError(message, formula.where, remedy=effect.removal)


def check_stays_positive(effects: Sequence[Effect], formula: Formula, what: str) -> None:
    """Refuse an effect that can have either sign, if it is a factor of a `formula` that must be positive."""
    for effect in effects:
        if effect.domain.low < 0 < effect.domain.high and effect.name in _factors(formula.tree):
            where = ("parameters", array_of(effect.name), "range")
            raise InputError(
                f"{effect.name} varies between series and could fall below zero in some, but it scales {what}. "
                "Give it a range that starts at 0.",
                formula.where,
                remedy=Remedy(f"Keep {effect.name} positive", where, [0, effect.domain.high]),
            )


def _factors(tree: Tree) -> list[str]:
    if tree[0] in ("*", "/", "sqrt"):
        names = [name for operand in operands(tree) for name in _factors(operand)]
        return [name for name in names if names.count(name) % 2]  # A square is positive.
    return [tree[1]] if tree[0] == "name" else []
