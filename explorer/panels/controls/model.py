"""The controls of the prior and of the likelihoods."""

from functools import partial
from typing import Any

from engines.errors import InputError
from explorer.builders.builder import KINDS
from explorer.builders.study_file import holds_function
from explorer.panels.controls.form import error_message, form
from explorer.panels.controls.state import ControlState
from explorer.panels.nodes import Child, Node, choice, group, link, text
from explorer.session import formulas


def kind_titles(section: str) -> dict[str, str]:
    """The title of each kind of "prior", "likelihood" or "method"."""
    return {kind: settings.title or kind for kind, settings in KINDS[section].items()}


def prior_summary(state: ControlState) -> str:
    """The line that stands for the prior's section when it is folded."""
    return str(state.study.prior.settings.title)


def prior_section(state: ControlState) -> list[Child]:
    """The kind of prior, its equation and its settings."""
    study = state.study
    lines: list[Child] = [
        choice("kind of prior", kind_titles("prior"), study.prior.settings.kind, state.edits.choose_prior),
        _equation(state),
    ]
    if holds_function([each.values() for each in (study.prior, *study.likelihoods)]):
        lines.append(
            text("This study holds a Python function: its text, link and script cannot restore it.", "warning")
        )
    return [*lines, form(state, study.prior, ("prior",))]


def _equation(state: ControlState) -> Node | None:
    """One that cannot be built leaves the last in place, faded, so that the boxes below do not jump."""
    prior, draft, classes = state.study.prior, state.draft, "equation"
    values, specs = prior.values(), prior.settings.specs()
    if draft and draft.owner is prior and draft.value is not None:
        values[draft.key] = draft.value
    try:
        for key in (key for key in values if specs[key].form in formulas.FORMULA_FORMS):
            values[key] = formulas.finished(values[key])
        diffusion = prior.settings(**values).build()
        state.equation = prior, diffusion.latex() if diffusion.states else ""
    except InputError:
        classes += " faded"
    owner, tex = state.equation
    return group(classes, key="equation", tex=tex) if owner is prior and tex else None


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
