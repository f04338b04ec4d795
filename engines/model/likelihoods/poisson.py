"""Counts with a Poisson law."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int

from engines.errors import InputError, within
from engines.model import laws
from engines.model.data.clock import Clock
from engines.model.data.dataset import Dataset, Draw
from engines.model.data.table import Table
from engines.model.expressions.formula import Formula, Scope, Source
from engines.model.likelihood import Bins, Contribution
from engines.model.likelihoods import binning
from engines.model.likelihoods.family import Family, FamilyTerm
from engines.model.terms import VALUE, BinTerm
from engines.settings import setting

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
class Count(FamilyTerm):
    """The Poisson probability of a count, whose mean is `rate` times `exposure`."""

    family = laws.Poisson
    signs = MappingProxyType({"rate": "zero or more", "exposure": "zero or more"})
    per = "exposure"

    rate: Formula
    exposure: Formula

    @property
    def counted(self) -> Formula:
        return self.rate

    def log_density(self, state: Float[Array, " d"], scope: Scope) -> Float[Array, ""]:
        count = scope[VALUE]
        log_mean = self.rate.log(state, scope) + self.exposure.log(state, scope)
        return log_poisson(count, log_mean)


@dataclass(frozen=True, kw_only=True)
class Poisson(Family):
    """Each count in a column is Poisson with mean rate * exposure, the rate taken at the row's time.

    With `bin`, a count is of the events in a stretch of time, and the rate is integrated over that.
    """

    kind = "poisson"
    title = "Poisson counts"
    term = Count
    role = "rate"
    support = "counts"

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

    def positives(self, states: Sequence[str]) -> set[str]:
        """A rate's parameter keeps the range that the study gives it, and so the scale of its prior."""
        return set()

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
        at_points = super().contribute(dataset)
        if self.bin is None:
            return at_points

        table = dataset.table(self.data)
        term = self.term_for(dataset, table)
        (points,), (signal,), rows = at_points.points, at_points.signals, at_points.origins[0].rows
        assert signal.exposure is not None
        exposures = signal.exposure.copy()
        data = {name: column for name, column in points.data.items() if name != VALUE}
        edges = binning.locate(dataset, table, rows, self._reaches(table, rows))
        binning.check(edges, dataset, table)
        names = dataset.columns_in([term.rate])
        held = {name: dataset.held(name) for name in names if not table.find(name)}
        bins = Bins(
            BinTerm(term.rate, term.exposure),
            edges.start,
            edges.end,
            points.series,
            points.data[VALUE],
            exposures[rows],
            data | {"t": dataset.clock.origin + points.time},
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
        if self.bin is None:
            return super().simulate(dataset, draw)
        table = dataset.table(self.data)
        term = self.term_for(dataset, table)
        rows = table.rows_to_fill(self.column)
        edges = binning.locate(dataset, table, rows, self._reaches(table, rows))
        if not table.find(self.column) and not (outside := edges.outside(dataset)).all():
            edges = binning.Edges(*(each[~outside] for each in edges))
        binning.check(edges, dataset, table)
        rate = binning.integrals(term.rate, edges, dataset, table, draw)
        (exposure,) = dataset.observe([term.exposure], table, edges.rows, draw)
        return self.drawn(term, table, edges.rows, [rate, exposure], draw.generator)
