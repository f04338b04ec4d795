"""The Ornstein-Uhlenbeck process."""

from dataclasses import dataclass, replace
from typing import Any

from engines.model.diffusion import Diffusion, Prior, state_names
from engines.model.expressions.algebra import ZERO
from engines.model.expressions.formula import Formula, Source
from engines.settings import setting


@dataclass(frozen=True, kw_only=True)
class OrnsteinUhlenbeck(Prior):
    """A noisy return to a mean: dx = rate (mean - x) dt + sigma dW."""

    kind = "ou"
    title = "Ornstein-Uhlenbeck"

    state: str = setting("text", "The name of the state.", "x", expert=True)
    rate: Source = setting("formula", "How fast it returns: one over its correlation time.", example="theta")
    mean: Source = setting("formula", "The level that it returns to.", 0)
    sigma: Source = setting("formula", "The size of the noise.", example="sigma")
    initial: dict[str, Any] | None = setting("laws", "The law at the window's start; by default stationary.", None)

    def build(self) -> Diffusion:
        states = state_names([self.state], "state")
        rate, mean, sigma = (Formula.parse(getattr(self, key), states, key) for key in ("rate", "mean", "sigma"))
        state = ("name", self.state)
        pull = ("*", ("neg", rate.tree), state) if mean.tree == ZERO else ("*", rate.tree, ("-", mean.tree, state))
        drift = Formula(pull, states, f"({self.rate})*({self.mean} - {self.state})", ("rate",))
        stationary = {self.state: {"mean": self.mean, "sd": f"({self.sigma})/sqrt(2*({self.rate}))"}}
        diffusion = Diffusion.assemble([drift], [[sigma]], self.initial or stationary)
        return replace(diffusion, settings=(rate, mean, sigma), stationary_rates=() if self.initial else (rate,))
