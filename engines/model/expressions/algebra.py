"""What can be read off an expression's tree: its degree, its logarithm, the directions it depends on.

Every answer errs on the safe side: `x^2 - x^2` counts as quadratic, never the other way round.
"""

import math
from collections.abc import Collection, Sequence
from functools import reduce

from engines.model.expressions.functions import UNKNOWN, outlined
from engines.model.expressions.syntax import Tree, names_in, operands

_MONOTONE = {"neg", "exp", "log", "log1p", "sqrt", "sinh", "tanh", "atan", "sigmoid", "softplus", "step"}
ZERO: Tree = ("number", 0.0)
ONE: Tree = ("number", 1.0)


def degree(tree: Tree, variables: Collection[str]) -> float:
    """The degree of `tree` as a polynomial in `variables`; infinite if it is none."""
    if (tree := outlined(tree))[0] == "name":
        return float(tree[1] in variables)
    degrees = [degree(operand, variables) for operand in operands(tree)]
    if not any(degrees):
        return 0
    match tree:
        case ("+" | "-" | "neg", *_):
            return max(degrees)
        case ("*", left, right):
            return 0 if ZERO in (left, right) else sum(degrees)
        case ("/", _, _) if degrees[1] == 0:
            return degrees[0]
        case ("^", _, ("number", power)) if power == int(power):
            return degrees[0] * power if power else 0
    return math.inf


def _varying(tree: Tree, variables: Collection[str]) -> list[Tree]:
    return [operand for operand in operands(tree) if degree(operand, variables)]


def affine_forms(tree: Tree, variables: Collection[str]) -> list[Tree]:
    """The affine combinations of `variables` through which alone `tree` depends on them."""
    varying = _varying(tree, variables)
    if degree(tree, variables) == 1 and len(varying) != 1:
        return [tree]
    return list(dict.fromkeys(form for operand in varying for form in affine_forms(operand, variables)))


def is_monotone(tree: Tree, variables: Collection[str]) -> bool:
    """Whether `tree` is a monotone function of one affine combination of `variables`."""
    if degree(tree, variables) <= 1:
        return True
    first, *others = _varying(tree, variables)
    keeps_order = tree[0] in _MONOTONE | {"+", "-", "*", "min", "max"} or (tree[0] == "/" and first is tree[1])
    return keeps_order and not others and is_monotone(first, variables)


def is_continuous(tree: Tree, variables: Collection[str]) -> bool:
    """Whether `tree` is known to have no jump as `variables` change."""
    tree = outlined(tree)
    jumps = tree[0] in ("step", "mod", UNKNOWN) and degree(tree, variables) > 0
    return not jumps and all(is_continuous(operand, variables) for operand in operands(tree))


def logarithm(tree: Tree, variables: Collection[str]) -> Tree | None:
    """The logarithm of an exponential of `variables`, times any factors free of them; else None."""
    if tree[0] == "exp":
        return tree[1]
    if tree[0] in ("*", "/") and degree(tree, variables):
        left, right = (logarithm(side, variables) if degree(side, variables) else ("log", side) for side in tree[1:])
        if left and right:
            return ("+" if tree[0] == "*" else "-", left, right)
    return None


def summands(tree: Tree, variables: Collection[str]) -> list[Tree]:
    """Trees that add up to `tree`, split as far as sums and constant factors allow."""
    if degree(tree, variables) <= 2 or len(set(names_in(tree)) & set(variables)) == 1:
        return [tree]
    match tree:
        case ("+", left, right):
            return summands(left, variables) + summands(right, variables)
        case ("-", left, right):
            return summands(left, variables) + summands(("neg", right), variables)
        case ("neg", operand):
            return [("neg", part) for part in summands(operand, variables)]
        case ("*" | "/", left, right) if not degree(right, variables):
            return [(tree[0], part, right) for part in summands(left, variables)]
        case ("*", left, right) if not degree(left, variables):
            return [("*", left, part) for part in summands(right, variables)]
    return [tree]


def times(left: Tree, right: Tree) -> Tree:
    """The product of two trees, simplified where one is 0 or 1."""
    return ZERO if ZERO in (left, right) else right if left == ONE else left if right == ONE else ("*", left, right)


def total(trees: Sequence[Tree]) -> Tree:
    """The sum of `trees`, without those that are 0."""
    return reduce(lambda left, right: ("+", left, right), [tree for tree in trees if tree != ZERO] or [ZERO])
