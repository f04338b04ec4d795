"""Vectors and matrices of formulas, and parameters with an entry for each of their places.

In such a setting `a[]` stands for a parameter of each place's own, such as `a[x,y]`. Every entry starts as the
parameter `a` is declared, unless it is declared itself. Past this module there are only scalar parameters.
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from engines.errors import InputError
from engines.limits import check_count
from engines.model.expressions.algebra import ZERO
from engines.model.expressions.formula import Formula
from engines.model.expressions.syntax import substituted

Declared = TypeVar("Declared")


def array_of(name: str) -> str:
    """`a` for `a[x,y]`; any other name as it is."""
    return found[1] if (found := re.fullmatch(r"(\w+)\[[\w,]*\]", name)) else name


def has_places(formula: Formula) -> bool:
    """Whether `formula` names an array of parameters, as in `a[]`."""
    return any(name.endswith("[]") for name in formula.names)


def at_place(formula: Formula, axes: Sequence[Sequence[str]], place: Sequence[int]) -> Formula:
    """An axis of one label adds nothing to a name. One whose labels are not plain words is numbered."""
    labels = [
        axis[index] if all(re.fullmatch(r"\w+", label) for label in axis) else str(index + 1)
        for axis, index in zip(axes, place, strict=True)
        if len(axis) > 1
    ]
    suffix = f"[{','.join(labels)}]" if labels else ""
    meanings = {name: ("name", name[:-2] + suffix) for name in formula.names if name.endswith("[]")}
    return replace(formula, tree=substituted(formula.tree, meanings))


def arranged(key: str, value: Any, states: Sequence[str], *axes: Sequence[str], is_square: bool = False) -> np.ndarray:
    """An array of formulas, with the labels `axes`. Nested lists may leave out an axis of one label.

    A single formula fills every place; but if the first two axes are a square and it has no `[]`, only the diagonal.
    """
    shape = tuple(map(len, axes))
    given = np.array(value, object)
    check_count("entries in an array", math.prod(shape), key)
    is_ragged = any(isinstance(entry, list) for entry in given.flat)
    if is_ragged or (given.ndim and given.squeeze().shape != np.empty(shape).squeeze().shape):
        wanted = " by ".join(str(size) for size in shape if size > 1)
        alternative = f", or {wanted} of them in brackets" if wanted else ""
        raise InputError(f"Give one formula{alternative}.", (key,))
    found = np.empty(shape, object)
    sources = given.reshape(shape) if given.ndim else np.broadcast_to(given, shape)
    parsed = {source: Formula.parse(source, states, key) for source in dict.fromkeys(given.flat)}
    for place in np.ndindex(shape):
        formula = parsed[sources[place]]
        if formula.uses_state:
            raise InputError(f"{formula.text} names a state, which it cannot here.", (key,))
        is_off = is_square and not given.ndim and place[0] != place[1] and not has_places(formula)
        found[place] = replace(formula, tree=ZERO) if is_off else at_place(formula, axes, place)
    return found


def with_entries(declared: Mapping[str, Declared], formulas: Iterable[Formula]) -> dict[str, Declared]:
    """The scalar parameters: each declared array gives way to those of its entries that `formulas` name."""
    used = dict.fromkeys(name for formula in formulas for name in formula.names)
    entries: dict[str, list[str]] = {}
    for name in used:
        if not name.endswith("[]"):
            entries.setdefault(array_of(name), []).append(name)
    found: dict[str, Declared] = {}
    for name, parameter in declared.items():
        found |= {entry: declared.get(entry, parameter) for entry in entries.get(name, [name])}
    return found
