"""Whether two results are of the same data, and of the same model. Nothing but the results is read."""

import hashlib
import math
import tomllib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from engines.settings import FUNCTION_KEY

_MODEL = ("prior", "likelihood", "parameters")
_COUNTED = ("poisson", "negative_binomial", "binomial")
_MOST_CHANGES, _LONGEST_VALUE = 4, 120


def _flattened(value: Any, *place: str) -> Iterator[tuple[tuple[str, ...], Any]]:
    if isinstance(value, Mapping):
        for key, entry in value.items():
            yield from _flattened(entry, *place, key)
    else:
        yield place, value


def _likelihoods(study: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    tables = study.get("likelihood", [])
    return tables if isinstance(tables, list) else [tables]


def _observed(likelihood: Mapping[str, Any], states: list[str]) -> list[str]:
    """What its evidence is a probability, or a density, of. Gates and losses are their own data."""
    if likelihood["kind"] in ("cox", "hawkes"):
        return ["events"]
    if likelihood["kind"] in ("box", "loss"):
        return [repr(sorted(likelihood.items()))]
    columns = [likelihood["column"]] if "column" in likelihood else likelihood.get("columns", states)
    return [f"{'counts' if likelihood['kind'] in _COUNTED else 'values'} of {name.casefold()}" for name in columns]


def data_key(result: xr.DataTree) -> str:
    """The same for results whose evidences are of the same thing.

    That takes the same tables and window, and the same parts of them observed. Under a flat initial law the evidence
    depends on the units of the flat states, so they count too. A measured state has its column's units, by any name.
    """
    study, path = tomllib.loads(result.attrs["study"]), result["path"].dataset
    states = list(map(str, path["state"].values))
    observed = sorted(each for table in _likelihoods(study) for each in _observed(table, states))
    groups = [node.dataset for node in result.children.values() if node.name in ("path", "signals", "intensity")]
    marks = sorted({str(mark) for each in groups if "mark" in each.coords for mark in each["mark"].values} - {""})
    places = sorted(place for place, value in _flattened(study.get("prior", {})) if value == math.inf)
    if "start" in path.coords:  # Some components start flat without saying so.
        places = sorted(
            ("initial", state, "sd") for state in path["state"].values[path["start"].values == "flat"].tolist()
        )
    flat = len(places) if len(places) <= len(observed) else places
    digest = hashlib.sha256(repr((observed, marks, flat, path["time"].values[[0, -1]].tolist())).encode())
    for node in result.children["observed_data"].subtree:
        table = node.dataset
        for name in sorted(map(str, table.variables)):
            if name in table.coords or "long_name" in table[name].attrs:  # The others come from the model.
                values = table[name].values
                digest.update(
                    "\0".join(values).encode() if values.dtype.kind in "OU" else np.ascontiguousarray(values).tobytes()
                )
    return digest.hexdigest()


def model_of(result: xr.DataTree) -> dict[tuple[str, ...], Any]:
    """The keys of its study that decide the posterior. Where learning starts does not."""
    study = tomllib.loads(result.attrs["study"])
    study["likelihood"] = {str(number + 1): table for number, table in enumerate(_likelihoods(study))}
    if isinstance(study.get("prior"), list):
        study["prior"] = {f"component {number + 1}": table for number, table in enumerate(study["prior"])}
    for name, entry in study.get("parameters", {}).items():
        if isinstance(entry, dict):
            law = " ".join(str(entry[key]) for key in ("prior", "range") if key in entry)
            study["parameters"][name] = f"learned {law}".strip() if entry.get("learn", True) else entry["start"]
    model = dict(_flattened({key: study.get(key, {}) for key in _MODEL}))
    if study.get("method", {}).get("per_series"):
        model["parameters", "each series"] = "learned alone"
    if any(FUNCTION_KEY in place for place in model):  # The text has only the functions' names.
        model["prior", "functions"] = result.encoding.get("model", id(result))
    return model


def changes(model: Mapping[tuple[str, ...], Any], others: list[Mapping[tuple[str, ...], Any]]) -> str:
    """What sets a model apart from the others, in a few words."""

    def words(place: tuple[str, ...], value: Any) -> str:
        if place[-1] in ("kind", "functions"):
            return str(value) if place[-1] == "kind" else "its own functions"
        name = " ".join(place[2:] if place[0] == "likelihood" else place[1:])
        if place[0] == "parameters" and isinstance(value, str):
            is_alone = sum(str(other.get(place)).startswith("learned") for other in others) <= 1
            return f"{name} {'learned' if is_alone else value[: 2 * _LONGEST_VALUE]}"
        text = f"{value:.4g}" if isinstance(value, float) else str(value)
        if len(text) > _LONGEST_VALUE:
            text = text[:_LONGEST_VALUE] + "…"
        return f"{name} = {text}"

    found = [words(*each) for each in model.items() if any(other.get(each[0]) != each[1] for other in others)]
    if len(found) > _MOST_CHANGES:
        found[_MOST_CHANGES:] = [f"and {len(found) - _MOST_CHANGES} more"]
    return ", ".join(found)
