"""The controls of the method, and of the work that follows a fit."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from engines.analyses.registry import ANALYSES
from explorer.builders.builder import KINDS, builder_class
from explorer.builders.study_file import Preamble
from explorer.panels.controls.form import error_message, form, setting
from explorer.panels.controls.model import kind_titles
from explorer.panels.controls.state import ControlState
from explorer.panels.nodes import Child, choice, file_picker, text, tick


def summary(state: ControlState) -> str:
    """The line that stands for the section when it is folded."""
    return str(state.study.method.settings.title)


def section(state: ControlState) -> list[Child]:
    """A method that declines the model is disabled. The chosen one stays enabled, and its reason is then an error."""
    study, inspection = state.study, state.session.inspector.latest
    kind = study.method.settings.kind
    refused = {each: reason for each, reason in inspection.refusals.items() if reason and each != kind}
    reason = inspection.start.reason if inspection.start else ""
    lines: list[Child] = [choice("method", kind_titles("method"), kind, partial(_choose, state), disabled=refused)]
    is_kind_at_fault = state.error_within("method", "kind") is not None
    lines += [error_message(state) if is_kind_at_fault else None, text(reason, "muted")]
    if refusals := _refusals(refused, reason):
        lines.append(state.folds.switch("refusals", "methods that cannot take this model"))
        lines.append(text(refusals, "muted") if "refusals" in state.folds else None)
    lines.append(setting(state, study, "seed", (), Preamble.specs()["seed"]))
    # The error of the kind stands above, and not a second time at the foot of the settings.
    lines.append(form(state, study.method, ("method", "settings") if is_kind_at_fault else ("method",), "settings"))
    if "network" in study.method.param:
        lines.append(file_picker("use a trained network", partial(state.edits.upload_network, study.method)))
    lines.append(text("Also work out after the fit, and save with the result:", "muted"))
    for key, settings in ANALYSES.items():
        builder = getattr(study, key)
        lines.append(tick(settings.title, builder is not None, partial(_switch, state, key)))
        lines.append(form(state, builder, (key,)) if builder else None)
    return lines


def _refusals(refused: Mapping[str, str], said: str) -> str:
    """A line for each reason that has not been `said`."""
    kinds_by_reason: dict[str, list[str]] = {}
    for kind, reason in refused.items():
        if f"Not {kind}: {reason}." not in said:
            kinds_by_reason.setdefault(reason, []).append(kind)
    return "\n".join(f"Not {', '.join(kinds)}: {reason}." for reason, kinds in kinds_by_reason.items())


def _choose(state: ControlState, kind: str) -> None:
    """Each method keeps its settings while another is tried."""
    standing = state.study.method
    state.spare[standing.settings] = standing
    settings = KINDS["method"][kind]
    state.study.method = state.spare.get(settings) or builder_class(settings)()


def _switch(state: ControlState, key: str, is_on: bool) -> None:
    """A table keeps its settings while it is switched off."""
    settings: Any = ANALYSES[key]
    standing = getattr(state.study, key)
    if standing is not None:
        state.spare[settings] = standing
    setattr(state.study, key, (state.spare.get(settings) or builder_class(settings)()) if is_on else None)
