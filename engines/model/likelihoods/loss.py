"""A running loss: a soft box, or a continuously recorded signal (Cseke, Opper and Sanguinetti, eq. 2)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from engines.errors import InputError, within
from engines.model.data.dataset import Dataset, Draw
from engines.model.data.table import Table
from engines.model.expressions import algebra
from engines.model.expressions.formula import Formula, Source
from engines.model.expressions.syntax import names_in
from engines.model.likelihood import Accrual, Annotation, Contribution, TableLikelihood
from engines.model.terms import RunningLoss, Signal
from engines.settings import setting


@dataclass(frozen=True, kw_only=True)
class Loss(TableLikelihood):
    """Paths are weighted by exp(-integral of the loss). It pauses where a column that it names is missing."""

    kind = "loss"
    title = "Running loss"

    loss: Source = setting("formula", "The loss in one unit of time. It may name a column.", example="x^2")
    during: list[Any] | None = setting("span", "When it applies; by default, always.", None)

    def _span(self, dataset: Dataset) -> tuple[float, float]:
        with within("during"):
            return dataset.span(self.during) if self.during else (0.0, dataset.clock.length)

    def contribute(self, dataset: Dataset) -> Contribution:
        loss = self.formulas(dataset.states)["loss"]
        span = self._span(dataset)
        table = dataset.table(self.data).name if self.data else None
        columns = dataset.columns_in([loss])
        spans = np.clip(dataset.spans, *span) if columns else np.tile(span, (dataset.series_count, 1))
        parts = [loss] if columns else loss.summands()  # Every part of a loss must pause together.
        accruals = [Accrual(RunningLoss(part), spans, table, pauses=True) for part in parts]
        states = [state for state in dataset.states if state in names_in(loss.tree)]
        if not columns:
            return Contribution(accruals=accruals, annotations=[Annotation(state, *span) for state in states])
        with within("loss"):
            owner = dataset.owner(columns[0], table)
        centre = tracked(loss, columns[0])
        signals = [Signal(f"mean of {columns[0]}", centre, "mean", owner.name, columns[0])] if centre else []
        return Contribution(accruals=accruals, signals=signals)

    def reads_data(self, dataset: Dataset) -> bool:
        return bool(dataset.columns_in(self.formulas(dataset.states).values()))

    def simulate(self, dataset: Dataset, draw: Draw) -> Table:
        """A loss that is quadratic in its column is a Gaussian density for each row's value, given the path."""
        loss = self.formulas(dataset.states)["loss"]
        columns = dataset.columns_in([loss])
        table = dataset.table(self.data)
        column = next((name for name in columns if not table.find(name)), columns[0])
        if algebra.degree(loss.tree, [column]) != 2:
            raise InputError(f"To simulate {column!r}, the loss must be quadratic in it.", ("loss",))
        rows = table.rows_to_fill(column)
        time, series = dataset.rows(table)
        order = np.lexsort((time, series))
        lasts = np.empty(len(table))
        is_last = np.append(np.diff(series[order]) != 0, True)
        lasts[order] = np.where(is_last, dataset.spans[series[order], 1], np.roll(time[order], -1)) - time[order]
        rows = rows[lasts[rows] > 0]

        def parabola(centre: Any, step: Any) -> tuple[Any, Any]:
            below, middle, above = (
                dataset.observe([loss], table.filled(column, rows, centre + offset * step), rows, draw)[0]
                for offset in (-1.0, 0.0, 1.0)
            )
            curvature = (above - 2 * middle + below) / step**2
            if not np.all(curvature > 0):
                raise InputError(f"To simulate {column!r}, the loss must grow with its square.", ("loss",))
            return centre - (above - below) / (2 * step * curvature), 1 / np.sqrt(curvature * lasts[rows])

        # The first step is on the scale of the path, and the second on that of the noise, against round-off.
        size = max(float(np.abs(path).max()) for path in draw.path) or 1.0
        return table.filled(column, rows, draw.generator.normal(*parabola(*parabola(np.zeros(len(rows)), size))))


def tracked(loss: Formula, column: str) -> Formula | None:
    """The function of the state that `column` is a noisy record of, if the loss has their difference in it."""
    pending = [loss.tree]
    while pending:
        match tree := pending.pop():
            case ("-", left, right) if ("name", column) in (left, right):
                other = right if left == ("name", column) else left
                return None if column in names_in(other) else Formula(other, loss.states, where=loss.where)
            case ("name" | "number", _):
                continue
        pending += tree[1:]
    return None
