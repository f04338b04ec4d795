"""The double well (Wildner and Koeppl, eq. 23)."""

from dataclasses import dataclass
from typing import Any

from engines.model.diffusion import Diffusion, Prior, state_names
from engines.model.expressions.formula import Source
from engines.model.priors.named import named_diffusion
from engines.settings import setting


@dataclass(frozen=True, kw_only=True)
class DoubleWell(Prior):
    """Two stable points, at -well and well, with rare hops between: dx = rate x (well^2 - x^2) dt + sigma dW."""

    kind = "double_well"
    title = "Double well"

    state: str = setting("text", "The name of the state.", "x", expert=True)
    rate: Source = setting("formula", "The strength of the pull into a well.", example=4)
    well: Source = setting("formula", "How far each well lies from zero.", 1)
    sigma: Source = setting("formula", "The size of the noise.", example="sigma")
    initial: dict[str, Any] = setting("laws", "The law at the window's start.", example={"x": {"mean": -1, "sd": 0.2}})

    def build(self) -> Diffusion:
        (state,) = state_names([self.state], "state")
        drift = "rate*x*(1 - x^2)" if self.well == 1 else "rate*x*(well^2 - x^2)"
        return named_diffusion(self, {"x": state}, ["rate", "well", "sigma"], [drift], [["sigma"]], is_positive=False)
