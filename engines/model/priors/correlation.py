"""Correlations between the states' own noises, as shares of common Wiener processes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from engines.errors import InputError
from engines.model.diffusion import Correlated, Diffusion, check_states
from engines.model.expressions.algebra import ONE, ZERO, times, total
from engines.model.expressions.formula import Formula, Source
from engines.model.expressions.syntax import Tree, fits

_WHERE = ("correlation",)


def pair_of(key: str) -> list[str]:
    """The names in a key such as "x, y" or "x y"."""
    return key.replace(",", " ").split()


def correlated(diffusion: Diffusion, correlation: Mapping[str, Source]) -> Diffusion:
    """Each state's own noise, on the diagonal, times its row of the Cholesky factor of the correlations."""
    states = diffusion.states
    given = dict[tuple[int, int], Formula]()
    for key, source in correlation.items():
        if len(set(pair := pair_of(key))) != 2 or len(pair) != 2:
            raise InputError(f"A correlation is between two states, as in 'x, y', not {key!r}.", _WHERE)
        check_states(pair, states, *_WHERE, every=False)
        column, row = sorted(map(states.index, pair))
        if (row, column) in given:
            raise InputError(f"The correlation of {pair[0]} and {pair[1]} is given twice.", _WHERE)
        given[row, column] = Formula.parse(source, states, *_WHERE, key)
    sds = [row[index] for index, row in enumerate(diffusion.noise_rows)]
    factor = _factor(states, {place: each.tree for place, each in given.items()})
    rows = [
        tuple(replace(sd, tree=times(sd.tree, share)) for share in row) for sd, row in zip(sds, factor, strict=True)
    ]
    # What must not be negative: each sd, and the share of each state's variance that earlier states leave to it.
    sizes = [sd for sd in sds if "t" not in sd.names]
    for index, state in enumerate(states):
        if (own := factor[index][index]) != ONE:
            words = f"the share of the variance of {state} that the correlations leave to it"
            left = Formula(own[1], states, words, _WHERE)
            if not left.names and not left.uses_state and not np.all(left.on_host({}) >= 0):
                raise InputError("No noise has these correlations: their matrix is not positive definite.", _WHERE)
            sizes.append(left)
    written = Correlated(tuple(sds), {(states[column], states[row]): each for (row, column), each in given.items()})
    settings = (*sds, *given.values())
    return replace(diffusion, noise_rows=tuple(rows), settings=settings, sizes=tuple(sizes), correlated=written)


def _factor(states: Sequence[str], correlations: Mapping[tuple[int, int], Tree]) -> list[list[Tree]]:
    factor = [[ZERO] * len(states) for _ in states]
    for row, own in enumerate(factor):
        for column, other in enumerate(factor[: row + 1]):
            if row == column:
                entry = _less(ONE, total([("^", each, ("number", 2.0)) for each in own if each != ZERO]))
                entry = entry if entry == ONE else ("sqrt", entry)
            else:
                shared = total([times(*pair) for pair in zip(own[:column], other, strict=False)])
                entry = _less(correlations.get((row, column), ZERO), shared)
                entry = entry if entry == ZERO or other[column] == ONE else ("/", entry, other[column])
            if not fits(entry):
                raise InputError("Too many states are correlated. Give lists of shares in the noise instead.", _WHERE)
            own[column] = entry
    return factor


def _less(left: Tree, right: Tree) -> Tree:
    return left if right == ZERO else ("neg", right) if left == ZERO else ("-", left, right)
