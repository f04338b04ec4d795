"""The search that follows a fit's first climb, for pooled series or for each alone."""

from collections.abc import Generator

from engines.fitting.per_series import SeriesStepper
from engines.fitting.search.axes import Scales
from engines.fitting.search.climbs import Found, Search
from engines.fitting.stepping import Stepper
from engines.inference.capabilities import Climbs, Searches
from engines.inference.method import Status
from engines.model.problem import Problem


def wants_search(stepper: Stepper | SeriesStepper) -> bool:
    """Whether a search should follow. It does not if the user has cut the iterations, and those ran out."""
    method = stepper.method
    if not (isinstance(method, Searches) and isinstance(method, Climbs) and method.search):
        return False
    is_cut_short = method.specs()["iterations"].default > stepper.taken >= method.iterations
    return bool(stepper.discretised.learned.any()) and not (is_cut_short and stepper.status == Status.STALLED)


def search(
    problem: Problem, stepper: Stepper | SeriesStepper, numbers_per_node: int
) -> Generator[None, None, list[Found]]:
    """Search from the end of the climb of `stepper`, or of each of its series. It yields between pieces of work."""
    scales, found = Scales(problem), []
    for member in stepper.members if isinstance(stepper, SeriesStepper) else [stepper]:
        while not member.is_done:  # The failure of another series ended the fit.
            member.advance()
            yield
        found.append((yield from Search(scales, member, numbers_per_node).run()))
    return found
