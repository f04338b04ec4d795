"""What a likelihood is, and what it contributes to a problem."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from engines.errors import listing
from engines.model.data.clock import Clock
from engines.model.data.dataset import Dataset, Draw, Held
from engines.model.data.table import Table
from engines.model.expressions.formula import Formula
from engines.model.hawkes.arrivals import Arrivals
from engines.model.terms import BinTerm, PointTerm, RunningLoss, Signal
from engines.settings import Settings, setting


class Points(NamedTuple):
    """A point term with its rows. `data` has what the term reads from a scope, but `t` and the parameters."""

    term: PointTerm
    time: Float[np.ndarray, " rows"]
    series: Int[np.ndarray, " rows"]
    data: Mapping[str, Float[np.ndarray, " rows"]]


class Origin(NamedTuple):
    """Where some `Points` came from: the index of their column's signal, and their rows in its table."""

    signal: int
    rows: Int[np.ndarray, " rows"]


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


class Contribution(NamedTuple):
    """What one likelihood adds to a problem.

    Attributes:
        points: Factors on the state at single times.
        accruals: Losses that are integrated over time.
        signals: Functions of the state whose bands are drawn beside the data.
        annotations: Gates and stretches to mark on the plots.
        events: The events of a self-exciting process.
        bins: Counts that depend on the integral of a rate over a stretch of time.
        origins: That of each of `points`. It is needed unless each has all the rows of the signal in its place.
        undrawable: The columns whose density is known, but from which no values can be drawn.
    """

    points: Sequence[Points] = ()
    accruals: Sequence[Accrual] = ()
    signals: Sequence[Signal] = ()
    annotations: Sequence[Annotation] = ()
    events: Arrivals | None = None
    bins: Sequence[Bins] = ()
    origins: Sequence[Origin] = ()
    undrawable: Sequence[str] = ()

    def points_of(self, signal: int) -> list[Points]:
        """The terms of the column whose signal has that index. Exact rows and censored ones have their own."""
        if not self.origins:
            return list(self.points[signal : signal + 1])
        return [points for points, origin in zip(self.points, self.origins, strict=True) if origin.signal == signal]


def why_undrawable(contributions: Sequence[Contribution], what: str) -> str:
    """A sentence on the columns that have no `what`, such as "residuals", for want of a named law. It may be empty."""
    columns = [column for each in contributions for column in each.undrawable]
    if not columns:
        return ""
    return f"A typed density gives no {what}, so there are none for {listing(columns)}. A named family would have them."


@dataclass(frozen=True, kw_only=True)
class Likelihood(Settings):
    """The base class of likelihoods: the settings of one kind of observation, or of a condition on the path.

    A new kind declares its `kind` and its settings, defines `contribute`, and is listed in
    `engines.model.likelihoods`. One that reads data subclasses `TableLikelihood` and also defines `simulate`.
    Methods never see this class, only the terms that it contributes. A law for one column subclasses `Family`.

    Attributes:
        kind: The name by which a study file asks for it.
        stands_alone: Whether a study with this likelihood alone needs no prior.
    """

    kind: ClassVar[str]
    stands_alone: ClassVar[bool] = False

    def formulas(self, states: Sequence[str]) -> Mapping[str, Formula]:
        """Its formulas over `states`, each under the key of its setting."""
        keys = [key for key, spec in self.specs().items() if spec.form == "formula"]
        return {key: Formula.parse(getattr(self, key), states, key) for key in keys}

    def completed(self, tables: Sequence[Table]) -> Self:
        """A copy with the settings that it takes from `tables` filled in, such as the types of event."""
        return self

    def covering(self, clock: Clock, tables: Sequence[Table]) -> Clock:
        """`clock`, widened to all the time that this likelihood observes. For a study that states no window."""
        return clock

    def positives(self, states: Sequence[str]) -> set[str]:
        """The names of the parameters that must be positive for it to be defined. Their range then starts at zero."""
        return set()

    def contribute(self, dataset: Dataset) -> Contribution:
        """Check the data against this likelihood, and turn them into terms.

        Args:
            dataset: The study's tables on one clock, with the names of the states and the parameters' starting values.

        Returns:
            The terms that reweight the prior, with their data, and the signals to draw.

        Raises:
            InputError: If the data or a setting cannot be used.
        """
        return Contribution()

    def reads_data(self, dataset: Dataset) -> bool:
        """Whether it reads a table. If not, it is a condition on the path, which simulated paths obey too."""
        return False

    def simulate(self, dataset: Dataset, draw: Draw) -> Table:
        """Draw new observations. It is called only if the likelihood `reads_data`.

        Args:
            dataset: The study's tables, which give the times and the covariates.
            draw: A simulated path for each series, and the random generator to use.

        Returns:
            This likelihood's table, with observations of the drawn paths in place of the real ones.
        """
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class TableLikelihood(Likelihood):
    """A likelihood that reads a table."""

    data: str | None = setting("table", "The name of the table, where there are several.", None, expert=True)

    def reads_data(self, dataset: Dataset) -> bool:
        return True
