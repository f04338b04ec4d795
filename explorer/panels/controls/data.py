"""The controls of the data."""

from contextlib import suppress
from functools import partial
from typing import Any

from engines.errors import InputError
from explorer.data.doubts import Doubt
from explorer.exports.carried import is_pasted
from explorer.panels.controls.data_preview import preview
from explorer.panels.controls.form import form, remedy_button
from explorer.panels.controls.state import ControlState
from explorer.panels.nodes import Child, Node, button, element, file_picker, group, link, text, tick
from explorer.session import formulas


def summary(state: ControlState) -> str:
    """The section in one line."""
    if state.study.simulate:
        return "simulated"
    files = [str(source.file) for source in state.study.data if source.file]
    return ", ".join("a pasted table" if is_pasted(name) else name for name in files) or "none"


def section(state: ControlState) -> list[Child]:
    """The controls of each table, and of simulated data."""
    study, edits = state.study, state.edits
    lines: list[Child] = [_table(state, index, source) for index, source in enumerate(study.data)]
    if edits.is_proposed and not edits.refusal and edits.table(study.data[0]) is not None:
        lines.append(text("A random walk on the scale of these data is proposed below. Press Run.", "value"))
    lines += [_doubt(state, each) for each in edits.doubts]
    if study.data[0].file and not edits.is_proposed:
        lines.append(link("Propose a model", lambda: edits.propose(edits.modelled_column())))
    if edits.replaced:
        lines.append(link("Go back to the model I had", edits.restore_model))
    simulate = tick("Simulate data", study.simulate is not None, edits.simulate)
    lines += [
        text(edits.refusal, "error"),
        remedy_button(state, edits.refusal),
        group("line", simulate, group("spacer"), link("+ table", edits.add_table)),
    ]
    if study.simulate:
        lines.append(form(state, study.simulate, ("simulate",), fold="simulation and true values"))
    return lines


def _doubt(state: ControlState, doubt: Doubt) -> Node:
    """A close guess, with a button for each other reading."""
    buttons = (button(each.label, partial(state.edits.switch, each), "remedy") for each in doubt.remedies)
    return group("stack", text(doubt.text, "warning"), *buttons, key=f"doubt {doubt.key}")


def _table(state: ControlState, index: int, source: Any) -> Node:
    edits, lines, reading = state.edits, list[Child](), (source, "what was read")
    if len(state.study.data) > 1:
        remove = link("remove table", partial(edits.remove_table, source))
        lines.append(group("line", element("h3", str(source.table_name)), group("spacer"), remove))
    lines.append(form(state, source, ("data", index), after={"file": _arrivals(state, source)}))
    if source.file:
        lines.append(state.folds.switch(reading, "what was read"))
    if source.file and reading in state.folds:
        with suppress(InputError):
            lines.append(preview(state.study.files, source.build(), _modelled(state)))
        if marker := edits.suspected_marker(source):
            mark = partial(edits.set, source, "missing", [*source.missing, marker])
            lines.append(link(f"Read {marker} as missing", mark))
    return group("stack", *lines, key=source.name)


def _arrivals(state: ControlState, source: Any) -> Node:
    """The two ways to bring a table."""

    def upload(name: str, content: bytes) -> None:
        if not state.session.supply(name, content):
            state.edits.upload(source, name, content)
        state.folds.open((source, "what was read"))

    def paste(name: str, content: bytes) -> None:
        if not content.strip():
            raise InputError("Paste the table into the box first.")
        state.edits.paste(source, content)
        state.folds.open((source, "what was read"))

    fold = source, "paste"
    links = file_picker("upload a file", upload), state.folds.switch(fold, "paste a table")
    lines = [group("line indented", *links)]
    if fold in state.folds:
        hint = "Cells from a spreadsheet, or lines of text"
        lines.append(element("textarea", key="pasted", aria_label="pasted table", placeholder=hint, rows="5"))
        lines.append(element("button", "Use this table", key="use", on={"file": paste}, classes="button paste"))
    return group("stack", *lines, key="arrivals")


def _modelled(state: ControlState) -> list[str]:
    """The names in the model that could be columns."""
    study, names = state.study, []
    for builder in (*study.priors, *study.likelihoods):
        values = builder.values()
        names += [values.get("column"), *(values.get("columns") or ())]
        with suppress(InputError):
            names += formulas.names_used(builder)
    observed = {each.values().get("column") for each in study.likelihoods}
    own = {"t", *formulas.all_states(study.priors), *study.parameters} - observed
    return [name for name in names if isinstance(name, str) and name not in own]
