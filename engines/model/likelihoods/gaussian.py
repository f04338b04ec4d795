"""Measurements with Gaussian noise, or with none."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from engines.errors import InputError, in_full, within
from engines.model import laws
from engines.model.data.dataset import Dataset, Draw, check_sign
from engines.model.data.table import Table
from engines.model.expressions.algebra import ZERO
from engines.model.expressions.formula import Formula, Scope, Source
from engines.model.likelihood import Contribution, Origin, Points, TableLikelihood
from engines.model.likelihoods import censoring
from engines.model.likelihoods.censoring import NO_LIMITS, Limits
from engines.model.likelihoods.family import positive
from engines.model.terms import SIDE, VALUE, PointTerm, Signal
from engines.settings import setting

_PROBES = (-1e3, -0.3, 1e-3, 0.3, 1e3)

Rows = Int[np.ndarray, " rows"]


@dataclass(frozen=True)
class Measurement(PointTerm):
    """The Gaussian density of a measured value, with this `mean` and `sd`. If the sd is 0, the value is the mean."""

    family = laws.Normal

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

    @property
    def positives(self) -> dict[str, Formula]:
        return {"an sd": self.sd}

    def score(self, state: Float[Array, " d"], scope: Scope) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        """The standard normal score of the value, and whether it is defined."""
        sd, has_sd = positive(self.sd, state, scope)
        return (scope[VALUE] - self.mean(state, scope)) / sd, has_sd

    def log_density(self, state: Float[Array, " d"], scope: Scope) -> Float[Array, ""]:
        sd = self.sd(state, scope)
        safe = jnp.where(sd <= 0, 1.0, sd)
        standardised = (scope[VALUE] - self.mean(state, scope)) / safe
        return jnp.where(sd <= 0, -jnp.inf, -0.5 * standardised**2 - jnp.log(safe * math.sqrt(2 * math.pi)))

    def signal(self, table: Table, column: str, limits: Limits) -> Signal:
        """The mean; but where only the sd follows the state, that is the signal."""
        role, formula = ("sd", self.sd) if self.sd.uses_state and not self.mean.uses_state else ("mean", self.mean)
        drawn = column if role == "mean" or self.mean.tree == ZERO else ""
        return Signal(f"{role} of {column}", formula, role, table.name, drawn, family=self.family, limits=limits)

    def split(self, dataset: Dataset, table: Table, column: str, limits: Limits) -> Iterator[tuple[Points, Rows]]:
        """The rows that have noise, then the censored ones, and then those with no noise, each with their term."""
        values, sides = censoring.readings(table, column, limits)
        rows = np.flatnonzero(~np.isnan(values))
        is_exact, is_censored = self._has_no_noise(dataset, table, rows), sides[rows] != 0
        if len(wrong := rows[is_exact & is_censored]):
            raise InputError(
                f"{column!r} is censored {table.place(int(wrong[0]))}, where the sd is 0. Give a positive sd.",
                self.sd.where,
            )
        plain, censored = rows[~is_exact & ~is_censored], rows[is_censored]
        if not self.is_exact and (len(plain) or not len(rows)):
            yield self.at_rows(dataset, table, column, plain), plain
        if len(censored):
            _, time, series, data = self.at_rows(dataset, table, column, censored)
            data = {**data, VALUE: values[censored], SIDE: 1.0 * sides[censored]}
            yield Points(censoring.Censored(self), time, series, data), censored
        if is_exact.any() or self.is_exact:
            if not self.mean.uses_state:
                raise InputError(
                    f"An sd of 0 says that a state is seen exactly, but the mean {self.mean.text} names no state.",
                    self.sd.where,
                )
            exact = replace(self, sd=replace(self.sd, tree=ZERO))
            kept = exact._without_repeats(dataset, table, column, rows[is_exact])
            yield exact.at_rows(dataset, table, column, kept), kept

    def at_rows(self, dataset: Dataset, table: Table, column: str, rows: Rows) -> Points:
        """This term, with those `rows` of `column`."""
        time, series = (each[rows] for each in dataset.rows(table))
        data = dataset.row_data(self.formulas, table, rows)
        return Points(self, time, series, {**data, VALUE: table.bounds(column)[rows]})

    def _has_no_noise(self, dataset: Dataset, table: Table, rows: Rows) -> Bool[np.ndarray, " n"]:
        """At which rows the sd is 0 whatever the state and the learned parameters are. Elsewhere it must be positive.

        Fixed parameters and columns can make it so. It is tried at arbitrary values of the rest, large and small.
        """
        scope = dataset.scope(dataset.rows(table)[0][rows], dataset.row_data([self.sd], table, rows))
        unknowns = [*dataset.states, *dataset.learned]
        is_zero = np.ones(len(rows), bool)
        for size in _PROBES:
            probe = {name: size * math.sqrt(2 + index) for index, name in enumerate(unknowns)}
            is_zero &= self.sd.on_host(scope | probe) == 0
        if not self.sd.uses_state:
            at_start = np.broadcast_to(self.sd.on_host(scope), is_zero.shape)
            is_zero &= at_start == 0
            is_learned = any(name in dataset.learned for name in self.sd.names)
            check_sign(self.sd, at_start[~is_zero], "The sd", "positive" if is_learned else "zero or more")
        return is_zero

    def _without_repeats(self, dataset: Dataset, table: Table, column: str, rows: Rows) -> Rows:
        """The exact `rows`, less those that repeat an earlier one. Given that one they are certain, or impossible."""
        _, time, series, data = self.at_rows(dataset, table, column, rows)
        values, covariates = data[VALUE], [each for name, each in data.items() if name != VALUE]
        places = pd.DataFrame(np.column_stack([time, series, *covariates]))
        first = pd.Series(np.arange(len(rows))).groupby([places[each] for each in places]).transform("first").to_numpy()
        if len(clashes := np.flatnonzero(values != values[first])):
            later = clashes[0]
            raise InputError(
                f"With an sd of 0, {column} cannot be both {in_full(values[first[later]])} and "
                f"{in_full(values[later])} at time {dataset.clock.describe(time[later])}. "
                "Remove one of those rows, or give a positive sd.",
                self.sd.where,
            )
        return rows[first == np.arange(len(rows))]

    def simulate(self, dataset: Dataset, table: Table, column: str, draw: Draw, limits: Limits = NO_LIMITS) -> Table:
        rows = table.rows_to_fill(column)
        mean, sd = dataset.observe(self.formulas, table, rows, draw)
        check_sign(self.mean, mean, "Along the simulated path the mean", "finite")
        check_sign(self.sd, sd, "Along the simulated path the sd", "zero or more")
        return censoring.recorded(table, column, rows, draw.generator.normal(mean, sd), limits)


def measured(
    dataset: Dataset, table: Table, terms: Mapping[str, Measurement], limits: Limits = NO_LIMITS
) -> Contribution:
    """What the columns of `table` add to a problem, given the term of each by its name."""
    points, origins = [], []
    for index, (column, term) in enumerate(terms.items()):
        for part, rows in term.split(dataset, table, column, limits):
            points.append(part)
            origins.append(Origin(index, rows))
    signals = [term.signal(table, column, limits) for column, term in terms.items()]
    return Contribution(points, signals=signals, origins=origins)


@dataclass(frozen=True, kw_only=True)
class Gaussian(TableLikelihood):
    """Each value in a column is Gaussian. Its mean and sd may be any functions of the state."""

    kind = "gaussian"
    title = "Gaussian measurements"

    column: str = setting("column", "The column of measurements.", example="y")
    mean: Source = setting("formula", "What is measured.", example="x")
    sd: Source = setting("formula", "The sd of the measurement noise. 0: it is seen exactly.", example="tau")
    censored: list[float] | None = setting("range", censoring.HELP, None, expert=True)

    def contribute(self, dataset: Dataset) -> Contribution:
        table = dataset.table(self.data)
        term = Measurement(**self.formulas(dataset.states))
        with within("column"):
            table.bounds(self.column)
        return measured(dataset, table, {self.column: term}, censoring.limits_of(self.censored))

    def simulate(self, dataset: Dataset, draw: Draw) -> Table:
        term = Measurement(**self.formulas(dataset.states))
        return term.simulate(dataset, dataset.table(self.data), self.column, draw, censoring.limits_of(self.censored))
