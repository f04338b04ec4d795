"""Measurements with Gaussian noise."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from engines.errors import within
from engines.model.dataset import Dataset, Draw, check_sign, require
from engines.model.formula import Formula, Scope, Source
from engines.model.likelihood import Contribution, Points, TableLikelihood
from engines.model.table import Table
from engines.model.terms import VALUE, PointTerm, Signal
from engines.settings import setting


@dataclass(frozen=True)
class Measurement(PointTerm):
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


@dataclass(frozen=True, kw_only=True)
class Gaussian(TableLikelihood):
    """Each value in a column is Gaussian. Its mean and sd may be any functions of the state."""

    kind = "gaussian"
    title = "Gaussian measurements"

    column: str = setting("column", "The column of measurements.", example="y")
    mean: Source = setting("formula", "What is measured.", example="x")
    sd: Source = setting("formula", "The sd of the measurement noise.", example="tau")

    def contribute(self, dataset: Dataset) -> Contribution:
        table, term = dataset.table(self.data), Measurement(**self.formulas(dataset.states))
        with within("column"):
            values = table.column(self.column)
        rows = np.flatnonzero(~np.isnan(values))
        time, series = (each[rows] for each in dataset.rows(table))
        data = dataset.row_data(term.formulas, table, rows)
        require(term.sd, dataset.scope(time, data), "The sd", "positive")
        signal = Signal(f"mean of {self.column}", term.mean, "mean", table.name, self.column)
        return Contribution([Points(term, time, series, {**data, VALUE: values[rows]})], signals=[signal])

    def simulate(self, dataset: Dataset, draw: Draw) -> Table:
        table, term = dataset.table(self.data), Measurement(**self.formulas(dataset.states))
        rows = table.rows_to_fill(self.column)
        mean, sd = dataset.observe(term.formulas, table, rows, draw)
        check_sign(term.mean, mean, "Along the simulated path the mean", "finite")
        check_sign(term.sd, sd, "Along the simulated path the sd", "positive")
        return table.filled(self.column, rows, draw.generator.normal(mean, sd))
