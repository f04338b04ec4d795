"""Gaussian measurements in several columns at once (Hirt and Dellaportas, sections 6.1 and 6.2)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from engines.errors import InputError, within
from engines.model.data.dataset import Dataset, Draw
from engines.model.data.table import Table
from engines.model.expressions.algebra import times, total
from engines.model.expressions.arrays import arranged
from engines.model.expressions.formula import Formula
from engines.model.likelihood import Contribution, TableLikelihood
from engines.model.likelihoods.gaussian import Measurement, measured
from engines.settings import setting


@dataclass(frozen=True, kw_only=True)
class _Channels(TableLikelihood):
    columns: list[str] | None = setting("names", "The columns; by default those named as the states are.", None)

    def terms(self, states: Sequence[str]) -> dict[str, Measurement]:
        """By column."""
        raise NotImplementedError

    def _columns(self, states: Sequence[str]) -> Sequence[str]:
        columns = self.columns or states
        if len(set(columns)) < len(columns):
            raise InputError("A column is listed twice.", ("columns",))
        return columns

    def contribute(self, dataset: Dataset) -> Contribution:
        table = dataset.table(self.data)
        terms = self.terms(dataset.states)
        with within("columns"):
            for column in terms:
                table.bounds(column)
        return measured(dataset, table, terms)

    def simulate(self, dataset: Dataset, draw: Draw) -> Table:
        table = dataset.table(self.data)
        for column, term in self.terms(dataset.states).items():
            table = term.simulate(dataset, table, column, draw)
        return table


@dataclass(frozen=True, kw_only=True)
class Loadings(_Channels):
    """Each column measures a linear combination of the states, with Gaussian noise of its own."""

    kind = "loadings"
    title = "Linear measurements in several columns"

    matrix: Any = setting("array", "A row for each column. B[] puts a parameter in each place.", 1)
    sd: Any = setting("array", "The sd of each column's noise.", example="tau")

    def _arrays(self, states: Sequence[str]) -> tuple[Any, Any]:
        columns = self._columns(states)
        matrix = arranged("matrix", self.matrix, states, columns, states, is_square=len(columns) == len(states))
        return matrix, arranged("sd", self.sd, states, columns)

    def formulas(self, states: Sequence[str]) -> dict[str, Formula]:
        matrix, sds = self._arrays(states)
        return {str(index): formula for index, formula in enumerate([*matrix.flat, *sds])}

    def terms(self, states: Sequence[str]) -> dict[str, Measurement]:
        found = {}
        for column, row, sd in zip(self._columns(states), *self._arrays(states), strict=True):
            mean = total([times(entry.tree, ("name", state)) for entry, state in zip(row, states, strict=True)])
            found[column] = Measurement(replace(row[0], tree=mean, text=f"the mean of {column}"), sd)
        return found


@dataclass(frozen=True, kw_only=True)
class Returns(_Channels):
    """Each column is Gaussian, and its own state is the logarithm of its variance."""

    kind = "returns"
    title = "Returns with stochastic volatility"

    mean: Any = setting("array", "The mean of each column.", 0)

    def formulas(self, states: Sequence[str]) -> dict[str, Formula]:
        columns = self._columns(states)
        if len(columns) != len(states):
            raise InputError(f"With {len(states)} states it needs as many columns, in their order.", ("columns",))
        return dict(zip(columns, arranged("mean", self.mean, states, columns), strict=True))

    def terms(self, states: Sequence[str]) -> dict[str, Measurement]:
        pairs = zip(self.formulas(states).items(), states, strict=True)
        return {column: Measurement(mean, Formula.parse(f"exp({state}/2)", states)) for (column, mean), state in pairs}
