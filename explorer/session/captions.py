"""The title, description and labels that came with an example or a proposal, shown only while they are true."""

from contextlib import suppress
from typing import Any, NamedTuple

from explorer.builders.builder import Builder
from explorer.builders.study import Study
from explorer.data.observations import TIME_READING
from explorer.lessons import Lesson, titles
from explorer.samples import examples
from explorer.session import formulas

_CLOCK = ("file", "content", "time", "unit", "time_scale", *TIME_READING)
_INCIDENTAL = ("added", "removed", "window", "name", "units", "data")  # No caption depends on these keys.

Values = dict[str, Any]


class Subject(NamedTuple):
    """What captions speak of. The parameters and the method are no part of it."""

    tables: list[Values]
    is_simulated: bool
    states: list[str]
    priors: list[Values]
    likelihoods: list[Values]

    @classmethod
    def of(cls, study: Any) -> "Subject":
        uploads = study.files.uploads
        return cls(
            tables=[_values(each) | {"content": uploads.get(each.file)} for each in study.data],
            is_simulated=study.simulate is not None,
            states=formulas.all_states(study.priors),
            priors=[_values(each) for each in study.priors],
            likelihoods=[_values(each) for each in study.likelihoods],
        )


def _values(builder: Builder) -> Values:
    values = {key: _plain(value) for key, value in builder.values().items() if key not in _INCIDENTAL}
    return values | {"class": builder.settings}


def _plain(value: Any) -> Any:
    """A copy in which neither spacing nor the way of writing a number makes a difference."""
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_plain(entry) for entry in value]
    if isinstance(value, str):
        with suppress(ValueError):
            return float(value)
        return value.replace(" ", "")
    return value


def _ties(subject: Subject, state: str, names: dict[str, str]) -> list[tuple[Any, ...]]:
    """The formulas through which the likelihoods see a state, with the states renamed by `names`."""
    return [
        (each["class"], each.get("column"), key, formulas.with_names(value, names))
        for each in subject.likelihoods
        for key, value in each.items()
        if key != "class" and each["class"].specs()[key].form in formulas.FORMULA_FORMS
        if state in formulas.names_read(value)
    ]


def _dynamics(subject: Subject, names: dict[str, str]) -> list[Any]:
    """The prior but for its initial law, with the states renamed by `names`."""
    settings = (value for prior in subject.priors for key, value in prior.items() if key != "initial")
    return [formulas.with_names(list(each.values()) if isinstance(each, dict) else each, names) for each in settings]


def _label_holds(key: str, then: Subject, now: Subject) -> bool:
    """Whether time, a state or a signal still means what it did."""
    if key == "time":
        return all(then.tables[0][each] == now.tables[0][each] for each in _CLOCK)
    if then.tables != now.tables[: len(then.tables)]:
        return False
    if key not in then.states:
        observed = [(each["class"], each.get("column")) for each in now.likelihoods]
        return any((each["class"], each.get("column")) in observed for each in then.likelihoods)
    names = formulas.renamed(then.states, now.states)
    if (state := names.get(key, key)) not in now.states:
        return False
    if ties := _ties(then, key, names):
        if len(then.priors) > 1:  # A component keeps its meaning as others join the sum, or leave it.
            return any(tie[:3] == old[:3] for old in ties for tie in _ties(now, state, {}))
        return any(tie in ties for tie in _ties(now, state, {}))
    before = _dynamics(then, names)  # Only the prior gives an unobserved state its meaning.
    return before == _dynamics(now, {})[: len(before) if len(now.priors) > 1 else None]


def shipped(title: str) -> list[Study]:
    """The example, or each step of the lesson, whose study has this title."""
    if not title:
        return []
    if found := [Study.example(name) for name, each in examples().items() if each == title]:
        return found
    lessons = [each for each in map(Lesson.named, titles()) if f'title = "{title}"' in each.text]
    return [each.study(step) for each in lessons for step in range(len(each.steps) + 1)]


class Captions:
    """Words that the user wrote are left alone. So are an example's, in a file that has changed its model."""

    def __init__(self, study: Study) -> None:
        self._study: Any = study
        self._example = Subject.of(study)
        self._words: dict[str, str] = {}  # The example's title and description.
        self._labels: dict[str, tuple[Subject, dict[str, str]]] = {}  # The example's, and then a proposal's.
        example: Any = next((each for each in shipped(study.title) if Subject.of(each) == self._example), None)
        if example is not None:
            keys = [key for key in ("title", "description") if getattr(study, key) == getattr(example, key)]
            self._words = {key: getattr(example, key) for key in keys}
            labels = {key: label for key, label in study.labels.items() if example.labels.get(key) == label}
            self._labels["example"] = self._example, labels

    def own_labels(self) -> dict[str, str]:
        given = {label for _, labels in self._labels.values() for label in labels.values()}
        return {key: label for key, label in self._study.labels.items() if label not in given}

    def adopt_proposal(self) -> None:
        """The study's labels are now those of a proposal."""
        self._labels["proposal"] = Subject.of(self._study), dict(self._study.labels)

    def drop_proposal(self) -> None:
        self._labels.pop("proposal", None)

    def follow(self) -> None:
        """After an edit, take away what no longer holds, and bring back what holds again."""
        study, now = self._study, Subject.of(self._study)
        for key, words in self._words.items():
            if getattr(study, key) in (words, ""):
                setattr(study, key, words if now == self._example else "")
        holding: dict[str, str] = {}
        for then, labels in self._labels.values():
            names = formulas.renamed(then.states, now.states)
            holding |= {names.get(key, key): label for key, label in labels.items() if _label_holds(key, then, now)}
        if (labels := holding | self.own_labels()) != study.labels:
            study.labels = labels
