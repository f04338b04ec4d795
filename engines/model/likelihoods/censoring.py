"""Values of which only a bound is known: cells such as `<0.05`, and those at or past a likelihood's limits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from engines.errors import InputError
from engines.model import laws
from engines.model.data.table import Table
from engines.model.expressions.formula import Formula, Scope
from engines.model.terms import SIDE, PointTerm
from engines.numerics.special import log_normal_cdf

Limits = tuple[float, float]
NO_LIMITS: Limits = (-math.inf, math.inf)
HELP = "A value at or past one of these limits says only that. Cells such as <0.05 need no setting."


def limits_of(censored: Sequence[float] | None) -> Limits:
    """The checked limits of that key."""
    low, high = censored or NO_LIMITS
    if not low < high:
        raise InputError("The lower limit must be below the upper one. For no limit, write -inf or inf.", ("censored",))
    return float(low), float(high)


class Readings(NamedTuple):
    """A column. Where `side` is -1 or 1 the `value` is a limit, and the true one lies below or above it."""

    value: Float[np.ndarray, " rows"]
    side: Int[np.ndarray, " rows"]


def readings(table: Table, column: str, limits: Limits = NO_LIMITS) -> Readings:
    """A cell that states a limit keeps it. Any other value is censored if it is at or past one of `limits`."""
    values, sides = table.bounds(column), table.sides(column)
    past = (values >= limits[1]).astype(int) - (values <= limits[0])
    return Readings(np.where(sides, values, np.clip(values, *limits)), np.where(sides, sides, past))


def recorded(
    table: Table, column: str, rows: Int[np.ndarray, " n"], drawn: Float[np.ndarray, " n"], limits: Limits
) -> Table:
    """`table` with values that were `drawn`, as the instrument would record them. A censored cell keeps its limit."""
    drawn = np.clip(drawn, *limits)
    if table.find(column) not in table.censored:
        return table.filled(column, rows, drawn)
    own, sides = table.bounds(column)[rows], table.sides(column).copy()
    sides[rows] *= sides[rows] * (drawn - own) >= 0
    filled = table.filled(column, rows, np.where(sides[rows], own, drawn))
    return replace(filled, censored={**filled.censored, str(table.find(column)): sides})


@dataclass(frozen=True)
class Censored(PointTerm):
    """The probability that a value of `term` lies past the limit `scope[VALUE]`, on the side `scope[SIDE]`.

    The term must have a method `score`, which gives a value's standard normal score and whether that is defined.
    """

    term: Any

    @property
    def formulas(self) -> tuple[Formula, ...]:
        return self.term.formulas

    @property
    def family(self) -> type[laws.Law]:
        return self.term.family

    @property
    def positives(self) -> dict[str, Formula]:
        return self.term.positives

    @property
    def in_data_units(self) -> tuple[Formula, ...]:
        return self.term.in_data_units

    @property
    def degree(self) -> float:
        return math.inf if self.term.degree else 0

    def log_density(self, state: Float[Array, " d"], scope: Scope) -> Float[Array, ""]:
        score, is_defined = self.term.score(state, scope)
        return jnp.where(is_defined, log_normal_cdf(-scope[SIDE] * score), -jnp.inf)
