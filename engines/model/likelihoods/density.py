"""A log density that the user types, for a law that no other likelihood has."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Array, Float

from engines.errors import InputError, in_full, within
from engines.model.data.dataset import Dataset, Draw
from engines.model.data.table import Table
from engines.model.expressions.algebra import degree
from engines.model.expressions.formula import Formula, Scope, Source
from engines.model.expressions.syntax import Tree, operands
from engines.model.likelihood import Contribution, Points, TableLikelihood
from engines.model.likelihoods.loss import tracked
from engines.model.terms import VALUE, PointTerm, Signal
from engines.settings import setting

_PROBES = (0.0, 1e-3, 0.1, 0.5, 0.9, 2.0, 30.0, 1e3, 1e6)
_MIXED_PROBES = 50


@dataclass(frozen=True)
class TypedTerm(PointTerm):
    formula: Formula

    @property
    def formulas(self) -> tuple[Formula, ...]:
        return (self.formula,)

    @property
    def is_log_concave(self) -> bool:
        return False

    @property
    def has_corner(self) -> bool:
        def has_one(tree: Tree) -> bool:
            is_corner = tree[0] in ("abs", "min", "max") and degree(tree, self.formula.states) > 0
            return is_corner or any(map(has_one, operands(tree)))

        return has_one(self.formula.tree)

    @property
    def degree(self) -> float:
        return math.inf if self.formula.degree else 0

    @property
    def may_be_peaked(self) -> bool:
        return True

    def log_density(self, state: Float[Array, " d"], scope: Scope) -> Float[Array, ""]:
        return self.formula(state, scope)


@dataclass(frozen=True, kw_only=True)
class Density(TableLikelihood):
    """Each value in a column has this log density. It can be fitted and scored, but values cannot be drawn from it.

    So the column has no simulation, replicates, residuals or forecast. Its values are plotted, and can be clicked, if
    the formula has a difference such as y - x.
    """

    kind = "density"
    title = "A typed log density"

    column: str = setting("column", "The column of observations.", example="y")
    log_density: Source = setting(
        "formula",
        "The log density of one value, with its constants. It may name the column.",
        example="-log(pi*tau) - log1p(((y - x)/tau)^2)",
    )

    def contribute(self, dataset: Dataset) -> Contribution:
        table, formula = dataset.table(self.data), self.formulas(dataset.states)["log_density"]
        with within("column"):
            values = table.column(self.column)
        rows = np.flatnonzero(~np.isnan(values))
        time, series = (each[rows] for each in dataset.rows(table))
        data = dataset.row_data([formula], table, rows)
        if len(wrong := rows[~_is_possible(formula, dataset.scope(time, data), values[rows])]):
            found = f"{self.column!r} is {in_full(values[wrong[0]])} {table.place(int(wrong[0]))}"
            raise InputError(
                f"{found}, where the log density is not finite at any state that was tried. Check that value, the "
                "formula, and the parameters' starting values.",
                formula.where,
            )
        names = [name for name in data if table.find(name) == table.find(self.column)]
        centre = tracked(formula, names[0]) if names else None
        signals = [Signal(f"centre of {self.column}", centre, "mean", table.name, self.column)] if centre else []
        points = Points(TypedTerm(formula), time, series, {**data, VALUE: values[rows]})
        return Contribution([points], signals=signals, undrawable=[self.column])

    def simulate(self, dataset: Dataset, draw: Draw) -> Table:
        raise InputError(
            f"Values of {self.column} cannot be drawn from a typed density, so it cannot be simulated. "
            "Choose a named family, such as Student-t or gamma.",
            ("kind",),
        )


def _is_possible(formula: Formula, scope: Scope, values: Float[np.ndarray, " rows"]) -> np.ndarray:
    """At which rows the formula is finite for some state: large or small, of either sign, or near the row's value."""
    sizes = [sign * size for size in _PROBES for sign in (1, -1)]
    alike = ([base + size] * len(formula.states) for base in (0.0, values) for size in sizes)
    mixed = np.random.default_rng(0).choice(sizes, (_MIXED_PROBES, len(formula.states)))
    found = np.zeros(len(values), bool)
    for state in itertools.chain(alike, mixed):
        found |= np.isfinite(formula.on_host({**scope, **dict(zip(formula.states, state, strict=True))}))
        if found.all():
            break
    return found
