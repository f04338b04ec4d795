"""Reaction networks, through the chemical Langevin equation (Wildner and Koeppl, eq. 25)."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

from engines.errors import InputError, suggest, within
from engines.model.diffusion import Diffusion, Prior, state_names
from engines.model.expressions.algebra import ZERO
from engines.model.expressions.formula import Formula, Source
from engines.model.expressions.syntax import Tree
from engines.settings import setting

_ARROW = re.compile(r"->|\N{RIGHTWARDS ARROW}")
_NOTHING = ("", "0", "\N{EMPTY SET}")
_MOST_MOLECULES = 20

Reaction = tuple[list[int], list[int], Formula]
"""How many of each species it consumes and produces, and its rate constant."""


@dataclass(frozen=True, kw_only=True)
class Reactions(Prior):
    """Populations that change by reactions under mass action, each with the noise of its own events."""

    kind = "reactions"
    title = "Reaction network"

    states: list[str] = setting("names", "The names of the species.", example=["prey", "predator"])
    reactions: dict[str, Source] = setting(
        "reactions",
        'Each reaction, as in "prey + predator -> 2 predator", with its rate constant. Write 0 for nothing.',
        {},
        example={"prey -> 2 prey": 0.5, "prey + predator -> 2 predator": 0.0025, "predator -> 0": 0.3},
        by_state=False,
    )
    initial: dict[str, Any] = setting(
        "laws",
        "The law at the window's start.",
        example={"prey": {"mean": 71, "sd": 0}, "predator": {"mean": 79, "sd": 0}},
    )
    consumed: list[list[Source]] | None = setting(
        "matrix",
        "More reactions, as matrices: a row for each, a column for each species.",
        None,
        expert=True,
        by_state=False,
    )
    produced: list[list[Source]] | None = setting(
        "matrix", "What each of those gives.", None, expert=True, by_state=False
    )
    rates: list[Source] | None = setting(
        "vector", "The rate constant of each of those.", None, expert=True, by_state=False
    )

    def build(self) -> Diffusion:
        states = state_names(self.states, "states")
        if not (reactions := [*self._typed(states), *self._tabulated(states)]):
            raise InputError("Give at least one reaction.", ("reactions",))
        drift, noise = [], []
        for index, state in enumerate(states):
            changes = [
                (produced[index] - consumed[index], _propensity(consumed, rate))
                for consumed, produced, rate in reactions
            ]
            drift.append(Formula(_total(changes), states, f"the drift of {state}"))
            noise.append(
                [
                    Formula(_total([(change, ("sqrt", speed))]), states, f"the noise of {state}")
                    for change, speed in changes
                ]
            )
        rates = tuple(rate for _, _, rate in reactions)
        return replace(
            Diffusion.assemble(drift, noise, self.initial, states),
            settings=rates,
            sizes=rates,
            size_name="A rate constant",
        )

    def _typed(self, states: Sequence[str]) -> list[Reaction]:
        found = []
        for text, rate in self.reactions.items():
            with within("reactions"):
                if len(sides := _ARROW.split(text)) != 2 or "<" in text:
                    raise InputError(f"{text!r} needs one arrow, ->. Write each way of a reversible reaction apart.")
                consumed, produced = (_counts(side, states) for side in sides)
            found.append((consumed, produced, Formula.parse(rate, states, "reactions", text)))
        return found

    def _tabulated(self, states: Sequence[str]) -> list[Reaction]:
        rates = self.rates or []
        tables = []
        for key in ("consumed", "produced"):
            rows = getattr(self, key) or []
            if len(rows) != len(rates) or any(len(row) != len(states) for row in rows):
                raise InputError(
                    f"With {len(rates)} rates and {len(states)} species it needs {len(rates)} rows of {len(states)}.",
                    (key,),
                )
            with within(key):
                tables.append([list(map(_molecules, row)) for row in rows])
        return list(zip(*tables, (Formula.parse(rate, states, "rates") for rate in rates), strict=True))


def _molecules(count: Source) -> int:
    if callable(count) or count not in range(_MOST_MOLECULES + 1):
        raise InputError(f"A count of molecules is a whole number from 0 to {_MOST_MOLECULES}, not {count!r}.")
    return int(count)


def _counts(side: str, states: Sequence[str]) -> list[int]:
    counts = dict.fromkeys(states, 0)
    for part in [] if side.strip() in _NOTHING else side.split("+"):
        if not (found := re.fullmatch(r"\s*(?:([0-9]{1,9})\s*\*?\s*)?([^\W\d]\w*)\s*", part)):
            raise InputError(f"Cannot read {part.strip()!r}: write a species, or a whole number and a species.")
        if found[2] not in counts:
            raise InputError(f"{found[2]!r} is not a species.{suggest(found[2], states)}")
        counts[found[2]] += int(found[1] or 1)
    return list(map(_molecules, counts.values()))


def _propensity(consumed: Sequence[int], rate: Formula) -> Tree:
    """Eq. A28, with the factorials of section 5.4 that it drops: `2 a -> b` fires at c a^2 / 2."""
    tree = rate.tree
    for state, count in zip(rate.states, consumed, strict=True):
        if count:
            tree = ("*", tree, ("name", state) if count == 1 else ("^", ("name", state), ("number", float(count))))
    orders = math.prod(map(math.factorial, consumed))
    return tree if orders == 1 else ("/", tree, ("number", float(orders)))


def _total(terms: Sequence[tuple[int, Tree]]) -> Tree:
    """The sum of whole multiples of some trees."""

    def added(total: Tree, term: tuple[int, Tree]) -> Tree:
        part = term[1] if abs(term[0]) == 1 else ("*", ("number", float(abs(term[0]))), term[1])
        if total == ZERO:
            return part if term[0] > 0 else ("neg", part)
        return ("+" if term[0] > 0 else "-", total, part)

    return reduce(added, (term for term in terms if term[0]), ZERO)
