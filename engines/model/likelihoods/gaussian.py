"""Measurements with Gaussian noise."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from engines.errors import within
from engines.model.data.dataset import Dataset, Draw, check_sign, require
from engines.model.data.table import Table
from engines.model.expressions.algebra import ZERO
from engines.model.expressions.formula import Formula, Scope, Source
from engines.model.likelihood import Contribution, Points, TableLikelihood
from engines.model.terms import VALUE, PointTerm, Signal
from engines.settings import setting


@dataclass(frozen=True)
class Measurement(PointTerm):
    """The Gaussian density of a measured value, with this `mean` and `sd`."""

    mean: Formula
    sd: Formula

    @property
    def formulas(self) -> tuple[Formula, ...]:
        return self.mean, self.sd

    @property
    def measurement(self) -> tuple[Formula, Formula]:
        return self.mean, self.sd

    @property
    def degree(self) -> float:
        return 2 * self.mean.degree if self.sd.degree == 0 else math.inf

    def log_density(self, state: Float[Array, " d"], scope: Scope) -> Float[Array, ""]:
        sd = self.sd(state, scope)
        safe = jnp.where(sd <= 0, 1.0, sd)
        standardised = (scope[VALUE] - self.mean(state, scope)) / safe
        return jnp.where(sd <= 0, -jnp.inf, -0.5 * standardised**2 - jnp.log(safe * math.sqrt(2 * math.pi)))

    def of_column(self, dataset: Dataset, table: Table, column: str) -> tuple[Points, Signal]:
        """Where only the sd follows the state, that is the signal."""
        values = table.column(column)
        rows = np.flatnonzero(~np.isnan(values))
        time, series = (each[rows] for each in dataset.rows(table))
        data = dataset.row_data(self.formulas, table, rows)
        require(self.sd, dataset.scope(time, data), "The sd", "positive")
        role, formula = ("sd", self.sd) if self.sd.uses_state and not self.mean.uses_state else ("mean", self.mean)
        drawn = column if role == "mean" or self.mean.tree == ZERO else ""
        signal = Signal(f"{role} of {column}", formula, role, table.name, drawn)
        return Points(self, time, series, {**data, VALUE: values[rows]}), signal

    def simulate(self, dataset: Dataset, table: Table, column: str, draw: Draw) -> Table:
        rows = table.rows_to_fill(column)
        mean, sd = dataset.observe(self.formulas, table, rows, draw)
        check_sign(self.mean, mean, "Along the simulated path the mean", "finite")
        check_sign(self.sd, sd, "Along the simulated path the sd", "positive")
        return table.filled(column, rows, draw.generator.normal(mean, sd))


@dataclass(frozen=True, kw_only=True)
class Gaussian(TableLikelihood):
    """Each value in a column is Gaussian. Its mean and sd may be any functions of the state."""

    kind = "gaussian"
    title = "Gaussian measurements"

    column: str = setting("column", "The column of measurements.", example="y")
    mean: Source = setting("formula", "What is measured.", example="x")
    sd: Source = setting("formula", "The sd of the measurement noise.", example="tau")

    def contribute(self, dataset: Dataset) -> Contribution:
        table = dataset.table(self.data)
        term = Measurement(**self.formulas(dataset.states))
        with within("column"):
            table.column(self.column)
        points, signal = term.of_column(dataset, table, self.column)
        return Contribution([points], signals=[signal])

    def simulate(self, dataset: Dataset, draw: Draw) -> Table:
        term = Measurement(**self.formulas(dataset.states))
        return term.simulate(dataset, dataset.table(self.data), self.column, draw)
