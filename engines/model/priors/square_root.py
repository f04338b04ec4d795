"""The square-root diffusion of Feller, and of Cox, Ingersoll and Ross."""

from dataclasses import dataclass
from typing import Any

from engines.model.diffusion import Diffusion, Prior, state_names
from engines.model.expressions.formula import Source
from engines.model.priors.named import named_diffusion
from engines.settings import setting


@dataclass(frozen=True, kw_only=True)
class SquareRoot(Prior):
    """A return to a mean, with noise that fades near zero: dx = rate (mean - x) dt + sigma sqrt(x) dW."""

    kind = "square_root"
    title = "Square-root diffusion"

    state: str = setting("text", "The name of the state.", "x", expert=True)
    rate: Source = setting("formula", "How fast it returns.", example="theta")
    mean: Source = setting("formula", "The level that it returns to.", example=1)
    sigma: Source = setting("formula", "The size of the noise.", example="sigma")
    initial: dict[str, Any] = setting("laws", "The law at the window's start.", example={"x": {"mean": 1, "sd": 0.1}})

    def build(self) -> Diffusion:
        (state,) = state_names([self.state], "state")
        return named_diffusion(self, {"x": state}, ["rate", "mean", "sigma"], ["rate*(mean - x)"], [["sigma*sqrt(x)"]])
