"""The controls of the prior and of the likelihoods."""

from functools import partial
from typing import Any

from engines.errors import InputError
from engines.model.priors.absent import Absent
from explorer.builders.builder import KINDS
from explorer.builders.study_file import holds_function, prior_place
from explorer.panels.board.suggesting import search_button
from explorer.panels.controls.form import error_message, form
from explorer.panels.controls.state import ControlState
from explorer.panels.nodes import Child, Node, button, choice, group, link, text
from explorer.session import components, formulas


def kind_titles(section: str) -> dict[str, str]:
    """The title of each kind of "prior", "likelihood" or "method"."""
    return {kind: settings.title or kind for kind, settings in KINDS[section].items()}


def prior_summary(state: ControlState) -> str:
    """The line that stands for the prior's section when it is folded."""
    return " + ".join(each.settings.title for each in state.study.priors)


def prior_section(state: ControlState) -> list[Child]:
    """A card for each component of the prior, and a menu to add one."""
    study = state.study
    lines: list[Child] = [_component(state, index, each) for index, each in enumerate(study.priors)]
    if holds_function([each.values() for each in (*study.priors, *study.likelihoods)]):
        lines.append(
            text("This study holds a Python function: its text, link and script cannot restore it.", "warning")
        )
    if len(study.priors) > 1 or study.prior.settings is not Absent:
        titles = {"": "+ add a component"} | _component_titles()
        lines.append(choice("add a component", titles, "", state.edits.add_component))
    lines.append(search_button(state.session, "link"))
    fault = state.error_within("prior")
    if len(study.priors) > 1 and fault is not None and not (fault and isinstance(fault[0], int)):
        lines.append(error_message(state))
    return lines


def _component_titles() -> dict[str, str]:
    return {kind: title for kind, title in kind_titles("prior").items() if kind != Absent.kind}


def _component(state: ControlState, index: int, builder: Any) -> Node:
    """Its kind, its equation and its settings. One of several can be removed, or be put into a likelihood."""
    study, edits = state.study, state.edits
    is_alone = len(study.priors) == 1
    titles = kind_titles("prior") if is_alone or builder.settings is Absent else _component_titles()
    kind = choice("kind of prior", titles, builder.settings.kind, partial(edits.choose_prior, replaces=builder))
    settings = [_equation(state, builder), form(state, builder, prior_place(index, len(study.priors)))]
    if is_alone:
        return group("stack", kind, *settings, key="component 0")
    remove = link("remove", partial(edits.remove_component, builder), key=builder.name)
    return group(
        "stack ruled", group("line", kind, remove), *_offers(state, builder), *settings, key=f"component {index}"
    )


def _offers(state: ControlState, component: Any) -> list[Child]:
    """For a component that no likelihood names, a button to add it to each."""
    if components.is_observed(state.study, component):
        return []
    lines: list[Child] = [text("No likelihood names it yet.", "muted")]
    for number, (likelihood, key, formula) in enumerate(components.offers(state.study, component)):
        column = likelihood.values().get("column")
        label = f"Add {formulas.states(component)[0]} to the {key}" + (f" of {column}" if column else "")
        lines.append(button(label, partial(state.edits.set, likelihood, key, formula), "remedy", f"offer {number}"))
    return lines


def _equation(state: ControlState, prior: Any) -> Node | None:
    """One that cannot be built leaves the last in place, faded, so that the boxes below do not jump."""
    draft, classes = state.draft, "equation"
    values, specs = prior.values(), prior.settings.specs()
    if draft and draft.owner is prior and draft.value is not None:
        values[draft.key] = draft.value
    try:
        for key in (key for key in values if specs[key].form in formulas.FORMULA_FORMS):
            values[key] = formulas.finished(values[key])
        diffusion = prior.settings(**values).build()
        state.equations[prior] = diffusion.latex() if diffusion.states else ""
    except InputError:
        classes += " faded"
    tex = state.equations.get(prior)
    return group(classes, key="equation", tex=tex) if tex else None


def likelihood_summary(state: ControlState) -> str:
    """The line that stands for the likelihoods' section when it is folded."""
    return ", ".join(each.settings.title for each in state.study.likelihoods) or "none"


def likelihood_section(state: ControlState) -> list[Child]:
    """A card for each likelihood, and a menu to add one."""
    cards = [_likelihood(state, index, each) for index, each in enumerate(state.study.likelihoods)]
    add = choice(
        "add a likelihood", {"": "+ add a likelihood"} | kind_titles("likelihood"), "", state.edits.put_likelihood
    )
    return [*cards, add, error_message(state) if state.error_within("likelihood") == () else None]


def _likelihood(state: ControlState, index: int, builder: Any) -> Node:
    replace = partial(state.edits.put_likelihood, replaces=builder)
    kind = choice("kind of likelihood", kind_titles("likelihood"), builder.settings.kind, replace)
    remove = link("remove", partial(state.edits.remove_likelihood, builder), key=builder.name)
    settings = form(state, builder, ("likelihood", index))
    return group("stack ruled", group("line", kind, remove), settings, key=str(index))
