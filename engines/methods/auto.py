"""The automatic choice of a method.

Each method states a preference for a problem. `auto` takes the most preferred one that accepts the problem within the
limits on size, and tells the user why it passed over the others. If that method is provisional, its answer is then
tested by the particle filter, and an exact method takes over if it does not hold.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

from engines.errors import InputError, listing
from engines.inference.capabilities import Answer, Candidate, Climbs, Proposes, Provisional, Ruling, resolved
from engines.inference.method import Method, Plan, Takes
from engines.inference.smc.disagreement import disagreement
from engines.inference.suitability import adding_noise, candidates, refusal
from engines.limits import MOST_ITERATIONS
from engines.model.discretisation.mesh import MeshPlan
from engines.model.problem import Problem
from engines.model.terms import has_exact_values
from engines.settings import setting

_UNGUIDED: dict[str, Any] = {"proposal": "bootstrap"}


@dataclass(frozen=True, kw_only=True)
class Auto(Climbs):
    """Picks the most exact of the fast methods that apply to the model, and says why. If that is laplace, a short
    run of the particle filter then tests its answer, and an exact method takes over where the two disagree.
    """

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
        passed_over: list[str] = []
        for method in candidates(problem):
            if (reason := refusal(method, problem)) is None:
                chosen, remark = resolved(self._with_own_settings(method), problem)
                merit = getattr(chosen, "merit", cast(Candidate, method).merit)
                sentences = [f"Chose {method.kind}: {merit}.", remark, *passed_over]
                return chosen, " ".join(filter(None, sentences))
            if problem.diffusion.states or method.takes.no_state:
                passed_over.append(f"Not {method.kind}: {reason}.")
        advice = adding_noise(problem)
        message = " ".join(["No method takes this model.", *passed_over]) + advice
        raise InputError(message, ("method", "kind"), remedy=advice.remedy)

    def vets(self, chosen: Method) -> bool:
        return isinstance(chosen, Provisional) and chosen.is_provisional

    def vet(
        self, problem: Problem, chosen: Method, grids: Sequence[Sequence[Answer]], trouble: str, seed: int
    ) -> Generator[None, None, Ruling]:
        """A fit stands if it has converged and the particle filter does not contradict it."""
        if trouble:
            return self._giving_up(problem, trouble, must_explore=False)
        if not isinstance(chosen, Proposes) or not problem.diffusion.has_noise:
            return Ruling("")
        if has_exact_values(problem.model.points) or problem.diffusion.diffuse:
            cause = "start flat" if problem.diffusion.diffuse else "meet exact values"
            return Ruling(f"The fit is not tested by particles, since they cannot {cause}.")
        for guides in grids:  # The first grid is the cheapest, but the filter's steps may be unstable on it.
            found = yield from disagreement(problem, chosen, guides, grids[-1], seed)
            if found is None:
                return Ruling("A short run of the particle filter agrees with the fit, and finds no other peak.")
        assert found is not None
        trouble = f"{chosen.kind} did not pass its test: {found.clause}."
        ruling = self._giving_up(problem, trouble, found.has_other_peak)
        if ruling.successor is None:
            return Ruling("", warnings=[f"{trouble} No exact method takes this model, so treat the fit with caution."])
        return ruling

    def _giving_up(self, problem: Problem, trouble: str, must_explore: bool) -> Ruling:
        """The ruling in favour of the most preferred method that is no approximation, if any takes the problem.

        Args:
            must_explore: Whether there are several peaks, so that a proposal must not be led to one of them.
        """
        for method in candidates(problem):
            if method.evidence.kind in ("approximate", "bound"):
                continue
            successor = self._with_own_settings(method)
            if must_explore and "proposal" in method.specs():
                successor = replace(successor, **_UNGUIDED)
            if refusal(successor, problem) is None:
                warnings = []
                integrates = isinstance(method, Climbs) or method.evidence.parameters == "integrated"
                if problem.learned and self.parameters == "integrated" and not integrates:
                    warnings.append(f"The parameters are not integrated out, since {method.kind} only maximises them.")
                return Ruling(f"{trouble} So {method.kind} took over.", resolved(successor, problem)[0], warnings)
        return Ruling("")

    def _with_own_settings(self, method: Method) -> Method:
        shared: dict[str, Any] = {"per_series": self.per_series, "device": self.device}
        if isinstance(method, Climbs):
            shared |= {"search": self.search, "parameters": self.parameters}
        return replace(method, iterations=self.iterations or method.iterations, **shared)
