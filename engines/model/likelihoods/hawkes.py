"""Events that excite later ones, over a baseline that may follow the state."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from engines.errors import InputError, apart, suggest, within
from engines.model.data.dataset import Dataset, Draw, check_sign, require
from engines.model.data.table import Table
from engines.model.expressions.algebra import ZERO
from engines.model.expressions.arrays import arranged, at_place
from engines.model.expressions.formula import Formula, Scope, Source
from engines.model.hawkes.excitation import EXCITATION, NODE, SERIES, Process
from engines.model.hawkes.thinning import Thinned, thin
from engines.model.likelihood import Accrual, Arrivals, Contribution, Points, TableLikelihood
from engines.model.likelihoods.cox import MAX_SIMULATED_EVENTS, table_of_events
from engines.model.terms import PointTerm, RunningLoss, Signal
from engines.runtime import Program
from engines.settings import setting

_MOST_ENTRIES = 5000
_REMAINING = "`remaining"


def _excitation(scope: Scope, mark: int, is_after: bool) -> Float[Array, ""]:
    table = scope[EXCITATION][int(is_after)]
    series = jnp.minimum(scope[SERIES], len(table) - 1)  # A series that is fitted alone has a table of its own.
    return table[series.astype(int), scope[NODE].astype(int), mark]


@dataclass(frozen=True)
class _Event(PointTerm):
    """Under a linear link an event also bears the whole integral of the excitation that it causes, which is exact."""

    process: Process
    mark: int

    @property
    def formulas(self) -> tuple[Formula, ...]:
        return (self.process.baselines[self.mark], *self.process.kernel_formulas)

    @property
    def degree(self) -> float:
        return math.inf if self.formulas[0].uses_state else 0

    def log_density(self, state: Float[Array, " d"], scope: Scope) -> Float[Array, ""]:
        kernel = self.process.kernel(scope)
        found = kernel.log_link(self.formulas[0](state, scope) + _excitation(scope, self.mark, is_after=False))
        if self.process.softplus:
            return found
        return found + jnp.sum(kernel.branching[:, self.mark] * jnp.expm1(-kernel.decay * scope[_REMAINING]))


@dataclass(frozen=True)
class _SoftLoss(RunningLoss):
    process: Process
    mark: int

    def __call__(self, state: Float[Array, " d"], scope: Scope) -> Float[Array, ""]:
        inner = self.formula(state, scope) + _excitation(scope, self.mark, is_after=True)
        return self.process.kernel(scope).link(inner)

    @property
    def degree(self) -> float:
        return math.inf if self.formula.uses_state else 0

    @property
    def exponent(self) -> None:
        return None


@dataclass(frozen=True, kw_only=True)
class Hawkes(TableLikelihood):
    """Each row is an event, and raises the intensity by branching * decay * exp(-decay * lag).

    Events at one time do not excite each other, and none is taken to precede the window.
    """

    kind = "hawkes"
    title = "Hawkes events"
    stands_alone = True

    baseline: Source | dict[str, Source] = setting(
        "formula or formulas",
        "The intensity without excitation. Write mu[] for a parameter of each type's own.",
        example="exp(x)",
    )
    branching: Any = setting(
        "array",
        "The events that one causes directly, by type, source and decay. One formula is self-excitation alone, and "
        "alpha[] a parameter in each place.",
        example=0.5,
    )
    decay: Any = setting("array", "How fast excitation fades: one rate, or several in brackets.", example="beta")
    softplus: Source | None = setting(
        "formula", "The scale of a softplus link, under which a branching may be negative and inhibit.", None
    )
    jump_sd: Any = setting("array", "The sd of each event's own branching, laid out as that is.", None, expert=True)
    types: list[str] | None = setting("names", "By default the baseline's, or else the data's.", None, expert=True)
    quadrature: int = setting(
        "integer", "Nodes between two events, for an integral with no closed form.", 16, low=2, high=256, expert=True
    )

    def completed(self, tables: Sequence[Table]) -> Self:
        marked = [each for each in tables if each.marks is not None and self.data in (None, each.name)]
        if self.types or isinstance(self.baseline, dict) or not marked:
            return self
        return replace(self, types=marked[0].types[0] or None)

    def _types(self) -> tuple[str, ...]:
        types = self.types or (list(self.baseline) if isinstance(self.baseline, dict) else [""])
        if len(set(types)) < len(types):
            raise InputError("A type is listed twice.", ("types",))
        if isinstance(self.baseline, dict) and (not types or "" in types or set(types) != set(self.baseline)):
            raise InputError("Name each type of event, and give its baseline.", ("baseline",))
        return tuple(types)

    @cached_property
    def _processes(self) -> dict[tuple[str, ...], Process]:
        return {}

    def process(self, states: Sequence[str]) -> Process:
        if (key := tuple(states)) not in self._processes:
            self._processes[key] = self._parsed(states)
        return self._processes[key]

    def _parsed(self, states: Sequence[str]) -> Process:
        types = self._types()
        count = len(self.decay) if isinstance(self.decay, list) else 1
        if not 0 < len(types) ** 2 * count <= _MOST_ENTRIES:
            message = f"{len(types):,} types and {count} decays need from 1 to {_MOST_ENTRIES:,} branchings in all."
            raise InputError(message, ("decay",) if len(types) == 1 else ("types",))
        axes = types, types, [str(number + 1) for number in range(count)]
        baselines = [
            Formula.parse(self.baseline[mark], states, "baseline", mark)
            if isinstance(self.baseline, dict)
            else Formula.parse(self.baseline, states, "baseline")
            for mark in types
        ]
        jump_sds = arranged("jump_sd", 0 if self.jump_sd is None else self.jump_sd, states, *axes, is_square=True)
        return Process(
            types,
            tuple(at_place(each, [types], [index]) for index, each in enumerate(baselines)),
            tuple(arranged("branching", self.branching, states, *axes, is_square=True).flat),
            tuple(arranged("decay", self.decay, states, axes[2])),
            None if self.softplus is None else arranged("softplus", self.softplus, states).item(),
            tuple(jump_sds.flat) if any(each.tree != ZERO for each in jump_sds.flat) else (),
            self.quadrature,
        )

    def formulas(self, states: Sequence[str]) -> dict[str, Formula]:
        return {str(index): formula for index, formula in enumerate(self.process(states).formulas)}

    def positives(self, states: Sequence[str]) -> set[str]:
        process = self.process(states)
        linked = [process.softplus] if process.softplus else [*process.baselines, *process.branching]
        return {each.tree[1] for each in (*linked, *process.decays, *process.jump_sds) if each.tree[0] == "name"}

    def _checked(self, dataset: Dataset) -> Process:
        process = self.process(dataset.states)
        if dataset.clock.length == 0:
            raise InputError("Events need a window of some length: the time over which they were watched for.")
        for formula in process.kernel_formulas:
            for name in (name for name in formula.names if name not in dataset.values):
                with within(*formula.where):
                    if name != "t":
                        dataset.owner(name)
                    raise InputError(f"Only the baseline may change with time, so this cannot name {name!r}.")
        scope = dataset.values
        for formula in process.decays:
            require(formula, scope, "A decay", "positive")
        for formula in process.branching:
            is_linear = not process.softplus
            what = "With no softplus link, a branching" if is_linear else "A branching"
            require(formula, scope, what, "zero or more" if is_linear else "finite")
        for formula in process.jump_sds:
            require(formula, scope, "The sd of a jump", "zero or more")
        if process.softplus:
            require(process.softplus, scope, "The scale of the softplus", "positive")
        if process.jump_sds and (dataset.states or not process.softplus):
            raise InputError("Random jumps need a softplus link, and a study with no prior.", ("jump_sd",))
        return process

    def contribute(self, dataset: Dataset) -> Contribution:
        table = dataset.table(self.data, events=True)
        process = self._checked(dataset)
        time, series = dataset.rows(table)
        marks = _marks(table, process.types)
        points, accruals, signals = [], [], []
        for mark, baseline in enumerate(process.baselines):
            rows = np.flatnonzero(marks == mark)
            when, which = time[rows], series[rows]
            with within(*baseline.where):
                data = dataset.covariates([baseline], when, which)
            require(
                baseline, dataset.scope(when, data), "The baseline", "finite" if process.softplus else "zero or more"
            )
            data[_REMAINING] = dataset.spans[:, 1][which] - when
            points.append(Points(_Event(process, mark), when, which, data))
            losses = [_SoftLoss(baseline, process, mark)] if process.softplus else map(RunningLoss, baseline.summands())
            accruals += [Accrual(loss, dataset.spans) for loss in losses]
            name = process.names[mark].replace("intensity", "baseline", 1)
            signals.append(Signal(name, baseline, "baseline", table.name, mark=process.types[mark]))
        arrivals = Arrivals(process, table.name, time, series, marks)
        return (
            Contribution(points, accruals, signals, (), arrivals) if dataset.states else Contribution(events=arrivals)
        )

    def simulate(self, dataset: Dataset, draw: Draw) -> Table:
        process = self._checked(dataset)
        drawn = []
        values = {name: np.float64(value) for name, value in dataset.values.items()}
        capacity = MAX_SIMULATED_EVENTS // dataset.series_count
        for series, time in enumerate(draw.time):
            time = np.clip(time, *dataset.spans[series])
            which = np.full(len(time), series)
            scope = dataset.scope(time, dataset.covariates(process.baselines, time, which))
            scope |= dict(zip(dataset.states, draw.path[series].T, strict=True)) | draw.own_values(series)
            baseline = np.stack([np.broadcast_to(each.on_host(scope), time.shape) for each in process.baselines], 1)
            for formula, column in zip(process.baselines, baseline.T, strict=True):
                check_sign(formula, column, "The simulated baseline", "finite" if process.softplus else "zero or more")
            seed = draw.generator.integers(2**62)
            found = jax.device_get(_thinned((process, capacity), values, time, baseline, seed))
            if not np.isfinite(found.rates).all():
                raise InputError(_too_many(process, dataset, found), ("branching",))
            drawn.append((found.time[: found.total], np.full(found.total, series), found.mark[: found.total]))
        time, which, marks = map(np.concatenate, zip(*drawn, strict=True))
        named = np.array(process.types)[marks] if any(process.types) else None
        return table_of_events(dataset, dataset.table(self.data, events=True), time, which, named)


def _marks(table: Table, types: tuple[str, ...]) -> Int[np.ndarray, " events"]:
    if types == ("",) or not len(table):
        return np.zeros(len(table), int)
    if table.marks is None:
        raise InputError("With several types of event, the data need a mark column, under Data.", ("baseline",))
    names, inverse = table.types
    if unknown := [name for name in names if name not in types]:
        raise InputError(f"Events of type {unknown[0]!r} have no baseline.{suggest(unknown[0], types)}", ("baseline",))
    return np.array([types.index(name) for name in names])[inverse]


@Program
def _thinned(constants: tuple[Process, int], values: Scope, time: Array, baseline: Array, seed: Array) -> Thinned:
    process, capacity = constants
    calm = jnp.zeros(process.shape[1:])
    return thin(process.kernel(values), time, baseline, calm, jax.random.key(seed), capacity, capacity)


def _too_many(process: Process, dataset: Dataset, found: Thinned) -> str:
    ratio = process.branching_ratio(dataset.values)
    reached = dataset.clock.describe(float(found.time[max(found.total - 1, 0)]) if found.total else 0.0)
    cause = (
        f"The process is explosive: its branching ratio is {apart(ratio, 1)}, and must be under 1."
        if ratio >= 1
        else "Shorten the window, or lower the baseline or the branching."
    )
    return f"The simulation reached its limit of {len(found.time):,} events a series at time {reached}. {cause}"
