"""Parameters that place a jump, as `c` does in `step(t - c)`.

The model is evaluated at the rows and at the nodes of a time grid, so the evidence changes with such a parameter only
when the jump passes one of those. It is a staircase, whose slope and curvature say nothing of the parameter.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from engines.model.expressions.formula import Formula
from engines.model.expressions.syntax import Tree, names_in, operands
from engines.model.problem import Model


def switches(model: Model) -> dict[str, Formula]:
    """Each parameter that moves a jump along the time or a column, with the first formula in which it does."""
    formulas = [
        *model.diffusion.settings,
        *model.diffusion.dynamics(),
        *(formula for term in model.terms for formula in term.formulas),
        *(formula for term in model.bins for formula in term.formulas),
        *(model.process.formulas if model.process else ()),
    ]
    parameters = set(model.space.names)
    found: dict[str, Formula] = {}
    for formula in formulas:
        for step in _steps(formula.tree):
            argument = replace(formula, tree=step[1])
            along = [name for name in argument.names if name not in parameters]
            if along and not argument.uses_state and _jumps(formula, step, along[0]):
                found = {name: formula for name in argument.names if name in parameters} | found
    return found


def _steps(tree: Tree) -> Iterator[Tree]:
    if tree[0] == "step":
        yield tree
    for operand in operands(tree):
        yield from _steps(operand)


def _jumps(formula: Formula, step: Tree, along: str) -> bool:
    """Whether `formula` jumps where `step` does, at arbitrary values of its names. `(t - c)*step(t - c)` does not."""
    names = names_in(formula.tree)
    scope = dict(zip(names, np.sqrt(np.linspace(0.2, 0.7, len(names))), strict=True))
    at_zero, at_one = (replace(formula, tree=step[1]).on_host(scope | {along: value}) for value in (0.0, 1.0))
    if at_zero == at_one:
        return True
    root = at_zero / (at_zero - at_one)
    before, after = (formula.on_host(scope | {along: root + offset}) for offset in (-1e-10, 1e-10))
    sides = [replace(formula, tree=step).on_host(scope | {along: root + offset}) for offset in (-1e-10, 1e-10)]
    return not (sides[0] != sides[1] and abs(after - before) < 1e-7 * (1 + abs(after)))
