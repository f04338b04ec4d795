"""The result: an xarray tree in the user's own time and units. `docs/python.md` describes its layout."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Float

from engines.inference.method import Curves, StepInfo
from engines.inference.summary import LEVELS, Bands, Estimates, Summary
from engines.model.data.table import Table
from engines.model.likelihoods.censoring import NO_LIMITS, readings
from engines.model.problem import Problem
from engines.numerics.quantiles import log_normal_quantiles
from engines.results.correlations import noise_group
from engines.results.effects import as_written, effects_group
from engines.results.excitation import excitation_group
from engines.results.timeline import Timeline, series_coordinates

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Heading:
    """What a result says of its study. `labels` gives axis labels for `time`, states and signals."""

    study: str = ""
    title: str = ""
    labels: Mapping[str, str] = field(default_factory=dict)
    notes: Sequence[str] = ()

    def label(self, names: Sequence[str]) -> np.ndarray:
        return _text([self.labels.get(name, name) for name in names])


def _text(words: Any) -> np.ndarray:
    return np.array(list(words), dtype=str)


def _group(variables: Mapping[str, Any], coordinates: Mapping[str, Any]) -> xr.Dataset:
    """From a plain mapping, xarray takes twice as long over the indexes."""
    return xr.Dataset(variables, xr.Coordinates(coordinates))


def fitted_groups(
    problem: Problem, heading: Heading, time: Float[np.ndarray, "series nodes"] | None, summary: Summary | None
) -> dict[str, xr.Dataset]:
    """The data, and all that comes from a summary."""
    groups = observed_groups(problem)
    if time is not None and summary is not None:
        groups |= band_groups(problem, heading, time, summary) | excitation_group(problem, summary)
        groups |= effects_group(problem, summary)
        if summary.parameters is not None:
            groups |= _parameters(problem, summary.parameters) | noise_group(
                problem, np.asarray(summary.parameters.estimate)
            )
    if problem.annotations:
        groups["annotations"] = _annotations(problem)
    if problem.truth is not None:
        groups["truth"] = _truth(problem, heading)
    return groups


def build_result(
    problem: Problem,
    heading: Heading,
    attributes: Mapping[str, Any],
    fitted: Mapping[str, xr.Dataset],
    trace: Sequence[StepInfo] = (),
    objective: str = "",
    extra: Mapping[str, xr.Dataset] | None = None,
) -> xr.DataTree:
    """The whole tree: its `attributes`, the `fitted` groups, the trace of the named `objective`, and `extra` groups."""
    root = {"format_version": FORMAT_VERSION, "study": heading.study, "title": heading.title, **attributes}
    traced = {"trace": _trace(problem, trace, objective)} if trace else {}
    return _tree(root, {**fitted, **traced, **(extra or {})})


def _tree(attributes: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> xr.DataTree:
    """As `DataTree.from_dict` would make it, which copies each group several times."""
    tree = xr.DataTree()
    tree.attrs = dict(attributes)
    tree.children = {name: xr.DataTree(group) for name, group in groups.items() if "/" not in name}
    for name in (name for name in groups if "/" in name):
        tree[name] = xr.DataTree(groups[name])
    return tree


def _bands(
    timeline: Timeline, bands: Bands, dimension: str, about: Mapping[str, Any], **others: xr.Variable
) -> xr.Dataset:
    """`about` has words for each place along `dimension`."""
    mean, sd = timeline.variable(bands.mean, dimension), timeline.variable(bands.sd, dimension)
    if bands.quantiles is None:
        quantiles = xr.Variable((*mean.dims, "quantile"), log_normal_quantiles(mean.data, sd.data, LEVELS))
    else:
        quantiles = timeline.variable(bands.quantiles, dimension, "quantile")
    coordinates = {**timeline.coordinates(), "quantile": np.array(LEVELS)}
    coordinates |= {key: (dimension, _text(words)) for key, words in about.items()}
    return _group({"mean": mean, "sd": sd, "quantiles": quantiles, **others}, coordinates)


def band_groups(
    problem: Problem, heading: Heading, time: Float[np.ndarray, "series nodes"], summary: Summary
) -> dict[str, xr.Dataset]:
    """With no prior, the intensity of a Hawkes process is the `path`."""
    has_state, summary = bool(problem.written.states), as_written(problem, summary)
    groups = _paths(problem, heading, Timeline(problem, time, heading.labels), summary) if has_state else {}
    if summary.intensity is not None and problem.events:
        timeline, process = (
            Timeline(problem, np.asarray(summary.intensity.time), heading.labels),
            problem.events.process,
        )
        dimension, names = ("signal", process.names) if has_state else ("state", problem.path_names)
        about = {
            dimension: names,
            "label": [heading.labels.get(*pair) for pair in zip(names, heading.label(process.names), strict=True)],
            "role": ["intensity"] * len(names),
            "table": [problem.events.table] * len(names),
            "mark": process.types,
        }
        bands = summary.intensity.bands
        baseline = timeline.variable(np.broadcast_to(summary.intensity.baseline, bands.mean.shape), dimension)
        groups["intensity" if has_state else "path"] = _bands(timeline, bands, dimension, about, baseline=baseline)
    return groups


def _paths(problem: Problem, heading: Heading, timeline: Timeline, summary: Summary) -> dict[str, xr.Dataset]:
    states = problem.written.states
    drawn = {} if summary.samples is None else {"samples": timeline.variable(summary.samples, "state", "sample")}
    about: dict[str, Any] = {"state": states, "label": heading.label(states), **_of_components(problem)}
    path = _bands(timeline, summary.path, "state", about, **drawn)
    if not problem.shown_signals:
        return {"path": path}
    names = [signal.name for signal in problem.shown_signals]
    about = {"signal": names, "label": heading.label(names)}
    about |= {key: [getattr(each, key) for each in problem.shown_signals] for key in ("role", "table", "mark")}
    return {"path": path, "signals": _bands(timeline, summary.signals, "signal", about)}


def _of_components(problem: Problem) -> dict[str, list[str]]:
    """For each state, the one that it serves if it is an inner state, and how it starts: flat, unseen or finite."""
    written = problem.written
    if not written.components:
        return {}
    owners = {state: each.states[0] for each in written.components for state in each.inner}
    finite = (False,) * written.dimension
    pairs = zip(written.flat or finite, problem.diffusion.flat or finite, strict=False)
    starts = ["finite" if not stated else "flat" if kept else "unseen" for stated, kept in pairs]
    return {"part_of": [owners.get(state, "") for state in written.states], "start": starts}


def curves_group(
    problem: Problem, heading: Heading, time: Float[np.ndarray, "series nodes"], curves: Curves
) -> xr.Dataset:
    """A method's `curves`, which are on the nodes `time`, as a group on the user's own time axis."""
    timeline = Timeline(problem, time if curves.time is None else curves.time, heading.labels)
    variables = {
        name: timeline.variable(values, *dimensions) for name, (dimensions, values) in curves.over_time.items()
    }
    variables |= {
        name: timeline.by_series(values, *dimensions) for name, (dimensions, values) in curves.timeless.items()
    }
    return _group(variables, {**timeline.coordinates(), **curves.coordinates})


def _learned(problem: Problem) -> np.ndarray:
    return np.array([parameter.learn for parameter in problem.parameters.values()], bool)


def _parameters(problem: Problem, estimates: Estimates) -> dict[str, xr.Dataset]:
    learned = _learned(problem)
    fixed = {name: float(each.start) for name, each in problem.parameters.items() if not each.learn}
    by_series = series_coordinates(problem) if estimates.estimate.ndim > 1 else {}
    series = ("series",) if by_series else ()
    variables: dict[str, Any] = {
        "estimate": ((*series, "parameter"), estimates.estimate[..., learned]),
        "sd": ((*series, "parameter"), estimates.sd[..., learned]),
        "value": ((*series, "parameter", "point"), estimates.axis[..., learned, :]),
        "density": ((*series, "parameter", "point"), estimates.density[..., learned, :]),
        "fixed": ("fixed_parameter", np.array(list(fixed.values()), float)),
    }
    every = np.moveaxis(np.asarray(estimates.draws), 0, 2) if series else estimates.draws
    draws = {name: (("chain", "draw", *series), every[..., index]) for index, name in enumerate(problem.parameters)}
    numbering = {"chain": np.arange(every.shape[0]), "draw": np.arange(every.shape[1]), **by_series}
    names = {"parameter": _text(problem.learned), "fixed_parameter": _text(fixed)}
    return {
        "parameters": _group(variables, names | by_series),
        "posterior": _group({name: draws[name] for name in problem.learned}, numbering if problem.learned else {}),
    }


def _trace(problem: Problem, trace: Sequence[StepInfo], objective: str) -> xr.Dataset:
    rows = jax.tree.map(lambda *chunks: np.concatenate(chunks), *trace)
    variables = {name: ("iteration", column) for name, column in rows.diagnostics.items()}
    return _group(
        {
            "objective": ("iteration", rows.objective, {"long_name": objective}),
            "estimate": (("iteration", "parameter"), rows.values[:, _learned(problem)]),
            **variables,
        },
        {"iteration": np.arange(1, len(rows.objective) + 1), "parameter": _text(problem.learned)},
    )


def observed_groups(problem: Problem) -> dict[str, xr.Dataset]:
    """The group `observed_data`. If there are several tables, each is a group below it."""
    if len(problem.tables) == 1:
        return {"observed_data": _table(problem, problem.tables[0])}
    names = _storable([table.name for table in problem.tables], [])
    return {"observed_data": xr.Dataset()} | {
        f"observed_data/{name}": _table(problem, table) for name, table in zip(names, problem.tables, strict=True)
    }


def _storable(names: Sequence[str], taken: Sequence[str]) -> list[str]:
    """Names that netCDF accepts, all different."""
    chosen = list(taken)
    for name in names:
        name = "".join(letter if letter.isprintable() and letter != "/" else "_" for letter in name).strip()
        while name in ("", ".", "..", *chosen):
            name += "_"
        chosen.append(name)
    return chosen[len(taken) :]


def _table(problem: Problem, table: Table) -> xr.Dataset:
    coordinates: dict[str, Any] = {"time": ("row", table.time)}
    coordinates |= {
        name: ("row", labels.astype(str))
        for name, labels in (("series", table.series), ("mark", table.marks))
        if labels is not None
    }
    names = dict(zip(table.columns, _storable(list(table.columns), ["row", *coordinates]), strict=True))
    data = xr.Dataset(
        {names[header]: ("row", values, {"long_name": header}) for header, values in table.columns.items()},
        coordinates,
        {"kind": table.kind, "name": table.name},
    )
    limits = {table.find(each.column): each.limits for each in problem.observed_signals if each.table == table.name}
    for header, name in names.items():
        if (sides := readings(table, header, limits.get(header, NO_LIMITS)).side).any():
            (data[name].attrs["censored"],) = _storable([f"{name} censored"], list(map(str, data.variables)))
            data[data[name].attrs["censored"]] = ("row", sides, {"long_name": f"{header} censored"})
    banded = {signal.name for signal in problem.shown_signals}
    for signal in problem.observed_signals:
        if signal.table == table.name and signal.column:
            column = data[names[str(table.find(signal.column))]]
            if signal.name in banded:
                column.attrs |= {"signal": signal.name} | ({"drawn": "absolute"} if signal.role == "sd" else {})
            elif state := problem.effects.state_of(signal.formula):
                column.attrs["state"] = state
            if signal.exposure is not None and np.any(signal.exposure[~np.isnan(signal.exposure)] != 1):
                column.attrs["exposure"] = _storable([f"{column.name} exposure"], list(map(str, data.variables)))[0]
                data[column.attrs["exposure"]] = ("row", signal.exposure)
            if signal.middle is not None:
                (name,) = _storable([f"{column.name} middle"], list(map(str, data.variables)))
                data[column.name].attrs["middle"] = name
                data[name] = ("row", problem.clock.stamps(signal.middle))
    return data


def _annotations(problem: Problem) -> xr.Dataset:
    state, start, end, low, high = map(np.array, zip(*problem.annotations, strict=True))
    columns = {"state": state, "start": problem.clock.stamps(start), "end": problem.clock.stamps(end)}
    return xr.Dataset({name: ("annotation", values) for name, values in {**columns, "low": low, "high": high}.items()})


def _truth(problem: Problem, heading: Heading) -> xr.Dataset:
    truth, timeline = problem.truth, Timeline(problem.whole or problem, problem.truth.time, heading.labels)
    derived = {name: formula.on_host(truth.values) for name, formula in problem.derived.of_parameters.items()}
    values = {**truth.values, **derived}
    variables = {
        "path": timeline.variable(truth.path, "state"),
        "signals": timeline.variable(truth.signals, "signal"),
        "value": ("parameter", np.array(list(values.values()), float)),
    }
    names = {"state": truth.states, "signal": truth.signal_names, "parameter": values}
    if truth.own_values:
        variables["effects"] = timeline.by_series(np.stack(list(truth.own_values.values()), axis=1), "effect")
        names["effect"] = truth.own_values
    return _group(variables, timeline.coordinates() | {key: _text(words) for key, words in names.items()})
