"""A lesson: an idea, a prepared study, and steps that each change something in it."""

import copy
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from engines.errors import InputError, suggest
from explorer.builders.study import Study

_NAMES = ("priors", "ep", "particles", "moments", "vsmc", "neural")  # In the order of teaching.


@dataclass(frozen=True)
class Step:
    """`change` says in words what `set` does: it gives new values by their dotted places in the study file.

    The page then opens the `tab`, with the density at `time`. The notebook draws `plots`, of `explorer.plots`.
    """

    change: str
    notice: str
    set: Mapping[str, Any] = field(default_factory=dict)
    tab: str = ""
    time: float | None = None
    plots: tuple[str, ...] = ("bands",)


@dataclass(frozen=True)
class Lesson:
    name: str
    title: str
    source: str
    idea: str
    text: str  # Of the study.
    steps: tuple[Step, ...]

    @classmethod
    def named(cls, name: str) -> "Lesson":
        """By a name that `titles()` lists."""
        if name not in _NAMES:
            raise InputError(f"There is no lesson {str(name)[:40]!r}.{suggest(str(name), _NAMES)}")
        return _read(name)

    def study(self, step: int = 0) -> Study:
        """The prepared study, with the changes of its first so many steps."""
        document = tomllib.loads(self.text)
        for each in self.steps[:step]:
            for place, value in each.set.items():
                *path, key = place.split(".")
                table = document
                for name in path:
                    table = table[name]
                table[key] = copy.deepcopy(value)
        return Study.from_dict(document)


@cache
def _read(name: str) -> Lesson:
    file = tomllib.loads(Path(__file__).with_name(f"{name}.toml").read_text("utf-8"))
    steps = tuple(Step(**step | {"plots": tuple(step.get("plots", Step.plots))}) for step in file["step"])
    return Lesson(name, file["title"], file["source"], file["idea"], file["study"], steps)


def titles() -> dict[str, str]:
    """The title of each lesson, by the name that `Explorer(lesson=...)` and a link take."""
    return {name: _read(name).title for name in _NAMES}
