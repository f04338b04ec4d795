"""Results laid side by side, as one group over `run`. `docs/comparing.md` describes its layout."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy
import xarray as xr
from jaxtyping import Float

from engines.analyses.check.gaps import SHOWN_LEVELS, Band, gaps
from engines.analyses.compare.evidence import on_models
from engines.analyses.compare.likeness import changes, data_key, model_of
from engines.analyses.marginals import POINTS, marginals
from engines.errors import InputError, suggest, within
from engines.fitting.driver import Fit
from engines.model.data.clock import Clock, Stamps, describe, is_dated, stamps

_REFERENCES = ("kalman", "mle", "grid", "particle", "nuts", "slice")  # Exact, or exact in the limit; the best first.
_GROUPS = {"intensity": "signal", "signals": "signal", "path": "state"}
_TIMES, _MOST_SERIES, _MOST_STEPS = 400, 20, 200
_WORDS = ("method", "status", "evidence_kind", "evidence_parameters")


@dataclass(frozen=True, eq=False)
class Entry:
    """A result with bands. With its `run`, a density can be had at any time."""

    name: str
    result: xr.DataTree
    run: Fit | None = None

    @cached_property
    def data(self) -> str:
        return data_key(self.result)

    @cached_property
    def model(self) -> dict[tuple[str, ...], Any]:
        return model_of(self.result)


def comparisons(
    entries: Sequence[Entry], anchor: int = 0, series: str | None = None, time: Any = None
) -> Iterator[xr.Dataset]:
    """The group, and then again with each run's density at `time`, since those may have to be compiled.

    Only the runs on the same data as the `anchor` are compared. `time` is by default where they differ most.
    """
    main = entries[anchor].result
    alike = [each for each in entries if each.data == entries[anchor].data]
    series, times = _series(main, series), _times(main)
    parts = [
        xr.merge([_bands(each.result, series, times), _parameters(each.result, series), _trace(each.result)])
        for each in alike
    ]
    group = xr.concat(parts, "run", data_vars="all", join="outer").assign_coords(run=[each.name for each in alike])
    labels = {name: label for each in [*alike, entries[anchor]] for name, label in _labels(each.result).items()}
    order = list(dict.fromkeys([*_labels(main), *labels]))
    group = group.reindex(run=[each.name for each in entries], band=order)
    group = group.assign_coords(label=("band", [labels[name] for name in order]))
    group["time"].attrs = main["path"].dataset["time"].attrs
    group = group.merge(table := _table(entries, alike)).assign_attrs(table.attrs, series=series or "")
    if not (states := list(dict.fromkeys(name for each in alike for name in _states(each.result)))):
        yield group
        return
    with within("time"):
        when = _most_apart(group.sel(band=states)) if time is None else checked_time(time, times)
    values, densities = np.full((2, len(entries), len(states), POINTS), np.nan)
    is_normal, axes = np.zeros(len(entries), np.int8), ("run", "state", "point")
    for entry in [None, *alike]:
        for state, value, density, is_rough in _densities(entry, series, when) if entry else ():
            place = entries.index(entry), states.index(state)
            values[place], densities[place], is_normal[place[0]] = value, density, is_rough
        found = {
            "value": (axes, values.copy()),
            "density": (axes, densities.copy()),
            "normal": ("run", is_normal.copy()),
        }
        yield group.assign({**found, "density_time": when}).assign_coords(state=states)


def _series(result: xr.DataTree, series: str | None) -> str | None:
    names = list(map(str, result["path"].dataset.coords.get("series", xr.DataArray([])).values))
    if series is not None and str(series) not in names:
        raise InputError(f"There is no series {series!r}.{suggest(str(series), names)}", ("series",))
    return str(series) if series is not None else names[0] if names else None


def _of_series(group: xr.Dataset, series: str | None) -> xr.Dataset:
    return group.sel(series=series, drop=True) if "series" in group.dims else group


def _times(result: xr.DataTree) -> Stamps:
    """Times that are spread evenly over the window, and evenly among its own nodes."""
    own = result["path"].dataset["time"].values
    even = np.minimum(own[0] + (own[-1] - own[0]) * np.linspace(0, 1, _TIMES), own[-1])
    return np.unique(np.concatenate([even, own[np.linspace(0, len(own) - 1, _TIMES).astype(int)]]))


def checked_time(time: Any, times: Stamps) -> Any:
    """As a stamp, provided that it lies among `times`."""
    when = stamps([time])
    Clock(times[0], times[-1], "second").elapsed(when)
    return when[0]


def _at(group: xr.Dataset, name: str, times: Stamps) -> np.ndarray:
    """A variable, with time first, interpolated linearly."""
    own, values = group["time"].values, group[name].transpose("time", ...).values
    place = np.interp((times - own[0]).astype(float), (own - own[0]).astype(float), np.arange(len(own)))
    share = (place % 1).reshape(-1, *[1] * (values.ndim - 1))
    with np.errstate(invalid="ignore"):
        return (1 - share) * values[np.floor(place).astype(int)] + share * values[np.ceil(place).astype(int)]


def _labels(result: xr.DataTree) -> dict[str, str]:
    groups = {key: result[key].dataset for key in _GROUPS if key in result.children}
    pairs = (zip(each[_GROUPS[key]].values, each["label"].values, strict=True) for key, each in groups.items())
    return {str(name): str(label) for each in pairs for name, label in each}


def _states(result: xr.DataTree) -> list[str]:
    """With no prior there are none, and the path is an intensity."""
    path = result["path"].dataset
    return [] if "baseline" in path else list(map(str, path["state"].values))


def _bands(result: xr.DataTree, series: str | None, times: Stamps) -> xr.Dataset:
    parts = []
    for key in (key for key in _GROUPS if key in result.children):
        group = _of_series(result[key].to_dataset(), series).sel(quantile=list(SHOWN_LEVELS))
        variables: dict[str, Any] = {name: (("time", "band"), _at(group, name, times)) for name in ("mean", "sd")}
        variables["quantiles"] = (("time", "band", "quantile"), _at(group, "quantiles", times))
        names = list(map(str, group[_GROUPS[key]].values))
        parts.append(xr.Dataset(variables, {"time": times, "band": names, "quantile": list(SHOWN_LEVELS)}))
    return xr.concat(parts, "band").drop_duplicates("band")


def _parameters(result: xr.DataTree, series: str | None) -> xr.Dataset:
    if "parameters" not in result.children or not result["parameters"].dataset.sizes["parameter"]:
        return xr.Dataset()
    group = _of_series(result["parameters"].to_dataset(), series)[["estimate", "sd", "value", "density"]]
    names = {name: f"parameter_{name}" for name in ("sd", "value", "density", "point")}
    return group.rename(names).assign_coords(parameter_point=np.arange(group.sizes["point"]))


def _trace(result: xr.DataTree) -> xr.Dataset:
    """Some of the iterations: all the first, and ever fewer of the later."""
    objective = result["trace"].dataset["objective"].values
    rows = np.unique(np.rint(np.geomspace(1, len(objective), _MOST_STEPS)).astype(int)) - 1
    seconds = result.encoding.get("seconds", np.full(len(objective), np.nan))
    columns = {"iteration": rows + 1.0, "objective": objective[rows], "objective_seconds": seconds[rows]}
    return xr.Dataset({name: ("step", each) for name, each in columns.items()}, {"step": np.arange(len(rows))})


def _reference(runs: Sequence[Entry]) -> Entry | None:
    def rank(entry: Entry) -> tuple[int, float]:
        return _REFERENCES.index(entry.result.attrs["method"]), entry.result.attrs.get("evidence_error", 0.0)

    sound = [each for each in runs if each.result.attrs["converged"] and each.result.attrs["method"] in _REFERENCES]
    return min(sound, key=rank, default=None)


def _distance(result: xr.DataTree, reference: xr.DataTree) -> list[float]:
    """The rms over time of the shift of the mean, in the reference's sd, and of the relative error of the sd."""
    own = reference["path"].dataset["time"].values
    times = own[0] + (own[-1] - own[0]) * (np.arange(_TIMES) + 0.5) / _TIMES

    def band(tree: xr.DataTree) -> Band:
        path = tree["path"].to_dataset().sel(quantile=list(SHOWN_LEVELS))
        path = path if "series" in path.dims else path.expand_dims("series")
        path = path.isel(series=slice(None, None, -(-path.sizes["series"] // _MOST_SERIES)))
        return Band(*(np.swapaxes(_at(path, name, times), 0, 1) for name in Band._fields))

    found = gaps(band(result), band(reference), 0)
    return [float(np.sqrt(np.mean(np.clip(found[kind].size, -1e100, 1e100) ** 2))) for kind in ("shift", "width")]


def _letter(number: int) -> str:
    return chr(ord("A") + number % 26) + str(number // 26 or "")


def _table(entries: Sequence[Entry], alike: Sequence[Entry]) -> xr.Dataset:
    models = [each.model for index, each in enumerate(alike) if each.model not in [one.model for one in alike[:index]]]
    runs = {_letter(number): [each for each in alike if each.model == model] for number, model in enumerate(models)}
    rows, references = [], {letter: _reference(each) for letter, each in runs.items()}
    for entry in entries:
        letter, said = next((letter for letter in runs if entry in runs[letter]), ""), entry.result.attrs
        reference = references.get(letter)
        shift, width = _distance(entry.result, reference.result) if reference else (np.nan, np.nan)
        rows.append(
            {key: str(said.get(key, "")) for key in _WORDS}
            | {key: said.get(key, np.nan) for key in ("log_evidence", "evidence_error")}
            | {"model": letter, "changes": changes(entry.model, list(models)) if letter else ""}
            | {"seconds": entry.result.encoding.get("seconds", [np.nan])[-1]}
            | {"reference": reference.name if reference else "", "shift": shift, "width": width}
        )
    sentences = [on_models({letter: [each.result for each in found] for letter, found in runs.items()})]
    for letter, reference in references.items():
        if reference is None and len(runs[letter]) > 1:
            of_model = f" of model {letter}" if len(runs) > 1 else ""
            sentences.append(f"No exact run{of_model} has converged, to measure from.")
        elif len({_integrates(each) for each in runs[letter]}) > 1:
            sentences.append(
                "The bands of nuts, slice, vsmc and of fits with integrated parameters include the uncertainty in the "
                "parameters and the others do not, so a distance between the two sorts need be no error."
            )
    if len(alike) < len(entries):
        sentences.append("Runs on other data are not compared.")
    columns = {key: ("run", np.array([row[key] for row in rows])) for key in rows[0]}
    words = " ".join(dict.fromkeys(filter(None, sentences)))
    return xr.Dataset(columns, {"run": [each.name for each in entries]}, {"words": words})


def _integrates(entry: Entry) -> bool:
    """A sampler has no evidence to say so."""
    learns = "parameters" in entry.result.children and entry.result["parameters"].dataset.sizes["parameter"] > 0
    return learns and entry.result.attrs.get("evidence_parameters", "integrated") == "integrated"


def _most_apart(group: xr.Dataset) -> Any:
    """Where the runs' quantiles differ most for their width; with one run, the middle."""
    quantiles = group["quantiles"]
    apart = ((quantiles.max("run") - quantiles.min("run")).max("quantile") / group["sd"].max("run")).max("band")
    times = group["time"].values
    size = np.where((group["sd"].min("run") > 1e-3 * group["sd"].max()).any("band"), apart.fillna(0), 0)
    return times[size.argmax() if size.max() > 1e-3 else len(times) // 2]


def _densities(
    entry: Entry, series: str | None, when: Any
) -> Iterator[tuple[str, Float[np.ndarray, " points"], Float[np.ndarray, " points"], bool]]:
    """Of each state: the method's own if it can be had, and else the normal law with the band's mean and sd."""
    result, own = entry.result, None
    if entry.run is not None and _states(result):
        time = np.datetime_as_string(when, "us") if is_dated(when) else float(when)
        own = _of_series(marginals(entry.run, [time]), series).isel(time=0)
    elif "marginals" in result.children and describe(when) in map(describe, result["marginals"].dataset["time"].values):
        group = result["marginals"].to_dataset()
        own = _of_series(group, series).isel(time=np.abs(group["time"].values - when).argmin())
    path = _of_series(result["path"].to_dataset(), series)
    for index, state in enumerate(_states(result)):
        if own is not None and own.sizes["kind"]:
            yield state, own["value"].values[index], own["density"].values[0, index], False
        else:
            mean, sd = (_at(path, name, np.array([when]))[0, index] for name in ("mean", "sd"))
            scores = np.linspace(-5, 5, POINTS)
            yield state, mean + sd * scores, scipy.stats.norm.pdf(scores) / (sd or np.nan), True
