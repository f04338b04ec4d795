"""What the observation families share: each value in one column has a law, whose parameters are formulas.

A family is a `FamilyTerm` with its log density, a law in `engines.model.laws`, and a `Family` with its settings.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from engines.errors import InputError, in_full, within
from engines.model import laws
from engines.model.data.dataset import Dataset, Draw, check_sign, require
from engines.model.data.table import Table
from engines.model.expressions.formula import Formula, Scope
from engines.model.likelihood import Contribution, Origin, Points, TableLikelihood
from engines.model.likelihoods import censoring
from engines.model.terms import SIDE, VALUE, PointTerm, Signal

Rows = Int[np.ndarray, " rows"]


@dataclass(frozen=True)
class FamilyTerm(PointTerm):
    """A term whose fields are the formulas of its law, named as its settings are. The first is its signal.

    Attributes:
        signs: What each field must be, in the words of `check_sign`.
        per: The field that a count is divided by to be drawn beside the signal. It is free of the state.
    """

    family: ClassVar[type[laws.Law]]
    signs: ClassVar[Mapping[str, str]]
    per: ClassVar[str] = ""

    @property
    def formulas(self) -> tuple[Formula, ...]:
        return tuple(getattr(self, each.name) for each in fields(self))

    @property
    def divisor(self) -> Formula | None:
        return getattr(self, self.per) if self.per else None

    @property
    def positives(self) -> dict[str, Formula]:
        return {
            f"a {key}": getattr(self, key) for key, sign in self.signs.items() if sign != "finite" and key != self.per
        }

    @property
    def degree(self) -> float:
        return math.inf if any(formula.degree for formula in self.formulas) else 0


def positive(formula: Formula, state: Float[Array, " d"], scope: Scope) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The value of `formula`, or 1 where it is not positive so that derivatives stay finite; and whether it is."""
    value = formula(state, scope)
    return jnp.where(value <= 0, 1.0, value), ~(value <= 0)


@dataclass(frozen=True, kw_only=True)
class Family(TableLikelihood):
    """The base class of likelihoods for one column. A subclass declares `column`, and a setting for each formula.

    Attributes:
        term: The class of its term.
        role: That of its signal.
        support: "real", "positive" or "counts".
    """

    term: ClassVar[type[FamilyTerm]]
    role: ClassVar[str] = "mean"
    support: ClassVar[str] = "real"

    @property
    def _column(self) -> str:
        return getattr(self, "column")  # noqa: B009 (each subclass words that setting for itself)

    @property
    def limits(self) -> censoring.Limits | None:
        """Those of the setting `censored`. None for a family that takes no censored values."""
        return None

    def formulas(self, states: Sequence[str]) -> dict[str, Formula]:
        """Without the exposure or the trials, which may be no formula but a column's header."""
        keys = [each.name for each in fields(self.term) if each.name != self.term.per]
        return {key: Formula.parse(getattr(self, key), states, key) for key in keys}

    def positives(self, states: Sequence[str]) -> set[str]:
        trees = [each.tree for key, each in self.formulas(states).items() if self.term.signs[key] != "finite"]
        return {tree[1] for tree in trees if tree[0] == "name"}

    def term_for(self, dataset: Dataset, table: Table) -> Any:
        formulas = self.formulas(dataset.states)
        if key := self.term.per:
            source = getattr(self, key)
            if isinstance(source, str) and table.find(source):  # Its header may be any text.
                formulas[key] = Formula(("name", source), dataset.states, source, (key,))
            else:
                formulas[key] = Formula.parse(source, dataset.states, key)
            if formulas[key].uses_state:
                first = fields(self.term)[0].name
                raise InputError(f"The {key} cannot depend on a state; put that in the {first}.", (key,))
        return self.term(**formulas)

    def check_counts(self, table: Table, rows: Rows, divisors: Float[np.ndarray, " rows"]) -> None:
        """Refuse a count that its row's exposure, or number of trials, makes impossible."""
        if len(wrong := rows[(divisors == 0) & (table.column(self._column)[rows] > 0)]):
            raise InputError(f"There is a count but no exposure {table.place(int(wrong[0]))}.", ("exposure",))

    def contribute(self, dataset: Dataset) -> Contribution:
        table, column, limits = dataset.table(self.data), self._column, self.limits
        term = self.term_for(dataset, table)
        with within("column"):
            if limits is None:
                table.column(column)
            values, sides = censoring.readings(table, column, limits or censoring.NO_LIMITS)
            self._check_support(table, values)
        rows = np.flatnonzero(~np.isnan(values))
        time, series = dataset.rows(table)
        scope = dataset.scope(time[rows], dataset.row_data(term.formulas, table, rows))
        for key, sign in term.signs.items():
            require(getattr(term, key), scope, f"The {key}", sign)
        divisors = None
        if term.divisor:
            divisors = np.full(len(table), np.nan)
            divisors[rows] = term.divisor.on_host(scope)
            self.check_counts(table, rows, divisors[rows])

        def points(part: PointTerm, own: Rows, more: Mapping[str, Any]) -> Points:
            data = dataset.row_data(term.formulas, table, own)
            return Points(part, time[own], series[own], {**data, VALUE: values[own], **more})

        plain, censored = rows[sides[rows] == 0], np.flatnonzero(sides)
        parts = [(points(term, plain, {}), plain)] if len(plain) or not len(censored) else []
        if len(censored):
            parts.append((points(censoring.Censored(term), censored, {SIDE: 1.0 * sides[censored]}), censored))
        signal = Signal(
            f"{fields(term)[0].name} of {column}",
            term.formulas[0],
            self.role,
            table.name,
            column,
            exposure=divisors,
            family=term.family,
            limits=limits or censoring.NO_LIMITS,
        )
        return Contribution([each for each, _ in parts], signals=[signal], origins=[Origin(0, own) for _, own in parts])

    def _check_support(self, table: Table, values: Float[np.ndarray, " rows"]) -> None:
        if self.support == "counts":
            is_wrong, rule = (values < 0) | (values % 1 > 0), "Counts are whole numbers from 0 up"
        else:
            is_wrong = (values <= 0) & (self.support == "positive")
            rule = f"A {self.term.family.name} likelihood is for values above 0"
        if is_wrong.any():
            row = int(is_wrong.argmax())
            raise InputError(f"{rule}, but {self._column!r} is {in_full(values[row])} {table.place(row)}.")

    def simulate(self, dataset: Dataset, draw: Draw) -> Table:
        table = dataset.table(self.data)
        term, rows = self.term_for(dataset, table), table.rows_to_fill(self._column)
        return self.drawn(term, table, rows, dataset.observe(term.formulas, table, rows, draw), draw.generator)

    def drawn(
        self, term: Any, table: Table, rows: Rows, values: Sequence[laws.Values], generator: np.random.Generator
    ) -> Table:
        """`table` with new observations in some `rows`, at which the term's formulas have those `values`."""
        for each, found in zip(fields(term), values, strict=True):
            formula = getattr(term, each.name)
            what = f"Along the simulated path the {each.name}" if formula.uses_state else f"The {each.name}"
            check_sign(formula, found, what, term.signs[each.name])
        law, where = term.family.of(*values), term.formulas[0].where
        if law.is_count and np.any(law.moments()[0] > laws.LARGEST_MEAN):
            raise InputError(f"Along the simulated path the mean count passes {laws.LARGEST_MEAN:g}.", where)
        with np.errstate(over="ignore"):
            drawn = law.draw(generator, rows.shape)
        if not np.isfinite(drawn).all():
            raise InputError(f"A simulated value of {self._column} overflows.", where)
        return censoring.recorded(table, self._column, rows, drawn, self.limits or censoring.NO_LIMITS)
