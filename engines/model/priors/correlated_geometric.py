"""Correlated geometric Brownian motion (Wildner and Koeppl, eq. 24)."""

from dataclasses import dataclass, replace
from typing import Any

from engines.model.diffusion import Diffusion, Prior, state_names
from engines.model.expressions.algebra import ZERO
from engines.model.expressions.formula import Formula, Source
from engines.model.priors.named import entries
from engines.settings import setting


@dataclass(frozen=True, kw_only=True)
class CorrelatedGeometric(Prior):
    """Several prices: dx_i = growth_i x_i dt + x_i (volatility dW)_i.

    Their returns have the covariance `volatility` times its transpose. To learn it, make that matrix lower triangular.
    """

    kind = "correlated_gbm"
    title = "Correlated geometric Brownian motion"

    states: list[str] = setting("names", "The names of the states.", example=["x", "y"])
    growth: list[Source] | None = setting("vector", "Each mean's rate of growth; by default zero.", None)
    volatility: list[list[Source]] = setting(
        "matrix", "A row for each state, a column for each Wiener process.", example=[["sigma", 0], [0.05, 0.1]]
    )
    initial: dict[str, Any] = setting(
        "laws", "The law at the window's start.", example={"x": {"mean": 1, "sd": 0.1}, "y": {"mean": 1, "sd": 0.1}}
    )

    def build(self) -> Diffusion:
        states = state_names(self.states, "states")
        growth = entries(states, "growth", [[each] for each in self.growth or [0] * len(states)], 1, is_vector=True)
        volatility = entries(states, "volatility", self.volatility)

        def times_state(matrix: list[list[Formula]]) -> list[list[Formula]]:
            return [
                [each if each.tree == ZERO else replace(each, tree=("*", each.tree, ("name", state))) for each in row]
                for state, row in zip(states, matrix, strict=True)
            ]

        diffusion = Diffusion.assemble(
            [row[0] for row in times_state(growth)], times_state(volatility), self.initial, states
        )
        return replace(diffusion, settings=tuple(each for row in (*growth, *volatility) for each in row))
