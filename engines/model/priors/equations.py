"""A prior typed as equations."""

from dataclasses import dataclass
from typing import Any

from engines.errors import InputError
from engines.model.diffusion import Diffusion, Prior, check_states, state_names
from engines.model.expressions.formula import Formula, Source
from engines.model.priors.correlation import correlated
from engines.settings import setting


@dataclass(frozen=True, kw_only=True)
class Equations(Prior):
    """Any drift and noise. Linear equations get the same methods as the named priors."""

    kind = "equations"
    title = "Typed equations"

    drift: dict[str, Source] = setting("formulas", "The drift of each state.", example={"x": "-theta*x"})
    noise: dict[str, Any] = setting(
        "rows",
        "The size of each state's own noise, or a list: its share of each common Wiener process.",
        example={"x": "sigma"},
    )
    correlation: dict[str, Source] = setting("pairs", 'Between the own noises of two states, named as "x, y".', {})
    initial: dict[str, Any] = setting("laws", "The law at the window's start.", example={"x": {"mean": 0, "sd": 1}})
    positive: list[str] = setting("names", "The states that stay above zero.", [], expert=True)

    def build(self) -> Diffusion:
        states = state_names(list(self.drift), "drift")
        check_states(self.noise, states, "noise")
        widths = {len(row) for row in self.noise.values() if isinstance(row, list)}
        if len(widths) > 1 or 0 in widths:
            raise InputError("The lists must have one length: an entry for each common Wiener process.", ("noise",))
        own = [state for state in states if not isinstance(self.noise[state], list)]

        def row(state: str) -> list[Formula]:
            common = [0] * sum(widths) if state in own else self.noise[state]
            entries = common + [self.noise[state] if other == state else 0 for other in own]
            return [Formula.parse(entry, states, "noise", state) for entry in entries]

        drift = [Formula.parse(self.drift[state], states, "drift", state) for state in states]
        diffusion = Diffusion.assemble(drift, [row(state) for state in states], self.initial, self.positive)
        if self.correlation and widths:
            raise InputError("Give either correlations, or lists of shares in the noise, not both.", ("correlation",))
        return correlated(diffusion, self.correlation) if self.correlation else diffusion
