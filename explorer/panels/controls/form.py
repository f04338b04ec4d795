"""The controls of one builder, generated from the specs of its settings, with any error beside the one at fault."""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from engines.errors import Where, remedy_of
from engines.settings import Spec
from explorer.builders.builder import Builder
from explorer.panels.controls.editors import Field, editor
from explorer.panels.controls.state import ControlState
from explorer.panels.nodes import Child, Node, button, element, group, text
from explorer.session import cells, formulas
from explorer.session.remedies import mend

_MOST_TYPES = 20
_MOST_PAIRS = 200


def form(
    state: ControlState, builder: Builder, where: Where, fold: str = "", after: Mapping[str, Child] | None = None
) -> Node:
    """Every setting of a builder. Those for experts are behind the fold "more".

    Args:
        where: The builder's place in the study, which is how an error finds it.
        fold: A title that puts all the settings behind one fold.
        after: What to put under the controls of some keys.
    """
    specs, fault, after = builder.settings.specs(), state.error_within(*where), after or {}
    values = builder.values()
    idle = builder.settings.idle_keys(values)
    specs = {key: spec for key, spec in specs.items() if key not in idle or values[key] is not None}
    folded = [key for key, spec in specs.items() if fold or spec.expert]
    if state.is_error_new and fault and fault[0] in folded:
        state.folds.open(builder)
    lines: list[Child] = []
    for key in (key for key in specs if key not in folded):
        lines += [setting(state, builder, key, where), after.get(key)]
    if folded:
        lines.append(state.folds.switch(builder, fold or "more"))
    if builder in state.folds:
        lines += [setting(state, builder, key, where) for key in folded]
    if fault is not None and not (fault and fault[0] in specs):
        lines.append(error_message(state))
    return group("stack", *lines, key=builder.name)


def setting(state: ControlState, owner: Any, key: str, where: Where, spec: Spec | None = None) -> Node | None:
    """The controls of one key of a builder; or, given its `spec`, of the study."""
    spec = spec or owner.settings.specs()[key]
    options = spec.choices or (() if owner is state.study else _options(state, owner, key, spec))
    field = Field(state, owner, key, spec, list(options))
    if spec.form == "pairs" and not (field.value or field.options):
        return None
    lines, draft, typed = editor(field), state.draft, state.typed(owner, key)
    if draft and (draft.owner, draft.key) == (owner, key):
        lines.append(text(draft.remark, "muted"))
    if state.error_within(*where, key) is not None:
        lines.append(error_message(state))
    elif typed:
        lines.append(text(typed.complaint, "error"))
    return group("field", *lines, key=key)


def error_message(state: ControlState) -> Node:
    """The present error, with a pointer into its formula and a button for its remedy."""
    error, study = state.error, state.study
    assert error is not None
    pointer = error.pointer
    if name := state.edits.unknown_name(error):
        pointer = formulas.pointer([*study.priors, *study.likelihoods], name)
    parts = [element("pre", pointer) if pointer else None, text(error.message), remedy_button(state, error)]
    return group("error", *parts, key="error")


def remedy_button(state: ControlState, notice: Any) -> Node | None:
    """The button that mends an error or a warning, if one setting does."""
    error = state.error
    if error is not None and notice is error and (name := state.edits.unknown_name(error)):
        return button(f"Make {name} a parameter", partial(state.edits.make_parameter, name, error.where), "remedy")
    if remedy := remedy_of(notice):
        return button(remedy.label, partial(mend, state.edits, remedy), "remedy")
    return None


def _options(state: ControlState, builder: Builder, key: str, spec: Spec) -> Sequence[str]:
    edits, study = state.edits, state.study
    if builder in study.data:
        if key == "file":
            return list(study.files.names())
        return edits.headers(builder) if spec.form == "column" else ()
    if spec.form == "column":
        return [column for table in edits.tables(builder) for column in table.columns]
    if spec.form == "network":
        return [name for name in study.files.uploads if name.endswith(".nc")]
    if spec.form == "table":
        return edits.table_names()
    if spec.form == "formula or formulas":
        marks = (table.marks for table in edits.tables(builder) if table.marks is not None)
        return [str(mark) for each in marks for mark in np.unique(each)][:_MOST_TYPES]
    if spec.form == "pairs":
        pairs = itertools.combinations(formulas.states(builder), 2)
        return list(map(", ".join, itertools.islice(pairs, _MOST_PAIRS)))
    if spec.form == "numbers":
        return list(study.parameters)
    if builder in study.priors and spec.form in cells.GRIDS and spec.by_state and key != formulas.states_key(builder):
        return formulas.all_states([builder])
    return ()
