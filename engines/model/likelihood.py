"""What a likelihood is, and what it contributes to a problem."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from engines.model.clock import Clock
from engines.model.dataset import Dataset, Draw, Held
from engines.model.excitation import Process
from engines.model.formula import Formula
from engines.model.table import Table
from engines.model.terms import BinTerm, PointTerm, RunningLoss, Signal
from engines.settings import Settings, setting


class Points(NamedTuple):
    """A point term with its rows. `data` has what the term reads from a scope, but `t` and the parameters."""

    term: PointTerm
    time: Float[np.ndarray, " rows"]
    series: Int[np.ndarray, " rows"]
    data: Mapping[str, Float[np.ndarray, " rows"]]


class Accrual(NamedTuple):
    """A running loss, and the stretch of elapsed time over which it accrues in each series.

    With `pauses`, it does not accrue where a column that it names is missing.
    """

    term: RunningLoss
    spans: Float[np.ndarray, "series 2"]
    table: str | None = None
    pauses: bool = False


class Bins(NamedTuple):
    """A bin term with its bins, in elapsed time. They do not overlap within a series.

    `data` has each row's own columns and `t`, and `held` the rate's columns from other tables, in each series.
    `exposure` is at the parameters' starting values. The counts are from `rows` of `column` in `table`.
    """

    term: BinTerm
    start: Float[np.ndarray, " bins"]
    end: Float[np.ndarray, " bins"]
    series: Int[np.ndarray, " bins"]
    count: Float[np.ndarray, " bins"]  # type: ignore[assignment]
    exposure: Float[np.ndarray, " bins"]
    data: Mapping[str, Float[np.ndarray, " bins"]]
    held: Mapping[str, Sequence[Held]]
    table: str
    column: str
    rows: Int[np.ndarray, " bins"]


class Annotation(NamedTuple):
    """A gate (`start == end`) or a stretch with a loss, to be drawn over the band of `state`."""

    state: str
    start: float
    end: float
    low: float = np.nan
    high: float = np.nan


class Arrivals(NamedTuple):
    """The events of a self-exciting process. Its terms, if it has any, read their excitation from the scope."""

    process: Process
    table: str
    time: Float[np.ndarray, " events"]
    series: Int[np.ndarray, " events"]
    mark: Int[np.ndarray, " events"]


class Contribution(NamedTuple):
    points: Sequence[Points] = ()
    accruals: Sequence[Accrual] = ()
    signals: Sequence[Signal] = ()
    annotations: Sequence[Annotation] = ()
    events: Arrivals | None = None
    bins: Sequence[Bins] = ()


@dataclass(frozen=True, kw_only=True)
class Likelihood(Settings):
    """The settings of a kind of likelihood. A new kind subclasses this and is listed in `likelihoods`."""

    kind: ClassVar[str]
    stands_alone: ClassVar[bool] = False  # It needs no prior.

    def formulas(self, states: Sequence[str]) -> Mapping[str, Formula]:
        """Its formulas, by setting."""
        keys = [key for key, spec in self.specs().items() if spec.form == "formula"]
        return {key: Formula.parse(getattr(self, key), states, key) for key in keys}

    def completed(self, tables: Sequence[Table]) -> Self:
        """With whatever it takes from the data before the parameters are known, such as the types of event."""
        return self

    def covering(self, clock: Clock, tables: Sequence[Table]) -> Clock:
        """A window that the study left to the data, widened to all the time that this likelihood observes."""
        return clock

    def positives(self, states: Sequence[str]) -> set[str]:
        """The parameters that it is undefined for below zero, so that their range ends there."""
        return set()

    def contribute(self, dataset: Dataset) -> Contribution:
        """Its terms, once the data have been checked against it."""
        return Contribution()

    def reads_data(self, dataset: Dataset) -> bool:
        """If not, it is a condition on the path, which simulated paths obey too."""
        return False

    def simulate(self, dataset: Dataset, draw: Draw) -> Table:
        """Its table with new observations of the drawn paths, if it `reads_data`."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class TableLikelihood(Likelihood):
    """A likelihood that reads a table."""

    data: str | None = setting("table", "The name of the table, where there are several.", None, expert=True)

    def reads_data(self, dataset: Dataset) -> bool:
        return True
