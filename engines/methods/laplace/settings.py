"""The settings of `laplace`, which all its classes share."""

from dataclasses import dataclass, fields
from typing import Any

from engines.inference.capabilities import Climbs
from engines.inference.method import Evidence
from engines.methods.laplace.chain import sizes
from engines.model.discretisation.mesh import MeshPlan, steps_for_drift
from engines.model.problem import Model, Problem
from engines.settings import setting

_LONGER_STEPS = 4  # An implicit step can be so many times as long as an explicit one.
_SEARCH_COST = 400  # Of an evaluation at one node, in the units that limit the search.


@dataclass(frozen=True, kw_only=True)
class LaplaceSettings(Climbs):
    """The base of the classes whose kind is `laplace`."""

    kind = "laplace"
    title = "Laplace (iterated Gaussian smoother)"
    evidence = Evidence(kind="approximate")

    steps: int = setting("integer", "The time steps to begin with.", 60, low=1, high=10**6, expert=True, compiled=False)
    accuracy: float = setting(
        "number",
        "Refine the time steps until their error is under this, in sd and in log evidence. 0: never.",
        0.02,
        low=0,
        expert=True,
        compiled=False,
    )
    paths: int = setting(
        "integer", "How many sample paths to draw from the posterior.", 8, low=0, high=10**4, expert=True
    )

    def as_keywords(self) -> dict[str, Any]:
        """The settings, from which another class of this kind can be made."""
        return {each.name: getattr(self, each.name) for each in fields(LaplaceSettings)}

    def path_mesh(self, problem: Problem, model: Model) -> MeshPlan:
        """The time grid for the noisy path of `model`, which is that of `problem` or a part of it."""
        size, noises = sizes(model)
        is_linear, outputs = not model.diffusion.why_not_gaussian(), 2 * size + noises
        return MeshPlan(
            max(self.steps, steps_for_drift(problem, 1) // _LONGER_STEPS),
            per_gap=2,
            accuracy=self.accuracy or None,
            is_exact=is_linear and not (model.losses or model.bins or model.diffusion.uses_time),
            numbers_per_node=outputs * (8 + size + noises),
            search_cost=_SEARCH_COST,
            interpolation_error=0.003 if model.is_gaussian else 0.01,
        )
