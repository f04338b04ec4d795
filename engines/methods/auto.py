"""The automatic choice of a method.

Each method states a preference for a problem. `auto` takes the most preferred one that accepts the problem within the
limits on size, and tells the user why it passed over the others. It computes nothing itself.
"""

from dataclasses import dataclass, replace
from typing import Any, cast

from engines.errors import InputError, listing
from engines.inference.capabilities import Candidate, Climbs
from engines.inference.method import Method, Plan, Takes
from engines.inference.suitability import candidates, refusal
from engines.limits import MOST_ITERATIONS
from engines.model.discretisation.mesh import MeshPlan
from engines.model.problem import Problem
from engines.settings import setting


@dataclass(frozen=True, kw_only=True)
class Auto(Climbs):
    """Picks the most exact of the fast methods that apply to the model, and says why."""

    kind = "auto"
    title = "Automatic"
    takes = Takes(no_state=True, diffuse_start=True, bins=True, exact_values=True)

    iterations: int | None = setting(  # type: ignore[assignment]
        "integer",
        "The most iterations; by default the chosen method's own.",
        None,
        low=1,
        high=MOST_ITERATIONS,
        expert=True,
        compiled=False,
    )

    def declines(self, problem: Problem) -> str | None:
        reasons: dict[str | None, list[str]] = {}
        for method in candidates(problem):
            reasons.setdefault(refusal(method, problem), []).append(method.kind)
        if None in reasons:
            return None
        return "; ".join(f"for {listing(kinds)}, {reason}" for reason, kinds in reasons.items())

    def plan(self, problem: Problem) -> Plan:
        """The least that any method needs. Each candidate has been checked by its own."""
        return Plan(MeshPlan())

    def resolve(self, problem: Problem) -> tuple[Method, str]:
        """The chosen method, with this one's settings, and a sentence on why it was chosen."""
        passed_over = ""
        for method in candidates(problem):
            if (reason := refusal(method, problem)) is None:
                shared: dict[str, Any] = {"per_series": self.per_series, "device": self.device}
                if isinstance(method, Climbs):
                    shared |= {"search": self.search, "parameters": self.parameters}
                chosen = replace(method, iterations=self.iterations or method.iterations, **shared)
                return chosen, f"Chose {method.kind}: {cast(Candidate, method).merit}.{passed_over}"
            if problem.diffusion.states or method.takes.no_state:
                passed_over += f" Not {method.kind}: {reason}."
        raise InputError(f"No method takes this model.{passed_over}", ("method", "kind"))
