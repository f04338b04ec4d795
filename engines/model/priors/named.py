"""Building a named prior: from equations whose symbols are its settings, or from matrices."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from engines.errors import InputError
from engines.model.diffusion import Diffusion
from engines.model.expressions.formula import Formula, Source
from engines.model.expressions.syntax import parse, substituted


def named_diffusion(
    prior: Any,
    states: Mapping[str, str],
    keys: Sequence[str],
    drift: Sequence[str],
    noise: Sequence[Sequence[str]],
    is_positive: bool = True,
) -> Diffusion:
    """`states` maps each symbol for a state to the user's name for it. The symbols in `keys` are settings."""
    names = tuple(states.values())
    settings = {key: Formula.parse(getattr(prior, key), names, key) for key in keys}
    meanings = {key: formula.tree for key, formula in settings.items()} | {
        key: ("name", name) for key, name in states.items()
    }

    def formula(text: str) -> Formula:
        return Formula(substituted(parse(text), meanings), names, text)

    rows = [[formula(entry) for entry in row] for row in noise]
    diffusion = Diffusion.assemble([formula(each) for each in drift], rows, prior.initial, names if is_positive else ())
    return replace(
        diffusion,
        settings=tuple(settings.values()),
        sizes=tuple(settings[key] for key in keys if key.startswith("sigma")),
    )


def entries(
    states: Sequence[str], key: str, rows: Sequence[Sequence[Source]], width: int = 0, is_vector: bool = False
) -> list[list[Formula]]:
    """A matrix with a row for each state, and with no `width` as many columns as its first row has."""
    width = width or max(len(rows[0]) if rows else 0, 1)
    if len(rows) != len(states) or any(len(row) != width for row in rows):
        shape = "entries" if is_vector else f"rows of {width}"
        raise InputError(f"With {len(states)} states it needs {len(states)} {shape}.", (key,))
    found = [[Formula.parse(entry, states, key) for entry in row] for row in rows]
    if any(entry.uses_state for row in found for entry in row):
        raise InputError('An entry cannot name a state. For that, choose the prior "equations".', (key,))
    return found
