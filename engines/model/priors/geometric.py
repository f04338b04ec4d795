"""Geometric Brownian motion."""

from dataclasses import dataclass
from typing import Any

from engines.model.diffusion import Diffusion, Prior, state_names
from engines.model.expressions.formula import Source
from engines.model.priors.named import named_diffusion
from engines.settings import setting


@dataclass(frozen=True, kw_only=True)
class Geometric(Prior):
    """Noisy exponential growth: dx = growth x dt + sigma x dW."""

    kind = "gbm"
    title = "Geometric Brownian motion"

    state: str = setting("text", "The name of the state.", "x", expert=True)
    growth: Source = setting("formula", "The mean's rate of growth.", 0)
    sigma: Source = setting("formula", "The volatility.", example="sigma")
    initial: dict[str, Any] = setting("laws", "The law at the window's start.", example={"x": {"mean": 1, "sd": 0.1}})

    def build(self) -> Diffusion:
        (state,) = state_names([self.state], "state")
        return named_diffusion(self, {"x": state}, ["growth", "sigma"], ["growth*x"], [["sigma*x"]])
