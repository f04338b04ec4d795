"""A season that changes slowly: the trigonometric form of structural time series, in continuous time.

Harmonic k is a pair (a_k, b_k) that turns at the angular frequency w_k = 2 pi k / period:

    d a_k = w_k b_k dt + sigma dW,    d b_k = -w_k a_k dt + sigma dW

The season is the sum of the a_k. That sum takes the place of a_1 among the states, so every method gives its band, and
an expression names it like any state. The change of variables has determinant 1, so a flat start means the same.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from engines.errors import InputError
from engines.model.diffusion import Component, Diffusion, Prior, check_states, state_names
from engines.model.expressions.algebra import ZERO, total
from engines.model.expressions.formula import Formula, Source
from engines.model.expressions.syntax import Tree
from engines.settings import setting

_MOST_HARMONICS = 50


@dataclass(frozen=True, kw_only=True)
class Seasonal(Prior):
    """A repeating pattern whose shape drifts: the sum of a few harmonics, each a noisy rotating pair."""

    kind = "seasonal"
    title = "Season"

    state: str = setting("text", "The name of the season: the sum of its harmonics.", "season")
    period: Source = setting("formula", "The time after which it repeats.", example=1)
    harmonics: int = setting(
        "integer", "How many sine waves make its shape. More give sharper peaks.", 2, low=1, high=_MOST_HARMONICS
    )
    sigma: Source = setting("formula", "How fast its shape changes. With 0 it is fixed.", 0, example="sigma_season")
    initial: dict[str, Any] | None = setting(
        "laws", "The law at the window's start; by default flat. Inner states share its sd.", None, expert=True
    )

    @classmethod
    def inner_states(cls, values: Mapping[str, Any]) -> list[str]:
        count = values["harmonics"] if values["harmonics"] in range(_MOST_HARMONICS + 1) else 0
        return [f"{values['state']}_{half}{number + 1}" for number in range(int(count)) for half in "ab"][1:]

    def build(self) -> Diffusion:
        states = state_names([self.state, *self.inner_states(vars(self))], "state")
        period, sigma = (Formula.parse(getattr(self, key), states, key) for key in ("period", "sigma"))
        if period.uses_state:
            raise InputError("The period cannot depend on a state.", ("period",))
        drift = [Formula(tree, states, "the season's rotation", ("period",)) for tree in _rotation(states, period.tree)]
        noise = [[Formula(ZERO, states, "0")] * len(states) for _ in states]
        for index in range(len(states)):
            noise[index][index] = sigma
        noise[0][::2] = [sigma] * self.harmonics

        check_states(self.initial or {}, states, "initial", every=False)
        sd = (self.initial or {}).get(self.state, {"sd": math.inf})["sd"]
        initial = {state: {"mean": 0, "sd": sd} for state in states} | (self.initial or {})
        return replace(
            Diffusion.assemble(drift, noise, initial),
            settings=(period, sigma),
            sizes=(sigma,),
            time_scales=(period,),
            components=(Component(states, inner=states[1:], period=period),),
        )


def _rotation(states: tuple[str, ...], period: Tree) -> list[Tree]:
    """The drift of the season, b_1, a_2, b_2 and so on."""
    season, *inner = (("name", state) for state in states)
    seconds, later_firsts = inner[::2], inner[1::2]
    firsts = [("-", season, total(later_firsts)) if later_firsts else season, *later_firsts]
    rows: list[Tree] = []
    for number, (first, second) in enumerate(zip(firsts, seconds, strict=True), 1):
        frequency = ("/", ("*", ("number", 2.0 * number), ("name", "pi")), period)
        rows += [("*", frequency, second), ("neg", ("*", frequency, first))]
    return [total(rows[::2]), *rows[1:]]
