"""What a future row would hold: the law of each measured or counted column, with its noise."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from engines.analyses.forecast.mixtures import even_scores, mixed_moments
from engines.inference.summary import LEVELS, Bands
from engines.model.data.dataset import Held
from engines.model.expressions.formula import Formula
from engines.model.laws import Law, Poisson
from engines.model.likelihood import Bins
from engines.model.problem import Problem
from engines.model.terms import Signal
from engines.results.timeline import Timeline

_REPLICATES = 4  # Counts that are drawn for each path.


class Column(NamedTuple):
    """An observed column, and the `formulas` of its law. For counts those begin with the signal and its divisor."""

    name: str
    table: str
    formulas: tuple[Formula, ...]
    family: type[Law]
    signal: Signal | None
    bins: Bins | None = None

    @property
    def is_count(self) -> bool:
        return self.family.is_count


def observed_columns(problem: Problem) -> list[Column]:
    """Every column that has a named law, each under a name of its own."""
    columns: dict[str, Column] = {}
    for column in _columns(problem):
        name = column.name if column.name not in columns else f"{column.name} ({len(columns) + 1})"
        columns[name] = column._replace(name=name)
    return list(columns.values())


def _columns(problem: Problem) -> Iterator[Column]:
    renamed = iter(problem.observed_signals)
    for contribution in problem.contributions:
        signals = [next(renamed) for _ in contribution.signals]
        for bins in contribution.bins:
            formulas = bins.term.rate, bins.term.exposure
            yield Column(bins.column, bins.table, formulas, Poisson, signals[0] if signals else None, bins)
        for index, (own, signal) in enumerate(zip(contribution.signals, signals, strict=True)):
            if not (points := contribution.points_of(index)):
                continue
            term = points[0].term
            name = own.column or own.name.partition(" of ")[2] or own.name
            if term.family:
                yield Column(name, own.table, term.formulas, term.family, signal)


def _latest(held: Sequence[Held], series: int, time: Float[np.ndarray, " nodes"]) -> Float[np.ndarray, " nodes"]:
    """The latest value that is not missing, or before any the first. A series with none borrows another's."""
    for each in (held[series], *held):
        if (is_known := ~np.isnan(each.value)).any():
            return each.value[is_known][np.maximum(np.searchsorted(each.time[is_known], time, "right") - 1, 0)]
    return np.full(len(time), np.nan)


def future_data(
    problem: Problem, column: Column, series: int, time: Float[np.ndarray, " nodes"]
) -> dict[str, Float[np.ndarray, " nodes"]]:
    """What the formulas of `column` read at each elapsed `time`. Other columns keep their latest values."""
    dataset = problem.dataset
    held = {name: dataset.held(name, column.table, gaps=True) for name in dataset.columns_in(column.formulas)}
    return {name: _latest(each, series, time) for name, each in held.items()} | {"t": problem.clock.origin + time}


def _reach(problem: Problem, column: Column, series: int, time: Float[np.ndarray, " nodes"]) -> np.ndarray:
    """From each time to the other edge of the bin that a row there would have; zero for a column with no bins."""
    if (bins := column.bins) is None:
        return np.zeros(len(time))
    rows = problem.dataset.rows(problem.dataset.table(bins.table))[0][bins.rows]
    order = np.argsort(rows, kind="stable")
    reach = bins.start + bins.end - 2 * rows
    owns = (order[bins.series[order] == each] for each in range(problem.dataset.series_count))
    return _latest([Held(rows[own], reach[own]) for own in owns], series, time)


def _over_bins(rate: Float[np.ndarray, "paths nodes"], time: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The trapezoid integral over each node's bin. It is NaN where the bin is not within the forecast."""
    steps = np.diff(time) * (rate[:, 1:] + rate[:, :-1]) / 2
    totals, far = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0))), time + reach
    found = np.abs(np.stack([np.interp(far, time, each) for each in totals]) - totals)
    slack = 1e-9 * np.abs(reach)
    return np.where((time[0] - slack <= far) & (far <= time[-1] + slack), found, np.nan)


def _bands(law: Law, shape: tuple[int, ...], generator: np.random.Generator) -> Bands:
    """Of a measurement, each path keeps one rank at all times, so that the band is as smooth as that of the state."""
    if law.is_count:
        drawn = law.draw(generator, (_REPLICATES, *shape))
        quantiles: Any = np.quantile(drawn, LEVELS, axis=(0, 1), method="inverted_cdf").T
    else:
        drawn = law.at_score(generator.permutation(even_scores(shape[0]))[:, None])
        quantiles = np.quantile(np.broadcast_to(drawn, shape), LEVELS, axis=0, method="hazen").T
    mean, variance = (np.broadcast_to(each, shape) for each in law.moments())
    return Bands(*mixed_moments(mean, variance), quantiles)


@np.errstate(all="ignore")
def bands_along_paths(
    problem: Problem,
    columns: Sequence[Column],
    series: int,
    time: Float[np.ndarray, " nodes"],
    paths: Float[np.ndarray, "paths nodes d"],
    draws: Float[np.ndarray, "draws p"],
    generator: np.random.Generator,
) -> Bands:
    """The bands of `columns` in one series, from `paths` that come in an equal run for each of the `draws`."""
    values = np.repeat(draws, len(paths) // len(draws), axis=0).T[..., None]
    scope = dict(zip(problem.parameters, values, strict=True))
    scope |= dict(zip(problem.diffusion.states, np.moveaxis(paths, -1, 0), strict=True))
    found = []
    for column in columns:
        own = scope | future_data(problem, column, series, time)
        first, *others = (each.on_host(own) for each in column.formulas)
        first = np.broadcast_to(first, paths.shape[:2])
        if column.bins is not None:
            first = _over_bins(np.maximum(first, 0), time, _reach(problem, column, series, time))
        found.append(_bands(column.family.of(first, *others), paths.shape[:2], generator))
    return Bands._make(np.stack(each, axis=1) for each in zip(*found, strict=True))


def measurements_group(
    problem: Problem,
    labels: Mapping[str, str],
    columns: Sequence[Column],
    nodes: Float[np.ndarray, "series nodes"],
    bands: Bands,
) -> xr.Dataset:
    """The group `forecast/measurements`. A column's `state` or `signal` names the band that it is drawn beside."""
    timeline = Timeline(problem, nodes, labels)
    variables = {
        "mean": timeline.variable(bands.mean, "column"),
        "sd": timeline.variable(bands.sd, "column"),
        "quantiles": timeline.variable(bands.quantiles, "column", "quantile"),
    }

    def at_every_node(function: Any) -> xr.Variable:
        found = [[function(problem, each, *own) for each in columns] for own in enumerate(nodes)]
        return timeline.variable(np.swapaxes(found, 1, 2), "column")

    if any(column.is_count for column in columns):
        variables["exposure"] = at_every_node(_exposure)
    if any(column.bins is not None for column in columns):
        middle = at_every_node(lambda *place: place[-1] + np.nan_to_num(_reach(*place)) / 2)
        variables["middle"] = middle.copy(data=problem.clock.stamps(middle.values.ravel()).reshape(middle.shape))

    banded = {signal.name for signal in problem.shown_signals}
    drawn = [each.signal if each.signal and each.signal.column else None for each in columns]
    about = {
        "column": [column.name for column in columns],
        "role": [signal.role if signal else "" for signal in drawn],
        "signal": [signal.name if signal and signal.name in banded else "" for signal in drawn],
        "state": [
            (problem.effects.state_of(signal.formula) or "") if signal and signal.name not in banded else ""
            for signal in drawn
        ],
    }
    coordinates = {key: ("column", np.array(words, str)) for key, words in about.items()}
    return xr.Dataset(variables, timeline.coordinates() | {"quantile": np.array(LEVELS)} | coordinates)


def _exposure(problem: Problem, column: Column, series: int, time: Float[np.ndarray, " nodes"]) -> np.ndarray:
    """What a count is divided by to be drawn beside its rate, as the observed ones are. For a measurement it is 1."""
    if not column.is_count:
        return np.ones(len(time))
    exposure = column.formulas[1].on_host(problem.dataset.scope(time, future_data(problem, column, series, time)))
    return exposure * (np.ones(len(time)) if column.bins is None else np.abs(_reach(problem, column, series, time)))
