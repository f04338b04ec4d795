"""A study at every combination of some values of its keys."""

import copy
import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from engines.errors import InputError, suggest, within
from engines.settings import as_mapping
from explorer.builders.study_file import sections

MOST_POINTS = 100_000


def points(sweep: Any) -> list[dict[str, Any]]:
    """The last key varies fastest."""
    axes: dict[str, list[Any]] = {}
    with within("sweep"):
        for key, values in as_mapping(sweep).items():
            if not isinstance(values, list | tuple | range | np.ndarray) or not len(values):
                raise InputError("Give a list of values.", (key,))
            if len(values) * math.prod([len(each) for each in axes.values()]) > MOST_POINTS:
                raise InputError(f"A sweep has at most {MOST_POINTS:,} points.")
            axes[key] = [value.item() if isinstance(value, np.generic) else value for value in values]
            if not all(isinstance(value, str | int | float) for value in axes[key]):
                raise InputError("Each value is a number, text, true or false.", (key,))
        if not axes:
            raise InputError("Name a parameter or a key to vary.")
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def varied(document: Mapping[str, Any], point: Mapping[str, Any]) -> dict[str, Any]:
    """A key is a parameter, which is then fixed; or `seed`; or a path such as `likelihood.1.sd`."""
    found = copy.deepcopy(dict(document))
    if point.get("method.kind", found["method"]["kind"]) != found["method"]["kind"]:
        found["method"] = {}  # Its settings were another method's.
    for key, value in point.items():
        *tables, last = ["parameters", key] if key in found.get("parameters", {}) else key.split(".")
        if key != "seed" and (not tables or tables[0] not in sections()):
            known = [*found.get("parameters", {}), "seed"]
            raise InputError(f"{key!r} is no parameter, nor a key such as method.particles.{suggest(key, known)}")
        place: Any = found
        for name in tables:
            if isinstance(place, list) and name.isdecimal() and 0 < int(name) <= len(place):
                place = place[int(name) - 1]
            else:
                place = place.setdefault(name, {}) if isinstance(place, dict) else None
        if not isinstance(place, dict):
            raise InputError(f"The study has no {key!r}. Tables in a list are counted from 1, as in likelihood.1.sd.")
        place[last] = value
    return found
