"""Errors as the page words them, and the edits that their remedies stand for."""

from collections.abc import Mapping
from typing import Any

from engines.analyses.registry import ANALYSES
from engines.errors import InputError, Remedy, Where
from engines.inference.capabilities import Vets, resolved
from engines.inference.suitability import candidates, refusal
from engines.model.expressions.arrays import array_of
from explorer.builders.builder import KINDS, Builder, builder_class
from explorer.builders.study import Study
from explorer.session.edits import Edits

_OUTDATED = "The study has changed since that was suggested."
_SECTIONS = {
    "data": "Data",
    "simulate": "Simulation",
    "prior": "Prior",
    "parameters": "Parameters",
    "likelihood": "Likelihoods",
    "method": "Method",
}


def mend(edits: Edits, remedy: Remedy) -> None:
    """Make the change that `remedy` names, with all that follows from the same edit by hand.

    A place that is a whole table, such as `("forecast",)` or `("simulate",)`, stands for its tick box.
    `("parameters",)` takes a start for each of several parameters.
    """
    study, value = edits.study, remedy.value
    match remedy.where:
        case ("method", "kind"):
            study.method = builder_class(KINDS["method"][value])()
        case ("prior", *_, "kind"):
            edits.choose_prior(value, replaces=_builder(study, remedy.where[:-1]))
        case ("likelihood", *_, "kind"):
            edits.put_likelihood(value, replaces=_builder(study, remedy.where[:-1]))
        case ("parameters",):
            _start_from(study, value)
        case ("simulate",):
            edits.simulate(value)
        case (str(section),) if section in ANALYSES:
            settings: Any = ANALYSES[section]
            setattr(study, section, builder_class(settings)() if value else None)
        case (str(key),):
            setattr(study, key, value)
        case (*_, str(key)):
            if remedy.where[0] == "method" and key not in study.method.settings.specs():
                _name_method(study, key)
            builder = _builder(study, remedy.where[:-1])
            if key not in builder.settings.specs():
                raise InputError(_OUTDATED)
            edits.set(builder, key, value)


def _start_from(study: Study, starts: Mapping[str, float]) -> None:
    """Start at another peak. The search is turned off, since it would lead back to the highest."""
    parameters = dict(study.parameters)
    for name, start in starts.items():
        declared = parameters.get(name) or _builder(study, ("parameters", array_of(name)))
        parameters[name] = type(declared)(**{**declared.values(), "start": start})
    study.parameters = parameters
    if "search" in study.method.settings.specs():
        study.method.search = False


def _name_method(study: Study, key: str) -> None:
    """`auto` has no settings of the method that it chooses, so that one takes its place, or one that may take over."""
    asked, problem = study.method.build(), study.prepare()[0]
    methods = [resolved(asked, problem)[0]]
    if isinstance(asked, Vets) and asked.vets(methods[0]):
        methods += [each for each in candidates(problem) if not refusal(each, problem)]
    if chosen := next((each for each in methods if key in each.specs()), None):
        study.method = builder_class(KINDS["method"][chosen.kind])(
            **{each: getattr(chosen, each) for each in chosen.specs()}
        )


def _builder(study: Study, table: Where) -> Builder:
    """A remedy may outlive its table, since the study can be edited while a fit's warnings are still shown."""
    match table:
        case ("data", str(name)):
            builder = next((each for each in study.data if each.values()["name"] == name), None)
        case ("data" | "prior" | "likelihood" as section, *index):
            entries = {"data": study.data, "prior": study.priors, "likelihood": study.likelihoods}[section]
            builder = dict(enumerate(entries)).get(int(index[0]) if index else 0)
        case ("parameters", name):
            builder = study.parameters.get(name)
        case _:
            builder = getattr(study, str(table[0]))
    if builder is None:
        raise InputError(_OUTDATED)
    return builder


def in_page_words(error: InputError) -> str:
    """The message, after its place as the page names it, as in "Likelihood 1, sd: ..."."""
    return f"{_place(error.where)}: {error.message}" if error.where else error.message


def _place(where: Where) -> str:
    match where:
        case ("likelihood", int(index), *keys):
            heading = f"Likelihood {index + 1}"
        case ("prior", int(index), *keys):
            heading = f"Prior, component {index + 1}"
        case ("data", int(index), *keys):
            heading = f"Data, table {index + 1}"
        case ("parameters", name, *keys):
            heading = f"Parameter {name}"
        case (str(section), *keys) if section in ANALYSES:
            title = ANALYSES[section].title
            heading = title[:1].upper() + title[1:]
        case (section, *keys):
            heading = _SECTIONS.get(str(section), str(section).replace("_", " ").capitalize())
    if not keys:
        return heading
    # What follows the key is the user's own name for a state or column, or a position in a list.
    key, *entries = keys
    words = [str(key).replace("_", " ")]
    for entry in entries:
        if isinstance(entry, int):
            words.append(f", entry {entry + 1}")
        else:
            words.append(f" of {entry}" if len(words) == 1 else f", {entry}")
    return f"{heading}, {''.join(words)}"
