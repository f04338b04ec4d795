"""The names in a builder's formulas, and keeping a prior's settings in step with its states."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from engines.errors import InputError
from engines.model.expressions.arrays import array_of
from engines.model.expressions.formula import Source
from engines.model.expressions.functions import arguments_of
from engines.model.expressions.syntax import Tree, names_in, parse, pointer_to, rounded_off
from engines.model.priors.correlation import pair_of
from explorer.builders.builder import Builder, attribute

FORMULA_FORMS = (
    "formula",
    "limit",
    "formulas",
    "formula or formulas",
    "rows",
    "vector",
    "matrix",
    "laws",
    "reactions",
    "pairs",
    "array",
)
_NEW_ENTRIES = {"formulas": 0, "rows": 1, "laws": {"mean": 0, "sd": 1}}


def _formula_settings(builder: Builder) -> dict[str, Any]:
    specs = builder.settings.specs()
    return {key: value for key, value in builder.values().items() if specs[key].form in FORMULA_FORMS}


def sources(value: Any) -> Iterator[Source]:
    """The texts and the Python functions in a setting."""
    if isinstance(value, str) or callable(value):
        yield value
    elif isinstance(value, dict | list):
        for entry in value.values() if isinstance(value, dict) else value:
            yield from sources(entry)


def _names(source: Source) -> list[str]:
    return list(map(array_of, arguments_of(source) if callable(source) else names_in(parse(str(source)))))


def names_read(value: Any) -> list[str]:
    """The names in those formulas of a setting that can be read."""
    found: list[str] = []
    for source in sources(value):
        with suppress(InputError):
            found += _names(source)
    return list(dict.fromkeys(found))


def sizes(value: Any) -> set[str]:
    """The names that scale a whole formula of a setting, as `a` does in `a*x/2`. In a list a sign has a meaning."""

    def factors(tree: Tree) -> list[str]:
        if tree[0] in ("*", "/"):
            return factors(tree[1]) + factors(tree[2])
        return [array_of(tree[1])] if tree[0] == "name" else []

    if isinstance(value, dict):
        return set().union(*map(sizes, value.values()))
    with suppress(InputError):
        return set(factors(parse(value))) if isinstance(value, str) else set()
    return set()


def finished(value: Any) -> Any:
    """A setting that is still being typed, as it might end. Raises `InputError` if a formula has gone wrong already."""

    def change(text: str) -> str:
        if text.strip() != "inf":
            try:
                parse(rounded_off(text))
            except InputError:
                parse(text)  # To point into the text as it was typed.
                raise
        return rounded_off(text)

    return _mapped(value, change)


def pointer(builders: Sequence[Builder], name: str) -> str:
    """At the first use of a name."""
    texts = (each for builder in builders for each in sources(_formula_settings(builder)) if isinstance(each, str))
    return next(filter(None, (pointer_to(text, name) for text in texts)), "")


def _mapped(value: Any, change: Callable[[str], str]) -> Any:
    if isinstance(value, dict):
        return {key: _mapped(entry, change) for key, entry in value.items()}
    if isinstance(value, list):
        return [_mapped(entry, change) for entry in value]
    return change(value) if isinstance(value, str) else value


def names_used(builder: Builder) -> list[str]:
    """Raises `InputError` if a formula cannot be read."""
    return list(dict.fromkeys(name for source in sources(_formula_settings(builder)) for name in _names(source)))


def names_in_times(builder: Builder) -> list[str]:
    """The parameters that stand for times, such as those of a gate."""
    specs = builder.settings.specs()
    return names_read([value for key, value in builder.values().items() if specs[key].form in ("times", "span")])


def with_names(value: Any, names: Mapping[str, str]) -> Any:
    """A setting with each of the `names` replaced in its formulas."""
    return _mapped(value, lambda text: re.sub(r"`[^`]*`|[\w.]+", lambda word: names.get(word[0], word[0]), text))


def rename(builder: Builder, names: Mapping[str, str]) -> None:
    """Replace each old name in the builder's formulas by its new one in `names`."""
    for key, value in _formula_settings(builder).items():
        if builder.settings.specs()[key].form in ("reactions", "pairs"):
            value = {with_names(reaction, names): rate for reaction, rate in value.items()}
        setattr(builder, attribute(key), with_names(value, names))


def states_key(prior: Builder) -> str | None:
    """The setting that declares a prior's states: `state`, `states`, or the first with a formula for each."""
    specs = prior.settings.specs()
    return next((key for key, spec in specs.items() if key in ("state", "states") or spec.form == "formulas"), None)


def states(prior: Builder) -> list[str]:
    """The names of the states of `prior`."""
    if (key := states_key(prior)) is None:
        return list(prior.build().build().states)
    declared = getattr(prior, key) or []
    return [declared] if isinstance(declared, str) else list(declared)


def declare(prior: Builder, names: Sequence[str]) -> None:
    """Put `names` in place of the states that `prior` declares, and change nothing else."""
    if (key := states_key(prior)) is None:
        return
    if isinstance(declared := getattr(prior, key), dict):
        setattr(prior, key, dict(zip(names, declared.values(), strict=True)))
    else:
        setattr(prior, key, names[0] if isinstance(declared, str) else list(names))


def inner_states(prior: Builder) -> list[str]:
    """The states that `prior` adds to those that it declares, such as a trend's slope."""
    settings: Any = prior.settings
    return list(settings.inner_states(prior.values()))


def all_states(priors: Sequence[Builder]) -> list[str]:
    """The states of all the components of a prior, with the inner ones."""
    return [state for prior in priors for state in (*states(prior), *inner_states(prior))]


def renamed(before: Sequence[str], after: Sequence[str]) -> dict[str, str]:
    """The states that changed their name but not their place."""
    pairs = zip(before, after, strict=True) if len(before) == len(after) else ()
    return {old: new for old, new in pairs if old not in after and new not in before}


def align(prior: Builder, before: Sequence[str]) -> None:
    """Give each setting that has an entry for each of the states `before` one for each of the present states."""
    after, own = states(prior), states_key(prior)
    origin = {new: old for old, new in renamed(before, after).items()}
    places = [before.index(old) if (old := origin.get(state, state)) in before else None for state in after]

    def rearranged(entries: Sequence[Any], new: Any) -> list[Any]:
        return [new if place is None else entries[place] for place in places]

    for key, spec in prior.settings.specs().items():
        value = getattr(prior, key)
        if key == own or not spec.by_state or not value or not after:
            continue
        if spec.form == "laws" and (inner := inner_states(prior)) and before:  # Their names start with the first's.
            olds = {state: before[0] + state.removeprefix(after[0]) for state in (*after, *inner)}
            value = {state: value[old] for state, old in olds.items() if old in value}
        elif spec.form in _NEW_ENTRIES:
            value = {state: value.get(origin.get(state, state), _NEW_ENTRIES[spec.form]) for state in after}
        elif spec.form == "pairs":
            gone = set(before) - set(after) - set(origin.values())
            value = {pair: entry for pair, entry in value.items() if not gone.intersection(pair_of(pair))}
        elif spec.form == "names":
            value = [state for state in after if origin.get(state, state) in value]
        elif spec.form == "array" and isinstance(value, list) and len(value) == len(before):
            is_matrix = all(isinstance(row, list) and len(row) == len(before) for row in value)
            value = (
                rearranged([rearranged(row, 0) for row in value], [0] * len(after))
                if is_matrix
                else rearranged(value, 0)
            )
        elif spec.form == "vector" and len(value) == len(before):
            value = rearranged(value, 0)
        elif spec.form == "matrix" and len(value) == len(before):
            is_square = all(len(row) == len(before) for row in value)
            value = [rearranged(row, 0) for row in value] if is_square else value
            value = rearranged(value, [0] * len(value[0]))
        setattr(prior, key, value)
