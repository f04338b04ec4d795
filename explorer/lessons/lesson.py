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

    @property
    def needs(self) -> frozenset[str]:
        """The controls that the step's words ask for, by the names under which they can be hidden."""
        return frozenset(map(_control, self.set))


def _control(place: str) -> str:
    """The part of the page in which a dotted place of the study file is changed."""
    if place in ("data.added", "data.removed"):
        return "edits"
    section = place.split(".")[0]
    return {"likelihood": "likelihoods", "simulate": "data"}.get(section, section)


@dataclass(frozen=True)
class Lesson:
    """A prepared study, and steps that each change something in it. Get one with `Lesson.named`.

    Attributes:
        name: What `Explorer(lesson=...)` and a link call it.
        title: Its heading.
        source: The work that it draws on.
        idea: What it teaches.
        text: The prepared study, as the text of a study file.
        steps: The changes, in order.

    Example:
        study = Lesson.named("ep").study(2)
    """

    name: str
    title: str
    source: str
    idea: str
    text: str  # Of the study.
    steps: tuple[Step, ...]

    @classmethod
    def named(cls, name: str) -> "Lesson":
        """The lesson called `name`, one of the names that `titles()` lists. Any other raises an `InputError`."""
        if name not in _NAMES:
            raise InputError(f"There is no lesson {str(name)[:40]!r}.{suggest(str(name), _NAMES)}")
        return _read(name)

    def study(self, step: int = 0) -> Study:
        """A new copy of the prepared study, with the changes of the first `step` steps made."""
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
    """List the lessons, in the order of teaching.

    Returns:
        The title of each lesson, by the name that `Explorer(lesson=...)` and a link take.

    Example:
        for name, title in explorer.lessons.titles().items():
            print(name, title)
    """
    return {name: _read(name).title for name in _NAMES}
