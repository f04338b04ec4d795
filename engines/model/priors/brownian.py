"""Brownian motion with drift."""

from dataclasses import dataclass
from typing import Any

from engines.model.diffusion import Diffusion, Prior, state_names
from engines.model.expressions.formula import Formula, Source
from engines.settings import setting


@dataclass(frozen=True, kw_only=True)
class Brownian(Prior):
    """A random walk in continuous time: dx = drift dt + sigma dW."""

    kind = "brownian"
    title = "Brownian motion with drift"

    state: str = setting("text", "The name of the state.", "x", expert=True)
    drift: Source = setting("formula", "The mean change in one unit of time.", 0)
    sigma: Source = setting("formula", "The sd of the change in one unit of time.", example="sigma")
    initial: dict[str, Any] = setting("laws", "The law at the window's start.", example={"x": {"mean": 0, "sd": 1}})

    def build(self) -> Diffusion:
        states = state_names([self.state], "state")
        drift, sigma = Formula.parse(self.drift, states, "drift"), Formula.parse(self.sigma, states, "sigma")
        return Diffusion.assemble([drift], [[sigma]], self.initial)
