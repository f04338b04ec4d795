"""Events that excite later ones, over a baseline that may follow the state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from engines.errors import InputError, apart, suggest, within
from engines.model.data.dataset import Dataset, Draw, check_sign, require
from engines.model.data.table import Table
from engines.model.expressions.algebra import ZERO
from engines.model.expressions.arrays import arranged, at_place
from engines.model.expressions.formula import Formula, Source
from engines.model.hawkes.arrivals import Arrivals
from engines.model.hawkes.excitation import Process
from engines.model.hawkes.power_law import LEAST_OFFSET, TERMS, PowerLaw
from engines.model.hawkes.terms import OWN, REMAINING, ExcitedEvent, Inheritance, SoftLoss
from engines.model.hawkes.thinning import Thinned, thin_series
from engines.model.likelihood import Accrual, Contribution, Points, TableLikelihood
from engines.model.likelihoods.cox import MAX_SIMULATED_EVENTS, table_of_events
from engines.model.terms import RunningLoss, Signal
from engines.settings import setting

_MOST_ENTRIES = 5000
# The keys that each kernel needs, with the values that they are given when it is chosen on the page.
_KERNEL_KEYS: dict[str, dict[str, Source]] = {
    "exponential": {"branching": 0.5, "decay": "beta"},
    "power": {"offset": "c", "exponent": "p"},
}


@dataclass(frozen=True, kw_only=True)
class Hawkes(TableLikelihood):
    """Each row is an event, and raises the intensity by its productivity times a kernel: either
    branching * decay * exp(-decay * lag), or the power law (lag + offset)^-exponent.

    Events at one time do not excite each other. Those before the window count only with "history", under Data.
    """

    kind = "hawkes"
    title = "Hawkes events"
    stands_alone = True

    baseline: Source | dict[str, Source] = setting(
        "formula or formulas",
        "The intensity without excitation. Write mu[] for a parameter of each type's own.",
        example="exp(x)",
    )
    kernel: str = setting("text", "How excitation fades with the lag.", "exponential", choices=tuple(_KERNEL_KEYS))
    branching: Any = setting(
        "array",
        "The events that one causes directly, by type, source and decay. One formula is self-excitation alone, and "
        "alpha[] a parameter in each place.",
        None,
        example=0.5,
    )
    decay: Any = setting("array", "How fast excitation fades: one rate, or several in brackets.", None, example="beta")
    offset: Source | None = setting("formula", "The lag within which the power law levels off: Omori's c.", None)
    exponent: Source | None = setting("formula", "How fast the power law fades: Omori's p.", None)
    productivity: Any = setting(
        "array",
        "Scales an event's excitation by its own columns, as in K*exp(alpha*(magnitude - 3)). A simulated or forecast "
        "event takes those columns from an observed one, drawn at random.",
        None,
    )
    softplus: Source | None = setting(
        "formula", "The scale of a softplus link, under which a branching may be negative and inhibit.", None
    )
    jump_sd: Any = setting("array", "The sd of each event's own branching, laid out as that is.", None, expert=True)
    types: list[str] | None = setting("names", "By default the baseline's, or else the data's.", None, expert=True)
    quadrature: int = setting(
        "integer", "Nodes between two events, for an integral with no closed form.", 16, low=2, high=256, expert=True
    )

    @classmethod
    def idle_keys(cls, values: Mapping[str, Any]) -> set[str]:
        idle = {key for kernel, keys in _KERNEL_KEYS.items() if kernel != values["kernel"] for key in keys}
        return idle | {"jump_sd"} if values["kernel"] == "power" else idle

    @classmethod
    def following(cls, key: str, values: Mapping[str, Any]) -> dict[str, Any]:
        if key != "kernel" or values[key] not in _KERNEL_KEYS:
            return {}
        wanted = _KERNEL_KEYS[values[key]] | ({"productivity": "K"} if values[key] == "power" else {})
        changes = dict.fromkeys(cls.idle_keys(values)) | {name: wanted[name] for name in wanted if values[name] is None}
        if values[key] == "exponential" and values["productivity"] == "K":  # It would only repeat the branching.
            changes["productivity"] = None
        return changes

    def _check_keys(self) -> None:
        for key in sorted(self.idle_keys(vars(self))):
            if getattr(self, key) is not None:
                keys = " and ".join(_KERNEL_KEYS[self.kernel])
                raise InputError(f'The {self.kernel} kernel has no {key}: it takes {keys}. See "kernel".', (key,))
        for key in _KERNEL_KEYS[self.kernel]:
            if getattr(self, key) is None:
                raise InputError(f"A value is needed. {self.specs()[key].doc}", (key,))

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_keys()

    def completed(self, tables: Sequence[Table]) -> Self:
        marked = [each for each in tables if each.marks is not None and self.data in (None, each.name)]
        if self.types or isinstance(self.baseline, dict) or not marked:
            return self
        return replace(self, types=marked[0].with_history().types[0] or None)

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
        types, is_power = self._types(), self.kernel == "power"
        count = TERMS if is_power else len(self.decay) if isinstance(self.decay, list) else 1
        if is_power and len(types) ** 2 * count > _MOST_ENTRIES:
            message = f"A power law takes at most {int((_MOST_ENTRIES / TERMS) ** 0.5)} types, not {len(types):,}."
            raise InputError(message, ("types",))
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
        productivity, power = self.productivity, None
        if is_power:
            productivity = 1 if productivity is None else productivity
            power = PowerLaw(*(arranged(key, getattr(self, key), states).item() for key in ("offset", "exponent")))

        def array(key: str, value: Any, *labels: Sequence[str], is_square: bool = False) -> tuple[Formula, ...]:
            return () if value is None else tuple(arranged(key, value, states, *labels, is_square=is_square).flat)

        return Process(
            types=types,
            baselines=tuple(at_place(each, [types], [index]) for index, each in enumerate(baselines)),
            branching=array("branching", self.branching, *axes, is_square=True),
            decays=array("decay", self.decay, axes[2]),
            softplus=None if self.softplus is None else arranged("softplus", self.softplus, states).item(),
            jump_sds=tuple(jump_sds.flat) if any(each.tree != ZERO for each in jump_sds.flat) else (),
            quadrature=self.quadrature,
            productivity=array("productivity", productivity, types, types, is_square=is_power),
            power=power,
        )

    def formulas(self, states: Sequence[str]) -> dict[str, Formula]:
        return {str(index): formula for index, formula in enumerate(self.process(states).formulas)}

    def positives(self, states: Sequence[str]) -> set[str]:
        process = self.process(states)
        linked = [process.softplus] if process.softplus else [*process.baselines, *process.branching]
        linked += [] if process.softplus else process.productivity
        return {each.tree[1] for each in (*linked, *process.timing, *process.jump_sds) if each.tree[0] == "name"}

    def _checked(self, dataset: Dataset) -> Process:
        process = self.process(dataset.states)
        if dataset.clock.length == 0:
            raise InputError("Events need a window of some length: the time over which they were watched for.")
        for formula in process.kernel_formulas[: len(process.kernel_formulas) - len(process.productivity)]:
            for name in (name for name in formula.names if name not in dataset.values):
                with within(*formula.where):
                    if name != "t":
                        dataset.owner(name)
                    raise InputError(f"Only the baseline may change with time, so this cannot name {name!r}.")
        scope = dataset.values
        for formula in process.decays:
            require(formula, scope, "A decay", "positive")
        if process.power:
            require(process.power.offset, scope, "The offset", "positive")
            require(process.power.exponent, scope, "The exponent", "positive")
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

    def _arrivals(self, dataset: Dataset) -> Arrivals:
        table, process = dataset.table(self.data, events=True), self._checked(dataset)
        past_time, past_series = dataset.history_rows(table)
        if process.jump_sds and (process.productivity or table.history):
            raise InputError("Random jumps cannot be combined with a productivity or a history.", ("jump_sd",))
        if process.power:
            power = process.power.covering(dataset.clock.length - past_time.min(initial=0))
            if power.offset.on_host(dataset.values) < (least := LEAST_OFFSET * power.reach):
                raise InputError(f"Over so long a window the offset must be at least {least:.2g}.", ("offset",))
            process = replace(process, power=power)

        def of(part: Table, time: np.ndarray, series: np.ndarray, history: Arrivals | None = None) -> Arrivals:
            marks = _marks(part, process.types)
            return Arrivals(process, part.name, time, series, marks, _own_columns(process, dataset, part), history)

        return of(table, *dataset.rows(table), of(table.history, past_time, past_series) if table.history else None)

    def contribute(self, dataset: Dataset) -> Contribution:
        arrivals = self._arrivals(dataset)
        process, time, series, marks = arrivals.process, arrivals.time, arrivals.series, arrivals.mark
        points, accruals, signals = [], [], []
        for mark, baseline in enumerate(process.baselines):
            rows = np.flatnonzero(marks == mark)
            when, which = time[rows], series[rows]
            with within(*baseline.where):
                data = dataset.covariates([baseline], when, which)
            require(
                baseline, dataset.scope(when, data), "The baseline", "finite" if process.softplus else "zero or more"
            )
            data[REMAINING] = dataset.spans[:, 1][which] - when
            data |= {OWN + name: column[rows] for name, column in arrivals.columns.items()}
            points.append(Points(ExcitedEvent(process, mark), when, which, data))
            losses = [SoftLoss(baseline, process, mark)] if process.softplus else map(RunningLoss, baseline.summands())
            accruals += [Accrual(loss, dataset.spans) for loss in losses]
            name = process.names[mark].replace("intensity", "baseline", 1)
            signals.append(Signal(name, baseline, "baseline", arrivals.table, mark=process.types[mark]))
        if arrivals.history and not process.softplus:
            points.append(Points(Inheritance(process), dataset.spans[:, 0], np.arange(dataset.series_count), {}))
        return (
            Contribution(points, accruals, signals, (), arrivals) if dataset.states else Contribution(events=arrivals)
        )

    def simulate(self, dataset: Dataset, draw: Draw) -> Table:
        """A new event takes the columns of an observed one of its type, drawn at random. The history stays."""
        arrivals = self._arrivals(dataset)
        process, donors = arrivals.process, arrivals.donors()
        if arrivals.columns and not len(arrivals.time) and not arrivals.history:
            column = next(iter(arrivals.columns))
            message = f"A simulated event takes its {column} from an observed one, and there is none."
            raise InputError(message, ("productivity",))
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
            found = jax.device_get(
                thin_series((process, capacity), values, donors, arrivals.earlier(series), time, baseline, seed)
            )
            if not np.isfinite(found.rates).all():
                raise InputError(
                    _too_many(arrivals, dataset, found), ("productivity" if process.power else "branching",)
                )
            own = found.time, np.full(capacity, series), found.mark, found.donor
            drawn.append([each[: found.total] for each in own])
        time, which, marks, donor = map(np.concatenate, zip(*drawn, strict=True))
        named = np.array(process.types)[marks] if any(process.types) else None
        table = dataset.table(self.data, events=True)
        events = table_of_events(dataset, table, time, which, named)
        # The events were drawn in the order that the table has: by series, and then by time.
        columns = donors.columns if donors else {}
        return replace(events, columns={str(table.find(name)): np.asarray(columns[name])[donor] for name in columns})


def _own_columns(process: Process, dataset: Dataset, table: Table) -> dict[str, Float[np.ndarray, " events"]]:
    """The columns that the productivity names. It is refused unless it is defined for every event of `table`."""
    columns = {}
    with within("productivity"):
        if any("t" in formula.names for formula in process.productivity):
            raise InputError("A productivity names an event's own columns and parameters, and so cannot name 't'.")
        for name in dataset.columns_in(process.productivity):
            if not table.find(name):
                other = dataset.owner(name).name
                raise InputError(f"{name!r} is a column of the table {other!r}, and not one of the events' own.")
            columns[name] = table.column(name)
            if (is_missing := np.isnan(columns[name])).any():
                place = table.place(int(is_missing.argmax()))
                raise InputError(
                    f"The column {name!r} is missing for the event {place}. Fill it in, or remove that row."
                )
        for formula in dict.fromkeys(process.productivity):
            values = np.broadcast_to(formula.on_host({**dataset.values, **columns}), len(table))
            if (is_wrong := ~np.isfinite(values) | ((values < 0) & (not process.softplus))).any():
                row, sign = int(is_wrong.argmax()), "finite" if process.softplus else "finite, and zero or more"
                raise InputError(f"The productivity must be {sign}, but is {values[row]:g} {table.place(row)}.")
    return columns


def _marks(table: Table, types: tuple[str, ...]) -> Int[np.ndarray, " events"]:
    if types == ("",) or not len(table):
        return np.zeros(len(table), int)
    if table.marks is None:
        raise InputError("With several types of event, the data need a mark column, under Data.", ("baseline",))
    names, inverse = table.types
    if unknown := [name for name in names if name not in types]:
        raise InputError(f"Events of type {unknown[0]!r} have no baseline.{suggest(unknown[0], types)}", ("baseline",))
    return np.array([types.index(name) for name in names])[inverse]


def _too_many(arrivals: Arrivals, dataset: Dataset, found: Thinned) -> str:
    ratio = arrivals.branching_ratio(dataset.values, dataset.clock.length)
    reached = dataset.clock.describe(float(found.time[max(found.total - 1, 0)]) if found.total else 0.0)
    cause = (
        f"The process is explosive: its branching ratio is {apart(ratio, 1)}, and must be under 1."
        if ratio >= 1
        else "Shorten the window, or lower the baseline or the branching."
    )
    return f"The simulation reached its limit of {len(found.time):,} events a series at time {reached}. {cause}"
