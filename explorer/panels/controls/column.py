"""The sections of the controls, each of which folds to one line."""

from collections.abc import Callable, Collection
from typing import NamedTuple

from explorer.panels.controls import data, method, model, parameters
from explorer.panels.controls.state import ControlState
from explorer.panels.nodes import Child, Node, element, group
from explorer.session.display import SECTIONS


class _Section(NamedTuple):
    """`tables` are the tables of the study file whose errors it shows."""

    title: str
    lines: Callable[[ControlState], list[Child]]
    summary: Callable[[ControlState], str]
    tables: tuple[str, ...]


_SECTIONS = {
    "data": _Section("Data", data.section, data.summary, ("data", "simulate")),
    "prior": _Section("Prior", model.prior_section, model.prior_summary, ("prior",)),
    "parameters": _Section("Parameters", parameters.section, parameters.summary, ("parameters", "quantities")),
    "likelihoods": _Section("Likelihoods", model.likelihood_section, model.likelihood_summary, ("likelihood",)),
    "method": _Section("Method", method.section, method.summary, ()),  # And every other table.
}
_NUMBERS = {"data": "1", "prior": "2", "likelihoods": "3", "method": "4"}
_LESSON_ORDER = ("parameters", "method", "data", "prior", "likelihoods")


def controls(state: ControlState, shown: Collection[str], is_in_lesson: bool) -> Node | None:
    """The sections that are `shown`. A lesson has first those that its steps change."""
    if state.is_error_new and state.error and state.error.where:
        table = state.error.where[0]
        state.closed_sections.close(next((name for name, each in _SECTIONS.items() if table in each.tables), "method"))
    names = [name for name in (_LESSON_ORDER if is_in_lesson else SECTIONS) if name in shown]
    numbers = _NUMBERS if tuple(names) == SECTIONS else {}
    sections = [_section(state, name, numbers.get(name, "")) for name in names]
    return group("controls", *sections, key=state.study.name) if sections else None


def _section(state: ControlState, name: str, number: str) -> Node:
    section, is_open = _SECTIONS[name], name not in state.closed_sections
    switch = element(
        "button",
        element("b", f"{number} {section.title}".strip()),
        None if is_open else element("span", section.summary(state)),
        key="heading",
        on={"press": lambda: state.closed_sections.toggle(name)},
        aria_expanded=str(is_open).lower(),
    )
    lines = section.lines(state) if is_open else []
    return element("section", element("h2", switch), *lines, classes=f"stack {name}", key=name)
