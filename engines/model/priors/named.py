"""Building a named prior from equations whose symbols are its settings."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from engines.model.diffusion import Diffusion
from engines.model.formula import Formula
from engines.model.syntax import Tree, operands, parse


def positive_diffusion(
    prior: Any, states: Mapping[str, str], keys: Sequence[str], drift: Sequence[str], noise: Sequence[Sequence[str]]
) -> Diffusion:
    """`states` maps each symbol for a state to the user's name for it. The symbols in `keys` are settings."""
    names = tuple(states.values())
    settings = {key: Formula.parse(getattr(prior, key), names, key) for key in keys}
    meanings = {key: formula.tree for key, formula in settings.items()} | {
        key: ("name", name) for key, name in states.items()
    }

    def filled(tree: Tree) -> Tree:
        if tree[0] == "name":
            return meanings[tree[1]]
        return (tree[0], *map(filled, operands(tree))) if operands(tree) else tree

    def formula(text: str) -> Formula:
        return Formula(filled(parse(text)), names, text)

    rows = [[formula(entry) for entry in row] for row in noise]
    diffusion = Diffusion.assemble([formula(each) for each in drift], rows, prior.initial, names)
    return replace(
        diffusion,
        settings=tuple(settings.values()),
        sizes=tuple(settings[key] for key in keys if key.startswith("sigma")),
    )
