"""Events whose intensity is a function of the state (Cseke, Opper and Sanguinetti, section 3.2)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Array, Float, Int

from engines.errors import InputError, apart, suggest, within
from engines.model.data.dataset import Dataset, Draw, check_sign, require
from engines.model.data.table import Table
from engines.model.expressions.formula import Formula, Scope, Source
from engines.model.likelihood import Accrual, Contribution, Points, TableLikelihood
from engines.model.terms import PointTerm, RunningLoss, Signal
from engines.settings import setting

MAX_SIMULATED_EVENTS = 2_000_000


@dataclass(frozen=True)
class Event(PointTerm):
    """The factor that one event of a point process contributes: the intensity at its time."""

    intensity: Formula

    @property
    def formulas(self) -> tuple[Formula, ...]:
        return (self.intensity,)

    @property
    def counted(self) -> Formula:
        return self.intensity

    @property
    def degree(self) -> float:
        if self.intensity.logarithm:
            return self.intensity.logarithm.degree
        return math.inf if self.intensity.degree else 0

    def log_density(self, state: Float[Array, " d"], scope: Scope) -> Float[Array, ""]:
        return self.intensity.log(state, scope)


@dataclass(frozen=True, kw_only=True)
class Cox(TableLikelihood):
    """Each row is an event of a Poisson process whose intensity follows the state."""

    kind = "cox"
    title = "Cox events"

    intensity: Source | dict[str, Source] = setting(
        "formula or formulas", "Events in one unit of time: one formula, or one for each type.", example="exp(x)"
    )

    def formulas(self, states: Sequence[str]) -> dict[str, Formula]:
        """The intensity of each type of event; under "" if one intensity covers them all."""
        if not isinstance(self.intensity, dict):
            return {"": Formula.parse(self.intensity, states, "intensity")}
        if not self.intensity or "" in self.intensity:
            raise InputError("Name each type of event, and give its intensity.", ("intensity",))
        return {mark: Formula.parse(source, states, "intensity", mark) for mark, source in self.intensity.items()}

    def _rows_by_type(self, table: Table, marks: Sequence[str]) -> dict[str, Int[np.ndarray, " n"]]:
        if marks == [""] or not len(table):
            return dict.fromkeys(marks, np.arange(len(table)))
        if table.marks is None:
            raise InputError(
                "With an intensity for each type, the data need a mark column, under Data.", ("intensity",)
            )
        if unknown := sorted(set(map(str, table.marks)) - set(marks)):
            message = f"Events of type {unknown[0]!r} have no intensity.{suggest(unknown[0], marks)}"
            raise InputError(message, ("intensity",))
        return {mark: np.flatnonzero(table.marks.astype(str) == mark) for mark in marks}

    def contribute(self, dataset: Dataset) -> Contribution:
        table = dataset.table(self.data, events=True)
        intensities = self.formulas(dataset.states)
        if dataset.clock.length == 0:
            raise InputError("Events need a window of some length: the time over which they were watched for.")
        points, accruals, signals = [], [], []
        for mark, rows in self._rows_by_type(table, list(intensities)).items():
            intensity = intensities[mark]
            time, series = (each[rows] for each in dataset.rows(table))
            with within(*intensity.where):
                data = dataset.covariates([intensity], time, series)
            require(intensity, dataset.scope(time, data), "The intensity", "positive" if len(rows) else "zero or more")
            points.append(Points(Event(intensity), time, series, data))
            accruals += [Accrual(RunningLoss(part), dataset.spans) for part in intensity.summands()]
            name = f"intensity of {mark}" if mark else "intensity"
            signals.append(Signal(name, intensity, "intensity", table.name, mark=mark))
        return Contribution(points, accruals, signals)

    def simulate(self, dataset: Dataset, draw: Draw) -> Table:
        table = dataset.table(self.data, events=True)
        intensities = self.formulas(dataset.states)
        drawn = [
            (time, index, mark)
            for mark, intensity in intensities.items()
            for index in range(dataset.series_count)
            for time in [_draw_events(intensity, dataset, draw, index)]
        ]
        counts = [len(time) for time, _, _ in drawn]
        time = np.concatenate([time for time, _, _ in drawn])
        series, marks = (np.repeat([each[part] for each in drawn], counts) for part in (1, 2))
        return table_of_events(dataset, table, time, series, None if "" in intensities else marks)


def table_of_events(
    dataset: Dataset,
    table: Table,
    time: Float[np.ndarray, " events"],
    series: Int[np.ndarray, " events"],
    marks: np.ndarray | None,
) -> Table:
    """`table` with these events, at elapsed times, in place of its own."""
    events = replace(
        table,
        time=np.minimum(dataset.clock.stamps(time), dataset.clock.end),
        columns={},
        unreadable={},
        series=np.array(dataset.labels)[series] if dataset.labels else None,
        marks=marks,
    )
    return events.take(np.lexsort((time, series)))


def _draw_events(intensity: Formula, dataset: Dataset, draw: Draw, index: int) -> Float[np.ndarray, " events"]:
    """Uniform points on the scale of the integrated intensity, mapped back to time."""
    time = draw.time[index]
    scope = dataset.scope(time, dataset.covariates([intensity], time, np.full(len(time), index)))
    scope |= draw.own_values(index)
    rate = np.broadcast_to(
        intensity.on_host(scope | dict(zip(dataset.states, draw.path[index].T, strict=True))), time.shape
    )
    check_sign(intensity, rate, "Along the simulated path the intensity", "zero or more")
    integral = np.concatenate([[0], np.cumsum(np.diff(time) * (rate[1:] + rate[:-1]) / 2)])
    if integral[-1] * dataset.series_count > MAX_SIMULATED_EVENTS:
        expected = apart(integral[-1], MAX_SIMULATED_EVENTS / dataset.series_count, 2)
        message = f"The simulation would give about {expected} events a series; the limit is"
        raise InputError(f"{message} {MAX_SIMULATED_EVENTS:,} in all.", intensity.where)
    low, high = np.interp(dataset.spans[index], time, integral)
    return np.interp(draw.generator.uniform(low, high, draw.generator.poisson(high - low)), integral, time)
