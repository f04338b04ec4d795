"""Predators and prey (Subramani, sections 4.2 and 4.3)."""

from dataclasses import dataclass
from typing import Any

from engines.errors import InputError
from engines.model.diffusion import Diffusion, Prior, state_names
from engines.model.expressions.formula import Source
from engines.model.priors.named import named_diffusion
from engines.settings import setting


@dataclass(frozen=True, kw_only=True)
class _PredatorsAndPrey(Prior):
    states: list[str] = setting("names", "The names of the prey and the predators.", ["prey", "predator"], expert=True)
    alpha: Source = setting("formula", "The prey's rate of birth.", example="alpha")
    beta: Source = setting("formula", "The prey's rate of death, for each predator.", example="beta")
    gamma: Source = setting("formula", "The predators' rate of death.", example="gamma")
    initial: dict[str, Any] = setting(
        "laws",
        "The law at the window's start.",
        example={"prey": {"mean": 2, "sd": 0.1}, "predator": {"mean": 1, "sd": 0.1}},
    )

    def _symbols(self) -> dict[str, str]:
        if len(self.states) != 2:
            raise InputError("Give two names: the prey's, and then the predators'.", ("states",))
        return dict(zip("hl", state_names(self.states, "states"), strict=True))


@dataclass(frozen=True, kw_only=True)
class LotkaVolterra(_PredatorsAndPrey):
    """The Lotka-Volterra equations, with Brownian noise added to the logarithm of each population."""

    kind = "lotka_volterra"
    title = "Lotka-Volterra, additive noise on the log scale"

    delta: Source = setting("formula", "The predators' rate of birth, for each prey.", example="delta")
    sigma_prey: Source = setting("formula", "The noise in the log of the prey.", example=0.1)
    sigma_predator: Source = setting("formula", "The noise in the log of the predators.", example=0.1)

    def build(self) -> Diffusion:
        """Eq. 4.6, whose left-hand sides are printed swapped, taken to the populations by Ito's lemma."""
        keys = ["alpha", "beta", "gamma", "delta", "sigma_prey", "sigma_predator"]
        drift = ["h*(alpha - beta*l + sigma_prey^2/2)", "l*(delta*h - gamma + sigma_predator^2/2)"]
        return named_diffusion(self, self._symbols(), keys, drift, [["sigma_prey*h", "0"], ["0", "sigma_predator*l"]])


@dataclass(frozen=True, kw_only=True)
class MultiplicativeLotkaVolterra(_PredatorsAndPrey):
    """The Lotka-Volterra equations with the noise of their three kinds of event: birth, predation and death."""

    kind = "lotka_volterra_multiplicative"
    title = "Lotka-Volterra, multiplicative noise"

    def build(self) -> Diffusion:
        """Eq. 4.12. A column of noise for each kind of event gives its covariance with no matrix square root."""
        noise = [["sqrt(alpha*h)", "-sqrt(beta*h*l)", "0"], ["0", "sqrt(beta*h*l)", "-sqrt(gamma*l)"]]
        drift = ["alpha*h - beta*h*l", "beta*h*l - gamma*l"]
        return named_diffusion(self, self._symbols(), ["alpha", "beta", "gamma"], drift, noise)
