"""The local linear trend."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from engines.model.diffusion import Component, Diffusion, Prior, state_names
from engines.model.expressions.algebra import ZERO
from engines.model.expressions.formula import Formula, Source
from engines.settings import setting


@dataclass(frozen=True, kw_only=True)
class Trend(Prior):
    """A level whose slope is a random walk: d level = slope dt + sigma dW, and d slope = slope_sigma dW."""

    kind = "trend"
    title = "Trend"

    state: str = setting("text", "The name of the level. Its slope has the same name, with _slope added.", "level")
    sigma: Source = setting("formula", "The noise in the level itself. With 0 the trend is smooth.", 0)
    slope_sigma: Source = setting("formula", "The noise in the slope.", 0, example="sigma_slope")
    initial: dict[str, Any] | None = setting(
        "laws", "The law of the level and of its slope at the window's start; by default flat.", None, expert=True
    )

    @classmethod
    def inner_states(cls, values: Mapping[str, Any]) -> list[str]:
        return [f"{values['state']}_slope"]

    def build(self) -> Diffusion:
        states = state_names([self.state, *self.inner_states(vars(self))], "state")
        sigma, slope_sigma = (Formula.parse(getattr(self, key), states, key) for key in ("sigma", "slope_sigma"))
        zero, slope = Formula(ZERO, states, "0"), Formula(("name", states[1]), states, states[1])
        initial = {state: {"mean": 0, "sd": math.inf} for state in states} | (self.initial or {})
        diffusion = Diffusion.assemble([slope, zero], [[sigma, zero], [zero, slope_sigma]], initial)
        return replace(diffusion, components=(Component(states, inner=states[1:]),))
