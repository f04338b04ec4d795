"""Counts with a Poisson law."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int

from engines.errors import InputError, in_full, within
from engines.model.data.clock import Clock
from engines.model.data.dataset import Dataset, Draw, check_sign, require
from engines.model.data.table import Table
from engines.model.expressions.formula import Formula, Scope, Source
from engines.model.likelihood import Bins, Contribution, Points, TableLikelihood
from engines.model.likelihoods import binning
from engines.model.terms import VALUE, BinTerm, PointTerm, Signal
from engines.settings import setting

_LARGEST_MEAN = 1e15
_STIRLING_FROM = 1000.0


def log_poisson(count: Float[Array, "*shape"], log_mean: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The log probability of a count, as that at its own mean less half the deviance.

    In the usual form, terms of the size of `count * log(count)` cancel, and a count of 1e9 loses ten digits.
    """
    safe = jnp.maximum(count, 1.0)
    log_count = jnp.log(safe)
    stirling = -(math.log(2 * math.pi) + log_count) / 2 - 1 / (12 * safe) + 1 / (360 * safe**3)
    at_own_mean = jnp.where(safe < _STIRLING_FROM, safe * (log_count - 1) - gammaln(safe + 1), stirling)
    log_ratio = log_mean - log_count
    excess = jnp.expm1(log_ratio)
    return jnp.where(count > 0, at_own_mean - safe * (excess - jnp.where(count > 0, log_ratio, 0.0)), -1 - excess)


@dataclass(frozen=True)
class Count(PointTerm):
    """The Poisson probability of a count, whose mean is `rate` times `exposure`."""

    rate: Formula
    exposure: Formula

    @property
    def formulas(self) -> tuple[Formula, ...]:
        return self.rate, self.exposure

    @property
    def counted(self) -> Formula:
        return self.rate

    @property
    def degree(self) -> float:
        return math.inf if self.rate.degree else 0

    def log_density(self, state: Float[Array, " d"], scope: Scope) -> Float[Array, ""]:
        count = scope[VALUE]
        log_mean = self.rate.log(state, scope) + self.exposure.log(state, scope)
        return log_poisson(count, log_mean)


@dataclass(frozen=True, kw_only=True)
class Poisson(TableLikelihood):
    """Each count in a column is Poisson with mean rate * exposure, the rate taken at the row's time.

    With `bin`, a count is of the events in a stretch of time, and the rate is integrated over that.
    """

    kind = "poisson"
    title = "Poisson counts"

    column: str = setting("column", "The column of counts.", example="y")
    rate: Source = setting("formula", "The expected count for one unit of exposure.", example="exp(x)")
    exposure: Source = setting("formula", "A number, or the name of a column.", 1)
    bin: Source | None = setting(
        "formula", "For counts of events in bins: their width in units of time, a number or a column.", None
    )
    bin_time: str = setting(
        "text",
        "Whether a row's time is the start of its bin or the end.",
        "start",
        choices=("start", "end"),
        expert=True,
    )

    def formulas(self, states: Sequence[str]) -> dict[str, Formula]:
        """The exposure may be no formula, but a column's header."""
        return {"rate": Formula.parse(self.rate, states, "rate")}

    def _term(self, dataset: Dataset, table: Table) -> Count:
        rate = self.formulas(dataset.states)["rate"]
        if isinstance(self.exposure, str) and table.find(self.exposure):  # Its header may be any text.
            return Count(rate, Formula(("name", self.exposure), dataset.states, self.exposure, ("exposure",)))
        term = Count(rate, Formula.parse(self.exposure, dataset.states, "exposure"))
        if term.exposure.uses_state:
            raise InputError("The exposure cannot depend on a state; put that in the rate.", ("exposure",))
        return term

    def _reaches(self, table: Table, rows: Int[np.ndarray, " bins"]) -> Float[np.ndarray, " bins"]:
        """From each row's time to the other edge of its bin."""
        assert self.bin is not None
        return binning.widths(self.bin, table, rows) * (1 if self.bin_time == "start" else -1)

    def covering(self, clock: Clock, tables: Sequence[Table]) -> Clock:
        if self.bin is None or self.data not in (None, *(table.name for table in tables)):  # It may yet be simulated.
            return clock
        table = Dataset(clock, tables, {}, (), {}).table(self.data)
        with within("column"):
            rows = table.rows_to_fill(self.column)
        far = clock.elapsed(table.time[rows]) + self._reaches(table, rows)
        return binning.widened(clock, far.min(initial=0), far.max(initial=0))

    def contribute(self, dataset: Dataset) -> Contribution:
        if self.bin is None and self.bin_time != "start":
            raise InputError('Give the width of the bins too, as "bin".', ("bin_time",))
        table = dataset.table(self.data)
        term = self._term(dataset, table)
        with within("column"):
            counts = table.column(self.column)
            rows = np.flatnonzero(~np.isnan(counts))
            if len(wrong := rows[(counts[rows] < 0) | (counts[rows] % 1 != 0)]):
                found = f"{self.column!r} is {in_full(counts[wrong[0]])} {table.place(int(wrong[0]))}"
                raise InputError(f"Counts are whole numbers from 0 up, but {found}.")
        time, series = (each[rows] for each in dataset.rows(table))
        data = dataset.row_data(term.formulas, table, rows)
        scope = dataset.scope(time, data)
        require(term.rate, scope, "The rate", "zero or more")
        require(term.exposure, scope, "The exposure", "zero or more")
        exposure = np.broadcast_to(term.exposure.on_host(scope), time.shape)
        if len(wrong := rows[(exposure == 0) & (counts[rows] > 0)]):
            raise InputError(f"There is a count but no exposure {table.place(int(wrong[0]))}.", ("exposure",))
        exposures = np.full(len(table), np.nan)
        exposures[rows] = exposure
        signal = Signal(f"rate of {self.column}", term.rate, "rate", table.name, self.column, exposure=exposures)
        if self.bin is None:
            return Contribution([Points(term, time, series, {**data, VALUE: counts[rows]})], signals=[signal])

        edges = binning.locate(dataset, table, rows, self._reaches(table, rows))
        binning.check(edges, dataset, table)
        names = dataset.columns_in([term.rate])
        held = {name: dataset.held(name) for name in names if not table.find(name)}
        bins = Bins(
            BinTerm(term.rate, term.exposure),
            edges.start,
            edges.end,
            series,
            counts[rows],
            exposure,
            data | {"t": scope["t"]},
            held,
            table.name,
            self.column,
            rows,
        )
        if self.bin_time == "end" and len(held) < len(names):
            return Contribution(bins=[bins])  # A band would hold a row's covariates after it, and not over its bin.
        middle = dataset.rows(table)[0].copy()
        middle[rows] = (edges.start + edges.end) / 2
        exposures[rows] *= edges.end - edges.start
        return Contribution(signals=[replace(signal, exposure=exposures, middle=middle)], bins=[bins])

    def simulate(self, dataset: Dataset, draw: Draw) -> Table:
        table = dataset.table(self.data)
        term = self._term(dataset, table)
        rows = table.rows_to_fill(self.column)
        if self.bin is None:
            rate, exposure = dataset.observe(term.formulas, table, rows, draw)
        else:
            edges = binning.locate(dataset, table, rows, self._reaches(table, rows))
            if not table.find(self.column) and not (outside := edges.outside(dataset)).all():
                edges = binning.Edges(*(each[~outside] for each in edges))
            binning.check(edges, dataset, table)
            rows = edges.rows
            rate = binning.integrals(term.rate, edges, dataset, table, draw)
            (exposure,) = dataset.observe([term.exposure], table, rows, draw)
        check_sign(term.rate, rate, "Along the simulated path the rate", "zero or more")
        check_sign(term.exposure, exposure, "The exposure", "zero or more")
        if np.any(rate * exposure > _LARGEST_MEAN):
            raise InputError(f"Along the simulated path the mean count passes {_LARGEST_MEAN:g}.", ("rate",))
        return table.filled(self.column, rows, draw.generator.poisson(rate * exposure))
