"""Putting a component of the prior into a likelihood's formula, and taking it out again."""

import re
from contextlib import suppress
from typing import Any

from engines.errors import InputError
from engines.model.expressions.syntax import parse
from explorer.builders.builder import Builder
from explorer.builders.study import Study
from explorer.session import formulas

# The settings that say where a likelihood's data lie, in order of preference.
_LOCATIONS = ("mean", "rate", "intensity", "probability", "median", "baseline")
_POSITIVE = ("rate", "intensity", "median")
_LINKED = re.compile(r"([^()+-]*\*\s*)?(exp|sigmoid|softplus)\((.*)\)")


def is_observed(study: Study, component: Builder) -> bool:
    """Whether some likelihood names one of the component's states."""
    own = {*formulas.states(component), *formulas.inner_states(component)}
    named = (formulas.names_read(list(each.values().values())) for each in study.likelihoods)
    return any(own.intersection(names) for names in named)


def offers(study: Study, component: Builder) -> list[tuple[Builder, str, str]]:
    """Each likelihood that could take the component in, with the key of its formula and what that would become."""
    found = []
    for likelihood in study.likelihoods if formulas.states(component) else ():
        values = likelihood.values()
        key = next((key for key in _LOCATIONS if isinstance(values.get(key), str | int | float)), None)
        if key is not None:
            is_positive = key in _POSITIVE or getattr(likelihood.settings, "kind", "") == "gamma"
            found.append((likelihood, key, with_term(str(values[key]), formulas.states(component)[0], is_positive)))
    return found


def with_term(text: str, state: str, is_positive: bool) -> str:
    """`text` with `state` added: inside its link function if it has one, or as a factor if it must stay positive."""
    if linked := _LINKED.fullmatch(text := text.strip()):
        with suppress(InputError):
            parse(linked[3])  # It fails if the last bracket is not the link's own.
            return f"{text[:-1]} + {state})"
    if is_positive:
        return f"({text})*exp({state})" if re.search(r"[+-]", text) else f"{text}*exp({state})"
    return state if text == "0" else f"{text} + {state}"


def without_term(value: Any, state: str) -> Any:
    """A formula without `state` where that is a term of a sum, or a factor exp(state). Any other use is left."""
    if not isinstance(value, str):
        return value
    name = re.escape(state)
    value = re.sub(rf"\s*\*\s*exp\({name}\)(?!\s*(\^|\*\*))", "", value)
    value = re.sub(rf"(?<=[\w)`\]])\s*\+\s*{name}(?=\s*($|[-+)]))", "", value)
    return re.sub(rf"(^|(?<=\())\s*{name}\s*\+\s*", "", value)
