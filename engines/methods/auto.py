"""The choice of a method."""

from dataclasses import dataclass, replace
from typing import Any

from engines.errors import InputError, listing
from engines.limits import MOST_ITERATIONS
from engines.method import Method
from engines.model.problem import Problem
from engines.settings import setting


def _candidates(problem: Problem) -> list[Method]:
    from engines.methods import METHODS  # The registry lists `Auto` too.

    ranked = sorted((method() for method in METHODS.values()), key=lambda method: -method.preference(problem))
    return [method for method in ranked if method.preference(problem) > 0]


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """Picks the most exact of the fast methods that apply to the model, and says why."""

    kind = "auto"
    title = "Automatic"
    needs_state = False
    takes_bins = True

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
        for method in _candidates(problem):
            reasons.setdefault(method.refusal(problem), []).append(method.kind)
        if None in reasons:
            return None
        return "; ".join(f"for {listing(kinds)}, {reason}" for reason, kinds in reasons.items())

    def check_size(self, problem: Problem) -> None:
        """Each candidate has checked its own."""

    def resolve(self, problem: Problem) -> tuple[Method, str]:
        passed_over = ""
        for method in _candidates(problem):
            if (reason := method.refusal(problem)) is None:
                shared: dict[str, Any] = {"per_series": self.per_series, "device": self.device}
                chosen = replace(method, iterations=self.iterations or method.iterations, **shared)
                return chosen, f"Chose {method.kind}: {method.merit}.{passed_over}"
            is_apt = problem.diffusion.states or not method.needs_state
            passed_over += f" Not {method.kind}: {reason}." * bool(is_apt)
        raise InputError(f"No method takes this model.{passed_over}", ("method", "kind"))


def alternatives(problem: Problem, other_than: str) -> str:
    """A sentence, with a leading space, that names the other methods that take `problem`; or nothing."""
    kinds = [each.kind for each in _candidates(problem) if each.kind != other_than and not each.refusal(problem)]
    return f" It can be fitted by {listing(kinds)}." if kinds else ""


def check_suits(method: Method, problem: Problem) -> None:
    """Raise an `InputError` if `method` cannot take `problem`, or would pass a limit."""
    if refusal := method.mismatch(problem):
        message = f"{method.kind} cannot take this model: {refusal}.{alternatives(problem, method.kind)}"
        raise InputError(message, ("method", "kind"))
    method.check_size(problem)
